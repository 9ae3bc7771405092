"""The `Network`, in which a user says which markets are neighbours."""

import numpy as np
import pandas as pd
from scipy import sparse, spatial

from ctnpl_sm._limits import MAX_EDGES
from ctnpl_sm._reading import Source, match_ids, numbers_of, read_ids
from ctnpl_sm._typing import Sparse
from ctnpl_sm.exceptions import DataError, check_positive, listing
from ctnpl_sm.games import Markets

_EARTH_RADIUS = 6371.0  # in km
_LIMITS = {"latitude": 90, "longitude": 180}  # in degrees, either way


class Network:
    """Which markets see which others. Payoffs can then use the outlets in a market's neighbours.

    Parameters
    ----------
    edges : DataFrame
        A row for each pair in which `market` sees `neighbor`, so two markets that see each other have two rows. An
        optional column `weight` says what each of the neighbour's outlets counts for. The table is never changed.

    Attributes
    ----------
    markets : Index
        The markets' ids.
    weights : sparse array
        The weight that each market (row) gives to each neighbour (column).

    Raises
    ------
    DataError
        If a market is its own neighbour, a pair comes twice, or a weight is not a number of at least 0.

    Examples
    --------
    >>> Network(pd.DataFrame({"market": ["x", "y"], "neighbor": ["y", "x"]}))
    <Network: 2 markets, 2 edges>
    """

    def __init__(self, edges: pd.DataFrame) -> None:
        if isinstance(edges, pd.DataFrame) and edges.empty:
            self.markets = pd.RangeIndex(0, name="market")
            self.weights = sparse.csr_array((0, 0))
            return
        source = Source(edges, "The edges of a Network").without_empty_rows()
        spelling = "neighbour" if source.matches("neighbour") else "neighbor"
        ends = [source.column(name, f"the id of each edge's {name}") for name in ("market", spelling)]
        ids, self.markets = read_ids(Source(pd.concat(ends, ignore_index=True).to_frame("market")), "market", "an id")
        market, neighbour = ids.reshape(2, -1)
        source.refuse((market < 0) | (neighbour < 0), "An id is missing", "Fill it in, or drop the row.")

        weight = np.ones(len(market))
        if source.matches("weight"):
            weight = numbers_of(source.column("weight", "the edges' weights"), "weight")
        is_repeat = pd.MultiIndex.from_arrays([market, neighbour]).duplicated()
        faults = {
            "is its own neighbour. Drop that row: a payoff already sees the market's own outlets": market == neighbour,
            "sees {neighbour} in more than one row. Keep one, with their total weight": is_repeat,
            "gives {neighbour} a weight that is missing, negative or not a number. Correct it": ~(
                np.isfinite(weight) & (weight >= 0)
            ),
        }
        for fault, is_faulty in faults.items():
            if is_faulty.any():
                row = int(is_faulty.argmax())
                what = fault.format(neighbour=self.markets[neighbour[row]])
                raise DataError(f"In the Network, market {self.markets[market[row]]} {what}.")
        self.weights = sparse.csr_array((weight, (market, neighbour)), shape=(len(self.markets),) * 2)
        self.weights.eliminate_zeros()

    @classmethod
    def within(cls, markets: pd.DataFrame, km: float) -> "Network":
        """Make neighbours of all the markets that lie within some distance of each other.

        Parameters
        ----------
        markets : DataFrame
            A row for each market, indexed by its id, with the columns `latitude` and `longitude` in degrees.
        km : float
            The greatest distance, along the surface of a sphere whose radius is 6,371 km.

        Returns
        -------
        Network
        """
        check_positive("km", km)
        degrees = _read_coordinates(markets)
        latitude, longitude = np.radians(degrees.to_numpy(dtype=float).T)
        across = np.cos(latitude)
        tree = spatial.KDTree(
            np.column_stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])
        )

        # The tree measures straight lines through the sphere, which rank pairs as the distances along it do.
        chord = 2 * np.sin(min(km / _EARTH_RADIUS, np.pi) / 2)
        n_edges = tree.count_neighbors(tree, chord) - len(degrees)
        if n_edges > MAX_EDGES:
            raise DataError(f"Within {km:g} km there are {n_edges:,} edges; the limit is {MAX_EDGES:,}. Lower km.")
        first, second = tree.query_pairs(chord, output_type="ndarray").T
        one_way = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(degrees),) * 2)

        network = cls(pd.DataFrame())
        network.markets = degrees.index
        network.weights = (one_way + one_way.T).tocsr()
        return network

    def __repr__(self) -> str:
        return f"<Network: {len(self.markets):,} markets, {self.weights.nnz:,} edges>"

    @property
    def edges(self) -> pd.DataFrame:
        """A table with a row for each edge, and the columns market, neighbor and weight."""
        entries = self.weights.tocoo()
        ids = self.markets.to_flat_index()
        return pd.DataFrame({"market": ids[entries.row], "neighbor": ids[entries.col], "weight": entries.data})

    def among(self, labels: pd.Index) -> Sparse:
        """Return the weights among a game's markets, in their order. Refuse an edge that leaves those markets."""
        entries = self.weights.tocoo()
        if not entries.nnz:
            return sparse.csr_array((len(labels),) * 2)
        position = match_ids(self.markets, labels)
        ends = np.append(entries.col, entries.row)
        is_unknown = position[ends] < 0
        if is_unknown.any():
            raise DataError(
                f"Market {self.markets[ends[is_unknown.argmax()]]} is in the Network, but not among the game's markets "
                f"({len(np.unique(ends[is_unknown])):,} in all), whose ids are {listing(labels, 4)}. Give it a row in "
                "markets= and in the data, or build the Network without it."
            )
        return sparse.csr_array((entries.data, (position[entries.row], position[entries.col])), (len(labels),) * 2)


def _read_coordinates(markets: pd.DataFrame) -> pd.DataFrame:
    """Return each market's latitude and longitude, and refuse any that is not a number of degrees."""
    source = Source(markets, "The markets of a Network")
    columns = {name: source.column(name, "a coordinate in degrees").to_numpy() for name in _LIMITS}
    if source.frame.index.names == [None] and source.matches("market"):
        columns["market"] = source.column("market", "the market's id").to_numpy()
    degrees = Markets.from_frame(pd.DataFrame(columns, source.frame.index)).frame()
    for name, limit in _LIMITS.items():
        is_valid = np.abs(numbers_of(degrees[name], name)) <= limit
        if not is_valid.all():
            market = is_valid.argmin()
            raise DataError(
                f"The {name} of market {degrees.index[market]} is {degrees[name].iloc[market]}, and must be a number "
                f"from -{limit} to {limit}. Give decimal degrees, and check that the two columns are not swapped."
            )
    return degrees
