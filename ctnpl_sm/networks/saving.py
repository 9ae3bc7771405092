"""Save a game that has a network. The neighbours' history is one of its schedules."""

from typing import NoReturn

from scipy import sparse

from ctnpl_sm.estimation import Fit
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.files import STATE_FORMATS, Contents, DatedFormat, Remover, remover_for
from ctnpl_sm.games import BaseGame, Seats, StateTable, timeline_of
from ctnpl_sm.networks.history import NetworkSurroundings
from ctnpl_sm.networks.recipe import History, recipe_of
from ctnpl_sm.networks.table import Neighbours, NetworkTable, network_table


class NetworkFormat(DatedFormat):
    """The states along the neighbours' history, together with the network's edges."""

    marker = "network"

    def put(self, out: Contents, table: StateTable, seats: Seats) -> None:
        """Add the states, the schedules, the seats and the edges."""
        assert isinstance(table, NetworkTable)
        super().put(out, table, seats)
        edges = table.neighbours.weights.tocoo()
        out.header["network"] = list(table.neighbours.columns)
        out.put_arrays("network", {"market": edges.row, "neighbour": edges.col, "weight": edges.data})

    def take(self, saved: Contents, n_states: int, n_players: int) -> tuple[StateTable, Seats]:
        """Rebuild the table and the seats."""
        dated, seats = super().take(saved, n_states, n_players)
        timeline = timeline_of(dated)
        market, neighbour, weight = (saved.arrays[f"network/{key}"] for key in ("market", "neighbour", "weight"))
        weights = sparse.csr_array((weight, (market, neighbour)), shape=(len(timeline.spans.path),) * 2)
        return NetworkTable(dated.given_columns, timeline, Neighbours(weights, tuple(saved.header["network"]))), seats


STATE_FORMATS[NetworkTable] = NetworkFormat()


class NetworkRemover(Remover):
    """Removal on a network, where the game itself holds what the rows showed."""

    def pooled(self, fit: Fit) -> NoReturn:
        """Refuse, since the neighbours' history would give the markets' own histories away."""
        raise SpecificationError(
            "With network=, the fitted game holds every market's history, as its neighbours saw it, so the data cannot "
            "be removed. Keep them; or to share the estimates alone, write out params and cov_params()."
        )

    def with_code(self, saved: BaseGame, game: BaseGame) -> BaseGame:
        """Give a game from a file the code of the same game, once that is compiled along the saved history."""
        if isinstance(game.table, NetworkTable):
            labels = network_table(saved).labels
            game = NetworkSurroundings().in_markets(game, labels)
            if network_table(game).labels.equals(labels):
                game = game.of(*recipe_of(game).along(History.of(saved.table.schedules[-1])))
        return saved.with_code_of(game)


@remover_for.register
def _remover_on_a_network(table: NetworkTable) -> Remover:
    return NetworkRemover()
