"""The part of the results that concerns hidden columns."""

from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.choices import ChoiceProbabilities
from ctnpl_sm.estimation.objectives import FullLikelihood
from ctnpl_sm.likelihoods.latent import LatentLikelihood
from ctnpl_sm.markov.graph import indicator
from ctnpl_sm.results.profiles import ProfileResults


class HiddenResults(ProfileResults):
    """Results that can say which type each market is."""

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; with hidden columns, it is `bic_markets`."""
        return self.bic_markets if self.model.sample.hidden else -2 * self.llf + np.log(self.nobs) * self.df_model

    @property
    def bic_markets(self) -> float:
        """The same with markets as the sample's size, for choosing the number of types."""
        return float(-2 * self.llf + np.log(self.model.sample.n_markets) * self.df_model)

    @property
    def _fitted(self) -> ChoiceProbabilities:
        return ChoiceProbabilities(self.model.game.primitives, self.estimate.index)

    @cached_property
    def _kinds(self) -> tuple[Array, pd.Index]:
        """Each state's combination of hidden levels, and their labels."""
        hidden, table = self.model.sample.hidden, self.model.game.table
        if not hidden:
            raise AttributeError("This fit has no hidden column. Name one in the model's hidden=.")
        codes, labels = pd.MultiIndex.from_arrays([table.codes[name] for name in hidden]).factorize(sort=True)
        levels = [pd.Index(table.levels[name][labels.get_level_values(n)], name=name) for n, name in enumerate(hidden)]
        return codes, levels[0] if len(hidden) == 1 else pd.MultiIndex.from_arrays(levels)

    def _by_row(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """Give each row's posterior, market and time; or only each market's first, if the hidden columns are fixed."""
        (kind, labels), likelihood = self._kinds, self.model.likelihood
        assert isinstance(likelihood, LatentLikelihood)
        found, panel, (market, state) = likelihood.posterior(params, choices), likelihood.panel, likelihood.first_states

        def table(row: Array, state: Array, chance: Array) -> Array:
            return np.bincount(row * len(labels) + kind[state], chance, (row.max() + 1) * len(labels)).reshape(
                -1, len(labels)
            )

        first = (
            table(np.unique(market, return_inverse=True)[1], state, found.first),
            panel.market[panel.first],
            panel.starts[panel.first],
        )
        if set(likelihood.hidden) <= set(self.model.game.fixed_columns):
            return first
        own = panel.gap[panel.first] > 0  # a lagged first row is no row of its own
        rest = table(found.observation, found.state, found.chance), panel.market, panel.ends
        chances, market, times = (np.concatenate([head[own], tail]) for head, tail in zip(first, rest, strict=True))
        order = np.argsort(market, kind="stable")
        return chances[order], market[order], times[order]

    @property
    def posterior(self) -> pd.DataFrame:
        """Each hidden level's chance, given a market's whole history: by market, or by row if it can change."""
        chances, market, times = self._by_row(self.estimate.params, self._fitted)
        index = self.model.likelihood.panel.traits.labels[market]
        if not set(self.model.sample.hidden) <= set(self.model.game.fixed_columns):
            index = pd.MultiIndex.from_arrays(
                [*map(index.get_level_values, range(index.nlevels)), times],
                names=[*index.names, self.model.sample.time_name],
            )
        return pd.DataFrame(chances, index, self._kinds[1])

    @cached_property
    def share_values(self) -> Array:
        """The columns of `type_shares`. The error is that of the estimates and of the draw of markets together."""
        estimate, likelihood = self.estimate, self.model.likelihood
        chances, market, _ = self._by_row(estimate.params, self._fitted)
        weight = np.bincount(
            likelihood.panel.market[likelihood.panel.first],
            None if likelihood.panel.weight is None else likelihood.panel.weight[likelihood.panel.first],
        )[market]
        weight, errors = weight / weight.sum(), np.full(chances.shape[1], np.nan)
        shares = weight @ chances
        if np.isfinite(estimate.cov).all():
            point = FullLikelihood(self.model.with_index(estimate.index).point(estimate.params, estimate.free))

            def mean(step: Array) -> Array:
                choices = ChoiceProbabilities(self.model.game.primitives, estimate.index + point.path @ step)
                return weight @ self._by_row(point.pseudo.coordinates.params(point.z + step), choices)[0]

            slopes, units = point.differentiate(mean), likelihood.units
            influence = (
                likelihood.loadings
                @ (point.scores @ np.linalg.solve(point.outer_products, slopes.T))
                * likelihood.weights[:, None]
            )
            cluster = np.arange(len(units.traits.labels)) if estimate.clusters is None else estimate.clusters
            if self.model.sample.n_markets >= 20:  # else the markets are taken as given
                influence = indicator(cluster[units.market], cluster.max() + 1) @ influence
                influence += indicator(cluster[market], cluster.max() + 1, weight) @ (chances - shares)
            errors = np.linalg.norm(influence, axis=0)
        return np.column_stack([shares, errors])

    @property
    def type_shares(self) -> pd.DataFrame:
        """The mean of `posterior`, and its standard error, for each level of the hidden columns."""
        return pd.DataFrame(self.share_values, self._kinds[1], ["share", "se"], copy=True)

    def _hidden_notes(self) -> list[str]:
        if not self.model.sample.hidden:
            return []
        shares = "; ".join(f"{level}: {share:.3f} ({se:.3f})" for level, (share, se) in self.type_shares.iterrows())
        return [
            f"Hidden: {', '.join(self.model.sample.hidden)}. Shares (errors): {shares}. BIC counts markets; "
            "compare it with another fit's bic_markets."
        ]

    def _averaged(self, by_move: Array) -> pd.DataFrame:
        """Label a value of each move, averaged over the hidden columns by the sample's posterior time in each state."""
        game, table = self.model.game, self.model.game.table
        full = game.move_table(by_move)
        if not (hidden := self.model.sample.hidden) or len(hidden) == len(full.index.names):
            return full
        kind, last = self._kinds[0], table.collapse(self.estimate.state_shares)
        weight = 1e-9 * np.bincount(kind, last)[kind]  # for the states never visited
        weight += (
            last
            if self.model.endog is None
            else self.model.likelihood.completed(self.estimate.params, self._fitted).exposure
        )
        weight = weight[table.rows, None] + 1e-300
        seen = [full.index.get_level_values(name) for name in full.index.names if name not in hidden]
        sums = pd.DataFrame(np.hstack([weight * full.to_numpy(), weight])).groupby(seen, sort=False).sum()
        return sums.iloc[:, :-1].div(sums.iloc[:, -1], axis=0).set_axis(full.columns, axis=1)
