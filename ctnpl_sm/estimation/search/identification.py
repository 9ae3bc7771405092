"""Name the parameters that the model, or the data, cannot pin down.

The model fails to identify parameters if some change in them leaves every choice probability as it is. The data fail to
if some change leaves the likelihood as it is. Each `check_` function raises a `SpecificationError` in one such case.
"""

from contextlib import suppress

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import Valuation, find_fixed_point
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import FullLikelihood, Objective, PseudoLikelihood
from ctnpl_sm.estimation.search.npl_map import NPLMap
from ctnpl_sm.estimation.trust_region import is_valid
from ctnpl_sm.exceptions import ConvergenceError, SpecificationError, listing
from ctnpl_sm.games import params_in_terms

# The information, for a step of unit length, below which it is only rounding error.
_ROUNDING_INFORMATION = 1e-9


def _involved(directions: Array, names: Array) -> list[str]:
    """Name the parameters that take part in some directions, which are columns with their entries in like units."""
    share = np.linalg.norm(np.linalg.qr(directions)[0], axis=1)
    return names[share > 0.01 * share.max()].tolist()


def _largest_present_values(valuation: Valuation) -> Array:
    """Return, for each parameter, the most that its flow term could be worth: its largest size, earned for ever."""
    p = valuation.primitives
    flow = valuation.payoffs.flow
    worth = np.zeros(p.payoffs.own_params.shape)  # by player and term
    if len(flow) == p.seats.n_inner * p.n_players:
        by_block = flow.reshape(p.n_blocks, -1, worth.size)  # Long rows are quick to reduce.
        worth += np.maximum(by_block.max(axis=0), -by_block.min(axis=0)).max(axis=0).reshape(worth.shape)
    else:
        for term, values in enumerate(flow.T):
            worth[:, term] = p.seats.by_state(np.abs(values), 0.0).max(axis=0)
    worth /= valuation.discount[:, None]
    by_param = np.zeros(p.n_params)
    np.maximum.at(by_param, p.payoffs.own_params, worth)
    return by_param


def check_payoffs(valuation: Valuation, free: Array) -> None:
    """Refuse payoff parameters whose changes can cancel in every choice probability."""
    p = valuation.primitives
    chosen = np.flatnonzero(free[: p.n_linear])
    if not len(chosen):
        return
    names = np.array(valuation.game.param_names)[chosen]
    gram = valuation.plain_gram[np.ix_(chosen, chosen)] / p.n_moves
    effect = np.sqrt(np.diag(gram))  # each coefficient's root mean square effect on the index
    # An effect is nil if it is rounding error beside the most that the term could be worth.
    idle = effect <= 1e-10 * _largest_present_values(valuation)[chosen]
    if idle.any():
        raise SpecificationError(
            f"Not identified: {listing(names[idle].tolist())}. The term changes no choice probability: it is zero, "
            "or adds the same to a player's payoff whatever the player does. Remove it (in a formula, '0 + ...' "
            "removes the intercept), or hold it with fixed=."
        )
    values, vectors = np.linalg.eigh(gram / np.outer(effect, effect))
    null = values < 1e-13 * len(values)
    if null.any():
        on_curves = " Terms that coincide only at the starts in parameters= need other starts."
        raise SpecificationError(
            f"Not identified: {listing(_involved(vectors[:, null], names), 30)}. Changes in these can cancel in every "
            "choice probability, as with collinear terms, or an entry cost, a scrap value and a fixed cost together. "
            f"Remove {null.sum()} of them, or hold {null.sum()} with fixed=." + (on_curves if p.payoffs.curves else "")
        )


