"""What NPL and maximum likelihood share after the search: checking the covariance, and packing up the estimate."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._reading.ids import match_ids
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.edge_rates import EdgeRates
from ctnpl_sm.estimation.clusters import ClusterSizes
from ctnpl_sm.estimation.diagnosis import weak_parameters
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, Settings
from ctnpl_sm.estimation.objectives import Objective
from ctnpl_sm.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    InferenceWarning,
    listing,
    warn,
)
from ctnpl_sm.likelihoods.protocol import Likelihood
from ctnpl_sm.markov.resolvent import Resolvent

_NEAR_CAP = 0.15  # the share of a firm's discounted future that lies beyond the cap


class Findings:
    """The notes that one fit gathers on the way to its estimate."""

    def __init__(self, likelihood: Likelihood, options: FitOptions) -> None:
        self.likelihood, self.options, self.free = likelihood, options, options.free
        self._notes: list[tuple[str, type[Warning] | None]] = [(text, None) for text in likelihood.panel.sample.remarks]
        self.df, self._scale = None, likelihood.panel.sample.weight_scale or 1.0
        if options.clusters is not None:
            sizes = ClusterSizes.of(likelihood.panel, options.clusters[likelihood.panel.market])
            self.df = sizes.df
            if sizes.are_few:
                self.note(
                    f"With {sizes.describe()}, clustered standard errors are themselves uncertain. Intervals and "
                    f"tests use Student's t with {sizes.df:.1f} degrees of freedom, and are still only approximate.",
                    InferenceWarning,
                )

    def note(self, text: str, category: type[Warning] | None = None) -> None:
        """Add a note to the summary; with a category, it is also issued as a warning."""
        self._notes.append((text, category))

    def add(self, notes: Iterable[tuple[str, type[Warning] | None]]) -> None:
        """Add several notes, each with its category."""
        self._notes += notes

    def last_shares(self, point: Objective) -> Array:
        """Give the distribution of the markets' last states, over the rows of the game's tables."""
        table, panel = self.likelihood.game.table, self.likelihood.panel
        market, state, chance = self.likelihood.last_states(point.params, point.choices)
        weight = np.zeros(len(panel.traits.labels))
        weight[panel.market] = 1.0 if panel.weight is None else panel.weight
        if table.markets is not None:
            state = match_ids(panel.traits.labels, table.markets.labels)[market] * table.n_local + state % table.n_local
        shares = np.bincount(state, weight[market] * chance, len(table.rows))
        return shares / shares.sum()

    def check_caps(self, point: Objective) -> None:
        """Warn if firms expect to meet the cap on outlets soon enough for it to shape their choices."""
        game, p = self.likelihood.game, self.likelihood.game.primitives
        if not game.about.capped:
            return
        at_cap = np.any([game.table.columns[name] == game.table.levels[name][-1] for name in game.about.capped], axis=0)
        discount, rates = float(p.discount_rates(point.params).min()), EdgeRates(point.params, point.choices).rates
        # With the capped states made absorbing, their discounted share of time is E exp(−ρ × the time to reach them).
        resolvent = Resolvent(p.graph.generator(rates * ~at_cap[p.graph.origin]), discount, p.graph.plan)
        nearness = game.table.collapse(self.last_shares(point)) @ resolvent.solve(discount * at_cap[:, None])[:, 0]
        if nearness > _NEAR_CAP:
            self.note(
                f"The cap on outlets is near enough to matter: from the sample's last states, the discounted chance of "
                f"reaching it is {nearness:.0%}. Unless it is a real limit, raise max_outlets and see whether "
                "the estimates move.",
                InferenceWarning,
            )

    def covariance(self, point: Objective, compute: Callable[[], Array], failure: str | None) -> Array:
        """Compute the covariance in the coordinates, check it, and carry it to all the parameters."""
        names, size = np.array(self.likelihood.param_names)[self.free], len(self.free)
        if failure is not None:
            self.note(
                f"NOT CONVERGED: these are not estimates, and have no standard errors. {failure}", ConvergenceWarning
            )
            return np.full((size, size), np.nan)
        try:
            cov = compute()
            weak = weak_parameters(point, np.linalg.inv((cov + cov.T) / 2), names)
        except (np.linalg.LinAlgError, ConvergenceError):
            weak = names.tolist()
        if weak:
            self.note(
                f"No standard errors: in equilibrium, {listing(weak)} can change with next to no effect on the fit, "
                "so the estimates are not locally unique. Hold some with fixed=.",
                InferenceWarning,
            )
            return np.full((size, size), np.nan)
        cov = point.jacobian @ cov @ point.jacobian.T
        return (cov + cov.T) / 2

    def table(self, rows: Sequence[Array], extra: list[str], name: str, first: int) -> pd.DataFrame:
        """Label rows that hold the parameters, the log likelihood and one figure more."""
        columns = [*self.likelihood.param_names, *extra]
        index = pd.RangeIndex(first, first + len(rows), name=name)
        values = np.array(rows, dtype=float).reshape(len(rows), len(columns))
        values[:, -2] *= self._scale
        return pd.DataFrame(values, index, columns)

    def estimate(
        self,
        settings: Settings,
        point: Objective,
        beliefs: Array,
        cov: Array,
        converged: bool,
        labels: tuple[str, str],
        history: Sequence[Array],
        fixed_points: Sequence[Array] = (),
        start_index: Array | None = None,
    ) -> Estimate:
        """Issue the warnings and build the estimate. `labels` describe the covariance and the start."""
        estimate = Estimate(
            settings=settings,
            params=point.params,
            cov=cov,
            free=self.free,
            llf=point.llf * self._scale,
            converged=converged,
            cov_type=self.options.cov_type,
            cov_label=labels[0],
            start_label=labels[1],
            notes=tuple(text for text, _ in self._notes),
            history=self.table(history, ["llf", "ccp_change"], "iteration", 1),
            fixed_points=self.table(fixed_points, ["llf", "n_starts"], "fixed_point", 0),
            index=point.choices.index,
            start_index=start_index,
            clusters=self.options.clusters,
            beliefs=beliefs,
            df=self.df,
            state_shares=self.last_shares(point),
        )
        for text, category in self._notes:
            if category is not None:
                warn(text, category)
        return estimate
