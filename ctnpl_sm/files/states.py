"""Save a game's states and seats. Each kind of table has a format of its own."""

from typing import ClassVar

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.files.consistency import check_arrays, require
from ctnpl_sm.files.labels import pack_index, unpack_index
from ctnpl_sm.files.schema import Contents
from ctnpl_sm.games import LinkedSeats, Markets, Primitives, Seats, StateTable, plain


class StateFormat:
    """The states of a listed, stationary game. Any other kind of table overrides what differs.

    Attributes
    ----------
    marker : str
        An entry that the header has only if the file holds this kind of table.
    """

    marker: ClassVar[str] = ""

    def put(self, out: Contents, table: StateTable, seats: Seats) -> None:
        """Add the states, the markets and the seats."""
        out.put_named("states", table.local)
        self._put_seats(out, seats)
        self._put_markets(out, table.markets)

    def take(self, saved: Contents, n_states: int, n_players: int) -> tuple[StateTable, Seats]:
        """Rebuild the table and the seats."""
        table = StateTable(saved.take_named("states"), self._take_markets(saved))
        return table, self._take_seats(saved, n_states, n_players)

    def check(self, table: StateTable, p: Primitives) -> None:
        """Check that the table and the seats fit the rest of a game."""
        if table.markets is not None:
            n_blocks = min(map(len, table.covariates.values()))
            check_arrays(table.markets, len(table.markets.labels), block=(0, n_blocks))
        self._check_seats(p)

    def measured_states(self, table: StateTable) -> Array:
        """Return the states at which the regressors of the first rows' logit were evaluated."""
        return np.arange(table.n_states)

    @staticmethod
    def _put_markets(out: Contents, markets: Markets | None) -> None:
        if markets is not None:
            out.put_named("covariates", markets.covariates)
            out.header["categories"] = markets.categories
            out.header["game_markets"] = pack_index(markets.labels)
            out.arrays["game/blocks"] = markets.block

    @staticmethod
    def _take_markets(saved: Contents) -> Markets | None:
        header = saved.header
        if "covariates" not in header:
            return None
        covariates = {name: plain(values) for name, values in saved.take_named("covariates").items()}
        labels = unpack_index(header["game_markets"])
        return Markets(labels, saved.arrays["game/blocks"], covariates, header.get("categories", {}))

    @staticmethod
    def _put_seats(out: Contents, seats: Seats) -> None:
        if isinstance(seats, LinkedSeats):
            out.put("seats", seats)

    @staticmethod
    def _take_seats(saved: Contents, n_states: int, n_players: int) -> Seats:
        if "seats" in saved.header:
            return LinkedSeats(n_states, n_players, **saved.take("seats"))
        return Seats(n_states, n_players)

    @staticmethod
    def _check_seats(p: Primitives) -> None:
        seats = p.seats
        if not isinstance(seats, LinkedSeats):
            return
        seat, cause = (0, p.n_seats), (0, seats.n_causes)
        starts = seats.link_starts
        check_arrays(seats, p.n_seats, place=(0, p.n_states * p.n_players), count=None, is_lasting=None)
        check_arrays(seats, len(p.events.target), landing=(-1, p.n_seats))
        check_arrays(seats, len(p.jumps), jump_firms=None)
        require(len(starts) == p.n_seats + 1 and starts[0] == 0 and np.all(np.diff(starts) > 0), "link_starts")
        check_arrays(seats, starts[-1], link_seat=seat, link_cause=cause, link_firms=None)
        check_arrays(seats, len(seats.loss_firms), loss_seat=seat, loss_cause=cause)


# Each further kind of table adds its own format.
STATE_FORMATS: dict[type[StateTable], StateFormat] = {StateTable: StateFormat()}


def format_in(saved: Contents) -> StateFormat:
    """Return the format of the states in a file."""
    # A format that extends another has its marker too, and is registered after it.
    marked = (candidate for candidate in reversed(STATE_FORMATS.values()) if candidate.marker in saved.header)
    return next(marked, STATE_FORMATS[StateTable])
