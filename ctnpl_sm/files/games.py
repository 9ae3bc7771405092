"""Save a game's names and arrays, rebuild the game from them, and check it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ctnpl_sm._names import plain_name
from ctnpl_sm._reading import Clock
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.files.consistency import check_arrays, require
from ctnpl_sm.files.schema import Contents
from ctnpl_sm.files.states import STATE_FORMATS, format_in
from ctnpl_sm.games import (
    RATE,
    About,
    BaseGame,
    ChanceEvents,
    Compiled,
    Curve,
    Efforts,
    Events,
    Jumps,
    LadderError,
    OutcomeMean,
    Payoffs,
    Primitives,
    RateParams,
    Rates,
    Shocks,
    Windfalls,
)

_ABOUT = (
    "learned",
    "capped",
    "kinds",
    "aliases",
    "owners",
    "stakes",
    "centres",
    "year",
    "depends_on_unit",
    "n_equilibria",
)
_OUTCOME = ("params", "design", "count", "sd")
_LADDER = ("origin", "target", "cov")


def put_game(out: Contents, game: BaseGame) -> None:
    """Add a game."""
    p = game.primitives
    out.header["names"] = [game.players, game.action_names, game.param_names]
    out.header["shock"] = p.shocks.record
    out.put("game", p)
    out.put_arrays("game", _optional_arrays(p))
    _put_about(out, game.about)
    _put_payoffs(out, p.payoffs)
    _put_outcomes(out, p.outcomes)
    STATE_FORMATS[type(game.table)].put(out, game.table, p.seats)
    if game.transitions is not None:
        out.put_named("transitions", game.transitions)


def take_game(saved: Contents, clock: Clock) -> Compiled:
    """Rebuild a game, which was compiled on a given clock."""
    game = saved.take("game")
    optional = {key.removeprefix("game/"): array for key, array in saved.arrays.items() if key.startswith("game/")}
    table, seats = format_in(saved).take(saved, game["n_states"], game["n_players"])
    players, actions, params = saved.header["names"]

    def rates(path: str) -> Rates:
        return Rates(game[f"{path}.known"], game[f"{path}.param"], game.get(f"{path}.terms"))

    events = Events(game["move_target"])
    if "outcome_move" in optional:
        chances = Rates(optional["outcome_chance"], optional["outcome_param"], optional.get("outcome_terms"))
        events = ChanceEvents(optional["outcome_target"], optional["outcome_move"], chances)
    efforts = Efforts(optional["effort_power"], optional["effort_pace"]) if "effort_power" in optional else Efforts()
    windfalls = Windfalls(optional["windfall_jump"], optional["windfall_seat"]) if "windfall_jump" in optional else None
    by_effort = set(game["move_action"][efforts.moves].tolist())
    with_shocks = [name for number, name in enumerate(actions) if number not in by_effort]
    starts = game["rate_params.starts"]
    primitives = Primitives(
        seats=seats,
        move_seat=game["move_seat"],
        move_action=game["move_action"],
        events=events,
        efforts=efforts,
        jumps=Jumps(game["jumps.origin"], game["jumps.target"], rates("jumps.rate"), windfalls),
        turns=rates("turns"),
        discount=rates("discount"),
        payoffs=_take_payoffs(saved, game),
        shocks=Shocks.from_record(saved.header["shock"], actions, with_shocks),
        index_scale=game["index_scale"],
        rate_params=RateParams(starts, optional.get("rate_scales", np.full(len(starts), RATE))),
        n_blocks=table.n_blocks,
        stakes=optional.get("stakes"),
        outcomes=_take_outcomes(saved),
    )
    transitions = saved.take_named("transitions") if "transitions" in saved.header else None
    names = players, actions, [*map(plain_name, params)]
    return Compiled(table, primitives, names, _take_about(saved, clock), transitions)


def _optional_arrays(p: Primitives) -> dict[str, Array | None]:
    """Return, by their keys, the arrays that only some games have."""
    arrays: dict[str, Array | None] = {"stakes": p.stakes}
    if np.any(p.rate_params.scales != RATE):
        arrays["rate_scales"] = p.rate_params.scales
    if isinstance(p.events, ChanceEvents):
        arrays["outcome_move"] = p.events.moves
        arrays["outcome_target"] = p.events.target
        arrays["outcome_chance"] = p.events.chances.known
        arrays["outcome_param"] = p.events.chances.param
        arrays["outcome_terms"] = p.events.chances.terms
    if p.efforts:
        arrays["effort_power"] = p.efforts.power
        arrays["effort_pace"] = p.efforts.pace
    if p.jumps.windfalls is not None:
        arrays["windfall_jump"] = p.jumps.windfalls.jump
        arrays["windfall_seat"] = p.jumps.windfalls.seat
    return arrays


def _put_about(out: Contents, about: About) -> None:
    out.header["about"] = {key: getattr(about, key) for key in _ABOUT} | {"ladders": list(about.ladders)}
    for number, error in enumerate(about.ladders.values()):
        if error is not None:
            out.put_arrays(f"ladders/{number}", {key: getattr(error, key) for key in _LADDER})


def _take_about(saved: Contents, clock: Clock) -> About:
    header = saved.header["about"]
    ladders: dict[str, LadderError | None] = {}
    for number, name in enumerate(header["ladders"]):
        has_error = f"ladders/{number}/origin" in saved.arrays  # Older files lack it.
        ladders[name] = (
            LadderError(*(saved.arrays[f"ladders/{number}/{key}"] for key in _LADDER)) if has_error else None
        )
    fields: dict[str, Any] = {key: header[key] for key in _ABOUT} | {"capped": tuple(header["capped"])}
    return About(**fields, ladders=ladders, clock=clock)


def _put_payoffs(out: Contents, payoffs: Payoffs) -> None:
    """Add the known and the nonlinear terms. A sparse matrix is saved as its values, its rows and its columns."""
    out.put("payoffs", payoffs)
    out.header["curves"] = [
        [curve.code, curve.coefficient, curve.tree, curve.seats.shape[1]] for curve in payoffs.curves
    ]
    for number, curve in enumerate(payoffs.curves):
        out.arrays[f"curves/{number}/leaves"] = curve.leaves
        for key, matrix in (("seats", curve.seats.tocoo()), ("moves", curve.moves.tocoo())):
            out.arrays[f"curves/{number}/{key}"] = np.array([matrix.data, matrix.row, matrix.col])


def _take_payoffs(saved: Contents, game: dict[str, Any]) -> Payoffs:
    flow, lump = game["payoffs.flow"], game["payoffs.lump"]

    def matrix(key: str, shape: tuple[int, int]) -> Sparse:
        values, rows, columns = saved.arrays[key]
        return sparse.csr_array((values, (rows.astype(np.int64), columns.astype(np.int64))), shape=shape)

    curves = []
    for number, (code, coefficient, tree, width) in enumerate(saved.header["curves"]):
        seats = matrix(f"curves/{number}/seats", (len(flow), width))
        moves = matrix(f"curves/{number}/moves", (len(lump), width))
        curves.append(Curve(code, coefficient, tree, saved.arrays[f"curves/{number}/leaves"], seats, moves))
    return Payoffs(
        game["n_linear"], game["payoffs.own_params"], flow, lump, curves=tuple(curves), **saved.take("payoffs")
    )


def _put_outcomes(out: Contents, outcomes: Sequence[OutcomeMean]) -> None:
    out.header["outcomes"] = [[outcome.name, list(outcome.columns.items())] for outcome in outcomes]
    for number, outcome in enumerate(outcomes):
        arrays = {"params": outcome.params, "design": outcome.design, "count": outcome.count, "sd": outcome.sd.param}
        out.put_arrays(f"outcomes/{number}", arrays)


def _take_outcomes(saved: Contents) -> tuple[OutcomeMean, ...]:
    outcomes = []
    for number, (name, columns) in enumerate(saved.header["outcomes"]):
        params, design, count, sd = (saved.arrays[f"outcomes/{number}/{key}"] for key in _OUTCOME)
        outcomes.append(OutcomeMean(name, dict(columns), params, design, count, Rates(np.zeros(len(sd)), sd)))
    return tuple(outcomes)


def check_game(game: BaseGame) -> None:
    """Raise a ValueError that names the first array of a game that does not fit the rest."""
    p = game.primitives
    table = game.table
    state, seat, param = (0, p.n_states), (0, p.n_seats), (-1, p.n_params)
    require((p.n_states, p.n_players, p.n_params) == (table.n_states, len(game.players), len(game.param_names)), "game")
    check_arrays(p, p.n_moves, move_seat=seat, move_target=state, move_action=(0, len(game.action_names)))
    check_arrays(p.jumps, len(p.jumps), origin=state, target=state)
    n_events = len(p.events.target)
    tables = (p.turns, p.n_seats), (p.jumps.rate, len(p.jumps)), (p.discount, p.n_players), (p.events.chance, n_events)
    for rates, length in tables:
        check_arrays(rates, length, known=None, param=param)
    if isinstance(p.events, ChanceEvents):
        check_arrays(p.events, n_events, moves=(0, p.n_moves), target=state)
    if len(p.efforts.power):
        check_arrays(p.efforts, p.n_moves, power=None, pace=None)
    if p.efforts or p.index_scale is not None:
        check_arrays(p, p.n_moves, index_scale=None)
    if game.about.stakes:
        check_arrays(p, p.n_moves, stakes=None)
    require(p.stakes is None or p.stakes.shape == (p.n_moves, p.n_players), "stakes")
    for outcome in p.outcomes:
        check_arrays(outcome, p.n_seats, design=None, count=None)
        check_arrays(outcome, outcome.design.shape[1] - 1, params=(0, p.n_params))
        check_arrays(outcome.sd, p.n_seats, param=(0, p.n_params))
    n_lumps = p.n_moves
    if p.jumps.windfalls is not None:
        n_lumps += len(p.jumps.windfalls.jump)
        check_arrays(p.jumps.windfalls, n_lumps - p.n_moves, jump=(0, len(p.jumps)), seat=seat)
    check_arrays(p.payoffs, p.n_players, own_params=(0, p.n_params))
    require((len(p.payoffs.flow), len(p.payoffs.lump)) == (p.n_seats, n_lumps), "payoff design")
    STATE_FORMATS[type(table)].check(table, p)
    for origin, target in ((p.move_origin[p.events.move], p.events.target), (p.jumps.origin, p.jumps.target)):
        require(np.array_equal(origin // table.n_local, target // table.n_local), "graph")
