"""Solve a game that is not listed.

The solver alternates between finding a fixed point on some anchors and drawing new anchors from the futures of that
play. The degree of the basis rises as it goes, until the hazards settle.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, ChoiceProbabilities, Equation, find_fixed_point, newton
from ctnpl_sm.exceptions import ConvergenceError, InferenceWarning, warn
from ctnpl_sm.games import BLOCK, BaseGame
from ctnpl_sm.unlisted.compiling.listing import Listing, Occupancy, anchors_of
from ctnpl_sm.unlisted.compiling.rules import rules_of
from ctnpl_sm.unlisted.compiling.seats import projected_seats
from ctnpl_sm.unlisted.solving.play import Play, futures

# The degree of the basis in each round. The second degree is solved twice, the second time on fresh anchors.
_DEGREES = (1, 2, 2, 3, 4, 5, 6, 7, 8)
# The root mean square change in the log hazards below which the basis stops growing.
_SETTLED = 0.003
# The root mean square change in the log hazards above which a solution is only rough, and is worth a warning.
_POOR = 0.05


class _Solution(NamedTuple):
    """A fixed point on one basis, and the change in its log hazards from the play before."""

    root: BestResponse
    error: float


def _emptiest(game: BaseGame, rng: np.random.Generator) -> Occupancy:
    """Return the states in which the players' columns are at their lowest, in markets that are drawn uniformly."""
    space = rules_of(game).space
    keys = rng.choice(rules_of(game).examples, 500)
    if space.markets is not None:
        keys = space.changed(keys, {BLOCK: rng.choice(space.markets.block, len(keys))})
    lowest = space.changed(keys, {name: np.zeros(1, np.int64) for name in game.player_columns})
    return Occupancy.of(np.where(lowest >= 0, lowest, keys))


def _change(root: BestResponse, index: Array) -> float:
    """Return the root mean square change in the log hazards, from a choice index to a fixed point.

    Each move is weighted by how often it is made from the anchors.
    """
    if not len(index):  # A ban has left nothing to choose.
        return 0.0
    p = root.primitives
    seats = projected_seats(p)
    new = root.choices.probability
    old = ChoiceProbabilities(p, index).probability
    state_weight = np.bincount(seats.state[seats.anchor_seat], seats.anchor_weight, seats.n_inner)
    weight = state_weight[p.move_origin] * p.move_firms * (new + old)
    # 2 (new − old) / (new + old) is close to the change in the log, and is bounded.
    return float(2 * np.sqrt(np.average(((new - old) / (new + old)) ** 2, weights=weight)))


def _fixed_point(game: BaseGame, params: Array, guess: Array | None, is_needed: bool) -> BestResponse | None:
    """Solve on one basis, starting from the choice index `guess`. Return None if that fails.

    `is_needed` is False if there is a fair solution to fall back on. Only Newton's method is then worth trying.
    """
    if guess is not None and not is_needed:
        return newton(Equation(game, params), guess, most=8)
    with suppress(ConvergenceError):
        return find_fixed_point(game, params, guess, trace=False)
    return None


def solve_unlisted(
    game: BaseGame, params: Array, starts: Occupancy | None = None, near: Play | None = None
) -> tuple[BestResponse, float]:
    """Return a fixed point that holds for the futures of some states, and the last change in its log hazards.

    By default, `starts` are the emptiest markets and the long run. `near` is play in the same game, to begin from.
    """
    best = _best_solution(game, params, starts, near)
    if best is None:
        raise ConvergenceError(
            "No equilibrium was found on any basis. Check the payoffs' scale against the shocks', which is 1; or solve "
            "a milder game and pass it as start=."
        )
    if best.error > _POOR:
        warn(
            f"This equilibrium is only rough: its hazards still changed by {best.error:.0%} when the basis last grew. "
            "Add what the values depend on with basis=, or make the game small enough to list.",
            InferenceWarning,
        )
    return best.root, best.error


def _first_pool(game: BaseGame, starts: Occupancy, near: Play | None) -> Occupancy:
    """Return the states from which the first anchors are drawn: the starts, with `near`'s anchors or the examples."""
    rules = rules_of(game)
    if near is not None and rules_of(near.game) is rules:
        return starts.mixed(anchors_of(near.game), 0.5)
    return starts.mixed(Occupancy.of(rules.examples), 0.5)


def _best_solution(game: BaseGame, params: Array, starts: Occupancy | None, near: Play | None) -> _Solution | None:
    """Solve on bases of rising degree, until the hazards settle or change more than before. Return None if all fail."""
    rng = np.random.default_rng(0)
    shown = np.empty(0, np.int64) if starts is None else starts.keys
    listing = Listing(shown, len(shown))
    first = _emptiest(game, rng) if starts is None else starts
    pool = _first_pool(game, first, near)
    likeness = rules_of(game).strengths(pool.keys, pool.weights) if near is None else near.likeness
    ends = pool  # where the last futures ended, which stands for the long run

    best: _Solution | None = None
    for degree in _DEGREES:
        listed = listing.with_basis(game=game, pool=pool, degree=degree, likeness=likeness, params=params, rng=rng)
        if listed is None:
            break
        guess = None if near is None else near.indices_in(listed)[0]
        is_needed = best is None or degree < 3 or best.error > _POOR
        root = _fixed_point(listed, params, guess, is_needed)
        if root is None:
            if degree > 2:
                break
            continue

        error = np.inf if guess is None or degree == 1 else _change(root, guess)
        near = Play.of([root])
        likeness = near.likeness
        if best is not None and degree == 2 and np.isfinite(best.error):
            # Solving again on fresh anchors cannot show what the degree lacks, so the earlier change stands.
            error = max(error, best.error)
        if best is not None and degree > 3 and error > best.error:
            break
        best = _Solution(root, error)
        if degree > 2 and error < _SETTLED:
            break
        if degree < 4:
            pool, last_keys = futures(near, starts or ends.mixed(first, 0.1), rng)
            ends = Occupancy.of(last_keys)
    return best
