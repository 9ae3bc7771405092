"""Play at any state, from the coefficients of the basis; and the futures to which it leads."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, ChoiceProbabilities
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.games import BaseGame, Factors, Moves, jump_factors
from ctnpl_sm.markov import RowSampler, indicator
from ctnpl_sm.unlisted.compiling.basis import Basis, Likeness, Nodes
from ctnpl_sm.unlisted.compiling.listing import Occupancy
from ctnpl_sm.unlisted.compiling.rules import rules_of
from ctnpl_sm.unlisted.compiling.seats import ProjectedSeats, projected_seats
from ctnpl_sm.unlisted.solving.projection import values_by_term

_FUTURE_MOVES, _FUTURES = 20_000, (700, 5_000)  # paths are as many as have so many moves, within these limits
_STRANGE = 30.0  # the basis's mean square at a state, against 1 at the anchors, past which it extrapolates


class Changes(NamedTuple):
    """What can happen in some states: where, to which key, and at what rate under each set of parameters."""

    origin: Array
    target: Array
    rates: Array
    firms: Array  # by state

    def sampler(self) -> RowSampler:
        """Prepare to draw a change in each state, under the first set."""
        return RowSampler(indicator(self.origin, len(self.firms), self.rates[:, 0]))


class Play(NamedTuple):
    """A compiled game, for its rules and its basis; and some sets of parameters, each with its values' coefficients."""

    game: BaseGame
    params: Array  # a row for each set
    coefficients: Array  # by player, unless the same serve all; by function; and by set
    flat_index: Array | None = None  # by player and action, for play that is the same in every state
    factors: Sequence[Factors] = ()  # for each set, any factors on the rates of fitted ladders

    @classmethod
    def of(cls, responses: Sequence[BestResponse]) -> "Play":
        """Take the best responses in one compiled game."""
        seats = _seats(game := responses[0].game)
        if values_by_term(game.primitives):
            parts = [x.term_weights @ np.asarray(x.valuation.basis[0]).T for x in responses]
            coefficients = np.stack(parts, axis=2)
        else:
            coefficients = seats.coefficients(np.column_stack([x.values for x in responses]))[None]
        return cls(game, np.array([response.params for response in responses]), coefficients)

    @classmethod
    def flat(cls, game: BaseGame, params: Array, index: Array) -> "Play":
        """Take an index that depends only on the player and the action."""
        p, table = game.primitives, np.full((len(game.players), len(game.action_names)), index.min())
        table[p.move_player, p.move_action] = index
        return cls(game, params[None, : p.n_params], np.empty((1, 0, 1)), table)

    @property
    def basis(self) -> Basis:
        """What the coefficients multiply."""
        return _seats(self.game).basis

    @property
    def likeness(self) -> Likeness:
        """What the basis's variables were computed with."""
        return _seats(self.game).likeness

    def compiled_at(self, keys: Array) -> BaseGame:
        """Compile the game on some distinct states, with this basis."""
        return self.game.of(rules_of(self.game).compile_with(keys, self.basis, self.likeness), rules_of(self.game))

    def values_in(self, game: BaseGame) -> Array:
        """Give the values at the nodes of the same game on other states, a column for each set."""
        basis, seats = self.basis, _seats(game)
        if len(self.coefficients) == 1:
            return basis.values(seats.nodes, self.coefficients[0])
        out = np.empty((len(seats.node_player), len(self.params)))
        for player, rows in pd.Series(seats.node_player).groupby(seats.node_player).indices.items():
            out[rows] = basis.values(Nodes(*(x[rows] for x in seats.nodes)), self.coefficients[player])
        return out

    def indices_in(self, game: BaseGame) -> list[Array]:
        """Give each set's index there."""
        p = game.primitives
        if self.flat_index is not None:
            return [self.flat_index[p.move_player, p.move_action]]
        if not self.likeness.is_like(_seats(game).likeness):  # its nodes have other variables
            keys = game.table.numbers[: p.seats.n_inner]
            game = game.of(rules_of(game).compile_with(keys, self.basis, self.likeness), rules_of(game))
            p = game.primitives
        return [Moves(p, params).index(x) for params, x in zip(self.params, self.values_in(game).T, strict=True)]

    def changes(self, keys: Array) -> Changes:
        """List what can happen in some distinct states."""
        game = self.compiled_at(keys)
        p, table, columns = game.primitives, game.table, []
        for params, index in zip(self.params, self.indices_in(game), strict=True):
            columns.append(Moves(p, params).causes(ChoiceProbabilities(p, index).exact().probability * p.move_firms))
            columns[-1][len(p.events.target) :] *= p.seats.firms_struck
        for column, factors in zip(columns, self.factors, strict=False):
            column[len(p.events.target) :] *= jump_factors(game.compiled, factors)
        origin, target = (
            np.append(p.move_origin[p.events.move], p.jumps.origin),
            np.append(p.events.target, p.jumps.target),
        )
        rates = np.column_stack(columns)
        if not np.isfinite(rates).all():
            raise ConvergenceError("The play is undefined in some states to which it leads. Check the parameters.")
        kept = (origin != target) & (rates[:, 0] > 0)
        return Changes(
            origin[kept], table.numbers[target[kept]], rates[kept], np.bincount(p.seats.state, p.seats.firms, len(keys))
        )

    def covers(self, keys: Array) -> bool:
        """Tell whether nearly all of some states are like the anchors."""
        seats = _seats(self.compiled_at(np.unique(keys)))
        nodes = Nodes(*(x[seats.seat_node[seats.seat_node >= 0]] for x in seats.nodes))
        return bool(np.sum(seats.basis.strangeness(nodes) > _STRANGE) <= 0.02 * len(nodes.kind))


