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
from ctnpl_sm.games import error_root, with_ladder_parameters


def ladder_effects(point: PseudoLikelihood, settings: Settings) -> Array | None:
    """Give the change in the estimates along each column of `error_root`; None if no ladder was fitted."""
    game = point.likelihood.game
    if not len(root := error_root(game.compiled)):
        return None
    wider = game.of(with_ladder_parameters(game.compiled), game.recipe)
    likelihood, place = point.likelihood.on(wider), [game.primitives.n_params] * len(root)
    params = np.insert(point.params, place, wider.primitives.rate_params.starts[-len(root) :])
    free = np.insert(point.coordinates.free, place, True)
    is_ladder = np.insert(np.zeros(len(point.params), bool), place, True)[free]

    coordinates = Coordinates(likelihood.parameters.scales, params, free)
    beliefs = ChoiceProbabilities(wider.primitives, point.response.beliefs.index)
    there = PseudoLikelihood(likelihood, coordinates, coordinates.locate(params), Valuation(wider, params, beliefs))
    bread = _bread(there, settings)[~is_ladder]
    return -point.jacobian @ np.linalg.solve(bread[:, ~is_ladder], bread[:, is_ladder]) @ root


def _bread(point: PseudoLikelihood, settings: Settings) -> Array:
    """Give minus the derivative of the estimator's score, by the information equality."""
    if settings.steps == 1:  # the beliefs come from the data, and do not follow the rates
        return point.outer_products
    if settings.estimator == "MLE":
        return point.equilibrium_scores.T @ (point.likelihood.gram @ point.equilibrium_scores)
    return expected_bread(point)
