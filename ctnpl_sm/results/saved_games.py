"""A game's part of the saved format."""

import dataclasses

import numpy as np
from scipy import sparse

from ctnpl_sm.games.anonymous import AnonymousGame
from ctnpl_sm.games.base import About, BaseGame
from ctnpl_sm.games.curves import Curve
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.game import Game
from ctnpl_sm.games.links import LinkedSeats
from ctnpl_sm.games.markets import Markets
from ctnpl_sm.games.payoffs import Payoffs
from ctnpl_sm.games.primitives import Primitives
from ctnpl_sm.games.seats import Seats
from ctnpl_sm.games.states import StateTable, plain
from ctnpl_sm.results.contents import Contents
from ctnpl_sm.results.labels import pack_index, unpack_index

_SPREADS = ("seats", "moves")


def put_game(out: Contents, game: BaseGame) -> None:
    """Add a game's names and arrays."""
    p = game.primitives
    out.header |= {
        "names": [game.players, game.action_names, game.param_names],
        "about": dataclasses.asdict(game.about),
    }
    out.put("game", p)
    out.put("payoffs", p.payoffs)
    out.header["game"] |= {"n_states": p.n_states, "n_players": p.n_players, "n_payoffs": p.n_linear}
    out.arrays |= {"game/move_decision": p.move_seat, "game/slots": p.payoffs.own_params}
    out.arrays |= {"game/flow": p.payoffs.flow, "game/lump": p.payoffs.lump}
    if p.linked is not None:
        out.put("seats", p.linked)
    out.header["curves"] = [[c.code, c.coefficient, c.tree, c.seats.shape[1]] for c in p.payoffs.curves]
    for number, curve in enumerate(p.payoffs.curves):
        out.arrays[f"curves/{number}/leaves"] = curve.leaves
        for name in _SPREADS:
            entries = getattr(curve, name).tocoo()
            out.arrays[f"curves/{number}/{name}"] = np.array([entries.data, entries.row, entries.col])
    out.put_named("states", game.table.local)
    if (markets := game.table.markets) is not None:
        out.put_named("covariates", markets.covariates)
        out.header["game_markets"], out.arrays["game/blocks"] = pack_index(markets.labels), markets.block
    if game.transitions is not None:
        out.put_named("transitions", game.transitions)


def _payoffs(saved: Contents, n_linear: int) -> Payoffs:
    arrays, curves = saved.arrays, []
    designs = arrays["game/flow"], arrays["game/lump"]
    for number, (code, coefficient, tree, width) in enumerate(saved.header["curves"]):
        entries = (arrays[f"curves/{number}/{name}"] for name in _SPREADS)
        seats, moves = (
            sparse.csr_array((part[0], tuple(part[1:].astype(np.int64))), shape=(len(design), width))
            for part, design in zip(entries, designs, strict=True)
        )
        curves.append(Curve(code, coefficient, tree, arrays[f"curves/{number}/leaves"], seats, moves))
    return Payoffs(n_linear, arrays["game/slots"], *designs, curves=tuple(curves), **saved.take("payoffs"))


def take_game(saved: Contents) -> BaseGame:
    """Rebuild a game from them."""
    header, fields, arrays, markets = saved.header, saved.take("game"), saved.arrays, None
    sizes = fields.pop("n_states"), fields.pop("n_players")
    seats = LinkedSeats(*sizes, **saved.take("seats")) if "seats" in header else Seats(*sizes)
    payoffs = _payoffs(saved, fields.pop("n_payoffs"))
    if "covariates" in header:
        covariates = {name: plain(values) for name, values in saved.take_named("covariates").items()}
        markets = Markets(unpack_index(header["game_markets"]), arrays["game/blocks"], covariates)
    table = StateTable(saved.take_named("states"), markets)
    primitives = Primitives(seats, payoffs, move_seat=arrays["game/move_decision"], n_blocks=table.n_blocks, **fields)
    about = About(header["about"]["learned"], tuple(header["about"]["capped"]), header["about"]["kinds"])
    kind: type[BaseGame] = DiscreteTimeGame if "transitions" in header else AnonymousGame if about.kinds else Game
    players, actions, params = header["names"]
    game = kind.from_arrays(table, primitives, players, actions, params, about)
    game.set_transitions(saved.take_named("transitions") if "transitions" in header else None)
    return game
