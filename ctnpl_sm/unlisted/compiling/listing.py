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

# The most anchor states for each degree of the basis.
_ANCHORS_PER_DEGREE = 4_000
# The budget for the anchors' links, which limits the anchors in a game with many moves or players.
_MOST_LINKS = 400_000
# The number of anchor states that is allowed whatever that budget says.
_FEWEST_ANCHORS = 600
# With fewer anchors than this for each function, firms that can share their polynomials do better to share them.
_ANCHORS_PER_UNSHARED_FUNCTION = 50
# The least weight of an anchor, as a share of the mean. The functions would run wild at anchors that count for less.
_LEAST_ANCHOR_WEIGHT = 0.01
# The most states in all the corridors together, where a state counts once for each corridor that holds it.
_MOST_CORRIDOR_STATES = 4_000_000
# The most moves in the corridors' distinct states, all of which must be compiled.
_MOST_CORRIDOR_MOVES = 3_000_000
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
        """Return the mixture in which `other` has the given share of the weight."""
        keys = np.append(self.keys, other.keys)
        weights = np.append((1 - share) * self.weights, share * other.weights)
        return self.of(keys, weights)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw positions in `keys` by systematic sampling, so that their counts are close to their weights' shares."""
        marks = (np.arange(size) + rng.random()) / size * self.weights.sum()
        return np.minimum(np.searchsorted(np.cumsum(self.weights), marks), len(self.keys) - 1)

    def thinned(self, size: int, oddness: Array, rng: np.random.Generator) -> "Occupancy":
        """Return a systematic sample of about `size` states, weighted by their inverse chances to stand for all.

        Rare states, and those with a high `oddness`, are oversampled. Polynomials run wild in tails with no anchor.
        """
        order = np.argsort(oddness + 1e-9 * rng.random(len(oddness)))
        chance = np.sqrt(self.weights[order]) * oddness[order] ** 2
        for _ in range(12):  # scale the chances to sum to `size`, with none above 1
            chance = np.minimum(chance * size / chance.sum(), 1.0)
        kept = np.diff(np.floor(np.cumsum(chance) + rng.random()), prepend=0) > 0
        return Occupancy(self.keys[order[kept]], self.weights[order[kept]] / chance[kept])