def _seats(game: BaseGame) -> ProjectedSeats:
    return projected_seats(game.primitives)


class Paths(NamedTuple):
    """Simulated paths: an entry for each start and each jump, sorted by path and time.

    For each set of parameters after the first, `log_ratio` is the path's log likelihood ratio on getting there, and
    `excess` the rate at which that falls while it stays.
    """

    path: Array
    time: Array
    key: Array
    log_ratio: Array
    excess: Array

    def at(self, path: Array, time: Array) -> tuple[Array, Array]:
        """Give the keys of some paths at some times, and their log likelihood ratios by then."""
        entry = np.searchsorted(self.path + 1j * self.time, path + 1j * time, side="right") - 1
        return self.key[entry], self.log_ratio[entry] - self.excess[entry] * (time - self.time[entry])[:, None]


def walk(play: Play, keys: Array, horizon: Array, n_jumps: Array, rng: np.random.Generator) -> Paths:
    """Simulate paths exactly, side by side, each until its horizon or its number of jumps."""
    path, time, ratio = np.arange(len(keys)), np.zeros(len(keys)), np.zeros((len(keys), len(play.params) - 1))
    records: list[tuple[Array, ...]] = []
    while len(path):
        report(f"simulating, {len(records):,} jumps, at time {time.min():.3g}")
        state, distinct = pd.factorize(keys)
        changes = play.changes(distinct)
        totals = (indicator(changes.origin, len(distinct)) @ changes.rates)[state]
        records.append((path, time, keys, ratio, excess := totals[:, 1:] - totals[:, :1]))
        wait = np.divide(
            rng.standard_exponential(len(path)), totals[:, 0], out=np.full(len(path), np.inf), where=totals[:, 0] > 0
        )
        going = (time + wait < horizon[path]) & (len(records) <= n_jumps[path])
        drawn = changes.sampler().draw(state[going], rng)
        ratio = (
            ratio[going]
            - excess[going] * wait[going, None]
            + np.log(np.maximum(changes.rates[drawn, 1:], 1e-300) / changes.rates[drawn, :1])
        )
        path, time, keys = path[going], (time + wait)[going], changes.target[drawn]
    parts = [np.concatenate(part) for part in zip(*records, strict=True)]
    return Paths(*(part[np.argsort(parts[0], kind="stable")] for part in parts))


def leaps(play: Play, keys: Array, rng: np.random.Generator, kicked: float = 0.0) -> Iterator[tuple[Array, Array]]:
    """Follow paths roughly, a third of the firms moving at once. Yield their keys, and the discounting while there.

    A share of the paths is first `kicked` by a change drawn uniformly: a choice needs the value of what is not chosen.
    """
    space, discount = rules_of(play.game).space, float(play.game.primitives.discount_rates(play.params[0]).min())
    strides, sizes = (np.array(list(x.values())) for x in (space.strides, space.sizes))
    for step in range(int(np.clip(4 * max(map(len, space.levels.values())), 16, 32 if space.totals else 64))):
        state, distinct = pd.factorize(keys)
        changes = play.changes(distinct)
        total = np.bincount(changes.origin, changes.rates[:, 0], len(distinct))[state]
        n_changes = np.maximum(np.minimum(changes.firms[state] / 3, 0.2 * total / discount).round(), 1) * (total > 0)
        if kicked and not step:
            n_changes = (rng.random(len(keys)) < kicked) & (total > 0)
            changes = changes._replace(rates=np.ones((len(changes.origin), 1)))
        else:
            yield keys, total / (total + discount * np.maximum(n_changes, 1))
        sampler, before, digits = changes.sampler(), space.digits(distinct), space.digits(keys)
        for number in range(int(n_changes.max())):
            moving = np.flatnonzero(n_changes > number)
            after = (
                digits[moving] + space.digits(changes.target[sampler.draw(state[moving], rng)]) - before[state[moving]]
            )
            is_state = ((after >= 0) & (after < sizes)).all(axis=1)
            is_state[is_state] = space.changed(after[is_state] @ strides, {}) >= 0
            digits[moving[is_state]] = after[is_state]
        keys = digits @ strides


def futures(play: Play, starts: Occupancy, rng: np.random.Generator) -> tuple[Occupancy, Array]:
    """Give where firms expect to be from some starts, discounted; and where those paths end."""
    report("drawing the futures that firms expect")
    size = int(np.clip(_FUTURE_MOVES / rules_of(play.game).moves_a_state, *_FUTURES))
    visits = [(starts.keys[starts.draw(size, rng)], np.ones(size))]
    for keys, lasting in leaps(play, visits[0][0], rng, kicked=0.5):
        visits.append((keys, visits[-1][1] * lasting))
        if visits[-1][1].mean() < 0.01:
            break
    keys, left = map(np.array, zip(*visits[1:], strict=True))
    weights = -np.diff(left, axis=0, prepend=1.0)
    weights[-5:] += left[-1] / 5
    return Occupancy.of(keys.ravel(), weights.ravel()).mixed(starts, 0.02), keys[-1]
