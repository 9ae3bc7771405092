"""Groups of markets, whose effects a counterfactual reports apart."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Source, match_ids, require_ids
from ctnpl_sm._typing import Array, Key
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games import BaseGame

By: TypeAlias = str | pd.Series | Mapping[Hashable, Hashable] | None
_RESERVED = ("statistic", "time", None)  # names that cannot label the groups' level of an index


class Grouping:
    """The group of each market. This class puts all the markets in one group, which has no label."""

    n_groups = 1
    needs_ids = False

    def of_markets(self, labels: pd.Index) -> Array:
        """Return the group of each of some markets, given their ids."""
        return np.zeros(len(labels), np.int64)

    def of_rows(self, rows: pd.DataFrame, market_key: Key) -> Array:
        """Return the group of each of a user's rows, given the columns that named the market in the sample."""
        return np.zeros(len(rows), np.int64)

    def labelled(self, by_group: Sequence[pd.Series], groups: Array) -> pd.Series:
        """Join the results of some groups, whose numbers are given, in one Series."""
        (only,) = by_group
        return only


class GroupsById(Grouping):
    """Groups that a user has given, as a Series by market."""

    needs_ids = True

    def __init__(self, given: pd.Series) -> None:
        given = given.dropna()
        # A Series taken from a panel names each market once for each of its rows.
        pairs = pd.DataFrame({"id": given.index.to_flat_index(), "group": given.array})
        given = given[~pairs.duplicated().to_numpy()]
        if given.empty:
            raise DataError("by= gives no market a group. Pass a Series of groups that is indexed by the markets' ids.")
        if given.index.has_duplicates:
            raise DataError(
                f"by= puts market {listing(given.index[given.index.duplicated()][:1])} in more than one group. Give "
                "each market one value, such as that of its last row."
            )
        self._ids = given.index
        self._group, names = pd.factorize(given, sort=True)
        self._names = pd.Index(names, name="group" if given.name in _RESERVED else given.name)
        self.n_groups = len(names)

    def of_markets(self, labels: pd.Index) -> Array:
        """Return the group of each of some markets, and refuse a market that has none."""
        position = match_ids(labels, self._ids)
        if position.min(initial=0) < 0:
            raise DataError(
                f"by= gives no group to market {listing(labels[position < 0], 4)}. It has the markets "
                f"{listing(self._ids, 4)}. Index it by the markets' ids, and give each one a value."
            )
        return self._group[position]

    def of_rows(self, rows: pd.DataFrame, market_key: Key) -> Array:
        """Return the group of each of a user's rows, which must name their markets."""
        source = Source(rows, "The rows of initial")
        key = market_key if all(source.matches(name) for name in source.key(market_key)) else "market"
        market, labels = require_ids(source, key, "the market, which by= needs")
        return self.of_markets(labels)[market]

    def labelled(self, by_group: Sequence[pd.Series], groups: Array) -> pd.Series:
        """Join the results of some groups, with the groups as the first level of the index."""
        joined = pd.concat(by_group, keys=self._names[groups], names=[self._names.name])
        # With levels in their order of appearance, pandas sees that the rows are grouped, and looks them up quickly.
        factorized = [joined.index.get_level_values(number).factorize() for number in range(joined.index.nlevels)]
        codes, levels = zip(*factorized, strict=True)
        return joined.set_axis(pd.MultiIndex(levels, codes, names=joined.index.names))


def read_grouping(by: By, game: BaseGame) -> Grouping:
    """Read a user's ``by=``, which may name a column of the fitted game's ``markets=``."""
    if by is None:
        return Grouping()
    if isinstance(by, pd.Series | Mapping):
        return GroupsById(pd.Series(by))
    markets = game.markets
    columns = [] if markets is None else list(markets.columns)
    if markets is None or not isinstance(by, str) or by not in columns:
        has = f"has only {listing(columns)}" if columns else "was not given"
        raise SpecificationError(
            f"by= must be a column of the game's markets=, which {has}; got {by!r}. For other groups pass a Series "
            "by market, as in data.groupby('market')['region'].last()."
        )
    column = markets[by]
    return GroupsById(column.astype(game.table.categories[by]) if by in game.table.categories else column)
