"""Where the markets of a map start a simulation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.forecasts import Starts
from ctnpl_sm.networks.equilibrium import first_dates
from ctnpl_sm.networks.table import NetworkTable


class MapStarts(NamedTuple):
    """Each market's first date and the states that it may then be in.

    Attributes
    ----------
    labels : Index
        The labels of the rows from which the markets start.
    market : ndarray
        Each row's place among the game's markets.
    begin : ndarray, shape (markets,)
        The date at which each market starts. It is infinite for one that has no row.
    chances : ndarray, shape (markets, states)
        The probability of each state of one market. Only hidden columns leave a choice.
    """

    labels: pd.Index
    market: Array
    begin: Array
    chances: Array

    @classmethod
    def of(cls, starts: Starts, table: NetworkTable) -> "MapStarts":
        """Arrange the starts of some rows by market, and refuse rows that do not make up a whole map."""
        assert starts.times is not None
        first_of_row = np.unique(starts.row, return_index=True)[1]
        market = starts.market[first_of_row]
        begin = first_dates(table, market, table.timeline.dates(starts.times[first_of_row]), "among the starting rows")
        chances = np.zeros((len(begin), table.n_local))
        np.add.at(chances, (starts.market, starts.state % table.n_local), starts.chance)
        return cls(starts.labels, market, begin, chances)

    @property
    def last_date(self) -> float:
        """The date by which every market has started."""
        return float(self.begin[self.market].max())


def draw_states(chances: Array, n_replications: int) -> Array:
    """Draw each market's state in each replication. The draws are the same for any chances, so that they compare."""
    uniform = np.random.default_rng(1).random((n_replications, len(chances)))
    market = np.arange(len(chances))
    # With each market's cumulative chances shifted by its number, one sorted search serves them all.
    tops = np.minimum(np.cumsum(np.maximum(chances, 0.0), axis=1), 1.0) + market[:, None]
    tops[:, -1] = market + 1
    return np.searchsorted(tops.ravel(), uniform + market, "right") - market * chances.shape[1]
