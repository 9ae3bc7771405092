"""What a fit keeps of its sample's hidden columns: each combination's share, and how the posterior moves with θ."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.estimation.estimate import FittedSample
from ctnpl_sm.estimation.fitted_sample import Summary, market_weights, summary_for
from ctnpl_sm.estimation.objectives import PseudoLikelihood
from ctnpl_sm.games import StateTable
from ctnpl_sm.likelihoods import MANY_MARKETS, LatentLikelihood, Likelihood, Posterior
from ctnpl_sm.markov import indicator

# The length of a forward difference's step, in the metric of the search. It is short, as the error is of first order.
_DIFFERENCE_STEP = 1e-6


def hidden_kinds(table: StateTable, hidden: Sequence[str]) -> tuple[Array, pd.Index]:
    """Return each state's *kind*, which is the number of its combination of hidden levels, and the kinds' labels."""
    if not hidden:
        raise AttributeError("This fit has no hidden column. Name one in the model's hidden=.")
    codes = [table.codes[name][: table.n_local] for name in hidden]
    kind, combinations = pd.MultiIndex.from_arrays(codes).factorize(sort=True)
    levels = [
        pd.Index(table.levels[name][combinations.get_level_values(number)], name=name)
        for number, name in enumerate(hidden)
    ]
    labels = levels[0] if len(hidden) == 1 else pd.MultiIndex.from_arrays(levels)
    return np.tile(kind, table.n_blocks), labels


def posterior_by_row(likelihood: LatentLikelihood, found: Posterior, kind: Array) -> tuple[Array, Array, Array]:
    """Return the posterior over the kinds in each row of the data, and each row's market and time.

    `found` is the posterior over the states, and `kind` is each state's kind, from `hidden_kinds`. If the hidden
    columns never change, only each market's first row is returned.
    """
    panel = likelihood.panel
    n_kinds = kind.max() + 1

    def by_row_and_kind(row: Array, state: Array, chance: Array) -> Array:
        return np.bincount(row * n_kinds + kind[state], chance, (row.max() + 1) * n_kinds).reshape(-1, n_kinds)

    market, first_state = likelihood.first_states
    first_chances = by_row_and_kind(np.unique(market, return_inverse=True)[1], first_state, found.first)
    first_markets = panel.market[panel.first]
    first_times = panel.starts[panel.first]
    if set(likelihood.hidden) <= set(likelihood.game.fixed_columns):
        return first_chances, first_markets, first_times

    is_own_row = panel.gap[panel.first] > 0  # A lagged first row is no row of its own.
    later_chances = by_row_and_kind(found.observation, found.state, found.chance)
    chances = np.concatenate([first_chances[is_own_row], later_chances])
    markets = np.concatenate([first_markets[is_own_row], panel.market])
    times = np.concatenate([first_times[is_own_row], panel.ends])
    order = np.argsort(markets, kind="stable")
    return chances[order], markets[order], times[order]


class _Slopes(NamedTuple):
    """Derivatives in the coordinates, along the equilibrium path, for some of the markets.

    Attributes
    ----------
    totals : ndarray
        Those of each kind's posterior, summed over the rows with their markets' weights.
    last_chances : ndarray
        Those of the chances of the markets' last states.
    scores, weight, market : ndarray
        Each observation's score, its weight and its market.
    """

    totals: Array
    last_chances: Array
    scores: Array
    weight: Array
    market: Array


class SummaryWithKinds(Summary):
    """The usual summary of the sample, with each kind's mean posterior and its standard error added.

    That error comes from the estimates and, if the markets are many, from the draw of the markets.
    """

    likelihood: LatentLikelihood

    def __init__(self, likelihood: Likelihood, clusters: Array | None, has_errors: bool) -> None:
        super().__init__(likelihood, clusters, has_errors)
        self._market_weights = market_weights(likelihood.panel)
        self._rows: list[tuple[Array, Array]] = []  # for each point, the posterior in each row and the row's market
        self._slopes: list[_Slopes] = []
        self._jacobian = np.empty(0)

    def add(self, point: PseudoLikelihood) -> None:
        """Take in some markets' posteriors, and their derivatives if the fit has errors."""
        likelihood = point.likelihood
        assert isinstance(likelihood, LatentLikelihood)
        kind, _ = hidden_kinds(likelihood.game.table, likelihood.hidden)
        posterior = likelihood.posterior(point.params, point.choices)
        chances, market, _ = posterior_by_row(likelihood, posterior, kind)
        self._last_states.append(posterior.at_the_end(likelihood.panel))
        self._rows.append((chances, market))
        if not self.has_errors:
            return

        def measures(found: Posterior) -> Array:
            totals = self._market_weights[market] @ posterior_by_row(likelihood, found, kind)[0]
            return np.append(totals, found.at_the_end(likelihood.panel)[2])

        def measures_after(step: Array) -> Array:
            choices = ChoiceProbabilities(point.choices.primitives, point.choices.index + point.equilibrium_path @ step)
            return measures(likelihood.posterior(point.coordinates.params(point.z + step), choices))

        steps = _DIFFERENCE_STEP * point.unit_steps
        changes = np.column_stack([measures_after(step) for step in steps.T]) - measures(posterior)[:, None]
        of_totals, of_last_chances = np.split(changes @ np.linalg.inv(steps), [chances.shape[1]])
        scores = likelihood.loadings @ point.equilibrium_scores
        self._slopes.append(_Slopes(of_totals, of_last_chances, scores, likelihood.weights, likelihood.units.market))
        self._jacobian = point.jacobian

    def result(self, exposure: Array) -> FittedSample:
        """Return what the fit keeps, with the kinds' shares and how the last states move with θ."""
        kept = super().result(exposure)
        chances, market = map(np.concatenate, zip(*self._rows, strict=True))
        weight = self._market_weights[market]
        shares = weight @ chances / weight.sum()
        if not self.has_errors:
            return dataclasses.replace(kept, type_shares=np.column_stack([shares, np.nan * shares]))

        of_totals, *others = zip(*self._slopes, strict=True)
        of_last_chances, scores, unit_weight, unit_market = map(np.concatenate, others)
        weighted_scores = unit_weight[:, None] * scores
        share_slopes = np.sum(of_totals, axis=0) / weight.sum()
        influence = weighted_scores @ np.linalg.solve(scores.T @ weighted_scores, share_slopes.T)
        if self.likelihood.panel.sample.n_markets >= MANY_MARKETS:
            cluster = np.arange(len(self._market_weights)) if self.clusters is None else self.clusters
            influence = indicator(cluster[unit_market], cluster.max() + 1) @ influence
            influence += indicator(cluster[market], cluster.max() + 1, weight / weight.sum()) @ (chances - shares)
        last_slopes = self._by_row @ of_last_chances / self._market_weights.sum()
        return dataclasses.replace(
            kept,
            last_slopes=last_slopes @ np.linalg.pinv(self._jacobian),
            type_shares=np.column_stack([shares, np.linalg.norm(influence, axis=0)]),
        )


@summary_for.register
def _summary(likelihood: LatentLikelihood) -> type[Summary]:
    return SummaryWithKinds if likelihood.hidden else Summary
