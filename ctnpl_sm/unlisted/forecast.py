"""Counterfactuals of a game that is not listed, by simulation.

The estimation error goes by the delta method here too. A mean's derivative is its covariance with the derivative of
the paths' log likelihood, so one set of paths serves every parameter.
"""

import pickle
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._limits import MAX_SIMULATED_PATH_TIMES
from ctnpl_sm._reading import Source
from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, as_rows, read_states
from ctnpl_sm.estimation import market_weights
from ctnpl_sm.exceptions import (
    InferenceWarning,
    SpecificationError,
    check_count,
    check_option,
    listing,
    warn,
)
from ctnpl_sm.forecasts import (
    Change,
    Effects,
    Forecast,
    Grouping,
    Linearized,
    Origins,
    Overview,
    PathTimes,
    Prediction,
    Starts,
    StartsGiven,
    Statistics,
    Tabulated,
    along_tangent,
    by_state,
    check_statistics,
    counts_among,
    firm_values,
    forecast_for,
    levels,
    needs_posterior,
    read_row_times,
    rows_by_time,
    with_rows_by_time,
)
from ctnpl_sm.games import BLOCK, BaseGame, number_rows, pickled_with_code, term_of
from ctnpl_sm.unlisted.compiling.listing import Occupancy
from ctnpl_sm.unlisted.compiling.rules import rules_of
from ctnpl_sm.unlisted.compiling.seats import projected_seats
from ctnpl_sm.unlisted.compiling.space import PartialTable, key_reader
from ctnpl_sm.unlisted.counts import rates_at, totals_along
from ctnpl_sm.unlisted.solving.equilibrium import ApproximateEquilibrium
from ctnpl_sm.unlisted.solving.play import Play, walk

_QUANTILES = 48  # of the discounted time, at which a flow is read
_SUMMARY_TIMES = (1, 5, 10)
_PREDICTED_PATHS = 40_000  # in all, which a prediction shares among its distinct starts


class _Starts(NamedTuple):
    """Where markets start.

    Attributes
    ----------
    old_keys, new_keys : ndarray
        The states, in the games before and after the change.
    shares : ndarray
        Their shares: a row at the estimates, and one for a step along each independent error.
    group : ndarray
        The group of markets that each start belongs to.
    """

    old_keys: Array
    new_keys: Array
    shares: Array
    group: Array


class _Side(NamedTuple):
    """One equilibrium's part of a table.

    Attributes
    ----------
    index : Index
    means : ndarray
        A row at the estimates, and one for a step along each independent error.
    deviations : ndarray
        Each simulated path's share of the simulation's error.
    """

    index: pd.Index
    means: Array
    deviations: Array

    def stepped(self, number: int, sign: float) -> pd.Series:
        """Return the means one step forward or back along an error. Number 0 is the estimates themselves."""
        return pd.Series(self.means[0] + sign * (self.means[number] - self.means[0]), self.index)

    @classmethod
    def joined(cls, by_group: Sequence["_Side"], by: Grouping, groups: Array) -> "_Side":
        """Put the sides of some groups of markets together."""
        index = by.labelled([side.stepped(0, 1.0) for side in by_group], groups).index
        means = np.hstack([side.means for side in by_group])
        return cls(index, means, np.hstack([side.deviations for side in by_group]))


# From some play, its starting states, their shares and a source of random numbers, to one side of a table
_Measure: TypeAlias = Callable[[Play, Array, Array, np.random.Generator], _Side]


class _SimulatedEffects(Effects):
    """The effects between two sides. Each simulated path counts as one more independent error."""

    def __init__(self, forecast: Forecast, before: _Side, after: _Side) -> None:
        self._forecast = forecast
        self._before = before
        self._after = after
        self._centre = self._levels(0, 1.0)
        rows = self._centre.index
        self._old_noise = pd.DataFrame(before.deviations, columns=before.index).reindex(columns=rows).to_numpy()
        self._new_noise = pd.DataFrame(after.deviations, columns=after.index).reindex(columns=rows).to_numpy()

    def _levels(self, number: int, sign: float) -> pd.DataFrame:
        return levels(self._before.stepped(number, sign), self._after.stepped(number, sign))

    def linearized(self) -> Linearized:
        """Return the numbers, with their slopes along the estimates' errors and then along the paths'."""
        centre = self._centre
        steps = [self._levels(n, sign).to_numpy() for n in range(1, len(self._before.means)) for sign in (1, -1)]
        before = centre["before"].where(centre["percent"].notna()).to_numpy()
        old, new = self._old_noise, self._new_noise
        in_percent = 100 * (new - old * centre["after"].to_numpy() / before) / np.abs(before)
        noise = np.stack([old, new, new - old, in_percent], axis=2)
        return Linearized(centre, np.concatenate([Linearized.of(centre, steps).slopes, noise]))

    def table(self) -> pd.DataFrame:
        """Return the usual table, and beside it the change's error from the simulation alone."""
        monte_carlo_se = np.linalg.norm(self._new_noise - self._old_noise, axis=0)
        return self._forecast.with_intervals(self.linearized()).assign(monte_carlo_se=monte_carlo_se)


