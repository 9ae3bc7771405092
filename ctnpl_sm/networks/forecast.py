"""Predictions and policies on a network, which simulate the whole map.

The game is first solved in every neighbourhood, before and after the change, as any dated change is. Both maps are then
simulated with common random numbers. For the estimation error, they are simulated again with the hazards moved one
standard error each way, along each independent error of the estimates.
"""

import collections
import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._limits import MAX_DATED_PATH_TIMES
from ctnpl_sm._reading import as_frame
from ctnpl_sm._runtime import check_memory, progress_line
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium import BaseEquilibrium, timing_of
from ctnpl_sm.exceptions import DataError, InferenceWarning, SpecificationError, check_count, check_option, warn
from ctnpl_sm.forecasts import (
    STEP,
    Case,
    Change,
    DatedForecast,
    Effects,
    Forecast,
    Grouping,
    Linearized,
    Origins,
    Overview,
    Pair,
    PathTimes,
    PredictedVariables,
    Prediction,
    StartsGiven,
    Statistics,
    Tabulated,
    along_tangent,
    by_time,
    check_statistics,
    forecast_for,
    levels,
    needs_posterior,
    row_starts,
    rows_by_time,
    sample_starts,
    with_rows_by_time,
)
from ctnpl_sm.games import timeline_of
from ctnpl_sm.markov import MapLanes, expand_ranges
from ctnpl_sm.networks.atlas import Atlas
from ctnpl_sm.networks.equilibrium import NetworkEquilibrium
from ctnpl_sm.networks.simulation import Channels, MapSimulation, largest_by_block
from ctnpl_sm.networks.starts import MapStarts, draw_states
from ctnpl_sm.networks.table import NetworkTable, network_table

# By default, about this many markets are simulated in all, but the replications of the map stay within these limits.
_SIMULATED_MARKETS = 200_000
_REPLICATIONS = 200, 2_000
# The share of the replications that are repeated for each slope. Their noise can only widen an interval, and little.
_SHARE_FOR_SLOPES = 0.25
# The bytes of hazards and of markets' states that one simulation may hold. Further errors wait for another.
_BYTES_AT_ONCE = 2e8
# A present value is the mean of the flow at this many dates, each of which stands for an equal share of the
# discounting.
_DISCOUNTED_DATES = 100


class _Side(NamedTuple):
    """What a simulation needs of one equilibrium. Each field may also hold its slope along an error.

    Attributes
    ----------
    hazards : ndarray, shape (states, channels)
    values : ndarray, shape (states, statistics)
    chances : ndarray, shape (markets, states of one market)
        Where the markets start.
    """

    hazards: Array
    values: Array
    chances: Array

    def slope_toward(self, near: "_Side") -> "_Side":
        """Return the change over one standard error, given the same side after a step of the delta method."""
        hazards, values, chances = ((moved - own) / STEP for moved, own in zip(near, self, strict=True))
        return _Side(hazards, values, chances)

    def moved(self, slope: "_Side", sign: int) -> "_Side":
        """Return the side one standard error away. A hazard moves by no more than its own size."""
        hazards = self.hazards + sign * np.clip(slope.hazards, -self.hazards, self.hazards)
        return _Side(hazards, self.values + sign * slope.values, self.chances + sign * slope.chances)


class _Question(NamedTuple):
    """What is measured: some statistics, before and after, at some dates, as means over groups of markets."""

    statistics: tuple[Tabulated, Tabulated]
    dates: Array
    initial: StartsGiven
    by: Grouping
    counts_moves: bool  # whether a `Count` is the total so far, and not the rate at which it grows


