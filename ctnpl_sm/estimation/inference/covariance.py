"""Covariances of the NPL and maximum likelihood estimators.

To first order, each estimator's error is a sum of influences over observations. The functions here find each cell's
influence, and `variance` sums their outer products by observation or by cluster.

Let θ be the parameters, x the believed choice index and Ψ(θ, x) the best response, with derivatives Ψ_θ and Ψ_x. Let
s_θ and s_x be an observation's scores of the pseudo likelihood, and write Ω = Σ s_θ s_θ' and Ω_θx = Σ s_θ s_x'. Then
step l of NPL is, to first order,

    θ̂_l − θ = Ω⁻¹ (Σ s_θ − Ω_θx (x̂_{l−1} − x)),    x̂_l − x = Ψ_θ (θ̂_l − θ) + Ψ_x (x̂_{l−1} − x).

Running that backward from the last step needs only batches with a column for each parameter. With `observed`,
derivatives of the score replace Ω and Ω_θx, so the information equality is not assumed. The *bread* of a sandwich
covariance is minus the derivative of the score that the estimator sets to 0.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.objectives import FullLikelihood, PseudoLikelihood
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import indicator, spectral_radius
from ctnpl_sm.panels import Panel


class NPLJacobian:
    """The linearisation of one NPL step around a point."""

    def __init__(self, point: PseudoLikelihood, observed: bool) -> None:
        self.point = point
        self.observed = observed

    @cached_property
    def _curvatures(self) -> tuple[Array, Array]:
        """The matrices Ω and Ω_xθ."""
        point = self.point
        if self.observed:

            def both_scores(step: Array) -> Array:
                moved = point.moved(step)
                return np.concatenate([moved.gradient, moved.belief_gradient])

            second = -point.differentiate(both_scores)
            return second[: len(point.z)], second[len(point.z) :]
        weights = point.likelihood.gram @ point.scores
        by_index = np.column_stack([point.evaluation.gradient(column)[1] for column in weights.T])
        return point.outer_products, point.response.psi_x_transposed(by_index)

    @cached_property
    def inverse(self) -> Array:
        """Ω⁻¹."""
        return np.linalg.inv(self._curvatures[0])

    @property
    def cross(self) -> Array:
        """Ω_xθ, with a row for each move."""
        return self._curvatures[1]

    def forward(self, batch: Array) -> Array:
        """Multiply by the Jacobian of the NPL map, which is the paper's M Ψ_σ."""
        point = self.point
        return point.response.psi_x(batch) - point.push(self.inverse @ (self.cross.T @ batch))

    def solve(self, residual: Array) -> Array:
        """Multiply a vector by the inverse of I − M Ψ_σ.

        That matrix differs from I − Ψ_σ in only as many directions as θ has, so Woodbury's identity gives its inverse.
        """
        point = self.point
        solved = point.response.equilibrate(np.column_stack([residual, point.push(point.unit_steps)]), 1e-8)
        at_fixed_params = solved[:, 0]
        path = solved[:, 1:]  # the equilibrium's derivative along the unit steps
        bread = self._curvatures[0] @ point.unit_steps + self.cross.T @ path
        return at_fixed_params - path @ np.linalg.solve(bread, self.cross.T @ at_fixed_params)

    def radius(self) -> float:
        """Compute the spectral radius of Proposition 5."""
        return spectral_radius(self.forward, len(self.cross))


def variance(likelihood: Likelihood, influence: Array, clusters: Array | None = None) -> Array:
    """Sum the outer products of influences by observation or by cluster.

    `influence` has a row for each cell, and `clusters` holds the cluster of each market.
    """
    if clusters is None and not likelihood.sums_by_market:
        return influence.T @ (likelihood.meat @ influence)
    return variance_by_observation(likelihood, likelihood.loadings @ influence, clusters)


def variance_by_observation(likelihood: Likelihood, influence: Array, clusters: Array | None) -> Array:
    """Sum the outer products of influences by observation or by cluster, given a row for each observation."""
    units = likelihood.units
    if clusters is None and not likelihood.sums_by_market:
        sampling = 1.0 if units.sampling is None else units.sampling
        return (influence.T * likelihood.weights * sampling) @ influence
    labels = units.market if clusters is None else clusters[units.market]
    present, cluster = np.unique(labels, return_inverse=True)
    sums = indicator(cluster, len(present), units.weight) @ influence
    return sums.T @ sums * ClusterSizes.of(likelihood.units, cluster).correction