class SimulatedForecast(Forecast):
    """Two equilibria, each on a basis of its own. Markets start from a list of states."""

    before: ApproximateEquilibrium
    after: ApproximateEquilibrium
    most_times = MAX_SIMULATED_PATH_TIMES
    refusal = "{what} is not available with approximate=True. Use paths(), as far ahead as you like."

    def __init__(self, change: Change, statistics: Statistics | None) -> None:
        super().__init__(change, statistics)
        self._pickled_statistics = pickled_with_code(statistics)  # It is a copy that later edits cannot reach.
        if change.estimate.ridges is not None:
            warn(
                "The fit's likelihood is far from quadratic. With approximate=True a counterfactual's intervals cannot "
                "follow its profile, so they are the delta method's, and may be too narrow.",
                InferenceWarning,
            )
        _check_reference_levels(change.fitted.game, change.game)
        self.origins = Origins(change)
        self._last_rows = self._sample_starts(Grouping())  # If the rows were removed, these only say where to solve.
        self._solve()

    @staticmethod
    def predict(asked: Prediction) -> pd.DataFrame:
        """Predict the variables' means by simulation, with their Monte Carlo errors in `attrs`."""
        equilibrium = asked.equilibrium
        assert isinstance(equilibrium, ApproximateEquilibrium)
        starts = _predicted_starts(asked, equilibrium)
        spans = asked.spans(starts.times, len(starts.state))
        forecast, first = number_rows(starts.state, spans)
        copies = int(np.clip(_PREDICTED_PATHS // len(first), 20, 2_000))
        ends = spans[first].repeat(copies)
        equilibrium.check_horizon(ends.max(), len(ends))
        rng = np.random.default_rng(0)
        reached = equilibrium.states_at(starts.state[first].repeat(copies), np.arange(len(ends)), ends, rng, None)

        variables = PartialTable(rules_of(equilibrium.game).space, reached).numeric()
        values = np.column_stack(list(variables.values())).reshape(len(first), copies, -1)
        to_rows = sparse.csr_array((starts.chance, (starts.row, forecast)), shape=(len(starts.labels), len(first)))
        means = pd.DataFrame(to_rows @ values.mean(axis=1), starts.labels, list(variables))
        variances = to_rows.power(2) @ values.var(axis=1, ddof=1) / copies
        means.attrs["monte_carlo_se"] = dict(zip(variables, np.sqrt(variances.mean(axis=0)).tolist(), strict=True))
        return means

    def _tabulate(
        self, statistics: Statistics | None, old: BaseGame, new: BaseGame, where: str = "statistics="
    ) -> tuple[Tabulated, Tabulated]:
        """Lay some statistics out on the games' example states, which only checks them."""
        return super()._tabulate(statistics, _on_examples(old), _on_examples(new), where)

    def _solve(self) -> None:
        """Solve both games for the futures of the sample's last rows."""
        change = self.change
        fitted = change.fitted
        assert isinstance(fitted, ApproximateEquilibrium)
        starts = self._last_rows
        old_starts = Occupancy.of(starts.old_keys, starts.shares[0])
        self.before = ApproximateEquilibrium.solved(fitted.game, fitted.theta, old_starts, fitted.play)
        near = None
        if change.game is fitted.game:
            index = self._follow(self.before, self.before.game, change.new)
            near = Play.of([BestResponse.at(self.before.game, change.new, index, expand=False)])
        elif rules_of(change.game).specification is rules_of(fitted.game).specification:
            near = self.before.play
        new_starts = Occupancy.of(starts.new_keys, starts.shares[0])
        self.after = ApproximateEquilibrium.solved(change.game, change.new, new_starts, near)
        error = max(self.before.approximation_error, self.after.approximation_error)
        self.notes.append(
            f"Neither equilibrium's hazards changed by over {error:.1%} when its basis last grew; the "
            "intervals leave that out."
        )

    @property
    def how_reached(self) -> tuple[str, str]:
        """Whether the path between the equilibria is continuous. None is traced between two games."""
        return super().how_reached if self.change.game is self.change.fitted.game else ("not traced", "")

    @property
    def caveat(self) -> str:
        """Why the summary shows paths."""
        return "The states are not listed, so there is no table of the steady state."

    # Where markets start

    def _in_new_game(self, keys: Array, labels: pd.Index | None) -> Array:
        """Find some states of the fitted game in the new one, given their markets' ids if they have any."""
        old, new = rules_of(self.change.fitted.game).space, rules_of(self.change.game).space
        if new is old:
            return keys
        blocks = None
        if new.markets is not None:
            if labels is None:
                raise SpecificationError(
                    "The new game has markets= and the fitted one has none, so no market has a start."
                )
            number, distinct = labels.factorize()
            blocks = new.markets.block[new.markets.require(distinct)[number]]
        new_keys = old.carried(keys, new, blocks)
        if new_keys.min() < 0:
            lacking = PartialTable(old, keys).describe(int(new_keys.argmin()))
            raise SpecificationError(
                f"The new game lacks the state ({lacking}), in which markets start. Keep it, and forbid "
                "moves into it with when=."
            )
        return new_keys

    def _sample_starts(self, by: Grouping) -> _Starts:
        """Return the sample's last states. They are kept apart by market for groups, or for other covariates."""
        change = self.change
        table = change.fitted.game.table
        markets = table.markets
        has_new_markets = markets is not None and change.game.table.markets not in (None, markets)
        if by.needs_ids or (has_new_markets and change.estimate.sample.has_starts):
            return self._starts_by_market(by)
        estimates = [change.estimate.params, *(step.params for step in change.steps[::2])]
        shares = np.array([self.origins.last_states(params) for params in estimates])
        state = np.flatnonzero(shares[0] > 1e-12)
        labels = None if markets is None else markets.labels[markets.first[table.codes[BLOCK][state]]]
        keys = table.numbers[state]
        return _Starts(keys, self._in_new_game(keys, labels), shares[:, state], np.zeros(len(keys), np.int64))

    def _starts_by_market(self, by: Grouping) -> _Starts:
        """Return each market's last states. With hidden types, their chances move with the estimates."""
        change = self.change
        likelihood = change.observations.require()
        market, state, chance = likelihood.last_states(change.estimate.params, change.fitted.choices)
        steps = change.steps[::2]
        shares = np.tile(chance, (1 + len(steps), 1))
        if steps and needs_posterior(change.observations):
            thetas = [self.thetas(step)[0] for step in steps]
            nearby = along_tangent(change.fitted, thetas, [step.factors for step in steps])
            shares[1:] = [
                likelihood.last_states(x.params, near.choices)[2] for x, near in zip(steps, nearby, strict=True)
            ]
        shares *= market_weights(likelihood.panel)[market]
        shares /= shares[0].sum()
        is_kept = shares[0] > 1e-12
        keys = change.fitted.game.table.numbers[state[is_kept]]
        labels = likelihood.panel.traits.labels[market[is_kept]]
        return _Starts(keys, self._in_new_game(keys, labels), shares[:, is_kept], by.of_markets(labels))

    def _starts(self, initial: StartsGiven | None, by: Grouping) -> _Starts:
        if initial is None or isinstance(initial, str):
            check_option("initial", initial or "sample", ("sample",))
            self.origins.require_sample()
            return self._sample_starts(by) if by.needs_ids else self._last_rows
        space = rules_of(self.change.fitted.game).space
        old_keys, new_keys, shares, groups = [], [], [], []
        for part in self.origins.groups(initial):
            keys = self.before.read(part.initial, self.origins.market_key)
            _, market = read_states(key_reader(space), part.initial, self.origins.market_key)
            carried = self._in_new_game(keys, None if space.markets is None else space.markets.labels[market])
            added = {name: np.full(len(keys), level) for name, level in part.levels.items()}
            old_keys.append(keys)
            new_keys.append(rules_of(self.change.game).space.changed(carried, added))
            shares.append(np.full(len(keys), part.share / len(keys)))
            groups.append(by.of_rows(as_rows(part.initial), self.origins.market_key))
        for_each_step = np.tile(np.concatenate(shares), (len(self._last_rows.shares), 1))
        return _Starts(np.concatenate(old_keys), np.concatenate(new_keys), for_each_step, np.concatenate(groups))

    # Simulating

    def _play(self, side: int, keys: Array) -> Play:
        """Return the play before (0) or after (1) from some states, at the estimates and a step along each error."""
        equilibrium = (self.before, self.after)[side].covering(keys)
        steps = self.change.steps[::2] if self.reached == 1 else []
        factors = [step.factors for step in steps]
        nearby = along_tangent(equilibrium, [self.thetas(step)[side] for step in steps], factors) if steps else []
        return Play.of([equilibrium.response, *(near.response for near in nearby)])._replace(factors=[{}, *factors])

    def _compared(self, measure: _Measure, initial: StartsGiven | None, by: Grouping) -> Effects:
        """Apply a measure to each side's play, from the starts of each group of markets."""
        starts = self._starts(initial, by)
        groups = np.unique(starts.group)
        sides = []
        with progress_line("counterfactual"):
            for side, keys in enumerate((starts.old_keys, starts.new_keys)):
                play = self._play(side, keys)
                by_group = []
                for group in groups:
                    is_in_group = starts.group == group
                    shares = starts.shares[: len(play.params), is_in_group]
                    shares /= shares[0].sum()
                    by_group.append(measure(play, keys[is_in_group], shares, np.random.default_rng(group)))
                sides.append(_Side.joined(by_group, by, groups))
        return _SimulatedEffects(self, *sides)

    def _simulated(self, statistics: Statistics | None, times: Array, counts_are_totals: bool) -> _Measure:
        """Return the measure that simulates the statistics' means, by statistic and time."""
        n_paths = self.n_paths
        check_count("n_paths", n_paths, least=2)
        counts = counts_among(statistics)

        def measure(play: Play, keys: Array, shares: Array, rng: np.random.Generator) -> _Side:
            self.before.check_horizon(times.max(), n_paths * len(play.params))
            order = rng.spawn(1)[0].permutation(n_paths)
            start = Occupancy(keys, shares[0]).draw(n_paths, rng)
            paths = walk(play, keys[start], np.full(n_paths, times.max()), np.full(n_paths, np.inf), rng)
            path, time = np.repeat(np.arange(n_paths), len(times)), np.tile(times, n_paths)
            reached, log_ratios = paths.at(path, time)
            state, distinct = pd.factorize(reached)
            table = by_state(play.game, PartialTable(rules_of(play.game).space, distinct), statistics, "statistics=")
            values = table.to_numpy()[state]

            # A step changes a count's rate in each state, as well as the states that the paths reach.
            shifts = np.zeros((len(play.params), len(table.columns), len(times)))  # in the means, by set of parameters
            if counts:
                is_count = table.columns.isin(list(counts))
                if counts_are_totals:
                    by_set = totals_along(paths, play, counts, path, time)
                else:
                    by_set = rates_at(reached, play, counts)
                values[:, is_count] = by_set[:, 0]
                gains = (by_set - by_set[:, :1]).reshape(n_paths, len(times), len(play.params), len(counts))
                shifts[:, is_count] = gains.mean(axis=0).transpose(1, 2, 0)
            values = values.reshape(n_paths, len(times), -1)
            means = values.mean(axis=0)
            deviations = (values - means) / n_paths

            # A step changes a mean by its covariance with the change in the log likelihood of the path and its start.
            of_starts = (shares[1:, start] / shares[0, start] - 1).T[:, None]
            log_ratios = log_ratios.reshape(n_paths, len(times), -1) + of_starts
            shifts[1:] += np.einsum("ptk,pts->kst", log_ratios, deviations)
            index = rows_by_time(table.columns, times)
            # The paths are in the order of their starts, which would make the groups' errors look related.
            by_path = deviations.transpose(0, 2, 1).reshape(n_paths, -1)[order]
            return _Side(index, (means.T + shifts).reshape(-1, len(index)), by_path)

        return measure

    def means(self, times: PathTimes | None, initial: StartsGiven | None, by: Grouping) -> Effects:
        """Simulate the statistics' means, from the sample's last rows or from a user's."""
        when, labels = self._times_since_change(times)

        simulate = self._simulated(pickle.loads(self._pickled_statistics), when, counts_are_totals=True)

        def measure(play: Play, keys: Array, shares: Array, rng: np.random.Generator) -> _Side:
            side = simulate(play, keys, shares, rng)
            return side._replace(index=side.index.set_levels(labels, level="time"))

        return self._compared(measure, initial, by)

    def values(self, initial: StartsGiven | None, by: Grouping) -> Effects:
        """Compare the firms' values, which need no simulation."""

        def measure(play: Play, keys: Array, shares: Array, rng: np.random.Generator) -> _Side:
            state, distinct = pd.factorize(keys)
            game = play.compiled_at(distinct)
            by_node = np.vstack([play.values_in(game), np.zeros(len(shares))])  # The last row is for node -1.
            by_seat = by_node[projected_seats(game.primitives).seat_node]
            means = [
                firm_values(game, np.bincount(state, mass)[None], values[None])
                for mass, values in zip(shares, by_seat.T, strict=True)
            ]
            return _Side(means[0].index, np.array(means), np.zeros((1, len(means[0]))))

        return self._compared(measure, initial, by)

    def discounted(
        self, flows: Statistics, initial: StartsGiven | None, by: Grouping, discount_rate: float | None
    ) -> Effects:
        """Simulate the discounted totals, as the flows' mean over the quantiles of an exponential time."""
        firms_rates = self.change.fitted.game.primitives.discount
        if discount_rate is None and (np.ptp(firms_rates.known) > 0 or firms_rates.has_parameters):
            raise ValueError("The players' discount rates differ, or are estimated, so give discount_rate=.")
        rate = discount_rate or float(firms_rates.known[0])
        games = self.change.fitted.game, self.change.game
        check_statistics(flows, games, "flows")
        self._tabulate(flows, *games, "flows")  # A bad expression should fail before the simulation.
        times = -np.log1p(-(np.arange(_QUANTILES) + 0.5) / _QUANTILES) / rate

        simulate = self._simulated(flows, times, counts_are_totals=False)

        def total(by_flow_and_time: Array) -> Array:
            return by_flow_and_time.reshape(len(by_flow_and_time), -1, _QUANTILES).mean(axis=2) / rate

        def measure(play: Play, keys: Array, shares: Array, rng: np.random.Generator) -> _Side:
            side = simulate(play, keys, shares, rng)
            return _Side(side.index.unique("statistic").rename(None), total(side.means), total(side.deviations))

        return self._compared(measure, initial, by)

    def overview(self) -> Overview:
        """Show the paths from the sample's last rows."""
        paths = self.means(_SUMMARY_TIMES, None, Grouping()).table()
        lead = (
            f"Means of {self.n_paths:,} paths simulated from the sample's last rows. The errors include the "
            f"simulation's own, which is at most {paths['monte_carlo_se'].max():.2g}."
        )
        return Overview("Counterfactual Paths", with_rows_by_time(paths), [lead])


@forecast_for.register
def _forecast_by_simulation(table: PartialTable) -> type[Forecast]:
    return SimulatedForecast


def _on_examples(game: BaseGame) -> BaseGame:
    return game.of(rules_of(game).bare(), game.recipe)


def _check_reference_levels(old: BaseGame, new: BaseGame) -> None:
    """Refuse a categorical term whose levels differ between the games, since its coefficients may differ too."""
    old_levels = {name for name in old.param_names if "[T." in name}
    new_levels = {name for name in new.param_names if "[T." in name}
    shared_terms = set(map(term_of, old_levels)) & set(map(term_of, new_levels))
    if lost := [name for name in old_levels ^ new_levels if term_of(name) in shared_terms]:
        raise SpecificationError(
            f"{listing(lost)} is in only one of the games, so its term may have another reference "
            "level. Fit '0 + C(...)'."
        )


def _predicted_starts(asked: Prediction, equilibrium: ApproximateEquilibrium) -> Starts:
    """Place the rows of a prediction. Their states are keys, which hold the market too."""
    known = asked.known
    if asked.rows is not None:
        rows = known.trimmed(asked.rows)
        keys = equilibrium.read(rows, known.market_key)
        times = read_row_times(known, Source(rows)) if asked.horizon.is_date[0] else None
        return Starts(rows.index, np.arange(len(keys)), keys, np.ones(len(keys)), np.zeros_like(keys), times)
    likelihood = known.require()
    panel = likelihood.panel
    space = rules_of(equilibrium.game).space
    market, state, chance = likelihood.last_states(asked.params, asked.choices)
    present, row = np.unique(market, return_inverse=True)
    labels = panel.traits.labels[present]
    times = None if panel.time is None else panel.time[panel.last][row]
    blocks = None if space.markets is None else space.markets.block[space.markets.require(labels)][row]
    keys = rules_of(known.game).space.carried(known.game.table.numbers[state], space, blocks)
    return Starts(labels, row, keys, chance, np.zeros_like(keys), times)