def check_scale(point: PseudoLikelihood) -> None:
    """Refuse payoffs, costs of effort and scales of shocks that can all be multiplied by one factor with no effect."""
    p = point.choices.primitives
    free = point.coordinates.free
    is_scale = np.append(params_in_terms(p.index_scale, p.n_params), np.zeros(len(free) - p.n_params, bool)) & free
    if not is_scale.any():
        return
    is_coefficient = free & (np.arange(len(free)) < p.n_linear)
    common_growth = point.params * (is_scale | is_coefficient)
    effect = np.linalg.norm(point.response.psi_theta(common_growth[:, None]))
    if effect < 1e-8 * np.linalg.norm(point.choices.index):
        name = str(np.array(point.likelihood.parameters.names)[is_scale][0])
        raise SpecificationError(
            "Not identified: the payoffs' scale. No shock of known scale measures them, so doubling them, the "
            "costs of efforts and the shocks' scales changes nothing. Hold one of these, as with "
            f"fixed={{{name!r}: 1}}; the rest are then in its units."
        )


def check_discount(point: PseudoLikelihood) -> None:
    """Refuse a discount rate whose effect on every choice the payoffs' coefficients can undo."""
    p = point.choices.primitives
    names = point.likelihood.parameters.names
    free = point.coordinates.free
    coefficients = np.flatnonzero(free[: p.n_linear])
    for number in np.unique(p.discount.param):
        if number < 0 or not free[number]:
            continue
        if number in p.turns.param or number in p.jumps.rate.param:  # The data show it as a rate of moves or jumps.
            continue
        slopes = point.response.psi_theta(np.eye(len(names))[:, [*coefficients, number]])
        slopes /= np.linalg.norm(slopes, axis=0) + 1e-300
        of_coefficients = slopes[:, :-1]
        of_discount = slopes[:, -1]
        unexplained = of_discount - of_coefficients @ np.linalg.lstsq(of_coefficients, of_discount, rcond=None)[0]
        if of_discount.any() and np.linalg.norm(unexplained) < 1e-7:
            raise SpecificationError(
                f"Not identified: the discount rate {names[number]!r}. The payoffs' coefficients can undo its effect "
                "on every choice. It needs a variable that shifts future payoffs but not today's, or a more "
                "restricted payoff; otherwise give discount_rate a number."
            )


def weak_parameters(
    point: Objective, information: Array, names: Array, threshold: float = tolerances.WEAK
) -> list[str]:
    """Name the parameters that take part in a direction along which there is next to no information.

    Parameters
    ----------
    point : Objective
        The point whose metric measures the directions.
    information : ndarray, shape (coordinates, coordinates)
    names : ndarray, shape (coordinates,)
    threshold : float
        The information, for a step of unit length, below which a direction is weak.
    """
    axes = point.unit_steps
    values, vectors = np.linalg.eigh(axes.T @ information @ axes)
    weak = values < max(threshold, 1e-13 * values.max())
    if not weak.any():
        return []
    directions = np.sqrt(np.diag(point.metric))[:, None] * (axes @ vectors[:, weak])
    share = np.abs(directions / np.abs(directions).max(axis=0)).max(axis=1)
    return names[share > 0.1].tolist()


def check_data(npl: NPLMap, reference: PseudoLikelihood, names: Array) -> None:
    """Refuse parameters of which the data say nothing at the point `reference`.

    That point may be special. So the parameters are cleared if the full likelihood has information on all of them at
    either of two random points nearby.
    """
    silent = weak_parameters(reference, reference.outer_products, names, _ROUNDING_INFORMATION)
    if not silent:
        return
    random_steps = reference.unit_steps @ np.random.default_rng(0).normal(0, 0.3, (2, len(names), 1))
    for step in random_steps:
        z = reference.z + step[:, 0]
        with suppress(ConvergenceError):
            root = find_fixed_point(npl.likelihood.game, npl.coordinates.params(z), reference.choices.index)
            point = FullLikelihood(PseudoLikelihood(npl.likelihood, npl.coordinates, z, root.valuation))
            if is_valid(point) and not weak_parameters(point, point.outer_products, names, _ROUNDING_INFORMATION):
                return
    raise SpecificationError(
        f"Not identified by these data: {listing(silent, 30)}. Some change in these leaves the likelihood as it "
        "is: the states in which they matter are never visited, or there are more parameters than distinct "
        "transitions can tell apart. Remove some, or hold them with fixed=."
    )
