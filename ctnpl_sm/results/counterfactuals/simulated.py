"""Counterfactuals of a game that is not listed, by simulation.

The estimation error goes by the delta method here too. A mean's derivative is its covariance with the derivative of
the paths' log likelihood, so one set of paths serves every parameter.
"""

import pickle
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ctnpl_sm._limits import MAX_SIMULATED_PATH_TIMES
from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Array, Initial, Span, Time
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.given_tables import read_states
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.unlisted.equilibrium import ApproximateEquilibrium
from ctnpl_sm.equilibrium.unlisted.play import Play, walk
from ctnpl_sm.exceptions import (
    InferenceWarning,
    SpecificationError,
    check_count,
    check_option,
    check_positive,
    listing,
    warn,
)
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.compiling.formulas import term_of
from ctnpl_sm.games.copying import pickled_with_code
from ctnpl_sm.games.listing import Occupancy
from ctnpl_sm.games.states.space import PartialTable, key_reader
from ctnpl_sm.games.states.table import BLOCK
from ctnpl_sm.results.counterfactuals.counterfactual import Counterfactual, by_time
from ctnpl_sm.results.counterfactuals.delta_method import Linearized, along_tangent, levels
from ctnpl_sm.results.counterfactuals.intervals import in_levels
from ctnpl_sm.results.counterfactuals.statistics import Statistics, by_state, firm_values, tabulate
from ctnpl_sm.results.tables.escaping import Summary

_QUANTILES = 48  # of the discounted time, at which a flow is read
_SUMMARY_TIMES = (1, 5, 10)


class _Starts(NamedTuple):
    """Where markets start: keys in the games before and after, and their shares at the estimates and next to them."""

    keys: tuple[Array, Array]
    shares: Array


class _Side(NamedTuple):
    """One equilibrium's part of a table: its means at the estimates and next to them, and each path's deviation."""

    index: pd.Index
    means: Array
    deviations: Array


