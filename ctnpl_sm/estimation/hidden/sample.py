"""What a fit keeps of its sample's hidden columns: each combination's share, and how the posterior moves with θ."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.estimation.estimate import FittedSample
from ctnpl_sm.estimation.fitted_sample import last_shares, market_weights, summary_for
from ctnpl_sm.estimation.objectives import FullLikelihood, PseudoLikelihood
from ctnpl_sm.games import StateTable
from ctnpl_sm.likelihoods import MANY_MARKETS, LatentLikelihood, Likelihood, Posterior
from ctnpl_sm.markov import indicator

# The length of a forward difference's step, in the metric of the search. It is short, as the error is of first order.
_DIFFERENCE_STEP = 1e-6


def hidden_kinds(table: StateTable, hidden: Sequence[str]) -> tuple[Array, pd.Index]:
    """Return each state's *kind*, which is the number of its combination of hidden levels, and the kinds' labels."""
    if not hidden:
        raise AttributeError("This fit has no hidden column. Name one in the model's hidden=.")
    kind, combinations = pd.MultiIndex.from_arrays([table.codes[name] for name in hidden]).factorize(sort=True)
    levels = [
        pd.Index(table.levels[name][combinations.get_level_values(number)], name=name)
        for number, name in enumerate(hidden)
    ]
    labels = levels[0] if len(hidden) == 1 else pd.MultiIndex.from_arrays(levels)
    return kind, labels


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


@summary_for.register
def _with_type_shares(
    likelihood: LatentLikelihood, point: PseudoLikelihood, clusters: Array | None, has_errors: bool
) -> FittedSample:
    """Return the usual summary of the sample, with each kind's mean posterior and its standard error added.

    That error comes from the estimates and, if the markets are many, from the draw of the markets.
    """
    kept = summary_for.dispatch(Likelihood)(likelihood, point, clusters, has_errors)
    if not likelihood.hidden:
        return kept
    kind, _ = hidden_kinds(likelihood.game.table, likelihood.hidden)
    chances, market, _ = posterior_by_row(likelihood, likelihood.posterior(point.params, point.choices), kind)
    weight = market_weights(likelihood.panel)[market]
    weight /= weight.sum()
    shares = weight @ chances
    if not has_errors:
        return dataclasses.replace(kept, type_shares=np.column_stack([shares, np.nan * shares]))

    # The shares and the last states are differentiated along the equilibrium path.
    full = FullLikelihood(point, tolerance=1e-7)
    changes = []
    for step in _DIFFERENCE_STEP * point.unit_steps.T:
        choices = ChoiceProbabilities(point.choices.primitives, point.choices.index + full.path @ step)
        posterior = likelihood.posterior(point.coordinates.params(point.z + step), choices)
        moved_shares = weight @ posterior_by_row(likelihood, posterior, kind)[0]
        moved_last_states = last_shares(likelihood, *posterior.at_the_end(likelihood.panel))
        changes.append(np.append(moved_shares - shares, moved_last_states - kept.last_states))
    slopes = np.column_stack(changes) @ np.linalg.inv(_DIFFERENCE_STEP * point.unit_steps)
    share_slopes, last_slopes = np.split(slopes, [len(shares)])

    influence = likelihood.loadings @ (full.scores @ np.linalg.solve(full.outer_products, share_slopes.T))
    influence *= likelihood.weights[:, None]
    if likelihood.panel.sample.n_markets >= MANY_MARKETS:
        units = likelihood.units
        cluster = np.arange(len(units.traits.labels)) if clusters is None else clusters
        influence = indicator(cluster[units.market], cluster.max() + 1) @ influence
        influence += indicator(cluster[market], cluster.max() + 1, weight) @ (chances - shares)
    type_shares = np.column_stack([shares, np.linalg.norm(influence, axis=0)])
    return dataclasses.replace(kept, last_slopes=last_slopes @ np.linalg.pinv(point.jacobian), type_shares=type_shares)
