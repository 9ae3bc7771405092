"""Two cheap checks of what the standard errors assume of the likelihood's shape."""

from contextlib import suppress

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, Equation, newton
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import Objective, PseudoLikelihood, activity_shifts
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.exceptions import SAMPLE_ERRORS
from ctnpl_sm.panels import Panel

_PROBE = 0.05  # the step, in a log rate or in the index, over which a second derivative is taken
_MOST_PROBED = 3
_OFTEN = 0.4  # levels an observation
_DISAGREE, _SURE = 1.35, 3.5  # the ratio of variances, and its z statistic, from which it is worth a note


def curved_coefficients(problem: Problem, point: Objective, cov: Array) -> list[str]:
    """Name the payoffs' coefficients in which the likelihood is lopsided, two standard errors from the estimate.

    Only those are probed whose error moves the choice index far, since over a short way any likelihood is quadratic.
    Snapshots that are several turns apart have nearly forgotten one another, so their likelihood bends sooner.
    """
    n_coefficients = int(problem.free[: problem.primitives.n_linear].sum())
    steps = 2 * (cov / np.sqrt(np.diag(cov)))[:, :n_coefficients]
    lengths = np.sqrt(np.einsum("ik,ij,jk->k", steps, point.metric, steps))
    if not len(far := np.flatnonzero(lengths * _turns_a_gap(problem, point) > tolerances.FAR)):
        return []
    centre, curved = _full_likelihood(problem, point, 0 * point.z), []
    for place in far[np.argsort(-lengths[far])][:_MOST_PROBED]:
        near, whole = (
            np.array([centre - _full_likelihood(problem, point, x * steps[:, place]) for x in (share, -share)])
            for share in (_PROBE, 1.0)
        )
        # The estimate need not be the maximum, so the slope there is taken out.
        falls = whole - (near - near[::-1]) / (2 * _PROBE)
        if not np.isfinite(falls).all() or abs(falls[0] - falls[1]) > tolerances.LOPSIDED * falls.sum():
            curved.append(str(problem.names[place]))
    return curved


def _turns_a_gap(problem: Problem, point: Objective) -> float:
    """Count a firm's turns between two snapshots; 1 if they are fewer, or the data are of another kind."""
    panel = problem.likelihood.panel
    if panel.sample.scheme != "snapshots":
        return 1.0
    return max(float(problem.primitives.move_rates(point.params).max() * panel.gap.mean()), 1.0)


def _full_likelihood(problem: Problem, point: Objective, step: Array) -> float:
    """Evaluate the likelihood a step away, in the equilibrium there; NaN if none is near."""
    params, likelihood = problem.coordinates.params(point.z + step), problem.likelihood
    with suppress(*SAMPLE_ERRORS), np.errstate(all="ignore"):
        guess = point.choices.index + point.push(step[:, None])[:, 0]
        if (root := newton(Equation(likelihood.game, params), guess, most=12)) is not None:
            return likelihood.total(likelihood.evaluate(params, root.choices))
    return np.nan


def _changes_often(level: Array, panel: Panel) -> bool:
    """Tell whether a column moves often enough for its changes to be counts. A rare yes or no cannot vary too much."""
    some = slice(None, None, 1 + len(panel.gap) // 10_000)
    return bool(np.abs(level[panel.target[some]] - level[panel.origin[some]]).mean() > _OFTEN)


def excess_variance(point: PseudoLikelihood) -> float | None:
    """Give the score's variance over the likelihood's curvature, if that is well above the 1 of a true model.

    Markets that differ more than the game allows show it in counts. So two directions are checked: all of nature's
    estimated rates together, and the moves that raise a count of firms or outlets.
    """
    likelihood, game, probes = point.likelihood, point.likelihood.game, []
    panel, codes = likelihood.panel, game.table.codes
    counts = {name for name in game.table.names if _changes_often(codes[name], panel)}
    along = 1.0 * (likelihood.parameters.is_seen_directly & likelihood.parameters.is_rate)[point.coordinates.free]
    if along.any() and counts - set(game.player_columns):
        probes.append((point.scores @ along, point.moved(_PROBE * along).llf))
    if any(len(game.table.levels[name]) > 2 for name in counts & set(game.player_columns)):
        shifted = ChoiceProbabilities(game.primitives, point.choices.index + _PROBE * activity_shifts(game)[:, 0])
        probes.append((point.shift_scores[:, 0], likelihood.total(likelihood.evaluate(point.params, shifted))))
    ratios = []
    for by_cell, llf in probes:
        scores, weights = likelihood.loadings @ by_cell, likelihood.weights
        curvature = 2 * (point.llf + _PROBE * (weights @ scores) - llf) / _PROBE**2
        variance, noise = (
            weights @ scores**2,
            np.linalg.norm(weights * (scores**2 - np.average(scores**2, weights=weights))),
        )
        if curvature > 0 and variance > _DISAGREE * curvature and variance - curvature > _SURE * noise:
            ratios.append(variance / curvature)
    return max(ratios, default=None)
