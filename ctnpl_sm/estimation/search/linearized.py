"""The quick way from the data to an equilibrium, stable or not: the efficient steps of Dearing and Blevins (2024).

Each step takes the equilibrium condition as linear, so that the index is a known function of θ, and takes one scoring
step along that. From a first stage near the truth it arrives in a few, each of which costs about one NPL iteration.
"""

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import Objective, PseudoLikelihood
from ctnpl_sm.estimation.search.npl_map import NPLMap
from ctnpl_sm.markov import series_accuracy

_MOST = 25  # steps


def linearized_steps(npl: NPLMap, start: PseudoLikelihood, home: Objective, reach: float) -> tuple[Array, Array, bool]:
    """Step from a point's parameters and beliefs until they settle, or reach `home`. No index moves over `reach`.

    Returns
    -------
    params, index : ndarray
        Where the steps ended.
    is_home : bool
        Whether that is at `home`, or beside it and little better.
    """
    likelihood, coordinates, size = npl.likelihood, npl.coordinates, len(start.z)
    z, params, response, metric = start.z, start.params, start.response, start.metric
    index, unit, spread = response.beliefs.index, home.choices.unit, likelihood.design_effect
    for number in range(_MOST):
        response = BestResponse(npl.valuation(index, params), params) if number else response
        jacobian, residual = coordinates.jacobian(params), response.index - index
        # The columns: the equilibrium's derivative, Newton's step to it, and the way home.
        d_index = response.equilibrate(np.column_stack([response.psi_theta(jacobian), residual]), tolerances.SHORT)
        d_index = np.column_stack([d_index, home.choices.index - index])
        d_params = np.column_stack([jacobian, 0 * params, jacobian @ (coordinates.locate(home.params) - z)])
        with series_accuracy(likelihood.rough_accuracy / 10):
            evaluation = likelihood.evaluate(params, coordinates.tamed(response.valuation.moves, response.beliefs))
            by_param, by_index = evaluation.gradient(likelihood.counts)
            root, llf = evaluation.information_root(d_params, d_index), likelihood.total(evaluation)
        information, score = root.T @ root, by_param @ d_params + by_index @ d_index
        if not np.isfinite(information).all() or not np.isfinite(score).all():
            break
        d_z = np.linalg.solve(information[:size, :size] + metric, score[:size] - information[:size, size])
        whole = np.append(d_z, [1.0, 0.0])
        change = np.clip(d_index @ whole / unit, -2 * reach, 2 * reach)
        share = 1 / max(1.0, np.sqrt(np.mean(change**2)), np.sqrt(d_z @ metric @ d_z) / (2 * tolerances.LONG))
        z, index = z + share * d_z, index + unit * np.clip(share * change, -reach, reach)
        params, miss = coordinates.params(z), np.append(share * whole[:-1], -1.0)
        # Lengths are losses in log likelihood, to second order.
        step, distance = (x @ information @ x / 2 / spread for x in (whole, miss))
        gain = (llf + score @ whole - home.llf) / spread - step
        report(f"linearized step {number + 1}, log likelihood {llf:.4f}")
        if distance < tolerances.SAME / 2:
            return params, index, True
        if step < tolerances.SAME / 2 and np.abs(residual / unit).max() < tolerances.UNCHECKED:
            return params, index, bool(distance < tolerances.HOME and gain < 0.75 * tolerances.LOSS)
        if npl.runs_off(params).any():
            break
    return params, index, False