class SimulatedEffects(Effects):
    """Effects from a simulation.

    Parameters
    ----------
    forecast : Forecast
    index : Index
        The rows' labels.
    draws : ndarray, shape (2, replications, rows)
        The numbers in each replication, before and after the change.
    slopes : ndarray, shape (2, errors, rows)
        Their slopes along each independent error of the estimates.
    """

    def __init__(self, forecast: Forecast, index: pd.Index, draws: Array, slopes: Array) -> None:
        self._forecast = forecast
        before, after = draws.mean(axis=1)
        self._centre = levels(pd.Series(before, index), pd.Series(after, index))
        self._slopes = slopes
        n_draws = draws.shape[1]
        # Each replication is one more independent error.
        self._noise = (draws - draws.mean(axis=1, keepdims=True)) / np.sqrt(n_draws * (n_draws - 1))

    def linearized(self) -> Linearized:
        """Return the numbers, and their slopes along the simulation's errors and the estimates'."""
        return Linearized.of_sides(self._centre, *np.concatenate([self._noise, self._slopes], axis=1))

    def table(self) -> pd.DataFrame:
        """Return the usual table, and beside it the change's error from the simulation alone."""
        monte_carlo_se = np.linalg.norm(self._noise[1] - self._noise[0], axis=0)
        return self._forecast.with_intervals(self.linearized()).assign(monte_carlo_se=monte_carlo_se)


