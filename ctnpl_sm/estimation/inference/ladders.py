"""How the estimates move with the rates of ladders that were fitted beforehand.

The estimates solve a score equation, so their slopes in those rates follow from the implicit function theorem. A
ladder's error depends only on the path of its column, and given that path the score has mean zero. The two errors are
therefore uncorrelated, and their variances add.
"""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, Valuation
from ctnpl_sm.estimation.estimate import Settings
from ctnpl_sm.estimation.inference.covariance import expected_bread
from ctnpl_sm.estimation.objectives import Coordinates, PseudoLikelihood
from ctnpl_sm.games import BaseGame, error_root, with_ladder_parameters


def ladder_effects(point: PseudoLikelihood, settings: Settings) -> Array | None:
    """Return the change in the estimates along each column of `error_root`, or None if no ladder was fitted."""
    return effects_from_bread(point.likelihood.game, point.jacobian, ladder_bread(point, settings))


def effects_from_bread(game: BaseGame, jacobian: Array, bread: Array) -> Array | None:
    """Return the `ladder_effects`, given the `ladder_bread` of the whole sample and the coordinates' Jacobian."""
    if not bread.size:
        return None
    in_coordinates, in_ladders = np.hsplit(bread, [len(bread)])
    return -jacobian @ np.linalg.solve(in_coordinates, in_ladders) @ error_root(game.compiled)


def ladder_bread(point: PseudoLikelihood, settings: Settings) -> Array:
    """Return minus the score's derivative in the coordinates and then in the ladders' rates.

    The result is empty if no ladder was fitted.
    """
    game = point.likelihood.game
    n_rates = len(error_root(game.compiled))
    if not n_rates:
        return np.empty((0, 0))

    # In the wider game, the ladders' rates are free parameters. They follow the game's own parameters.
    wider = game.of(with_ladder_parameters(game.compiled), game.recipe)
    likelihood = point.likelihood.on(wider)
    positions = [game.primitives.n_params] * n_rates
    params = np.insert(point.params, positions, wider.primitives.rate_params.starts[-n_rates:])
    free = np.insert(point.coordinates.free, positions, True)
    is_ladder = np.insert(np.zeros(len(point.params), bool), positions, True)[free]

    coordinates = Coordinates(likelihood.parameters.scales, params, free)
    beliefs = ChoiceProbabilities(wider.primitives, point.response.beliefs.index)
    z = coordinates.locate(params)
    wider_point = PseudoLikelihood(likelihood, coordinates, z, Valuation(wider, params, beliefs))
    bread = _bread(wider_point, settings)[~is_ladder]  # only the estimated parameters' scores are set to 0
    return np.hstack([bread[:, ~is_ladder], bread[:, is_ladder]])


def _bread(point: PseudoLikelihood, settings: Settings) -> Array:
    """Return minus the derivative of the estimator's score, by the information equality."""
    if settings.steps == 1:  # the beliefs come from the data, and do not follow the rates
        return point.outer_products
    if settings.estimator == "MLE":
        return point.equilibrium_scores.T @ (point.likelihood.gram @ point.equilibrium_scores)
    return expected_bread(point)