def fixed_step_loadings(step: NPLJacobian, steps: int) -> tuple[Array, Array]:
    """Run Proposition 3 backward through a number of steps.

    Return the derivatives of the last estimates in the total score, and in the first beliefs. Each has a column for
    each estimate.
    """
    point = step.point
    on_score = step.inverse.T
    on_beliefs = -step.cross @ on_score
    for _ in range(steps - 1):
        earlier = step.inverse.T @ point.pull(on_beliefs)
        on_score = on_score + earlier
        on_beliefs = point.response.psi_x_transposed(on_beliefs) - step.cross @ earlier
    return on_score, on_beliefs


def fixed_step_influence(point: PseudoLikelihood, first: Start, steps: int, observed: bool) -> Array:
    """Return each cell's influence on a fixed-step estimate, as in Proposition 3, with the first stage's included."""
    on_score, on_beliefs = fixed_step_loadings(NPLJacobian(point, observed), steps)
    inherited = first.influence(on_beliefs, observed)
    return point.scores @ on_score + (0.0 if inherited is None else inherited)


def printed_proposition_3(point: PseudoLikelihood, first: Start, steps: int) -> Array:
    """Return the paper's recursive covariance, which takes each step's beliefs as uncorrelated with the score."""
    step = NPLJacobian(point, observed=False)
    # The covariance Σ^l of the beliefs after step l enters only as b_j' Σ^l b_j, with b_j = (Ψ_x')^j Ω_xθ. `forms[j]`
    # holds that quadratic form for the current l, and `loads[j]` holds Ψ_θ' b_j.
    forms = []
    loads = []
    batch = step.cross
    for _ in range(steps):
        inherited = first.influence(batch, observed=False)
        forms.append(np.zeros_like(step.inverse) if inherited is None else variance(point.likelihood, inherited))
        loads.append(point.pull(batch))
        batch = point.response.psi_x_transposed(batch)

    # Each step uses up the first form, and carries the others forward to the next beliefs.
    covariance = step.inverse
    while forms:
        covariance = step.inverse + step.inverse @ forms[0] @ step.inverse
        forms = [load.T @ covariance @ load + later for load, later in zip(loads, forms[1:], strict=False)]
    return covariance


def observed_bread(full: FullLikelihood) -> Array:
    """Differentiate minus the pseudo likelihood's score along the equilibrium path."""
    return -full.pseudo.differentiate(lambda step: full.along_tangent(step).gradient)


def expected_bread(point: PseudoLikelihood) -> Array:
    """Return minus the derivative of the pseudo score along the equilibrium path, by the information equality."""
    scores = point.equilibrium_scores  # if these come first, the same sweep can also give `point.scores`
    return (point.likelihood.gram @ point.scores).T @ scores


def converged_influence(point: PseudoLikelihood, observed: bool) -> Array:
    """Return each cell's influence on the converged NPL estimate, as in Proposition 4."""
    bread = observed_bread(FullLikelihood(point, tolerance=1e-7)) if observed else expected_bread(point)
    return point.scores @ np.linalg.inv(bread).T


def full_hessian(point: FullLikelihood) -> Array:
    """Return the Hessian of the full likelihood, by differentiating its analytic score numerically."""
    hessian = point.differentiate(lambda step: FullLikelihood(point.along_tangent(step), point.path).gradient)
    return (hessian + hessian.T) / 2


# The effective number of clusters below which they are few. From here on, t and normal intervals differ by under 7%.
_FEW_CLUSTERS = 20


class ClusterSizes(NamedTuple):
    """The clusters' shares of a sample's observations."""

    shares: Array

    @classmethod
    def of(cls, panel: Panel, cluster: Array) -> "ClusterSizes":
        """Measure the clusters, given that of each observation."""
        sizes = np.bincount(cluster, panel.weight)
        return cls(sizes[sizes > 0] / sizes.sum())

    @property
    def effective(self) -> float:
        """The effective number of clusters G*: the inverse of the sum of their squared shares."""
        return float(1 / (self.shares @ self.shares))

    @property
    def are_few(self) -> bool:
        """Whether the normal approximation fails."""
        return self.effective < _FEW_CLUSTERS - 1e-6

    @property
    def correction(self) -> float:
        """The small-sample factor G / (G − 1) on the sum of squares, with G* for G if the clusters are few."""
        count = self.effective if self.are_few else len(self.shares)
        return count / (count - 1)

    @property
    def df(self) -> float | None:
        """The degrees of freedom for t intervals, or None if the clusters are many."""
        if not self.are_few:
            return None
        squares = np.sum(self.shares**2)
        cubes = np.sum(self.shares**3)
        return float((1 - squares) ** 2 / (squares - 2 * cubes + squares**2))

    def describe(self) -> str:
        """Count the clusters for a message."""
        count = len(self.shares)
        if self.effective > 0.9 * count:
            return f"only {count} clusters"
        return f"{count} clusters so unequal that they count as {self.effective:.1f}"
