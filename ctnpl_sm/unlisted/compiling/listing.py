"""Choose the states on which a game that is too large to list gets compiled: those needed, and the anchors."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import AnyGame, BaseGame, StateTable
from ctnpl_sm.markov import Corridors, TooWideError, find_corridors
from ctnpl_sm.unlisted.compiling.basis import Basis, Likeness
from ctnpl_sm.unlisted.compiling.rules import Rules, rules_of
from ctnpl_sm.unlisted.compiling.seats import projected_seats
from ctnpl_sm.unlisted.compiling.space import PartialTable
from ctnpl_sm.unlisted.compiling.traits import MANY_FIRMS

_ANCHORS_A_DEGREE, _FEWEST_ANCHORS, _MOST_LINKS = 4_000, 600, 400_000
_ANCHORS_TO_SPARE = 50  # for each function, below which firms that can share their polynomials do better so
_FLOOR = 0.01  # of the mean weight: the functions would run wild at anchors that count for less
_MOST_NODES = 4_000_000  # in all the corridors together
_MOST_MOVES = 3_000_000  # in their distinct states
TOO_FAST = (
    "These snapshots are too fast for approximate=True: so much happens between two of them that {}. Use event data, "
    "snapshots at shorter gaps or a sample of the markets; or make the game small enough to list."
)


class Occupancy(NamedTuple):
    """Distinct states, by key, with their weights."""

    keys: Array
    weights: Array

    @classmethod
    def of(cls, keys: Array, weights: Array | None = None) -> "Occupancy":
        """Add up the weights of repeated states, to a total of 1."""
        number, distinct = pd.factorize(keys)
        sums = np.bincount(number, weights)
        return cls(distinct[sums > 0], sums[sums > 0] / sums.sum())

    def mixed(self, other: "Occupancy", share: float) -> "Occupancy":
        """Give another occupancy a share of the weight."""
        return self.of(np.append(self.keys, other.keys), np.append((1 - share) * self.weights, share * other.weights))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw positions systematically, so that each appears as nearly in proportion as it can."""
        marks = (np.arange(size) + rng.random()) / size * self.weights.sum()
        return np.minimum(np.searchsorted(np.cumsum(self.weights), marks), len(self.keys) - 1)

    def thinned(self, size: int, oddness: Array, rng: np.random.Generator) -> "Occupancy":
        """Keep about so many states, weighted to stand for all.

        Rare and odd ones get more than their share of places, since polynomials run wild in tails that have none.
        """
        order = np.argsort(oddness + 1e-9 * rng.random(len(oddness)))
        chance = np.sqrt(self.weights[order]) * oddness[order] ** 2
        for _ in range(12):
            chance = np.minimum(chance * size / chance.sum(), 1.0)
        kept = np.diff(np.floor(np.cumsum(chance) + rng.random()), prepend=0) > 0
        return Occupancy(self.keys[order[kept]], self.weights[order[kept]] / chance[kept])


