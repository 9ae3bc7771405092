"""Play at any state, computed from the coefficients of the basis, and the paths and futures to which it leads.

A `Play` may hold several *sets* of parameters. Paths are drawn under the first set, and carry likelihood ratios that
reweight them for the others. The *futures* of some states are the states that the firms expect to reach from them,
weighted by discounted time. Anchors are drawn from the futures.
"""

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

# The futures are drawn on as many paths as have this many moves in their states together, which bounds a leap's cost.
_MOVES_IN_ALL_PATHS = 20_000
# The fewest paths that are drawn, however many moves a state has.
_FEWEST_PATHS = 700
# The most paths that are drawn, however few moves a state has.
_MOST_PATHS = 5_000
# The basis extrapolates at a node where its functions' mean square exceeds this. At the anchors it is about 1.
_MOST_STRANGENESS = 30.0
# The share of nodes at which the basis may extrapolate, in states that it is still taken to cover.
_MOST_STRANGE_SHARE = 0.02


class Changes(NamedTuple):
    """The changes that can happen in some states.

    Attributes
    ----------
    origin : ndarray, shape (n_changes,)
        The position, among those states, of the state that each change leaves.
    target : ndarray, shape (n_changes,)
        The key of the state that it leads to.
    rates : ndarray, shape (n_changes, n_sets)
    firms : ndarray, shape (n_states,)
        The number of firms in each state.
    """

    origin: Array
    target: Array
    rates: Array
    firms: Array

    def sampler(self) -> RowSampler:
        """Prepare to draw a change in each state, under the first set."""
        return RowSampler(indicator(self.origin, len(self.firms), self.rates[:, 0]))


class Play(NamedTuple):
    """The firms' play at any state, under one or more sets of parameters.

    Attributes
    ----------
    game : BaseGame
        A compiled game, which supplies the rules and the basis.
    params : ndarray, shape (n_sets, n_params)
    coefficients : ndarray, shape (n_players, n_functions, n_sets)
        The values' coefficients. The first axis has length 1 if the same coefficients serve all the players.
    flat_index : ndarray or None, shape (n_players, n_actions)
        The choice index, if play is the same in every state. The coefficients are then not used.
    factors : sequence of Factors
        For each set, any factors on the rates of fitted ladders.
    """

    game: BaseGame
    params: Array
    coefficients: Array
    flat_index: Array | None = None
    factors: Sequence[Factors] = ()

    @classmethod
    def of(cls, responses: Sequence[BestResponse]) -> "Play":
        """Return the play of some best responses in one compiled game, with a set of parameters for each."""
        game = responses[0].game
        if values_by_term(game.primitives):
            by_set = [response.term_weights @ np.asarray(response.valuation.basis[0]).T for response in responses]
            coefficients = np.stack(by_set, axis=2)
        else:
            coefficients = _seats(game).coefficients(np.column_stack([response.values for response in responses]))[None]
        return cls(game, np.array([response.params for response in responses]), coefficients)

    @classmethod
    def flat(cls, game: BaseGame, params: Array, index: Array) -> "Play":
        """Return the play of a choice index, given by move, that depends only on the player and the action."""
        p = game.primitives
        table = np.full((len(game.players), len(game.action_names)), index.min())
        table[p.move_player, p.move_action] = index
        return cls(game, params[None, : p.n_params], np.empty((1, 0, 1)), table)

    @property
    def basis(self) -> Basis:
        """The basis that the coefficients refer to."""
        return _seats(self.game).basis

    @property
    def likeness(self) -> Likeness:
        """The players' strengths and traits, with which the basis's variables were computed."""
        return _seats(self.game).likeness

    def compiled_at(self, keys: Array) -> BaseGame:
        """Compile the game on some distinct states, with this basis."""
        return self.game.of(rules_of(self.game).compile_with(keys, self.basis, self.likeness), rules_of(self.game))

    def values_in(self, game: BaseGame) -> Array:
        """Return the values, by node and set, in `game`, which is this play's game compiled on other states."""
        basis = self.basis
        seats = _seats(game)
        if len(self.coefficients) == 1:
            return basis.values(seats.nodes, self.coefficients[0])
        values = np.empty((len(seats.node_player), len(self.params)))
        for player, rows in pd.Series(seats.node_player).groupby(seats.node_player).indices.items():
            values[rows] = basis.values(Nodes(*(field[rows] for field in seats.nodes)), self.coefficients[player])
        return values

    def indices_in(self, game: BaseGame) -> list[Array]:
        """Return each set's choice index, by move, in `game`, which is this play's game compiled on other states."""
        p = game.primitives
        if self.flat_index is not None:
            return [self.flat_index[p.move_player, p.move_action]]
        if not self.likeness.is_like(_seats(game).likeness):  # its nodes have other variables
            keys = game.table.numbers[: p.seats.n_inner]
            game = game.of(rules_of(game).compile_with(keys, self.basis, self.likeness), rules_of(game))
            p = game.primitives
        values_by_set = self.values_in(game).T
        return [Moves(p, params).index(values) for params, values in zip(self.params, values_by_set, strict=True)]

    def changes(self, keys: Array) -> Changes:
        """List the changes that can happen in some distinct states, under the first set of parameters."""
        game = self.compiled_at(keys)
        p = game.primitives
        n_events = len(p.events.target)

        # Each set has a column of rates: those of the moves' events, and then those of nature's jumps.
        columns = []
        for params, index in zip(self.params, self.indices_in(game), strict=True):
            column = Moves(p, params).causes(ChoiceProbabilities(p, index).exact().probability * p.move_firms)
            column[n_events:] *= p.seats.firms_struck
            columns.append(column)
        for column, factors in zip(columns, self.factors, strict=False):
            column[n_events:] *= jump_factors(game.compiled, factors)
        rates = np.column_stack(columns)
        if not np.isfinite(rates).all():
            raise ConvergenceError("The play is undefined in some states to which it leads. Check the parameters.")

        origin = np.append(p.move_origin[p.events.move], p.jumps.origin)
        target = np.append(p.events.target, p.jumps.target)
        is_change = (origin != target) & (rates[:, 0] > 0)
        return Changes(
            origin=origin[is_change],
            target=game.table.numbers[target[is_change]],
            rates=rates[is_change],
            firms=np.bincount(p.seats.state, p.seats.firms, len(keys)),
        )

    def covers(self, keys: Array) -> bool:
        """Tell whether nearly all of some states are like the anchors."""
        seats = _seats(self.compiled_at(np.unique(keys)))
        at_seats = seats.seat_node[seats.seat_node >= 0]
        nodes = Nodes(*(field[at_seats] for field in seats.nodes))
        n_strange = np.sum(seats.basis.strangeness(nodes) > _MOST_STRANGENESS)
        return bool(n_strange <= _MOST_STRANGE_SHARE * len(nodes.kind))


