"""Two cheap checks of what the standard errors assume of the likelihood.

`curved_coefficients` checks that the likelihood is nearly quadratic around the estimates. `excess_variance` checks the
information equality: that the score's variance is the likelihood's curvature.
"""

from contextlib import suppress

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, Equation, newton
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import Objective, PseudoLikelihood, activity_shifts
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.exceptions import SAMPLE_ERRORS
from ctnpl_sm.panels import Panel

# The step of a numerical derivative: in a log rate, in the index, or as a share of a longer step.
_SHORT_STEP = 0.05
# The most coefficients that are probed, since each costs four equilibria.
_MOST_PROBED = 3
# The mean change in a column, in levels an observation, above which its changes are counts.
_LEAST_CHANGE_OF_A_COUNT = 0.4
# The ratio of the score's variance to the curvature, above which it is worth a note.
_NOTABLE_RATIO = 1.35
# The z statistic that the excess variance must also pass, so that noise raises no note.
_NOTABLE_Z = 3.5


def curved_coefficients(problem: Problem, point: Objective, cov: Array) -> list[str]:
    """Name the payoffs' coefficients in which the likelihood is lopsided, two standard errors from the estimate.

    Only those are probed whose error moves the choice index far, since over a short way any likelihood is quadratic.
    Snapshots that are several turns apart have nearly forgotten one another, so their likelihood bends sooner.
    """
    n_coefficients = int(problem.free[: problem.primitives.n_linear].sum())
    # Each column moves one coefficient by two standard errors, and the other coordinates by their regression on it.
    steps = 2 * (cov / np.sqrt(np.diag(cov)))[:, :n_coefficients]
    lengths = np.sqrt(np.einsum("ik,ij,jk->k", steps, point.metric, steps))
    far = np.flatnonzero(lengths * _turns_a_gap(problem, point) > tolerances.FAR)
    if not len(far):
        return []
    centre = _full_likelihood(problem, point, 0 * point.z)

    def falls_at(step: Array) -> Array:
        """Return the falls in the log likelihood after a step, and after the opposite step."""
        return np.array([centre - _full_likelihood(problem, point, signed) for signed in (step, -step)])

    curved = []
    longest_first = far[np.argsort(-lengths[far])]
    for place in longest_first[:_MOST_PROBED]:
        near = falls_at(_SHORT_STEP * steps[:, place])
        whole = falls_at(steps[:, place])
        # The estimate need not be the maximum, so the slope there is taken out.
        falls = whole - (near - near[::-1]) / (2 * _SHORT_STEP)
        if not np.isfinite(falls).all() or abs(falls[0] - falls[1]) > tolerances.LOPSIDED * falls.sum():
            curved.append(str(problem.names[place]))
    return curved


def _turns_a_gap(problem: Problem, point: Objective) -> float:
    """Return the busiest firm's mean number of turns between snapshots. It is at least 1, and 1 for other data."""
    panel = problem.likelihood.panel
    if panel.sample.scheme != "snapshots":
        return 1.0
    return max(float(problem.primitives.move_rates(point.params).max() * panel.gap.mean()), 1.0)


def _full_likelihood(problem: Problem, point: Objective, step: Array) -> float:
    """Return the log likelihood a step away from a point, in the equilibrium there, or NaN if none is near."""
    params = problem.coordinates.params(point.z + step)
    likelihood = problem.likelihood
    with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
        guess = point.choices.index + point.push(step[:, None])[:, 0]
        equilibrium = newton(Equation(likelihood.game, params), guess, most=12)
        if equilibrium is not None:
            return likelihood.total(likelihood.evaluate(params, equilibrium.choices))
    return np.nan


def _changes_often(level: Array, panel: Panel) -> bool:
    """Tell whether a column, with a `level` in each state, moves often enough for its changes to be counts.

    A rare change is a yes or no, whose variance is fixed by its mean and so cannot be excessive.
    """
    sample = slice(None, None, 1 + len(panel.gap) // 10_000)
    mean_change = np.abs(level[panel.target[sample]] - level[panel.origin[sample]]).mean()
    return bool(mean_change > _LEAST_CHANGE_OF_A_COUNT)


def excess_variance(point: PseudoLikelihood) -> float | None:
    """Return the score's variance over the likelihood's curvature, or None unless that ratio is well above 1.

    The ratio is 1 in a true model. Markets that differ more than the game allows show it in counts. So two directions
    are checked, and the larger ratio is returned: all of nature's estimated rates together, and the moves that raise a
    count of firms or outlets.
    """
    likelihood = point.likelihood
    game = likelihood.game
    parameters = likelihood.parameters
    codes = game.table.codes
    counts = {name for name in game.table.names if _changes_often(codes[name], likelihood.panel)}

    # For each direction, the scores by cell, and the log likelihood after a short step.
    probes = []
    natures_rates = 1.0 * (parameters.is_seen_directly & parameters.is_rate)[point.coordinates.free]
    if natures_rates.any() and counts - set(game.player_columns):
        probes.append((point.scores @ natures_rates, point.moved(_SHORT_STEP * natures_rates).llf))
    if any(len(game.table.levels[name]) > 2 for name in counts & set(game.player_columns)):
        shifted = ChoiceProbabilities(game.primitives, point.choices.index + _SHORT_STEP * activity_shifts(game)[:, 0])
        probes.append((point.shift_scores[:, 0], likelihood.total(likelihood.evaluate(point.params, shifted))))

    ratios = []
    for by_cell, llf in probes:
        scores = likelihood.loadings @ by_cell
        weights = likelihood.weights
        curvature = 2 * (point.llf + _SHORT_STEP * (weights @ scores) - llf) / _SHORT_STEP**2
        variance = weights @ scores**2
        error_of_variance = np.linalg.norm(weights * (scores**2 - np.average(scores**2, weights=weights)))
        is_large = curvature > 0 and variance > _NOTABLE_RATIO * curvature
        if is_large and variance - curvature > _NOTABLE_Z * error_of_variance:
            ratios.append(variance / curvature)
    return max(ratios, default=None)
