"""Tables of the hidden columns. A *type* is one combination of those columns' levels."""

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import Fit, hidden_kinds, posterior_by_row
from ctnpl_sm.likelihoods import LatentLikelihood


def posterior_table(fit: Fit) -> pd.DataFrame:
    """Return each type's posterior probability, by market, and also by time if a hidden column can change."""
    game = fit.game
    type_of_state, labels = hidden_kinds(game.table, fit.sample.hidden)
    likelihood = fit.likelihood
    assert isinstance(likelihood, LatentLikelihood)
    posterior = likelihood.posterior(fit.estimate.params, fit.choices)
    chances, market, times = posterior_by_row(likelihood, posterior, type_of_state)
    index = likelihood.panel.traits.labels[market]
    if not set(fit.sample.hidden) <= set(game.fixed_columns):
        levels = [*map(index.get_level_values, range(index.nlevels)), times]
        index = pd.MultiIndex.from_arrays(levels, names=[*index.names, fit.sample.time_name])
    return pd.DataFrame(chances, index, labels)


def share_table(fit: Fit) -> pd.DataFrame:
    """Return each type's share, which is its mean posterior probability, and the share's standard error."""
    _, labels = hidden_kinds(fit.game.table, fit.sample.hidden)
    return pd.DataFrame(fit.estimate.sample.type_shares, labels, ["share", "se"], copy=True)


def describe_hidden(fit: Fit) -> list[str]:
    """Return a list with a summary's note on the hidden columns. The list is empty if there are none."""
    if not fit.sample.hidden:
        return []
    shares = "; ".join(f"{level}: {share:.3f} ({se:.3f})" for level, (share, se) in share_table(fit).iterrows())
    return [
        f"Hidden: {', '.join(fit.sample.hidden)}. Shares (errors): {shares}. BIC counts markets; compare it with "
        "another fit's bic_markets."
    ]


def averaged(fit: Fit, by_move: Array) -> pd.DataFrame:
    """Return a table of some value of each move, averaged over the hidden columns.

    Each state is weighted by the time that the sample's markets spent in it, according to the posterior. If no column
    is hidden, or every column is, the table has all the states.
    """
    hidden = fit.sample.hidden
    by_state = fit.game.move_table(by_move)
    if not hidden or len(hidden) == len(by_state.index.names):
        return by_state

    table = fit.game.table
    sample = fit.estimate.sample
    type_of_state, _ = hidden_kinds(table, hidden)
    last_states = table.collapse(sample.last_states)
    time = last_states if sample.exposure is None else sample.exposure
    # Where the sample never was, these tiny weights remain, and average the types by their overall shares.
    floor = 1e-9 * np.bincount(type_of_state, last_states)[type_of_state] + 1e-300
    weight = (floor + time)[table.shown[0], None]

    seen_columns = [by_state.index.get_level_values(name) for name in by_state.index.names if name not in hidden]
    # The last column sums the weights.
    sums = pd.DataFrame(np.hstack([weight * by_state.to_numpy(), weight])).groupby(seen_columns, sort=False).sum()
    return sums.iloc[:, :-1].div(sums.iloc[:, -1], axis=0).set_axis(by_state.columns, axis=1)
