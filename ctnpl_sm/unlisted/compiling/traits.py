"""Find the few traits by which many named firms differ, so that they can share their polynomials.

Each firm is put in the same situations. All that the game says of it there is its *signature*, and the traits are the
signatures' principal components.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games import Primitives
from ctnpl_sm.unlisted.compiling.space import Space

MANY_FIRMS = 13  # from which no one rival matters much
_MOST_TRAITS, _FIRMS_A_TRAIT = 4, 4
_NEGLIGIBLE = 1e-3  # of the leading component


def _situations(space: Space, own: Sequence[Sequence[str]], examples: Array) -> Array:
    """Give keys by player and example, in which the player trades places with the first.

    Many rivals are put at one level, so that the firms look alike even if each has neighbours of its own.
    """
    levels = [[space.digit(examples, name) for name in names] for names in own]
    if len(own) >= MANY_FIRMS:
        levels = [levels[0], *[levels[1]] * (len(own) - 1)]

    def traded(player: int) -> Array:
        order = np.arange(len(own))
        order[[0, player]] = player, 0
        return space.changed(
            examples,
            {name: x for names, n in zip(own, order, strict=True) for name, x in zip(names, levels[n], strict=True)},
        )

    return np.array([traded(player) for player in range(len(own))])


def _signatures(p: Primitives, params: Array, n_examples: int) -> list[Array]:
    """Give tables by player and example, from the game on the players' situations."""
    payoffs, n_states = p.payoffs_at(params), p.n_players * n_examples

    def table(state: Array, values: Array) -> Array:
        return np.bincount(state, values, n_states).reshape(p.n_players, -1)

    is_own = p.seats.state // n_examples == p.seats.player
    by_seat = [*payoffs.flow.T, p.flow_payoffs(params), p.move_rates(params), p.seats.firms]
    by_seat.append(p.discount_rates(params)[p.seats.player])
    out = [table(p.seats.state, is_own * x) for x in by_seat]
    for action in np.unique(p.move_action):
        chosen = is_own[p.move_seat] & (p.move_action == action)
        out += [table(p.move_origin, chosen * x) for x in (1.0, *payoffs.lump.T, p.lump_payoffs(params))]
    return [*out, table(p.jumps.origin, p.jump_rates(params))]


def find_traits(
    space: Space,
    own: Sequence[Sequence[str]],
    examples: Array,
    compile_on: Callable[[Array], Primitives],
    params: Array,
) -> Array | None:
    """Give the traits at some parameters, by player and with unit variance; None if a few do not describe the firms.

    `own` lists the columns that each player moves.
    """
    shapes = {tuple(tuple(space.levels[name]) for name in names) for names in own}
    if len(own) < _FIRMS_A_TRAIT or len(shapes) > 1 or not own[0] or space.allowed is not None:
        return None
    p = compile_on(_situations(space, own, examples).ravel())
    # A value's slope in one firm's own rate is no smooth function of the traits.
    has_own_rates = np.ptp(p.discount.param) or np.ptp(p.turns.param) or p.turns.terms is not None
    if has_own_rates or not p.is_plain or p.payoffs.curves:
        return None
    parts = [(x - x.mean(axis=0), np.linalg.norm(x)) for x in _signatures(p, params, len(examples))]
    varying = [x / np.linalg.norm(x) for x, size in parts if np.linalg.norm(x) > 1e-9 * size]
    if not varying:
        return np.empty((p.n_players, 0))
    axes, sizes, _ = np.linalg.svd(np.hstack(varying), full_matrices=False)
    traits = axes[:, sizes > _NEGLIGIBLE * sizes[0]] * np.sqrt(p.n_players)
    return (
        None
        if traits.shape[1] > min(_MOST_TRAITS, len(own) // _FIRMS_A_TRAIT)
        else traits * np.where(np.cos(np.arange(p.n_players)) @ traits < 0, -1, 1)
    )
