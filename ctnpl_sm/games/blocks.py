"""Cut one block out of a game."""

import dataclasses

import numpy as np

from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.states import StateTable
from ctnpl_sm.markov.graph import indicator


def one_block(game: BaseGame, block: int) -> BaseGame:
    """Give the game that one block's markets play, with its covariates built in."""
    p, size = game.primitives, game.table.n_local
    first = block * size
    seats, moves, jumps = (
        np.flatnonzero(state // size == block) for state in (p.seats.state, p.move_origin, p.jump_origin)
    )
    primitives = dataclasses.replace(
        p,
        seats=p.seats.cut(first, size, moves, jumps),
        payoffs=p.payoffs.combined(indicator(moves, p.n_moves).T.tocsr(), indicator(seats, p.n_seats).T.tocsr()),
        move_seat=p.move_seat[moves] - seats[0],
        move_action=p.move_action[moves],
        move_target=p.move_target[moves] - first,
        move_rate=p.move_rate[seats],
        move_rate_param=p.move_rate_param[seats],
        jump_origin=p.jump_origin[jumps] - first,
        jump_target=p.jump_target[jumps] - first,
        jump_rate=p.jump_rate[jumps],
        jump_rate_param=p.jump_rate_param[jumps],
        n_blocks=1,
    )
    part = type(game).from_arrays(
        StateTable(game.table.local), primitives, game.players, game.action_names, game.param_names, game.about
    )
    part.set_transitions(game.transitions)
    return part
