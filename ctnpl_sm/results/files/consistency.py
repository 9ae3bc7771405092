"""Check that a file's arrays fit together: the kernels trust their indices, and older files list no members."""

import numpy as np

from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.panels.observations import can_follow
from ctnpl_sm.panels.panel import Panel, Sample


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"its {what} does not fit the rest")


def _check(source: object, length: int, **limits: tuple[int, int] | None) -> None:
    """Check that arrays are there and have one length, and that those with limits hold integers within them."""
    for name, limit in limits.items():
        values = getattr(source, name)
        _require(values is not None and len(values) == length, name)
        if limit is not None and values.size:
            _require(values.dtype.kind in "iu" and limit[0] <= values.min() and values.max() < limit[1], name)


def _check_game(game: BaseGame) -> None:
    p, table = game.primitives, game.table
    state, seat, param = (0, p.n_states), (0, p.n_seats), (-1, p.n_params)
    _require(
        (p.n_states, p.n_players, p.n_params) == (table.n_states, len(game.players), len(game.param_names)), "game"
    )
    _check(p, p.n_moves, move_seat=seat, move_target=state, move_action=(0, len(game.action_names)))
    _check(p, p.n_seats, move_rate=None, move_rate_param=param)
    _check(p, len(p.jump_rate), jump_origin=state, jump_target=state, jump_rate_param=param)
    _check(p, p.n_players, discount=None, discount_param=param)
    _check(p.payoffs, p.n_players, own_params=(0, p.n_params))
    n_outcomes, n_windfalls = len(p.targets), 0 if p.windfall_jump is None else len(p.windfall_jump)
    _require((len(p.payoffs.flow), len(p.payoffs.lump)) == (p.n_seats, p.n_moves + n_windfalls), "payoff design")
    if p.outcome_move is not None:
        _check(
            p, n_outcomes, outcome_move=(0, p.n_moves), outcome_target=state, outcome_chance=None, outcome_param=param
        )
    if p.effort_power is not None:
        _check(p, p.n_moves, effort_power=None, effort_pace=None, index_scale=None)
    elif p.index_scale is not None:
        _check(p, p.n_moves, index_scale=None)
    if p.windfall_jump is not None:
        _check(p, n_windfalls, windfall_jump=(0, len(p.jump_rate)), windfall_seat=seat)
    if (seats := p.linked) is not None:
        cause, starts = (0, seats.n_causes), seats.link_starts
        _check(seats, p.n_seats, place=(0, p.n_states * p.n_players), count=None, is_lasting=None)
        _check(seats, n_outcomes, landing=(-1, p.n_seats))
        _check(seats, len(p.jump_rate), jump_firms=None)
        _require(len(starts) == p.n_seats + 1 and starts[0] == 0 and np.all(np.diff(starts) > 0), "link_starts")
        _check(seats, starts[-1], link_seat=seat, link_cause=cause, link_firms=None)
        _check(seats, len(seats.loss_firms), loss_seat=seat, loss_cause=cause)
    if (nodes := p.projected) is not None:
        node = (-1, len(nodes.node_player))
        _check(nodes, p.n_seats, place=(0, nodes.n_inner * p.n_players), count=None, is_lasting=None, seat_node=node)
        _check(nodes, n_outcomes, landing_node=node)
        _check(nodes, len(nodes.link_starts) - 1, anchor_seat=seat, anchor_weight=None)
        _require(nodes.link_starts[0] == 0 and np.all(np.diff(nodes.link_starts) >= 0), "link_starts")
        _check(
            nodes, nodes.link_starts[-1], link_node=(-1, nodes.n_near), link_cause=(0, n_outcomes + len(p.jump_rate))
        )
        _check(nodes.nodes, nodes.node_starts[-1, -1], kind=None, level=None, variables=None)
        _require(all(len(x) == p.n_players for x in nodes.likeness if x is not None), "likeness")
        _require(nodes.node_starts.shape == (2, len(nodes.basis.parts) + 1), "node_starts")
        for terms, rotation in nodes.basis.parts:
            _check(terms, terms.frame.shape[1], chosen=(0, nodes.nodes.variables.shape[1]))
            _check(terms, len(rotation), parent=(0, len(rotation)), factor=(0, max(len(terms.chosen), 1)))
            _require(len(terms.frame) == 4, "frame")
    if (corridors := table.corridors) is not None:
        _check(corridors, corridors.starts[-1], state=(0, p.seats.n_inner), depth=None)
    for origin, target in ((p.move_origin[p.of_outcome], p.targets), (p.jump_origin, p.jump_target)):
        _require(np.array_equal(origin // table.n_local, target // table.n_local), "graph")
    if table.markets is not None and table.timeline is None:
        _check(table.markets, len(table.markets.labels), block=(0, min(map(len, table.covariates.values()))))


def _check_panel(game: BaseGame, sample: Sample, panel: Panel) -> None:
    state, size = (0, game.table.n_states), len(panel.gap)
    _check(panel, size, origin=state, target=state, market=(0, len(panel.traits.labels)))
    _require(np.all((panel.gap >= 0) & (panel.gap < np.inf)) and np.all(np.diff(panel.market) >= 0), "panel")
    _require(np.array_equal(game.table.block_of(panel.origin), game.table.block_of(panel.target)), "panel")
    if sample.weight_scale is not None:
        _check(panel, size, weight=None, sampling=None)
    if panel.start is not None or panel.time is not None or game.table.timeline is not None:
        _check(panel, size, start=None, time=None)
    _require(panel.unseen is not None or not sample.hidden, "list of hidden columns")
    if (unseen := panel.unseen) is None:
        _require(can_follow(game, sample.scheme, panel.origin, panel.target, True, panel.times).all(), "panel")
    else:
        _check(panel, size, origin_pattern=(0, len(unseen.patterns)), target_pattern=(0, len(unseen.patterns)))
        _check(unseen, len(unseen.names), measures=(0, game.n_states), is_dated=None)
        _check(unseen, len(sample.initial_names), terms=None)
        measured = np.arange(game.table.n_states if game.table.is_whole else len(game.table.rows))
        _check(unseen, game.table.in_settings(measured).max() + 1, regressors=None)


def check_consistent(game: BaseGame, sample: Sample, panel: Panel | None, estimate: Estimate) -> None:
    """Raise a ValueError that names the first part that does not fit."""
    _check_game(game)
    _check(estimate, len(game.param_names) + len(sample.initial_names), params=None, cov=None, free=None)
    _check(estimate, game.primitives.n_moves, beliefs=None, index=None)
    _check(estimate.sample, len(game.table.rows), last_states=None)
    _require(estimate.sample.type_shares is not None or not sample.hidden, "table of types")
    if panel is not None:
        _check_panel(game, sample, panel)
        if estimate.cov_type == "cluster":
            _check(estimate, len(panel.traits.labels), clusters=None)
