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
        A parameter vector that holds the values of the fixed parameters, and the starting values of the rates.
    free : ndarray of bool
        The parameters that are estimated.
    frequencies : Frequencies, optional
        The frequencies of the same sample, if they are already counted.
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
        self.primitives = likelihood.game.primitives
        self.likelihood = likelihood
        self.settings = settings
        self.free = free
        self.enough = enough
        self.frequencies = frequencies or Frequencies(likelihood, base, free)
        rate_of_moves = max(self.frequencies.moves.sum(), 1.0) / self.frequencies.time.sum()
        self.coordinates = Coordinates(likelihood.parameters.scales, base, free, self._fastest_hazard(rate_of_moves))
        bounds = self._runaway_bounds(rate_of_moves)
        tol = self._tolerance()
        may_stop_early = tol > settings.tol
        self.npl = NPLMap(likelihood, self.coordinates, tol, bounds, enough if may_stop_early else 0.0)

    def _fastest_hazard(self, rate_of_moves: float) -> float:
        """Return the hazard above which a trial counts as impossible, given the sample's moves per unit of time.

        There is a limit only if a hazard can grow without bound, and would then lengthen the likelihood's series.
        """
        p = self.primitives
        if p.has_bounded_hazards(self.free) or not self.likelihood.sums_series:
            return np.inf
        return tolerances.FAST * max(3 * rate_of_moves, 1 / self.likelihood.panel.gap.mean(), p.turns.known.max())

    def _runaway_bounds(self, rate_of_moves: float) -> Array:
        """Return, for each parameter, the lower and upper values past which it has run off, or NaN for no bound.

        A discount rate has a lower bound. A move rate has an upper bound, as does a rate whose jumps are not seen.
        """
        parameters = self.likelihood.parameters
        is_discount_rate = np.isin(np.arange(len(self.free)), self.primitives.discount.param)
        lower = np.where(is_discount_rate, parameters.starts, np.nan) / tolerances.RUNAWAY
        upper = self.frequencies.move_hazard * tolerances.RUNAWAY
        is_hidden_rate = parameters.is_uncounted & (parameters.scales == RATE)
        if is_hidden_rate.any():
            upper[is_hidden_rate] = tolerances.FAST * np.maximum(rate_of_moves, parameters.starts[is_hidden_rate] / 3)
        return np.column_stack([lower, upper])

    def _tolerance(self) -> float:
        """Return the settings' tolerance, loosened to `enough` standard errors where that is safe."""
        tol = self.settings.tol
        # Plain iteration keeps its tolerance, since it may take tiny steps while it is still far from its end.
        if tol >= tolerances.EXACT and self.settings.method != "iterate":
            return max(tol, self.enough / np.sqrt(self.frequencies.moves.sum() + 100))
        return tol

    @classmethod
    def rough(cls, likelihood: Likelihood, params: Array, free: Array) -> "Problem":
        """Set up an NPL search that only has to say where to start something else."""
        settings = Settings(
            estimator="NPL", start="logit", steps=None, method="auto", maxiter=300, tol=tolerances.SHORT
        )
        return cls(likelihood, settings, np.where(free, likelihood.parameters.starts, params), free)

    def holding(self, params: Array, free: Array) -> "Problem":
        """Return a copy of the problem in which `free` marks the free parameters, and the rest are held at `params`."""
        base = np.where(free, self.coordinates.base, params)
        return Problem(self.likelihood, self.settings, base, free, frequencies=self.frequencies, enough=self.enough)

    def with_settings(self, **changes: Any) -> "Problem":
        """Return a copy of the problem with some of its settings changed."""
        settings = dataclasses.replace(self.settings, **changes)
        base = self.coordinates.base
        return Problem(self.likelihood, settings, base, self.free, frequencies=self.frequencies, enough=self.enough)

    @property
    def names(self) -> Array:
        """The names of the free parameters."""
        return np.array(self.likelihood.parameters.names)[self.free]

    @property
    def is_checkable(self) -> bool:
        """Whether the game is small enough for the check of the branch to be made unasked."""
        return self.primitives.n_moves <= timing_of(self.likelihood.game).most_moves_checked

    def first_point(self, start: Start) -> PseudoLikelihood:
        """Return the point at a start's beliefs from which a search begins.

        Its coefficients are those whose best responses are closest to the start's smooth index, by least squares. An
        effort has no upper bound, so a start may hold efforts that are impossibly fast. They are then capped, ever
        nearer to the sample's mean, until the point is valid.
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
        """Return the point whose free coefficients are the weighted least squares fit of a start's smooth index."""
        p = self.primitives
        coefficients = np.flatnonzero(self.free[: p.n_linear])
        params = np.where(self.free, start.params, self.coordinates.base)
        params[coefficients] = 0.0
        valuation = self.npl.valuation(start.index, params)
        # A move's weight is about its information. A state that was never visited keeps a little weight.
        time = self.frequencies.time
        weights = (time + 0.05 * time.mean())[p.move_origin] * ChoiceProbabilities(p, start.smooth).regression_weights
        unexplained = start.smooth - BestResponse(valuation, params).index
        params[coefficients] = valuation.regress(unexplained[:, None], weights, coefficients)[:, 0]
        return PseudoLikelihood(self.likelihood, self.coordinates, self.coordinates.locate(params), valuation)

    def undetermined(self, point: Objective) -> list[str]:
        """Name the parameters along which there is next to no information, and those that have run off."""
        run_off = self.names[self.npl.runs_off(point.params)[self.free]].tolist()
        weak = weak_parameters(point, point.outer_products, self.names)
        return list(dict.fromkeys(weak + run_off))

    def curved(self, point: Objective, cov: Array) -> list[str]:
        """Name the nonlinear parameters that are so uncertain that the likelihood is not quadratic over their errors.

        `cov` is the covariance of the coordinates.
        """
        p = self.primitives
        # Each error is scaled to be like that of a log rate. Rates and chances are on such a scale already.
        scale = np.ones(len(self.free))
        scale[p.payoffs.shape] = 2 * np.linalg.norm(p.payoffs.relative_slopes(point.params), axis=0)
        other_plain_params = np.flatnonzero(p.scales == PLAIN)[p.payoffs.shape.stop :]
        scale[other_plain_params] = np.sqrt(Moves(p, point.params).metric.diagonal()[other_plain_params])
        is_nonlinear = (np.arange(len(scale)) >= p.n_linear) & self.likelihood.parameters.is_indirect
        is_uncertain = np.diag(cov) * scale[self.free] ** 2 > tolerances.CURVED**2
        return self.names[is_nonlinear[self.free] & is_uncertain].tolist()