def _seats(game: BaseGame) -> ProjectedSeats:
    return projected_seats(game.primitives)


class Paths(NamedTuple):
    """Simulated paths, with an entry for each start and each jump, sorted by path and time.

    Attributes
    ----------
    path, time, key : ndarray, shape (n_entries,)
        The number of the path, the time at which it enters a state, and the key of that state.
    log_ratio : ndarray, shape (n_entries, n_sets - 1)
        The path's log likelihood ratio on entering the state, for each later set of parameters against the first.
    excess : ndarray, shape (n_entries, n_sets - 1)
        The rate at which `log_ratio` falls while the path stays in the state.
    """

    path: Array
    time: Array
    key: Array
    log_ratio: Array
    excess: Array

    def at(self, path: Array, time: Array) -> tuple[Array, Array]:
        """Return the keys of some paths at some times, and their log likelihood ratios by then."""
        # Complex numbers sort by their real part first, so this searches by path and then by time.
        entry = np.searchsorted(self.path + 1j * self.time, path + 1j * time, side="right") - 1
        return self.key[entry], self.log_ratio[entry] - self.excess[entry] * (time - self.time[entry])[:, None]


def walk(play: Play, keys: Array, horizon: Array, n_jumps: Array, rng: np.random.Generator) -> Paths:
    """Simulate paths exactly and side by side.

    `keys`, `horizon` and `n_jumps` have an entry for each path: its first state, and the time and the number of jumps
    at which it stops, whichever comes first.
    """
    # These arrays, and `keys`, hold only the paths that are still going.
    path = np.arange(len(keys))
    time = np.zeros(len(keys))
    log_ratio = np.zeros((len(keys), len(play.params) - 1))
    records: list[tuple[Array, ...]] = []
    while len(path):
        report(f"simulating, {len(records):,} jumps, at time {time.min():.3g}")
        state, distinct = pd.factorize(keys)
        changes = play.changes(distinct)
        total_rates = (indicator(changes.origin, len(distinct)) @ changes.rates)[state]  # by path and set
        excess = total_rates[:, 1:] - total_rates[:, :1]
        records.append((path, time, keys, log_ratio, excess))

        rate = total_rates[:, 0]
        wait = np.divide(rng.standard_exponential(len(path)), rate, out=np.full(len(path), np.inf), where=rate > 0)
        going = (time + wait < horizon[path]) & (len(records) <= n_jumps[path])
        drawn = changes.sampler().draw(state[going], rng)
        log_ratio_of_jump = np.log(np.maximum(changes.rates[drawn, 1:], 1e-300) / changes.rates[drawn, :1])
        log_ratio = log_ratio[going] - excess[going] * wait[going, None] + log_ratio_of_jump
        path = path[going]
        time = (time + wait)[going]
        keys = changes.target[drawn]

    fields = [np.concatenate(field) for field in zip(*records, strict=True)]
    by_path = np.argsort(fields[0], kind="stable")
    return Paths(*(field[by_path] for field in fields))