class Listing(NamedTuple):
    """States that need their moves: first those that users see, and then any in the corridors between them."""

    keys: Array
    n_shown: int
    corridors: Corridors | None = None
    share: float = 1.0  # of the sample that they serve
    effort: int = 1  # times the usual number of anchors

    @classmethod
    def of(cls, table: StateTable) -> "Listing":
        """Take those of a compiled game."""
        assert isinstance(table, PartialTable)
        needed = 0 if table.corridors is None else table.corridors.state.max(initial=0) + 1
        return cls(table.keys[: max(table.n_shown, needed)], table.n_shown, table.corridors)

    def joining(self, rules: Rules, origin: Array, target: Array, margin: int) -> "Listing":
        """Add the corridors of some pairs of the states shown."""

        def jumps(keys: Array) -> tuple[Array, Array]:
            if len(keys) * rules.moves_a_state > _MOST_MOVES:
                raise TooWideError
            return rules.successors(keys)

        try:
            keys, corridors = find_corridors(
                self.keys[: self.n_shown], origin, target, margin, _MOST_NODES, jumps, rules.space.digits
            )
            if (len(keys) - self.n_shown) * rules.moves_a_state > _MOST_MOVES:
                raise TooWideError
        except TooWideError:
            raise DataError(TOO_FAST.format("the states on the way are too many to follow")) from None
        return self._replace(keys=keys, corridors=corridors)

    def compile(self, game: AnyGame, anchors: Occupancy, basis: Basis | int, likeness: Likeness) -> AnyGame | None:
        """Compile a game on these states and on some anchors, with a basis or one of some degree; None if too large.

        With no state to show, the anchors are shown.
        """
        number, keys = pd.factorize(np.append(self.keys, anchors.keys))
        weights = np.bincount(number[len(self.keys) :], anchors.weights / anchors.weights.mean(), len(keys))
        compiled = rules_of(game).compile(keys, weights, basis, likeness, self.n_shown or None, self.corridors)
        return None if compiled is None else game.of(compiled, rules_of(game))

    def with_basis(
        self, game: AnyGame, pool: Occupancy, degree: int, likeness: Likeness, params: Array, rng: np.random.Generator
    ) -> AnyGame | None:
        """Do as `compile`, on anchors from a pool.

        Named firms share their polynomials if they are many, or once the anchors are too few for each to have its own.
        """
        rules, n_players = rules_of(game), len(game.players)
        if likeness.traits is not None or n_players >= MANY_FIRMS:
            likeness = rules.with_traits(likeness, params)
        links = max(
            _MOST_LINKS, 0.3 * len(self.keys) / self.share * rules.moves_a_state
        )  # more data need more accuracy
        size = self.effort * int(
            min(_ANCHORS_A_DEGREE * degree, max(links / rules.moves_a_state / n_players, _FEWEST_ANCHORS))
        )
        keys, weights = pool if len(pool.keys) <= size else pool.thinned(size, rules.oddness(*pool, likeness), rng)
        anchors = Occupancy(keys, np.maximum(weights / weights.mean(), _FLOOR))
        listed = self.compile(game, anchors, degree, likeness)
        if listed is None and len(keys) < size:  # a slow game's futures may be too few; their neighbours can join them
            beside = np.setdiff1d(rules.successors(keys)[1], keys)
            if 0 < len(beside) <= size - len(keys):
                anchors = Occupancy(np.append(keys, beside), np.append(anchors.weights, np.full(len(beside), _FLOOR)))
                listed = self.compile(game, anchors, degree, likeness)
        seats = None if listed is None else projected_seats(listed.primitives)
        is_thin = seats is None or (degree > 2 and seats.crowding > 1 / _ANCHORS_TO_SPARE)
        if is_thin and likeness.traits is None and (shared := rules.with_traits(likeness, params)) is not likeness:
            return self.compile(game, anchors, degree, shared) or listed
        return listed

    def bare(self, game: AnyGame, visited: Occupancy) -> AnyGame:
        """Compile a game on these states, with no basis and no payoffs until a fit compiles it again."""
        listed = self.compile(game, Occupancy(visited.keys[:1], np.ones(1)), 0, rules_of(game).strengths(*visited))
        assert listed is not None
        p = listed.primitives  # it is never valued, so a large sample need not hold its payoffs twice
        flow, lump = (np.broadcast_to(0.0, x.shape) for x in (p.payoffs.flow, p.payoffs.lump))
        p = dataclasses.replace(p, payoffs=dataclasses.replace(p.payoffs, flow=flow, lump=lump))
        return game.of(listed.compiled._replace(primitives=p), rules_of(game))


def anchors_of(game: BaseGame) -> Occupancy:
    """Give a compiled game's anchors."""
    seats, table = projected_seats(game.primitives), game.table
    assert seats is not None and isinstance(table, PartialTable)
    state, first = np.unique(seats.state[seats.anchor_seat], return_index=True)
    return Occupancy.of(table.keys[state], (seats.anchor_weight / seats.firms[seats.anchor_seat])[first])