def _usual_replications(table: NetworkTable) -> int:
    """Return the number of times that a map is simulated by default. A small map is noisier, and costs less."""
    return int(np.clip(_SIMULATED_MARKETS // len(table.labels), *_REPLICATIONS))


class NetworkForecast(Forecast):
    """Two equilibria in every neighbourhood, under which the whole map is simulated."""

    most_times = MAX_DATED_PATH_TIMES
    refusal = "{what} is not available with network=, where the whole map is simulated. Use paths() or discounted()."
    caveat = None

    def __init__(self, change: Change, statistics: Statistics | None) -> None:
        old, new = network_table(change.fitted.game), network_table(change.game)
        if not (old.neighbours.are_like(new.neighbours) and old.labels.equals(new.labels)):
            raise SpecificationError("With network=, the new game must have the fitted game's markets and Network.")
        if not old.local_index.equals(new.local_index):
            raise SpecificationError("With network=, the new game must have the same states. Use forbid= for a cap.")
        super().__init__(change, statistics)
        self.n_paths = _usual_replications(old)
        if change.estimate.ridges is not None:
            self.notes.append(
                "The fit's likelihood is far from quadratic. With network= a counterfactual's intervals cannot follow "
                "its profile, so they may be too narrow."
            )
            warn(self.notes[-1], InferenceWarning)

        self._atlas = Atlas([change.fitted.game, change.game])
        self._local = DatedForecast(change.on_games(self._atlas.solved(change.fitted), self._atlas.game_of), statistics)
        self.before, self.after = self._local.before, self._local.after
        self.reached = self._local.reached
        if self.reached < 1:
            self.notes = self._local.notes
        if not self._atlas.is_exact:
            self.notes.append(f"Hazards are interpolated between outlets nearby that are {self._atlas.unit:.3g} apart.")
        self.origins = Origins(change, needs_rows=True)
        self._tabulated = self._local.tabulated
        self._channels = Channels([self.before.game, self.after.game])

    def thetas(self, case: Case) -> tuple[Array, Array]:
        """Return the parameters at which `before` and `after` are solved."""
        return self._local.thetas(case)

    @property
    def dates(self) -> dict[str, Any]:
        """When the change is announced, starts and ends."""
        return self._local.dates

    @property
    def sample_start(self) -> str:
        """The sample's last rows, or its first if the change reaches back into the sample."""
        return self._local.sample_start

    @staticmethod
    def predict(asked: Prediction) -> pd.DataFrame:
        """Return each market's means over many simulations of the map."""
        equilibrium = asked.equilibrium
        assert isinstance(equilibrium, NetworkEquilibrium)
        table = network_table(equilibrium.game)
        if asked.rows is None:
            placed = sample_starts(asked.known, asked.params, asked.choices, table)
        else:
            placed = row_starts(asked.known, asked.rows, asked.params, asked.choices, equilibrium.game)
        starts = MapStarts.of(placed, table)
        spans = asked.spans(placed.times, len(placed.row))[np.unique(placed.row, return_index=True)[1]]
        ends = (starts.begin[starts.market] + spans).round(9)

        play = equilibrium.on_map
        variables = PredictedVariables(play.equilibrium)
        states = draw_states(starts.chances, _usual_replications(table))
        simulation, _ = play.simulation(states, starts.begin, np.random.default_rng(0))
        means, variances = np.empty((2, len(ends), variables.by_state.shape[1]))
        for date in np.unique(ends):
            collections.deque(simulation.advance(date), maxlen=0)
            draws = variables.by_state[simulation.states(0)[:, starts.market[ends == date]]]
            means[ends == date] = draws.mean(axis=0)
            variances[ends == date] = draws.var(axis=0, ddof=1)

        predicted = variables.table(means, starts.labels)
        errors = np.sqrt(variances.mean(axis=0) / len(states))
        predicted.attrs["monte_carlo_se"] = dict(zip(table.numeric(), errors.tolist(), strict=False))
        return predicted

    # The tables

    def means(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> Effects:
        """Compare the statistics' means, by statistic and time."""
        initial = self.sample_start if initial is None else initial
        return self._means_at(*self._local.path_times(times, self._starts(initial).last_date), initial, by)

    def _means_at(self, dates: Array, labels: Array, initial: StartsGiven, by: Grouping) -> Effects:
        begin = self._starts(initial).last_date
        if not begin - 1e-9 <= dates[0] <= dates[-1] < np.inf:
            raise ValueError(
                f"times must be finite, and the markets start only at {self.change.sample.clock.show(begin)}, so none "
                "can be earlier. Dates within the sample need initial='first'."
            )
        groups, draws, slopes = self._simulate(_Question(self._tabulated, dates, initial, by, counts_moves=True))
        rows = by_time(draws[0, 0, 0].T, rows_by_time(self._tabulated[0].names, labels))
        index = by.labelled([rows] * len(groups), groups).index
        return SimulatedEffects(self, index, *(array.reshape(*array.shape[:2], -1) for array in (draws, slopes)))

    def discounted(
        self, flows: Statistics, initial: StartsGiven | None, by: Grouping, discount_rate: float | None
    ) -> Effects:
        """Compare the expected discounted totals of some flows, from the date by which every market has started."""
        rates = self.before.game.primitives.discount_rates(self.before.theta)
        if discount_rate is None and np.ptp(rates) > 0:
            raise ValueError("The players' discount rates differ, so give discount_rate=.")
        rate = discount_rate or float(rates[0])
        check_statistics(flows, [self.before.game, self.after.game], "flows")
        tabulated = self._tabulate(flows, self.before.game, self.after.game, "flows")

        initial = self.sample_start if initial is None else initial
        shares = (np.arange(_DISCOUNTED_DATES) + 0.5) / _DISCOUNTED_DATES
        dates = self._starts(initial).last_date - np.log1p(-shares) / rate
        groups, *arrays = self._simulate(_Question(tabulated, dates, initial, by, counts_moves=False))
        index = by.labelled([pd.Series(0.0, tabulated[0].names)] * len(groups), groups).index
        draws, slopes = (array.mean(axis=-1).reshape(*array.shape[:2], -1) / rate for array in arrays)
        return SimulatedEffects(self, index, draws, slopes)

    def values(self, initial: StartsGiven | None, by: Grouping) -> NoReturn:
        """Refuse, since what a firm expects is not what happens on the map."""
        raise SpecificationError(
            "With network=, a firm's value takes its neighbours to last, so it leaves out how a change spreads. Give "
            "discounted() the profit that you want to add up."
        )

    def overview(self) -> Overview:
        """Show the paths at a few dates, with those of the change among them."""
        dates = self._local.summary_dates(self._starts(self.sample_start).last_date)
        paths = self._means_at(dates, dates, self.sample_start, Grouping()).table()
        rows = "first" if self.sample_start == "first" else "last"
        lead = (
            f"Means of {self.n_paths:,} maps simulated from the sample's {rows} rows. The errors include the "
            f"simulation's own, which is at most {paths['monte_carlo_se'].max():.2g}."
        )
        assumption = timing_of(self.change.fitted.game).describe_blocks()[-1]
        table = with_rows_by_time(paths, self.change.sample.clock.show)
        return Overview("Counterfactual Paths", table, [*self._local.describe(), assumption, lead])

    # Simulating

    def _starts(
        self, initial: StartsGiven, near: BaseEquilibrium | None = None, params: Array | None = None
    ) -> MapStarts:
        """Place the markets, under the fitted equilibrium and the estimates or else under others that are `near`."""
        fitted = near or self.change.fitted
        params = self.change.estimate.params if params is None else params
        known, table = self.origins.known, network_table(fitted.game)
        if isinstance(initial, str):
            check_option("initial", initial, ("sample", "first", "last"))
            return MapStarts.of(sample_starts(known, params, fitted.choices, table, first=initial == "first"), table)
        rows = as_frame(initial)
        if rows is None:
            raise DataError("With network=, initial= is 'first', 'last', or a table with a dated row for each market.")
        return MapStarts.of(row_starts(known, rows, params, fitted.choices, fitted.game), table)

    def _sides(self, question: _Question, pair: Pair, chances: Array) -> list[_Side]:
        equilibria = zip((pair.before, pair.after), question.statistics, strict=True)
        return [_Side(self._channels.hazards(one), statistics.under(one), chances) for one, statistics in equilibria]

    def _slopes(self, question: _Question, centre: list[_Side]) -> Iterator[list[_Side]]:
        """Yield the slopes of both sides along each independent error of the estimates."""
        steps, pairs = self.change.steps[::2], self._local.nearby[::2]
        fitted = self.change.fitted
        posteriors: list[BaseEquilibrium | None] = [None] * len(pairs)
        if pairs and needs_posterior(self.origins.known):
            thetas = [step.params[: len(fitted.theta)] for step in steps]
            posteriors = list(along_tangent(fitted, thetas, [step.factors for step in steps]))
        for pair, near in zip(pairs, posteriors, strict=True):
            chances = centre[0].chances if near is None else self._starts(question.initial, near, pair.params).chances
            yield list(map(_Side.slope_toward, centre, self._sides(question, pair, chances)))

    def _simulate(self, question: _Question) -> tuple[Array, Array, Array]:
        """Return the groups that have markets, the replications' means, and the slopes of their mean.

        The last two are by side, then by replication or by error, and then by group, statistic and date.
        """
        check_count("n_paths", self.n_paths, least=2)
        starts = self._starts(question.initial)
        groups, weights = self._group_weights(starts, question.by)
        centre = self._sides(question, self._local.estimated, starts.chances)

        # Every simulation must meet the same candidates, so one bound covers the hazards of them all.
        highest = np.maximum(centre[0].hazards, centre[1].hazards)
        for slopes in self._slopes(question, centre):
            for side, slope in zip(centre, slopes, strict=True):
                np.maximum(highest, side.hazards + np.minimum(np.abs(slope.hazards), side.hazards), out=highest)
        run = partial(self._run, question, starts, weights, largest_by_block(highest, self.after.game.table.n_blocks))

        n_repeated = max(int(_SHARE_FOR_SLOPES * self.n_paths), 2)
        per_lane = 8 * len(starts.begin) * (1 + self._atlas.top.shape[1])
        per_error = 4 * (n_repeated * per_lane + 2 * highest.nbytes + centre[0].values.nbytes)
        check_memory(3.0 * self.n_paths * per_lane, "Simulating these maps", "Lower n_paths.")
        errors = self._slopes(question, centre)
        pairs = [(centre, self.n_paths)]
        results: list[Array] = []
        with progress_line("counterfactual"):
            while True:
                for slopes in itertools.islice(errors, max(int(_BYTES_AT_ONCE // per_error), 1)):
                    pairs += [([*map(_Side.moved, centre, slopes, (sign, sign))], n_repeated) for sign in (1, -1)]
                if not pairs:
                    break
                results += run(pairs)
                pairs = []

        draws, *moved = results
        by_error = [(up - down).mean(axis=1) / 2 for up, down in zip(moved[::2], moved[1::2], strict=True)]
        return groups, draws, np.stack(by_error or [np.nan * draws[:, 0]], axis=1)

    def _group_weights(self, starts: MapStarts, by: Grouping) -> tuple[Array, Sparse]:
        """Return the groups that have markets, and the matrix that takes the mean over each one's markets."""
        table = self._atlas.table
        weight = np.ones(len(table.labels))
        panel = self.origins.known.require().panel
        if panel.weight is not None:
            weight[panel.origin // table.n_local] = panel.weight
        groups, group = np.unique(by.of_markets(table.labels[starts.market]), return_inverse=True)
        share = weight[starts.market] / np.bincount(group, weight[starts.market])[group]
        return groups, sparse.csr_array((share, (group, starts.market)), shape=(len(groups), len(table.labels)))

    def _run(
        self,
        question: _Question,
        starts: MapStarts,
        weights: Sparse,
        bounds: Array,
        pairs: list[tuple[list[_Side], int]],
    ) -> list[Array]:
        """Simulate some pairs of sides, each for a number of replications.

        Return an array for each pair, by side, replication, group, statistic and date.
        """
        sides = [side for pair, _ in pairs for side in pair]
        sizes = np.repeat([size for _, size in pairs], 2)
        play, replication = expand_ranges(0 * sizes, sizes)
        is_cut_off = (play % 2 == 1) & (not self.change.feedback)
        sees = np.arange(len(play)) - is_cut_off * sizes[play]  # The lane before the change comes just as many earlier.
        states = np.vstack([draw_states(side.chances, size) for side, size in zip(sides, sizes, strict=True)])
        simulation = MapSimulation(
            self._atlas,
            timeline_of(self.after.game.table),
            self._channels,
            hazards=np.stack([side.hazards for side in sides]),
            bounds=bounds,
            lanes=MapLanes(play, replication, sees, states),
            begin=starts.begin,
            n_replications=self.n_paths,
            rng=np.random.default_rng(0),
        )

        is_total = question.statistics[0].is_count & question.counts_moves
        amounts = self._amounts(question)[..., : is_total.sum()]
        totals = np.zeros((len(play), weights.shape[0], is_total.sum()))
        means = np.empty((len(play), weights.shape[0], len(is_total), len(question.dates)))
        group, share = weights.argmax(axis=0), weights.sum(axis=0)
        for number, date in enumerate(question.dates):
            for events in simulation.advance(date):
                added = amounts[play[events.lane] % 2, events.state, events.channel] * share[events.market, None]
                np.add.at(totals, (events.lane, group[events.market]), added)
            for side_number, side in enumerate(sides):
                state = simulation.states(side_number).T
                for statistic, values in enumerate(side.values.T):
                    means[play == side_number, :, statistic, number] = (weights @ values[state]).T
            means[:, :, is_total, number] = totals
        by_side = np.split(means, np.cumsum(sizes)[:-1])
        return [np.stack(by_side[first : first + 2]) for first in range(0, len(sides), 2)]

    def _amounts(self, question: _Question) -> Array:
        """Return what an event adds to each `Count`, by side, state, channel and count."""
        tables = []
        for game, statistics in zip((self.before.game, self.after.game), question.statistics, strict=True):
            tables.append(self._channels.table(game, game.primitives.edges.sum_of_moves @ statistics.weights))
        return np.stack(tables)


@forecast_for.register
def _forecast_on_a_network(table: NetworkTable) -> type[Forecast]:
    return NetworkForecast
