"""Find a panel's markets in the game's table of covariates, and check that the two agree."""

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Place, Source, match_ids
from ctnpl_sm._typing import Array, Key
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games import Markets, differ, read_like

OTHER_VALUES = "Column {!r} is not the same in the data as in markets=, whose values are used."
# An agreement, from 0 to 1, that survives rescaling, logs, rounding or relabelling, but not a mix-up of the markets.
_LEAST_AGREEMENT = 0.9


def only_market(markets: Markets | None) -> pd.Index:
    """Return the id of a panel's one market, which its rows do not name."""
    if markets is not None and len(markets.labels) > 1:
        raise DataError(
            f"With market=None the data are one market, and markets= lists {len(markets.labels):,}. Name the "
            "column of ids with market=, or give the game that market's row alone."
        )
    return pd.RangeIndex(1) if markets is None else markets.labels


def locate_markets(markets: Markets, source: Source, key: Key, labels: pd.Index) -> Array:
    """Return the row of the table of covariates for each of a panel's distinct ids, `labels`.

    The ids are matched with the table's index. If they seem to belong with one of its columns instead, the table is
    refused or a warning is given.
    """
    table = markets.frame()
    not_in_index = [name for name in source.key(key) if name not in markets.labels.names]
    id_columns = [column for name in not_in_index for column in Source(table).matches(name)]
    if id_columns and len(id_columns) == labels.nlevels:
        ids = table.set_index(id_columns).index
        if ids.has_duplicates or np.any(match_ids(markets.labels, ids) != np.arange(len(ids))):
            raise DataError(
                f"The ids {listing(id_columns)} are among the covariates in markets=, and not its index. Build the "
                f"game with markets=table.set_index({id_columns if len(id_columns) > 1 else id_columns[0]!r})."
            )
    by_index = markets.require(labels)
    if len(labels) > 5 and markets.labels.equals(pd.RangeIndex(len(table))):
        for name, column in table.items():
            if not column.is_unique:
                continue
            by_column = match_ids(labels, pd.Index(column))
            if by_column.min() >= 0 and any(by_column != by_index):
                source.remark(
                    f"Markets were matched to the row numbers of markets=, but its column {name!r} also holds every "
                    f"market's id. If those are the ids, build the game with markets=table.set_index({name!r}).",
                    warning=True,
                )
    return by_index


def check_covariates(markets: Markets, source: Source, market: Array, place: Place) -> None:
    """Refuse a covariate that changes within a market in a user's rows, and remark on one that is not the table's.

    `market` holds, for each row of `source`, its market's row in the table, or -1 if it has none.
    """
    rows = np.flatnonzero(market >= 0)
    for name, values in markets.covariates.items():
        if not source.matches(name):
            continue
        given, is_blank = read_like(values, source, name)
        known = rows[~is_blank[rows]]
        given = given[known]
        first = pd.Series(given).groupby(market[known]).transform("first").to_numpy(dtype=given.dtype)
        varies = differ(given, first)
        if varies.any():
            raise DataError(
                f"Covariate {name!r} changes within its market at {place(known[varies.argmax()])}, and markets= "
                "holds fixed covariates. Give its path in a Calendar; make it a state, with a Ladder; or, to use the "
                "table's value, drop the column from the panel."
            )
        listed = values[markets.block[market[known]]]
        if differ(given, listed).any():
            once = np.unique(market[known], return_index=True)[1]
            is_mixed_up = _agreement(pd.Series(given[once]), pd.Series(listed[once])) < _LEAST_AGREEMENT
            advice = " The two do not even follow each other: check the table's index." if is_mixed_up else ""
            source.remark(OTHER_VALUES.format(name) + advice, warning=is_mixed_up)


def _agreement(given: pd.Series, listed: pd.Series) -> float:
    """Measure, from 0 to 1, how nearly the table's values are a monotone recoding of the panel's."""
    if not pd.api.types.is_numeric_dtype(listed):
        return float(pd.crosstab(given, listed).max(axis=1).sum() / len(given))
    if min(given.nunique(), listed.nunique()) < 2:
        return 1.0
    # This is a rank correlation. It is divided by the smaller variance, so that the ties from binning lose nothing.
    given_rank, listed_rank = given.rank(), listed.rank()
    return float(abs(given_rank.cov(listed_rank)) / min(given_rank.var(), listed_rank.var()))
