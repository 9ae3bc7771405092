"""Find a panel's markets in the game's table of covariates, and check that the two agree."""

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Place, Source, match_ids
from ctnpl_sm._typing import Array, Key
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games import Markets, differ, read_like

OTHER_VALUES = "Column {!r} is not the same in the data as in markets=, whose values are used."
_ALIGNED = 0.9  # agreement that survives rescaling, logs, rounding or relabelling, but not a mix-up of the markets


def only_market(markets: Markets | None) -> pd.Index:
    """Give the id of a panel's one market, which its rows do not name."""
    if markets is not None and len(markets.labels) > 1:
        raise DataError(
            f"With market=None the data are one market, and markets= lists {len(markets.labels):,}. Name the "
            "column of ids with market=, or give the game that market's row alone."
        )
    return pd.RangeIndex(1) if markets is None else markets.labels


def locate_markets(markets: Markets, source: Source, key: Key, labels: pd.Index) -> Array:
    """Give the table's row for each of a panel's distinct ids."""
    table, named = markets.frame(), [name for name in source.key(key) if name not in markets.labels.names]
    inside = [column for name in named for column in Source(table).matches(name)]
    if inside and len(inside) == labels.nlevels:
        ids = table.set_index(inside).index
        if ids.has_duplicates or np.any(match_ids(markets.labels, ids) != np.arange(len(ids))):
            raise DataError(
                f"The ids {listing(inside)} are among the covariates in markets=, and not its index. Build the game "
                f"with markets=table.set_index({inside if len(inside) > 1 else inside[0]!r})."
            )
    found = markets.require(labels)
    if len(labels) > 5 and markets.labels.equals(pd.RangeIndex(len(table))):
        for name, column in table.items():
            if column.is_unique and (other := match_ids(labels, pd.Index(column))).min() >= 0 and any(other != found):
                source.remark(
                    f"Markets were matched to the row numbers of markets=, but its column {name!r} also holds every "
                    f"market's id. If those are the ids, build the game with markets=table.set_index({name!r}).",
                    warning=True,
                )
    return found


def check_covariates(markets: Markets, source: Source, market: Array, place: Place) -> None:
    """Refuse a covariate that changes within a market in a user's rows; remark on one that is not the table's."""
    rows = np.flatnonzero(market >= 0)
    for name, values in markets.covariates.items():
        if not source.matches(name):
            continue
        given, is_blank = read_like(values, source, name)
        known = rows[~is_blank[rows]]
        given = given[known]
        first = pd.Series(given).groupby(market[known]).transform("first").to_numpy(dtype=given.dtype)
        if (varies := differ(given, first)).any():
            raise DataError(
                f"Covariate {name!r} changes within its market at {place(known[varies.argmax()])}, and markets= "
                "holds fixed covariates. Give its path in a Calendar; make it a state, with a Ladder; or, to use the "
                "table's value, drop the column from the panel."
            )
        listed = values[markets.block[market[known]]]
        if differ(given, listed).any():
            once = np.unique(market[known], return_index=True)[1]
            is_mixed_up = _agreement(pd.Series(given[once]), pd.Series(listed[once])) < _ALIGNED
            advice = " The two do not even follow each other: check the table's index." if is_mixed_up else ""
            source.remark(OTHER_VALUES.format(name) + advice, warning=is_mixed_up)


def _agreement(given: pd.Series, listed: pd.Series) -> float:
    """Measure, from 0 to 1, how nearly the table's values are a monotone recoding of the panel's."""
    if not pd.api.types.is_numeric_dtype(listed):
        return float(pd.crosstab(given, listed).max(axis=1).sum() / len(given))
    if min(given.nunique(), listed.nunique()) < 2:
        return 1.0
    ranks = given.rank(), listed.rank()  # over the smaller variance, so that the ties of binning lose nothing
    return float(abs(ranks[0].cov(ranks[1])) / min(ranks[0].var(), ranks[1].var()))
