"""The quick way from the data to an equilibrium, stable or not: the efficient steps of Dearing and Blevins (2024).

Write x for the current index and Ψ(θ, x) for the best response, with derivatives Ψ_θ and Ψ_x. Each step takes the
equilibrium condition x = Ψ(θ, x) as linear, so that a change dθ in the parameters changes the index by

    dx = (I − Ψ_x)⁻¹ (Ψ_θ dθ + Ψ(θ, x) − x).

It then takes one scoring step in θ on the likelihood of x + dx. From a first stage near the truth the method arrives in
a few steps, each of which costs about one NPL iteration.
"""

import numpy as np

from ctnpl_sm._runtime import report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.objectives import Objective, PseudoLikelihood
from ctnpl_sm.estimation.search.npl_map import NPLMap
from ctnpl_sm.markov import series_accuracy

# The most linearized steps. A few are enough from a good start, so more than this would only wander.
_MAX_STEPS = 25


def linearized_steps(npl: NPLMap, start: PseudoLikelihood, home: Objective, reach: float) -> tuple[Array, Array, bool]:
    """Take linearized steps until they settle, or until they arrive at an estimate that is already known.

    Parameters
    ----------
    npl : NPLMap
    start : PseudoLikelihood
        The point whose parameters and beliefs the steps begin with.
    home : Objective
        The estimate that is already known.
    reach : float
        The most that one step may change any single index.

    Returns
    -------
    params, index : ndarray
        Where the steps ended.
    is_home : bool
        Whether they ended at `home`, or beside it with a likelihood that is little better.
    """
    likelihood = npl.likelihood
    coordinates = npl.coordinates
    design_effect = likelihood.design_effect
    n_free = len(start.z)
    metric = start.metric
    unit = home.choices.unit

    z = start.z
    params = start.params
    response = start.response
    index = response.beliefs.index
    for number in range(_MAX_STEPS):
        if number:
            response = BestResponse(npl.valuation(index, params), params)
        jacobian = coordinates.jacobian(params)
        residual = response.index - index

        # There are n_free + 2 directions: one for each coordinate, along which the index stays in equilibrium, then
        # Newton's step toward the equilibrium, and last the way home.
        d_index = response.equilibrate(np.column_stack([response.psi_theta(jacobian), residual]), tolerances.SHORT)
        d_index = np.column_stack([d_index, home.choices.index - index])
        d_params = np.column_stack([jacobian, 0 * params, jacobian @ (coordinates.locate(home.params) - z)])
        with series_accuracy(likelihood.rough_accuracy / 10):
            evaluation = likelihood.evaluate(params, coordinates.tamed(response.valuation.moves, response.beliefs))
            by_param, by_index = evaluation.gradient(likelihood.counts)
            root = evaluation.information_root(d_params, d_index)
            llf = likelihood.total(evaluation)
        information = root.T @ root
        score = by_param @ d_params + by_index @ d_index
        if not np.isfinite(information).all() or not np.isfinite(score).all():
            break

        # The full step is all of Newton's step, and the scoring step in z from where that ends.
        score_after_newton = score[:n_free] - information[:n_free, n_free]
        d_z = np.linalg.solve(information[:n_free, :n_free] + metric, score_after_newton)
        full_step = np.append(d_z, [1.0, 0.0])  # a weight on each direction
        index_change = np.clip(d_index @ full_step / unit, -2 * reach, 2 * reach)
        length_in_index = np.sqrt(np.mean(index_change**2))
        length_in_z = np.sqrt(d_z @ metric @ d_z)
        share = 1 / max(1.0, length_in_index, length_in_z / (2 * tolerances.LONG))
        z = z + share * d_z
        index = index + unit * np.clip(share * index_change, -reach, reach)
        params = coordinates.params(z)

        # The step and the distance from home are measured as losses in log likelihood, to second order.
        from_home = np.append(share * full_step[:-1], -1.0)
        step_size = full_step @ information @ full_step / 2 / design_effect
        distance = from_home @ information @ from_home / 2 / design_effect
        gain_over_home = (llf + score @ full_step - home.llf) / design_effect - step_size
        report(f"linearized step {number + 1}, log likelihood {llf:.4f}")
        if distance < tolerances.SAME / 2:
            return params, index, True
        has_settled = step_size < tolerances.SAME / 2 and np.abs(residual / unit).max() < tolerances.UNCHECKED
        if has_settled:
            return params, index, bool(distance < tolerances.HOME and gain_over_home < 0.75 * tolerances.LOSS)
        if npl.runs_off(params).any():
            break
    return params, index, False
