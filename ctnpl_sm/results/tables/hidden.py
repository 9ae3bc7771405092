"""Tables of the hidden columns."""

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import Fit, hidden_kinds, posterior_by_row
from ctnpl_sm.likelihoods import LatentLikelihood


def posterior_table(fit: Fit) -> pd.DataFrame:
    """Do the work of `Results.posterior`."""
    game = fit.game
    kind, labels = hidden_kinds(game.table, fit.sample.hidden)
    likelihood = fit.likelihood
    assert isinstance(likelihood, LatentLikelihood)
    found = likelihood.posterior(fit.estimate.params, fit.choices)
    chances, market, times = posterior_by_row(likelihood, found, kind)
    index = likelihood.panel.traits.labels[market]
    if not set(fit.sample.hidden) <= set(game.fixed_columns):
        levels = [*map(index.get_level_values, range(index.nlevels)), times]
        index = pd.MultiIndex.from_arrays(levels, names=[*index.names, fit.sample.time_name])
    return pd.DataFrame(chances, index, labels)


def share_table(fit: Fit) -> pd.DataFrame:
    """Do the work of `Results.type_shares`."""
    labels = hidden_kinds(fit.game.table, fit.sample.hidden)[1]
    return pd.DataFrame(fit.estimate.sample.type_shares, labels, ["share", "se"], copy=True)


def describe_hidden(fit: Fit) -> list[str]:
    """Return a summary's note on the hidden columns, if there are any."""
    if not fit.sample.hidden:
        return []
    shares = "; ".join(f"{level}: {share:.3f} ({se:.3f})" for level, (share, se) in share_table(fit).iterrows())
    return [
        f"Hidden: {', '.join(fit.sample.hidden)}. Shares (errors): {shares}. BIC counts markets; compare it with "
        "another fit's bic_markets."
    ]


def averaged(fit: Fit, by_move: Array) -> pd.DataFrame:
    """Label a value of each move, averaged over the hidden columns by the sample's posterior time in each state."""
    table, hidden, sample = fit.game.table, fit.sample.hidden, fit.estimate.sample
    full = fit.game.move_table(by_move)
    if not hidden or len(hidden) == len(full.index.names):
        return full
    kind, last = hidden_kinds(table, hidden)[0], table.collapse(sample.last_states)
    unvisited = 1e-9 * np.bincount(kind, last)[kind] + 1e-300
    weight = (unvisited + (last if sample.exposure is None else sample.exposure))[table.shown[0], None]
    seen = [full.index.get_level_values(name) for name in full.index.names if name not in hidden]
    sums = pd.DataFrame(np.hstack([weight * full.to_numpy(), weight])).groupby(seen, sort=False).sum()
    return sums.iloc[:, :-1].div(sums.iloc[:, -1], axis=0).set_axis(full.columns, axis=1)