class SimulatedCounterfactual(Counterfactual):
    """A counterfactual with `approximate=True`; see `Results.counterfactual`. It has paths, and no steady state.

    The standard errors include the simulation's own. That of the change is also the column `monte_carlo_se`.

    Attributes
    ----------
    before, after : Equilibrium
        Each has ``at_states(rows)``.
    n_paths : int
        The paths simulated under each. Set it higher for a smaller `monte_carlo_se`.
    """

    before: ApproximateEquilibrium
    after: ApproximateEquilibrium
    n_paths = 2_000
    _most_times = MAX_SIMULATED_PATH_TIMES

    def _ridges_to_follow(self) -> list[list[tuple[float, Array, Array]]]:
        if self.estimate.ridges is not None:
            warn(
                "The fit's likelihood is far from quadratic. With approximate=True a counterfactual's intervals cannot "
                "follow its profile, so they are the delta method's, and may be too narrow.",
                InferenceWarning,
            )
        return []

    def _tabulate(self, game: BaseGame, statistics: Statistics | None) -> pd.DataFrame:
        if game.table.is_whole:
            raise SpecificationError("game= must be built with approximate=True, like the one that was fitted.")
        self._wanted_as_bytes = pickled_with_code(statistics)  # a copy that later edits cannot reach, and that pickles
        return tabulate(game, statistics, PartialTable(game.rules.space, game.rules.examples))

    @property
    def _wanted(self) -> Statistics | None:
        return pickle.loads(self._wanted_as_bytes)

    def _solve(self, new: Array) -> BaseEquilibrium:
        fitted, game = self._fitted, self._game
        assert isinstance(fitted, ApproximateEquilibrium)
        old_levels, new_levels = ({x for x in one.param_names if "[T." in x} for one in (fitted.game, game))
        if lost := [
            x
            for x in old_levels ^ new_levels
            if term_of(x) in {*map(term_of, old_levels)} & {*map(term_of, new_levels)}
        ]:
            raise SpecificationError(
                f"{listing(lost)} is in only one of the games, so its term may have another reference "
                "level. Fit '0 + C(...)'."
            )
        starts = self._last_rows = self._sample_starts()  # without the rows, they only say where to solve
        first, second = (Occupancy.of(keys, starts.shares[0]) for keys in starts.keys)
        self.before, self.reached = ApproximateEquilibrium.solved(fitted.game, fitted.theta, first, fitted.play), 1.0
        near = self.before.play if game.rules.specification is fitted.game.rules.specification else None
        if game is fitted.game:
            index = self._follow(self.before, self.before.game, new)
            near = Play.of([BestResponse.at(self.before.game, new, index, expand=False)])
        after = ApproximateEquilibrium.solved(game, new, second, near)
        errors = max(self.before.approximation_error, after.approximation_error)
        self._notes.append(
            f"Neither equilibrium's hazards changed by over {errors:.1%} when its basis last grew; the "
            "intervals leave that out."
        )
        return after

    @property
    def _how_reached(self) -> tuple[str, str]:
        return super()._how_reached if self._game is self._fitted.game else ("not traced", "")

    def _carried(self, keys: Array, labels: pd.Index | None) -> tuple[Array, Array]:
        """Find states of the fitted game in the new one too, given their markets' ids if it has other markets."""
        old, new = self._fitted.game.rules.space, self._game.rules.space
        if new is old:
            return keys, keys
        if new.markets is not None and labels is None:
            raise SpecificationError("The new game has markets= and the fitted one has none, so no market has a start.")
        if new.markets is not None and labels is not None:
            number, distinct = labels.factorize()
            blocks = new.markets.block[new.markets.require(distinct)[number]]
        there = old.carried(keys, new, None if new.markets is None else blocks)
        if there.min() < 0:
            lacking = PartialTable(old, keys).describe(int(there.argmin()))
            raise SpecificationError(
                f"The new game lacks the state ({lacking}), in which markets start. Keep it, and forbid "
                "moves into it with when=."
            )
        return keys, there

    def _sample_starts(self) -> _Starts:
        fitted, assumed = self._fitted, [self.estimate.params, *(step.params for step in self._steps[::2])]
        table, markets = fitted.game.table, fitted.game.table.markets
        needs_ids = self._game is not fitted.game and self._game.table.markets is not None and markets is not None
        if not needs_ids or not self.estimate.sample.has_starts:
            shares = np.array([self._start(fitted, params) for params in assumed])
            state = np.flatnonzero(shares[0] > 1e-12)
            labels = None if markets is None else markets.labels[markets.first[table.codes[BLOCK][state]]]
            return _Starts(self._carried(table.numbers[state], labels), shares[:, state])
        assert self._for_draws is not None
        likelihood = self._for_draws[0].require()
        market, state, chance = likelihood.last_states(self.estimate.params, fitted.choices)
        panel, keys = likelihood.panel, fitted.game.table.numbers[state]
        chance = chance if panel.weight is None else chance * panel.weight[np.searchsorted(panel.market, market)]
        kept = chance > 1e-12
        return _Starts(
            self._carried(keys[kept], panel.traits.labels[market[kept]]),
            np.tile(chance[kept] / chance.sum(), (len(assumed), 1)),
        )

    def _starts(self, initial: Initial | str | None) -> _Starts:
        if initial is None or isinstance(initial, str):
            check_option("initial", initial or "sample", ("sample",))
            self._require_starts()
            return self._last_rows
        parts = [(self._given_starts(own, levels), share) for own, share, levels in self._groups(initial)]
        old, new = map(np.concatenate, zip(*(keys for keys, _ in parts), strict=True))
        shares = np.concatenate([np.full(len(keys[0]), share / len(keys[0])) for keys, share in parts])
        return _Starts((old, new), np.tile(shares, (len(self._last_rows.shares), 1)))

    def _given_starts(self, initial: Initial, levels: dict[str, int]) -> tuple[Array, Array]:
        """Find a user's rows in both games, with some levels in the columns that the new one adds."""
        space = self._fitted.game.rules.space
        keys, market = (
            self.before.read(initial, self._market_key),
            read_states(key_reader(space), initial, self._market_key)[1],
        )
        labels = None if space.markets is None else space.markets.labels[market]
        old, new = self._carried(keys, labels)
        return old, self._game.rules.space.changed(new, {name: np.full(len(new), x) for name, x in levels.items()})

    def _play(self, side: int, keys: Array) -> Play:
        """Give one equilibrium's play from some states, at the estimates and one step along each of their axes."""
        one = (self.before, self.after)[side].covering(keys)
        steps = self._steps[::2] if self.continuous else []
        params, factors = [self._thetas(step)[side] for step in steps], [step.factors for step in steps]
        nearby = along_tangent(one, params, factors) if steps else []
        return Play.of([one.response, *(near.response for near in nearby)])._replace(factors=[{}, *factors])

    def _compared(
        self, measure: Callable[[Play, Array, Array], _Side], initial: Initial | str | None
    ) -> tuple[Linearized, Array]:
        """Give a table whose errors include each simulated path's, and the change's error from those alone."""
        starts = self._starts(initial)
        with progress_line("counterfactual"):
            plays = [self._play(side, keys) for side, keys in enumerate(starts.keys)]
            sides = [
                measure(play, keys, starts.shares[: len(play.params)])
                for play, keys in zip(plays, starts.keys, strict=True)
            ]

        def at(number: int, sign: float = 1.0) -> pd.DataFrame:
            return levels(*(pd.Series(x.means[0] + sign * (x.means[number] - x.means[0]), x.index) for x in sides))

        centre, values = at(0), [at(n, sign).to_numpy() for n in range(1, len(sides[0].means)) for sign in (1, -1)]
        old, new = (pd.DataFrame(x.deviations, columns=x.index).reindex(columns=centre.index).to_numpy() for x in sides)
        size = centre["before"].abs().where(centre["percent"].notna()).to_numpy()
        noise = np.stack(
            [
                old,
                new,
                new - old,
                100 * (new - old * centre["after"].to_numpy() / (size * np.sign(centre["before"].to_numpy()))) / size,
            ],
            axis=2,
        )
        slopes = np.concatenate([Linearized.of(centre, values).slopes, noise])
        return Linearized(centre, slopes), np.linalg.norm(new - old, axis=0)

    def _simulated_table(self, table: Linearized, noise: Array) -> pd.DataFrame:
        return self._with_intervals(table).assign(monte_carlo_se=noise)

    def _simulated(self, play: Play, keys: Array, shares: Array, times: Array, statistics: Statistics | None) -> _Side:
        """Give the statistics' means at some times, by statistic and time."""
        check_count("n_paths", self.n_paths, least=2)
        rng, size = np.random.default_rng(0), self.n_paths
        self.before.check_horizon(times.max(), size * len(play.params))
        start = Occupancy(keys, shares[0]).draw(size, rng)
        paths = walk(play, keys[start], np.full(size, times.max()), np.full(size, np.inf), rng)
        reached, ratios = paths.at(np.repeat(np.arange(size), len(times)), np.tile(times, size))
        state, distinct = pd.factorize(reached)
        table = tabulate(play.game, statistics, PartialTable(play.game.rules.space, distinct))
        values = table.to_numpy()[state].reshape(size, len(times), -1)
        ratios = ratios.reshape(size, len(times), -1) + (shares[1:, start] / shares[0, start] - 1).T[:, None]
        means, deviations = values.mean(axis=0), (values - values.mean(axis=0)) / size
        nearby = means.T + np.einsum("ptk,pts->kst", ratios, deviations)
        index = by_time(means, table.columns, times).index
        return _Side(
            index,
            np.vstack([means.T.ravel(), nearby.reshape(-1, len(index))]),
            deviations.transpose(0, 2, 1).reshape(size, -1),
        )

    def _over_time(
        self, times: Sequence[Span | Time] | None, initial: Initial | str | None
    ) -> tuple[Linearized, Array]:
        when, labels = self._times(times)

        def measure(play: Play, keys: Array, shares: Array) -> _Side:
            side = self._simulated(play, keys, shares, when, self._wanted)
            return side._replace(index=side.index.set_levels(labels, level="time"))

        return self._compared(measure, initial)

    def paths(self, times: Sequence[Span | Time] | None = None, initial: Initial | str | None = None) -> pd.DataFrame:
        """Simulate the statistics' means over time, from the sample's last rows or from rows of your own."""
        return self._simulated_table(*self._over_time(times, initial))

    def cov(self, times: Sequence[Span | Time] | None = None, initial: Initial | str | None = None) -> pd.DataFrame:
        """Give the joint covariance of the changes in `paths`."""
        return self._over_time(times, initial)[0].cov

    def values(self, initial: Initial | str | None = None) -> pd.DataFrame:
        """Compare the firms' values, which need no simulation; see `Counterfactual.values`."""

        def measure(play: Play, keys: Array, shares: Array) -> _Side:
            state, distinct = pd.factorize(keys)
            game = play.compiled_at(distinct)
            assert game.primitives.projected is not None
            values = np.vstack([play.values_in(game), np.zeros(len(shares))])[game.primitives.projected.seat_node].T
            found = [
                firm_values(game, np.bincount(state, mass)[None], x[None])
                for mass, x in zip(shares, values, strict=True)
            ]
            return _Side(found[0].index, np.array(found), np.zeros((1, len(found[0]))))

        return in_levels(self._simulated_table(*self._compared(measure, initial)))

    def discounted(
        self, flows: Statistics, initial: Initial | str | None = None, discount_rate: float | None = None
    ) -> pd.DataFrame:
        """Simulate the expected discounted totals of some flows; see `Counterfactual.discounted`."""
        p = self._fitted.game.primitives
        if discount_rate is None and (np.ptp(p.discount) > 0 or p.discount_param.max() >= 0):
            raise ValueError("The players' discount rates differ, or are estimated, so give discount_rate=.")
        check_positive("discount_rate", rate := float(p.discount[0]) if discount_rate is None else discount_rate)
        by_state(PartialTable(self._game.rules.space, self._game.rules.examples), flows, "flows")
        times = -np.log1p(-(np.arange(_QUANTILES) + 0.5) / _QUANTILES) / rate

        def measure(play: Play, keys: Array, shares: Array) -> _Side:
            index, *parts = self._simulated(play, keys, shares, times, flows)
            return _Side(
                index.unique("statistic").rename(None),
                *(x.reshape(len(x), -1, _QUANTILES).mean(axis=2) / rate for x in parts),
            )

        return in_levels(self._simulated_table(*self._compared(measure, initial)))

    @cached_property
    def caveat(self) -> str:
        """Why the summary shows paths."""
        return "The states are not listed, so there is no table of the steady state."

    def _refuse(self, what: str) -> NoReturn:
        raise SpecificationError(
            f"{what} is not available with approximate=True. Use paths(), as far ahead as you like."
        )

    @property
    def steady_state(self) -> NoReturn:
        """Not available without a list of the states."""
        self._refuse("A steady state")

    def compare(self, statistic: Callable[..., Any]) -> NoReturn:
        """Not available without a list of the states."""
        self._refuse("compare")

    def bootstrap(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available without a list of the states."""
        self._refuse("A counterfactual's bootstrap")

    def summary(self) -> Summary:
        """Tabulate the paths from the sample's last rows."""
        paths = self.paths(_SUMMARY_TIMES)
        lead = (
            f"Means of {self.n_paths:,} paths simulated from the sample's last rows. The errors include the "
            f"simulation's own, which is at most {paths['monte_carlo_se'].max():.2g}."
        )
        return self._summary(
            "Counterfactual Paths", paths.set_axis([f"{name}, t = {time:g}" for name, time in paths.index]), [lead]
        )
