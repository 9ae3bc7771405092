"""What is being searched: one sample, and the parameters that are free."""

import dataclasses
from typing import Any

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, ChoiceProbabilities, timing_of
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import Settings
from ctnpl_sm.estimation.first_stages.frequencies import Frequencies
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.objectives import Coordinates, Objective, PseudoLikelihood
from ctnpl_sm.estimation.search.identification import weak_parameters
from ctnpl_sm.estimation.search.npl_map import NPLMap
from ctnpl_sm.estimation.trust_region import is_valid
from ctnpl_sm.games import PLAIN, RATE, Moves
from ctnpl_sm.likelihoods import Likelihood


class Problem:
    """A likelihood with its settings. A search that holds a parameter, or fits more roughly, makes a new one.

    Parameters
    ----------
    likelihood : Likelihood
    settings : Settings
    base : ndarray
        The fixed parameters' values, and the rates' starts.
    free : ndarray of bool
    frequencies : Frequencies, optional
        Those of the same sample, if they are already counted.
    enough : float
        The precision that a search needs, in standard errors, unless the settings ask for more.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        settings: Settings,
        base: Array,
        free: Array,
        frequencies: Frequencies | None = None,
        enough: float = tolerances.ENOUGH,
    ) -> None:
        p = self.primitives = likelihood.game.primitives
        self.likelihood, self.settings, self.free, self.enough = likelihood, settings, free, enough
        self.frequencies = frequencies or Frequencies(likelihood, base, free)
        seen, fastest = max(self.frequencies.moves.sum(), 1.0) / self.frequencies.time.sum(), np.inf
        is_open = not p.has_bounded_hazards(free)
        if is_open and likelihood.sums_series:
            fastest = tolerances.FAST * max(3 * seen, 1 / likelihood.panel.gap.mean(), p.turns.known.max())
        self.coordinates = Coordinates(likelihood.parameters.scales, base, free, fastest)
        lowest = np.where(np.isin(np.arange(len(base)), p.discount.param), likelihood.parameters.starts, np.nan)
        bounds = np.column_stack([lowest / tolerances.RUNAWAY, self.frequencies.move_hazard * tolerances.RUNAWAY])
        if (is_hidden := likelihood.parameters.is_uncounted & (likelihood.parameters.scales == RATE)).any():
            bounds[is_hidden, 1] = tolerances.FAST * np.maximum(seen, likelihood.parameters.starts[is_hidden] / 3)
        tol = settings.tol
        if tol >= tolerances.EXACT and settings.method != "iterate":  # which may creep, far from where it will end
            tol = max(tol, enough / np.sqrt(self.frequencies.moves.sum() + 100))
        self.npl = NPLMap(likelihood, self.coordinates, tol, bounds, enough * (tol > settings.tol))

    @classmethod
    def rough(cls, likelihood: Likelihood, params: Array, free: Array) -> "Problem":
        """Set up an NPL search that only has to say where to start something else."""
        settings = Settings("NPL", "logit", None, "auto", 300, tolerances.SHORT)
        return cls(likelihood, settings, np.where(free, likelihood.parameters.starts, params), free)

    def holding(self, params: Array, free: Array) -> "Problem":
        """Give the same problem with other parameters free, and the rest at some values."""
        return Problem(
            self.likelihood,
            self.settings,
            np.where(free, self.coordinates.base, params),
            free,
            self.frequencies,
            self.enough,
        )

    def with_settings(self, **changes: Any) -> "Problem":
        """Give the same problem with other settings."""
        settings = dataclasses.replace(self.settings, **changes)
        return Problem(self.likelihood, settings, self.coordinates.base, self.free, self.frequencies, self.enough)

    @property
    def names(self) -> Array:
        """The free parameters."""
        return np.array(self.likelihood.parameters.names)[self.free]

    @property
    def is_checkable(self) -> bool:
        """Whether the game is small enough for the check of the branch to be made unasked."""
        return self.primitives.n_moves <= timing_of(self.likelihood.game).most_moves_checked

    def first_point(self, start: Start) -> PseudoLikelihood:
        """Choose the coefficients whose best responses are closest to the start's smooth index, by least squares.

        An effort has no bound, so a start's may be impossibly fast. It is then held nearer to the sample's mean.
        """
        point = self._fitted_to(start)
        for cap in self.frequencies.link.ceilings(self.frequencies.pooled_index):
            if is_valid(point):
                break
            slower = dataclasses.replace(
                start, index=np.minimum(start.index, cap), smooth=np.minimum(start.smooth, cap)
            )
            point = self._fitted_to(slower)
        return point

    def _fitted_to(self, start: Start) -> PseudoLikelihood:
        p, chosen = self.primitives, np.flatnonzero(self.free[: self.primitives.n_linear])
        params = np.where(self.free, start.params, self.coordinates.base)
        params[chosen] = 0.0
        valuation, time = self.npl.valuation(start.index, params), self.frequencies.time
        weights = (time + 0.05 * time.mean())[p.move_origin] * (ChoiceProbabilities(p, start.smooth).weights + 1e-6)
        miss = start.smooth - BestResponse(valuation, params).index
        params[chosen] = valuation.regress(miss[:, None], weights, chosen)[:, 0]
        return PseudoLikelihood(self.likelihood, self.coordinates, self.coordinates.locate(params), valuation)

    def undetermined(self, point: Objective) -> list[str]:
        """Name the parameters that have run off, or along which there is next to no information."""
        beyond = self.names[self.npl.runs_off(point.params)[self.free]].tolist()
        return list(dict.fromkeys(weak_parameters(point, point.outer_products, self.names) + beyond))

    def curved(self, point: Objective, cov: Array) -> list[str]:
        """Name the parameters outside the linear index that are uncertain enough for the likelihood to bend."""
        likelihood, p, scale = self.likelihood, self.primitives, np.ones(len(self.free))
        scale[p.payoffs.shape] = 2 * np.linalg.norm(p.payoffs.relative_slopes(point.params), axis=0)
        terms = np.flatnonzero(p.scales == PLAIN)[p.payoffs.shape.stop :]
        scale[terms] = np.sqrt(Moves(p, point.params).metric.diagonal()[terms])
        is_nonlinear = (np.arange(len(scale)) >= p.n_linear) & likelihood.parameters.is_indirect
        return self.names[
            is_nonlinear[self.free] & (np.diag(cov) * scale[self.free] ** 2 > tolerances.CURVED**2)
        ].tolist()
