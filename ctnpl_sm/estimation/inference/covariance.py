"""Covariances of the NPL and maximum likelihood estimators.

Each estimator's error is, to first order, a sum of influences over observations. The functions here
find each cell's influence, and `variance` sums their outer products by observation or by cluster.
With Ω = Σ s_θ s_θ' and Ω_θx = Σ s_θ s_x', one NPL step is

    θ̂_l − θ = Ω⁻¹ (Σ s_θ − Ω_θx (x̂_{l−1} − x)),    x̂_l − x = Ψ_θ (θ̂_l − θ) + Ψ_x (x̂_{l−1} − x).

Running that backward from the last step needs only batches with a column for each parameter. With
`observed`, derivatives of the score replace Ω and Ω_θx, so the information equality is not assumed.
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
        self.point, self.observed = point, observed

    @cached_property
    def _curvatures(self) -> tuple[Array, Array]:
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
        """Multiply by the inverse of I − M Ψ_σ, which differs from I − Ψ_σ in as many directions as θ has."""
        point = self.point
        spread = point.response.equilibrate(np.column_stack([residual, point.push(point.unit_steps)]), 1e-8)
        plain, path = spread[:, 0], spread[:, 1:]
        return plain - path @ np.linalg.solve(
            self._curvatures[0] @ point.unit_steps + self.cross.T @ path, self.cross.T @ plain
        )

    def radius(self) -> float:
        """Compute the spectral radius of Proposition 5."""
        return spectral_radius(self.forward, len(self.cross))


def variance(likelihood: Likelihood, influence: Array, clusters: Array | None = None) -> Array:
    """Sum the outer products of influences by observation, or by each market's cluster."""
    if clusters is None and not likelihood.sums_by_market:
        return influence.T @ (likelihood.meat @ influence)
    return variance_by_observation(likelihood, likelihood.loadings @ influence, clusters)


def variance_by_observation(likelihood: Likelihood, influence: Array, clusters: Array | None) -> Array:
    """Do the same with a row for each observation, and not for each cell."""
    units = likelihood.units
    if clusters is None and not likelihood.sums_by_market:
        return (influence.T * likelihood.weights * (1.0 if units.sampling is None else units.sampling)) @ influence
    present, cluster = np.unique(units.market if clusters is None else clusters[units.market], return_inverse=True)
    sums = indicator(cluster, len(present), units.weight) @ influence
    return sums.T @ sums * ClusterSizes.of(likelihood.units, cluster).correction


def fixed_step_loadings(step: NPLJacobian, steps: int) -> tuple[Array, Array]:
    """Run Proposition 3 backward, to how the estimates depend on the score and on the first beliefs."""
    point, on_score = step.point, step.inverse.T
    on_beliefs = -step.cross @ on_score
    for _ in range(steps - 1):
        earlier = step.inverse.T @ point.pull(on_beliefs)
        on_score = on_score + earlier
        on_beliefs = point.response.psi_x_transposed(on_beliefs) - step.cross @ earlier
    return on_score, on_beliefs


def fixed_step_influence(point: PseudoLikelihood, first: Start, steps: int, observed: bool) -> Array:
    """Carry the influences through Proposition 3, the first stage's included."""
    on_score, on_beliefs = fixed_step_loadings(NPLJacobian(point, observed), steps)
    inherited = first.influence(on_beliefs, observed)
    return point.scores @ on_score + (0.0 if inherited is None else inherited)


def printed_proposition_3(point: PseudoLikelihood, first: Start, steps: int) -> Array:
    """Run the paper's recursion, which takes each step's beliefs as uncorrelated with the score."""
    step = NPLJacobian(point, observed=False)
    # Σ^l enters only as b_j' Σ^l b_j, with b_j = (Ψ_x')^j Ω_xθ; `forms[j]` holds that for the current l.
    batch, forms, loads = step.cross, [], []
    for _ in range(steps):
        inherited = first.influence(batch, observed=False)
        forms.append(np.zeros_like(step.inverse) if inherited is None else variance(point.likelihood, inherited))
        loads.append(point.pull(batch))
        batch = point.response.psi_x_transposed(batch)
    covariance = step.inverse
    while forms:
        covariance = step.inverse + step.inverse @ forms[0] @ step.inverse
        forms = [load.T @ covariance @ load + later for load, later in zip(loads, forms[1:], strict=False)]
    return covariance


def observed_bread(full: FullLikelihood) -> Array:
    """Differentiate minus the pseudo likelihood's score along the equilibrium path."""
    return -full.pseudo.differentiate(lambda step: full.along_tangent(step).gradient)


def expected_bread(point: PseudoLikelihood) -> Array:
    """Give what the information equality makes of that."""
    scores = point.equilibrium_scores  # asked for first, they bring the plain scores along
    return (point.likelihood.gram @ point.scores).T @ scores


def converged_influence(point: PseudoLikelihood, observed: bool) -> Array:
    """Give the influences of Proposition 4, whose bread follows the score along the equilibrium path."""
    bread = observed_bread(FullLikelihood(point, tolerance=1e-7)) if observed else expected_bread(point)
    return point.scores @ np.linalg.inv(bread).T


def full_hessian(point: FullLikelihood) -> Array:
    """Differentiate the full likelihood's analytic score."""
    hessian = point.differentiate(lambda step: FullLikelihood(point.along_tangent(step), point.path).gradient)
    return (hessian + hessian.T) / 2


_FEW = 20  # from here on, the t and normal intervals differ by under 7%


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
        """G*."""
        return float(1 / (self.shares @ self.shares))

    @property
    def are_few(self) -> bool:
        """Whether the normal approximation fails."""
        return self.effective < _FEW - 1e-6

    @property
    def correction(self) -> float:
        """The factor on the sum of squares."""
        count = self.effective if self.are_few else len(self.shares)
        return count / (count - 1)

    @property
    def df(self) -> float | None:
        """The degrees of freedom for t intervals; None if the clusters are many."""
        square, cube = np.sum(self.shares**2), np.sum(self.shares**3)
        return float((1 - square) ** 2 / (square - 2 * cube + square**2)) if self.are_few else None

    def describe(self) -> str:
        """Count the clusters for a message."""
        count = len(self.shares)
        return (
            f"only {count} clusters"
            if self.effective > 0.9 * count
            else f"{count} clusters so unequal that they count as {self.effective:.1f}"
        )
