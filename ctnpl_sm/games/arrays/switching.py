"""A game whose parameters take other values in some blocks, as while a policy is in force.

Each parameter k becomes two: 2k where the policy is off, and 2k + 1 where it is on. That keeps θ's order of
coefficients, shape parameters and rates, so the game is solved and differentiated like any other.
"""

import dataclasses

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.arrays.nonlinear import Tree


def interleaved(off: Array, on: Array) -> Array:
    """Put two arrays' entries, or columns, alternately."""
    return np.stack([off, on], axis=-1).reshape(*np.shape(off)[:-1], -1)


def _renumbered(tree: Tree, on: int) -> Tree:
    name, *operands = tree
    if name == "parameter":
        return [name, 2 * operands[0] + on]
    return tree if name == "leaf" else [name, *(_renumbered(operand, on) for operand in operands)]


def switched(game: Compiled, is_on: Array) -> Compiled:
    """Give every parameter a second value, which holds in the blocks that are marked."""
    p, size = game.primitives, game.table.n_local
    seat, move, jump = is_on[p.seats.state // size], is_on[p.move_block], is_on[p.jump_origin // size]
    old, own, outcome = p.payoffs, p.payoffs.own_params, move[p.of_outcome]
    lump = move if p.windfall_jump is None else np.append(move, jump[p.windfall_jump])

    def doubled(terms: Array | None, on: Array) -> Array | None:
        if terms is None:
            return None
        return np.column_stack([interleaved(terms[:, :-1] * ~on[:, None], terms[:, :-1] * on[:, None]), terms[:, -1]])

    is_used = np.diff(own, axis=1, prepend=-1) > 0
    curves = tuple(
        curve._replace(
            coefficient=-1 if curve.coefficient < 0 else 2 * curve.coefficient + on,
            tree=_renumbered(curve.tree, on),
            seats=(sparse.diags_array(1.0 * (seat == on)) @ curve.seats).tocsr(),
            moves=(sparse.diags_array(1.0 * (lump == on)) @ curve.moves).tocsr(),
        )
        for curve in old.curves
        for on in (0, 1)
    )
    payoffs = dataclasses.replace(
        old,
        n_linear=2 * old.n_linear,
        own_params=interleaved(2 * own, (2 * own + 1) * is_used),
        flow=interleaved(old.flow * ~seat[:, None], old.flow * seat[:, None]),
        lump=interleaved(old.lump * ~lump[:, None], old.lump * lump[:, None]),
        curves=curves,
        shape_starts=old.shape_starts.repeat(2),
    )
    primitives = dataclasses.replace(
        p,
        payoffs=payoffs,
        rate_starts=p.rate_starts.repeat(2),
        discount_param=np.maximum(2 * p.discount_param, -1),
        move_rate_param=np.maximum(2 * p.move_rate_param + seat, -1),
        jump_rate_param=np.maximum(2 * p.jump_rate_param + jump, -1),
        rate_scales=None if p.rate_scales is None else p.rate_scales.repeat(2),
        outcome_param=None if p.outcome_param is None else np.maximum(2 * p.outcome_param + outcome, -1),
        move_rate_terms=doubled(p.move_rate_terms, seat),
        jump_rate_terms=doubled(p.jump_rate_terms, jump),
        outcome_terms=doubled(p.outcome_terms, outcome),
        index_scale=doubled(p.index_scale, move),
    )
    players, actions, params = game.names
    names = [one for name in params for one in (name, f"{name}, under the policy")]
    return game._replace(primitives=primitives, names=(players, actions, names))
