"""Find the few traits by which many named firms differ, so that they can share their polynomials.

Each firm is put in the same situations. All that the game says of it there is its *signature*, and the traits are the
signatures' principal components.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games import Primitives
from ctnpl_sm.unlisted.compiling.space import Space

# From this many named firms on, no single rival matters much.
MANY_FIRMS = 13
# The most traits that count as a few. Each is one more variable of the polynomials.
_MOST_TRAITS = 4
# The firms that there must be for each trait, or the traits would save little over polynomials for each firm.
_FIRMS_PER_TRAIT = 4
# A principal component is dropped unless its singular value exceeds this share of the largest.
_NEGLIGIBLE_SHARE = 1e-3


def _situations(space: Space, own: Sequence[Sequence[str]], examples: Array) -> Array:
    """Return keys by player and example: the example state, after that player has traded levels with the first.

    If the firms are many, all the rivals are put at one level. The firms then look alike even if each has neighbours of
    its own.
    """
    levels = [[space.digit(examples, name) for name in names] for names in own]
    if len(own) >= MANY_FIRMS:
        levels = [levels[0], *[levels[1]] * (len(own) - 1)]

    def traded(player: int) -> Array:
        order = np.arange(len(own))
        order[[0, player]] = player, 0
        codes: dict[str, Array] = {}
        for names, source in zip(own, order, strict=True):
            codes.update(zip(names, levels[source], strict=True))
        return space.changed(examples, codes)

    return np.array([traded(player) for player in range(len(own))])


def _signatures(p: Primitives, params: Array, n_examples: int) -> list[Array]:
    """Return a table, by player and example, of each payoff and rate that a player meets in its own situations.

    `p` is the game compiled on the states of `_situations`, one player's after another's.
    """
    payoffs = p.payoffs_at(params)
    n_states = p.n_players * n_examples

    def table(state: Array, values: Array) -> Array:
        return np.bincount(state, values, n_states).reshape(p.n_players, -1)

    is_own = p.seats.state // n_examples == p.seats.player
    by_seat = [*payoffs.flow.T, p.flow_payoffs(params), p.move_rates(params), p.seats.firms]
    by_seat.append(p.discount_rates(params)[p.seats.player])
    tables = [table(p.seats.state, is_own * values) for values in by_seat]
    for action in np.unique(p.move_action):
        is_chosen = is_own[p.move_seat] & (p.move_action == action)
        by_move = (1.0, *payoffs.lump.T, p.lump_payoffs(params))
        tables += [table(p.move_origin, is_chosen * values) for values in by_move]
    tables.append(table(p.jumps.origin, p.jump_rates(params)))
    return tables


def find_traits(
    space: Space,
    own: Sequence[Sequence[str]],
    examples: Array,
    compile_on: Callable[[Array], Primitives],
    params: Array,
) -> Array | None:
    """Return the traits at some parameters, or None if a few traits do not describe the firms.

    The result has a row for each player, and a column with unit variance for each trait. `own` lists the columns that
    each player moves, `examples` holds the keys of some states, and `compile_on` compiles the game on any keys.
    """
    shapes = {tuple(tuple(space.levels[name]) for name in names) for names in own}
    if len(own) < _FIRMS_PER_TRAIT or len(shapes) > 1 or not own[0] or space.allowed is not None:
        return None
    p = compile_on(_situations(space, own, examples).ravel())
    # A value's slope in one firm's own rate is no smooth function of the traits.
    has_own_rates = np.ptp(p.discount.param) or np.ptp(p.turns.param) or p.turns.terms is not None
    if has_own_rates or not p.is_plain or p.payoffs.curves:
        return None

    varying = []
    for signature in _signatures(p, params, len(examples)):
        centred = signature - signature.mean(axis=0)
        spread = np.linalg.norm(centred)
        if spread > 1e-9 * np.linalg.norm(signature):
            varying.append(centred / spread)
    if not varying:
        return np.empty((p.n_players, 0))

    components, singular_values, _ = np.linalg.svd(np.hstack(varying), full_matrices=False)
    traits = components[:, singular_values > _NEGLIGIBLE_SHARE * singular_values[0]] * np.sqrt(p.n_players)
    if traits.shape[1] > min(_MOST_TRAITS, len(own) // _FIRMS_PER_TRAIT):
        return None
    # A component's sign is arbitrary, so it is fixed by the product with one irregular vector.
    signs = np.where(np.cos(np.arange(p.n_players)) @ traits < 0, -1, 1)
    return traits * signs