class Listing(NamedTuple):
    """The states whose moves must be compiled: first those that users see, then any in the corridors between them."""

    keys: Array
    n_shown: int
    corridors: Corridors | None = None
    share: float = 1.0  # the share of the whole sample that these states come from
    effort: int = 1  # a factor on the usual number of anchors

    @classmethod
    def of(cls, table: StateTable) -> "Listing":
        """Return the listing that a compiled game's table holds."""
        assert isinstance(table, PartialTable)
        needed = 0 if table.corridors is None else table.corridors.state.max(initial=0) + 1
        return cls(table.keys[: max(table.n_shown, needed)], table.n_shown, table.corridors)

    def joining(self, rules: Rules, origin: Array, target: Array, margin: int) -> "Listing":
        """Return the listing with the corridors from each `origin` to its `target`, which number the states shown."""

        def jumps(keys: Array) -> tuple[Array, Array]:
            if len(keys) * rules.moves_a_state > _MOST_CORRIDOR_MOVES:
                raise TooWideError
            return rules.successors(keys)

        try:
            keys, corridors = find_corridors(
                self.keys[: self.n_shown], origin, target, margin, _MOST_CORRIDOR_STATES, jumps, rules.space.digits
            )
            if (len(keys) - self.n_shown) * rules.moves_a_state > _MOST_CORRIDOR_MOVES:
                raise TooWideError
        except TooWideError:
            raise DataError(TOO_FAST.format("the states on the way are too many to follow")) from None
        return self._replace(keys=keys, corridors=corridors)

    def compile(self, game: AnyGame, anchors: Occupancy, basis: Basis | int, likeness: Likeness) -> AnyGame | None:
        """Compile a game on these states and on some anchors. Return None if the basis would be too large.

        `basis` is a basis, or the degree of one to fit. If the listing has no state to show, the anchors are shown.
        """
        number, keys = pd.factorize(np.append(self.keys, anchors.keys))
        weights = np.bincount(number[len(self.keys) :], anchors.weights / anchors.weights.mean(), len(keys))
        compiled = rules_of(game).compile(keys, weights, basis, likeness, self.n_shown or None, self.corridors)
        return None if compiled is None else game.of(compiled, rules_of(game))

    def with_basis(
        self, game: AnyGame, pool: Occupancy, degree: int, likeness: Likeness, params: Array, rng: np.random.Generator
    ) -> AnyGame | None:
        """Draw anchors from a pool, and compile a game on them and on these states, with a basis of some degree.

        Return None if that basis would be too large. Named firms share their polynomials if they are many, or if the
        anchors are too few for each firm to have its own. Their traits are then found at `params`.
        """
        rules = rules_of(game)
        n_players = len(game.players)
        if likeness.traits is not None or n_players >= MANY_FIRMS:
            likeness = rules.with_traits(likeness, params)

        size = self._n_anchors(degree, rules.moves_a_state, n_players)
        if len(pool.keys) <= size:
            keys, weights = pool
        else:
            keys, weights = pool.thinned(size, rules.oddness(pool.keys, pool.weights, likeness), rng)
        anchors = Occupancy(keys, np.maximum(weights / weights.mean(), _LEAST_ANCHOR_WEIGHT))
        listed = self.compile(game, anchors, degree, likeness)

        if listed is None and len(keys) < size:
            # A slow game may visit too few states to determine the basis, so their neighbours become anchors too.
            neighbours = np.setdiff1d(rules.successors(keys)[1], keys)
            if 0 < len(neighbours) <= size - len(keys):
                least_weights = np.full(len(neighbours), _LEAST_ANCHOR_WEIGHT)
                anchors = Occupancy(np.append(keys, neighbours), np.append(anchors.weights, least_weights))
                listed = self.compile(game, anchors, degree, likeness)

        lacks_anchors = listed is None or (
            degree > 2 and projected_seats(listed.primitives).crowding > 1 / _ANCHORS_PER_UNSHARED_FUNCTION
        )
        if lacks_anchors and likeness.traits is None:
            shared = rules.with_traits(likeness, params)
            if shared is not likeness:
                return self.compile(game, anchors, degree, shared) or listed
        return listed

    def _n_anchors(self, degree: int, moves_a_state: float, n_players: int) -> int:
        """Return the number of anchor states to draw for a basis of some degree."""
        # More data need more accuracy, so the budget grows with the moves of the whole sample.
        n_links = max(_MOST_LINKS, 0.3 * len(self.keys) / self.share * moves_a_state)
        affordable = max(n_links / moves_a_state / n_players, _FEWEST_ANCHORS)
        return self.effort * int(min(_ANCHORS_PER_DEGREE * degree, affordable))

    def bare(self, game: AnyGame, visited: Occupancy) -> AnyGame:
        """Compile a game on these states, with no basis and no payoffs until a fit compiles it again."""
        one_anchor = Occupancy(visited.keys[:1], np.ones(1))
        listed = self.compile(game, one_anchor, 0, rules_of(game).strengths(visited.keys, visited.weights))
        assert listed is not None
        # This game is never valued, so a large sample need not hold its payoffs twice.
        p = listed.primitives
        flow = np.broadcast_to(0.0, p.payoffs.flow.shape)
        lump = np.broadcast_to(0.0, p.payoffs.lump.shape)
        p = dataclasses.replace(p, payoffs=dataclasses.replace(p.payoffs, flow=flow, lump=lump))
        return game.of(listed.compiled._replace(primitives=p), rules_of(game))


def anchors_of(game: BaseGame) -> Occupancy:
    """Return a compiled game's anchor states, with their weights."""
    seats = projected_seats(game.primitives)
    table = game.table
    assert seats is not None and isinstance(table, PartialTable)
    state, first = np.unique(seats.state[seats.anchor_seat], return_index=True)
    return Occupancy.of(table.keys[state], (seats.anchor_weight / seats.firms[seats.anchor_seat])[first])
