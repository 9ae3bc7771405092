"""Solve a game that is not listed: alternate between solving at some anchors and drawing new ones from that play."""

from contextlib import suppress

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, ChoiceProbabilities, Equation, find_fixed_point, newton
from ctnpl_sm.exceptions import ConvergenceError, InferenceWarning, warn
from ctnpl_sm.games import BLOCK, BaseGame
from ctnpl_sm.unlisted.compiling.listing import Listing, Occupancy, anchors_of
from ctnpl_sm.unlisted.compiling.rules import rules_of
from ctnpl_sm.unlisted.compiling.seats import projected_seats
from ctnpl_sm.unlisted.solving.play import Play, futures

_DEGREES = (1, 2, 2, 3, 4, 5, 6, 7, 8)
_SETTLED, _POOR = 0.003, 0.05  # root mean square changes in the log hazards


def _emptiest(game: BaseGame, rng: np.random.Generator) -> Occupancy:
    """Give the states in which the players' columns are at their lowest, in markets drawn uniformly."""
    space = rules_of(game).space
    keys = rng.choice(rules_of(game).examples, 500)
    if space.markets is not None:
        keys = space.changed(keys, {BLOCK: rng.choice(space.markets.block, len(keys))})
    lowest = space.changed(keys, {name: np.zeros(1, np.int64) for name in game.player_columns})
    return Occupancy.of(np.where(lowest >= 0, lowest, keys))


def _change(root: BestResponse, index: Array) -> float:
    """Measure the change in the log hazards from an index, over the moves that are made from the anchors."""
    p, seats = root.primitives, projected_seats(root.primitives)
    new, old = root.choices.probability, ChoiceProbabilities(p, index).probability
    weight = (
        np.bincount(seats.state[seats.anchor_seat], seats.anchor_weight, seats.n_inner)[p.move_origin]
        * p.move_firms
        * (new + old)
    )
    return float(2 * np.sqrt(np.average(((new - old) / (new + old)) ** 2, weights=weight)))


def _fixed_point(game: BaseGame, params: Array, guess: Array | None, is_needed: bool) -> BestResponse | None:
    """Solve on one basis. If there is a fair solution to fall back on, only Newton's method is worth trying."""
    if guess is not None and not is_needed:
        return newton(Equation(game, params), guess, most=8)
    with suppress(ConvergenceError):
        return find_fixed_point(game, params, guess, trace=False)
    return None


def solve_unlisted(
    game: BaseGame, params: Array, starts: Occupancy | None = None, near: Play | None = None
) -> tuple[BestResponse, float]:
    """Give a fixed point that holds for the futures of some states, and the last change in its log hazards.

    By default they are the emptiest markets and the long run. `near` is play in the same game, to begin from.
    """
    rng, rules = np.random.default_rng(0), rules_of(game)
    listing = Listing(np.empty(0, np.int64), 0) if starts is None else Listing(starts.keys, len(starts.keys))
    first = _emptiest(game, rng) if starts is None else starts
    pool = first.mixed(
        Occupancy.of(rules.examples) if near is None or rules_of(near.game) is not rules else anchors_of(near.game), 0.5
    )
    likeness = rules.strengths(*pool) if near is None else near.likeness
    ends, best = pool, None
    for degree in _DEGREES:
        if (listed := listing.with_basis(game, pool, degree, likeness, params, rng)) is None:
            break
        guess = None if near is None else near.indices_in(listed)[0]
        is_needed = best is None or degree < 3 or best[1] > _POOR
        if (root := _fixed_point(listed, params, guess, is_needed)) is None:
            if degree > 2:
                break
            continue
        error, near = np.inf if guess is None or degree == 1 else _change(root, guess), Play.of([root])
        likeness = near.likeness
        if best is not None and degree == 2 and np.isfinite(best[1]):  # fresh anchors cannot show what a degree lacks
            error = max(error, best[1])
        if best is not None and degree > 3 and error > best[1]:
            break
        best = root, error
        if degree > 2 and error < _SETTLED:
            break
        if degree < 4:
            pool, last = futures(near, starts or ends.mixed(first, 0.1), rng)
            ends = Occupancy.of(last)
    if best is None:
        raise ConvergenceError(
            "No equilibrium was found on any basis. Check the payoffs' scale against the shocks', which is 1; or solve "
            "a milder game and pass it as start=."
        )
    if best[1] > _POOR:
        warn(
            f"This equilibrium is only rough: its hazards still changed by {best[1]:.0%} when the basis last grew. "
            "Add what the values depend on with basis=, or make the game small enough to list.",
            InferenceWarning,
        )
    return best