def leaps(play: Play, keys: Array, rng: np.random.Generator, kicked: float = 0.0) -> Iterator[tuple[Array, Array]]:
    """Follow paths roughly, in *leaps* in which up to a third of the firms move at once.

    Before each leap, yield the paths' keys and the expected discount factor over the time that the leap takes.

    `kicked` is the share of the paths that first make one change, drawn uniformly from those that can happen. That
    visits unlikely states too, since a choice needs the value of what is not chosen.
    """
    space = rules_of(play.game).space
    discount = float(play.game.primitives.discount_rates(play.params[0]).min())
    strides = np.array(list(space.strides.values()))
    sizes = np.array(list(space.sizes.values()))
    most_levels = max(map(len, space.levels.values()))
    n_leaps = int(np.clip(4 * most_levels, 16, 32 if space.totals else 64))
    for leap in range(n_leaps):
        state, distinct = pd.factorize(keys)
        changes = play.changes(distinct)
        total_rate = np.bincount(changes.origin, changes.rates[:, 0], len(distinct))[state]
        if kicked and leap == 0:
            n_changes = (rng.random(len(keys)) < kicked) & (total_rate > 0)
            changes = changes._replace(rates=np.ones((len(changes.origin), 1)))
        else:
            # A leap of several changes takes no more than about a fifth of the discount horizon.
            most_changes = np.minimum(changes.firms[state] / 3, 0.2 * total_rate / discount)
            n_changes = np.maximum(most_changes.round(), 1) * (total_rate > 0)
            yield keys, total_rate / (total_rate + discount * np.maximum(n_changes, 1))

        # All of a leap's changes are drawn in the state where it starts, and their steps in the digits are added up.
        # A change that would then lead to no state is skipped.
        sampler = changes.sampler()
        before = space.digits(distinct)
        digits = space.digits(keys)
        for number in range(int(n_changes.max())):
            moving = np.flatnonzero(n_changes > number)
            target = changes.target[sampler.draw(state[moving], rng)]
            after = digits[moving] + space.digits(target) - before[state[moving]]
            is_state = ((after >= 0) & (after < sizes)).all(axis=1)
            is_state[is_state] = space.changed(after[is_state] @ strides, {}) >= 0
            digits[moving[is_state]] = after[is_state]
        keys = digits @ strides


def futures(play: Play, starts: Occupancy, rng: np.random.Generator) -> tuple[Occupancy, Array]:
    """Return the discounted occupancy of the states that follow some starts, and the keys at which the paths end."""
    report("drawing the futures that firms expect")
    n_paths = int(np.clip(_MOVES_IN_ALL_PATHS / rules_of(play.game).moves_a_state, _FEWEST_PATHS, _MOST_PATHS))
    first_keys = starts.keys[starts.draw(n_paths, rng)]

    visited = []
    discounts = []  # for each visit, the discount factor from the start of each path to the end of that visit
    discount = np.ones(n_paths)
    for keys, factor in leaps(play, first_keys, rng, kicked=0.5):
        discount = discount * factor
        visited.append(keys)
        discounts.append(discount)
        if discount.mean() < 0.01:
            break

    # A visit's weight is the fall in the discount factor during it. The last five share what is left at the end.
    weights = -np.diff(discounts, axis=0, prepend=1.0)
    weights[-5:] += discount / 5
    occupancy = Occupancy.of(np.concatenate(visited), weights.ravel())
    return occupancy.mixed(starts, 0.02), visited[-1]
