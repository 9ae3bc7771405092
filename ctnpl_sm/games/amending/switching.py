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
from ctnpl_sm.games.arrays.outcomes import OutcomeMean
from ctnpl_sm.games.arrays.payoffs import Payoffs
from ctnpl_sm.games.arrays.rates import RateParams, Rates


def interleaved(off: Array, on: Array) -> Array:
    """Return the entries of two vectors, or the columns of two matrices, in alternation, starting with `off`."""
    return np.stack([off, on], axis=-1).reshape(*np.shape(off)[:-1], -1)


def _renumbered(tree: Tree, on: int) -> Tree:
    """Return a curve's expression tree with each shape parameter k replaced by 2k + `on`, where `on` is 0 or 1."""
    name, *operands = tree
    if name == "parameter":
        return [name, 2 * operands[0] + on]
    if name == "linear":
        return [name, operands[0], [2 * number + on for number in operands[1]]]
    if name == "leaf":
        return tree
    return [name, *(_renumbered(operand, on) for operand in operands)]


def _switched_terms(terms: Array, is_on: Array) -> Array:
    """Split each column into its part in the rows where `is_on` is false, and then its part in the others."""
    split = np.zeros((*terms.shape, 2))
    np.copyto(split[:, :, 0], terms, where=~is_on[:, None])
    np.copyto(split[:, :, 1], terms, where=is_on[:, None])
    return split.reshape(len(terms), 2 * terms.shape[1])


def _switched_rates(rates: Rates, is_on: Array) -> Rates:
    """Return rates whose rows use the second value of each parameter where `is_on` holds, and the first elsewhere."""
    terms = rates.terms
    if terms is not None:
        estimated = _switched_terms(terms[:, :-1], is_on)
        terms = np.column_stack([estimated, terms[:, -1]])
    param = rates.param
    if rates.has_parameters:
        param = np.maximum(2 * param + is_on, -1)  # A known rate keeps its -1.
    return Rates(rates.known, param, terms)


def _switched_payoffs(payoffs: Payoffs, seat_is_on: Array, lump_is_on: Array) -> Payoffs:
    """Split each term of the payoffs into its part where the policy is off, and its part where it is on."""
    curves = tuple(
        curve._replace(
            coefficient=-1 if curve.coefficient < 0 else 2 * curve.coefficient + on,
            tree=_renumbered(curve.tree, on),
            seats=(sparse.diags_array(1.0 * (seat_is_on == on)) @ curve.seats).tocsr(),
            moves=(sparse.diags_array(1.0 * (lump_is_on == on)) @ curve.moves).tocsr(),
        )
        for curve in payoffs.curves
        for on in (0, 1)
    )
    # The columns that only pad a player's own coefficients must go on pointing at parameter 0.
    is_used = np.diff(payoffs.own_params, axis=1, prepend=-1) > 0
    return dataclasses.replace(
        payoffs,
        n_linear=2 * payoffs.n_linear,
        own_params=interleaved(2 * payoffs.own_params, (2 * payoffs.own_params + 1) * is_used),
        flow=_switched_terms(payoffs.flow, seat_is_on),
        lump=_switched_terms(payoffs.lump, lump_is_on),
        curves=curves,
        shape_starts=payoffs.shape_starts.repeat(2),
    )


def _switched_outcome(outcome: OutcomeMean, is_on: Array) -> OutcomeMean:
    """Split each term of an outcome's mean in the same way. Like a rate's terms, they end with the known ones."""
    with_terms = _switched_rates(dataclasses.replace(outcome.sd, terms=outcome.design), is_on)
    assert with_terms.terms is not None
    return dataclasses.replace(
        outcome,
        params=interleaved(2 * outcome.params, 2 * outcome.params + 1),
        design=with_terms.terms,
        sd=Rates(with_terms.known, with_terms.param),
    )


def switched(game: Compiled, is_on: Array) -> Compiled:
    """Return the game with a second value for every parameter, which holds in the blocks that `is_on` marks.

    The discount rates keep their first values everywhere.
    """
    p = game.primitives
    state_is_on = is_on.repeat(game.table.n_local)
    seat_is_on = state_is_on[p.seats.state]
    primitives = dataclasses.replace(
        p.with_rates(lambda rates, state: _switched_rates(rates, state_is_on[state])),
        payoffs=_switched_payoffs(p.payoffs, seat_is_on, seat_is_on[p.lump_seat]),
        outcomes=tuple(_switched_outcome(outcome, seat_is_on) for outcome in p.outcomes),
        discount=_switched_rates(p.discount, np.zeros(p.n_players, bool)),
        rate_params=RateParams(p.rate_params.starts.repeat(2), p.rate_params.scales.repeat(2)),
    )
    players, actions, params = game.names
    names = [version for name in params for version in (name, f"{name}, under the policy")]
    return game._replace(primitives=primitives, names=(players, actions, names))
