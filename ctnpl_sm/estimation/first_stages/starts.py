"""The first stages from which the NPL algorithm starts: logit, frequency, random and given.

A first stage supplies the players' first beliefs, as a choice index. A fit that stops after a fixed number of steps
inherits the first stage's sampling error, so a `Start` also carries its influence function and any known flaw.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, Valuation, link_of, timing_of
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.frequencies import Frequencies
from ctnpl_sm.estimation.first_stages.sieve import Sieve, choose_sieve
from ctnpl_sm.estimation.objectives import Coordinates, Objective
from ctnpl_sm.estimation.trust_region import Curvature, Optimum, Status, is_valid, maximize
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import MAX_RATE_GAP, series_accuracy

STARTS = ("logit", "frequency", "random")

# The moves per transition below which snapshots are nearly events, so that a large game may keep its approximate fit.
_MAX_MOVES_TO_READ_AS_EVENTS = 0.2
# A prior precision for each coefficient, which keeps it finite if an action is never seen.
_RIDGE_PRECISION = 0.02
# The most coefficients of a logit that leaves its mark on the estimates, and so has to be flexible.
_MAX_FINAL_COEFFICIENTS = 1000
# The most coefficients of a logit that only starts a search, for which a rough fit will do.
_MAX_ROUGH_COEFFICIENTS = 24
# The limit on moves × coefficients, which bounds the memory of the regressors.
_MAX_REGRESSOR_ENTRIES = 2e6
# The share of the moves that may be indistinguishable in the data before the first stage counts as inconsistent. A
# stray case, such as replacing a new engine, is covered by its neighbours.
_MAX_AMBIGUOUS_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Start:
    """A first stage.

    Attributes
    ----------
    index : ndarray, shape (moves,)
        The first beliefs.
    params : ndarray
        A parameter vector that holds starting values for the rates.
    name : str
        What the summary calls this start.
    smooth : ndarray, shape (moves,)
        A smooth index near the data, from which the payoffs take their starting values.
    flaw : str or None
        Why it is inconsistent, if it is.
    caution : str or None
        Why its asymptotics may be a poor guide in this sample.
    carry : callable or None
        Its influence function, if it came from the data.
    fit : (float, int) or None
        Its log likelihood and its number of coefficients, if it was fitted to the data.
    has_payoffs : bool
        Whether `params` also holds payoffs to start from.
    free : ndarray or None
        The parameters left free, if the first stage had to hold some.
    """

    index: Array
    params: Array
    name: str
    smooth: Array
    flaw: str | None = None
    caution: str | None = None
    carry: Callable[[Array, bool], Array] | None = None
    fit: tuple[float, int] | None = None
    has_payoffs: bool = False
    free: Array | None = None

    def influence(self, batch: Array, observed: bool) -> Array | None:
        """Return each cell's influence on ``batch.T @ index``, or None if the index is taken as known.

        If `observed` is true, a logit's influence rests on its observed information, and not on the expected one.
        """
        return None if self.carry is None else self.carry(batch, observed)

    @classmethod
    def at(cls, params: Array, index: Array) -> "Start":
        """Return the start at some parameters and an index that are already known."""
        return cls(index, params, "an earlier fit", index, has_payoffs=True)


class ReducedForm(Objective):
    """The likelihood of an index that is linear in regressors, with nature's rates free beside it.

    The coordinates z are the sieve's coefficients, followed by the coordinates of the free `rates`. Both are changes
    from a `rough` start, toward which a ridge penalty shrinks them.
    """

    def __init__(self, likelihood: Likelihood, rough: Start, sieve: Sieve, rates: Coordinates, z: Array) -> None:
        self.rough = rough
        self.sieve = sieve
        self.rates = rates
        params = rates.params(rates.locate(rough.params) + z[sieve.size :])
        jacobian = np.column_stack([np.zeros((len(params), sieve.size)), rates.jacobian(params)])
        p = likelihood.game.primitives
        shift = sieve.matrix @ (sieve.rotation @ z[: sieve.size])
        # The stretch is the index's derivative in the shift, or None if that is 1.
        index, self._stretch = link_of(p).shifted(rough.index, shift)
        choices = ChoiceProbabilities(p, index)
        super().__init__(likelihood, z, params, jacobian, choices)
        self.ridge = _RIDGE_PRECISION * np.where(np.arange(len(z)) < sieve.size, sieve.size, 1.0)

    def at(self, z: Array) -> "ReducedForm":
        """Evaluate at other coordinates."""
        return ReducedForm(self.likelihood, self.rough, self.sieve, self.rates, z)

    def push(self, batch: Array) -> Array:
        """Return the changes in the index that columns of changes in z cause, through the regressors."""
        shifts = self.sieve.matrix @ (self.sieve.rotation @ batch[: self.sieve.size])
        return shifts if self._stretch is None else self._stretch * shifts

    def pull(self, batch: Array) -> Array:
        """Return the gradients in z that columns of gradients in the index imply. The index ignores the rates."""
        by_rate = np.zeros((len(self.z) - self.sieve.size, batch.shape[1]))
        if self._stretch is not None:
            batch = self._stretch * batch
        return np.vstack([self.sieve.rotation.T @ (self.sieve.matrix.T @ batch), by_rate])

    @cached_property
    def llf(self) -> float:
        """The penalized log likelihood."""
        return super().llf - 0.5 * float(self.ridge @ self.z**2)

    @cached_property
    def gradient(self) -> Array:
        """The gradient of the penalized log likelihood."""
        return super().gradient - self.ridge * self.z

    @cached_property
    def information(self) -> Array:
        """The information, with the ridge penalty's curvature added."""
        return super().information + np.diag(self.ridge)

    @cached_property
    def unit_steps(self) -> Array:
        """The identity, since the regressors are orthonormal."""
        return np.eye(len(self.z))

    @cached_property
    def _observed_information(self) -> Array:
        return -self.differentiate(lambda step: self.at(self.z + step).gradient)

    def influence(self, batch: Array, observed: bool) -> Array:
        """Return each cell's influence on ``batch.T @ index``, by the `observed` information or the expected one."""
        bread = self._observed_information if observed else self.information
        return self.scores_along(np.linalg.solve(bread, self.pull(batch)))


def require_valid(point: Objective) -> None:
    """Refuse to start where the data have probability zero."""
    if not is_valid(point):
        raise DataError(
            "The likelihood cannot be evaluated at the starting values: an observed transition has probability "
            f"zero there, or rate × gap is above its limit of {MAX_RATE_GAP:,.0f}. Check that time and the rates "
            "use one unit, and any fixed or starting values."
        )


def _unknown_move_rate(frequencies: Frequencies, free: Array) -> str | None:
    """Return the flaw of a first stage in a game whose move rate is estimated, or None if no such rate is free."""
    if free[np.flatnonzero(frequencies.primitives.is_move_rate)].any():
        what = "move rate or chance" if frequencies.primitives.events.chance.has_parameters else "move rate"
        return f"the data show only the product of a {what} and a choice probability, and the {what} is estimated"
    return None


def _hidden_moves(frequencies: Frequencies) -> str | None:
    """Return the flaw of a first stage if the data cannot tell many of the moves apart, and otherwise None."""
    p = frequencies.primitives
    if p.edges.reveal_moves:
        return None
    # A move that changes nothing has the edge -1, and so gets the 0 at the end.
    n_moves_on_same_edge = np.append(p.edges.sum_of_moves.sum(axis=1), 0)[p.edges.of_move]
    if np.mean(n_moves_on_same_edge[p.is_live] != 1) > _MAX_AMBIGUOUS_SHARE:
        return "many actions change nothing or have the same effect as another, so the data cannot tell them apart"
    return None


def _foresight(frequencies: Frequencies) -> list[Array]:
    """Return each payoff term's present value as a regressor, if the game's first stage needs them."""
    game = frequencies.likelihood.game
    if not timing_of(game).needs_present_values:
        return []
    beliefs = ChoiceProbabilities(game.primitives, frequencies.pooled_index)
    _, slopes, rest = Valuation(game, frequencies.params, beliefs).basis
    return [rest, *(slopes @ np.eye(slopes.shape[1], game.primitives.n_linear)).T]


def logit_start(frequencies: Frequencies, free: Array, final: bool, near: Start | None = None) -> Start:
    """Return the first stage that maximises the likelihood over a flexible logit, or its analogue for other shocks.

    Parameters
    ----------
    frequencies : Frequencies
    free : ndarray of bool, shape (parameters,)
        The parameters that are being estimated.
    final : bool
        Whether the first stage will leave its mark on the estimates. If it will not, a small and rough fit will do.
    near : Start, optional
        A start near the answer. Hidden types need one, since even odds between like types are a saddle point.
    """
    p = frequencies.primitives
    likelihood = frequencies.likelihood
    # Overfitting biases the next step by about coefficients / √moves of a standard error.
    budget = min(
        np.sqrt(frequencies.moves.sum()),
        _MAX_FINAL_COEFFICIENTS if final else _MAX_ROUGH_COEFFICIENTS,
        _MAX_REGRESSOR_ENTRIES / p.n_moves,
    )
    sieve = choose_sieve(likelihood.game, frequencies.group, int(budget), _foresight(frequencies))
    rates = Coordinates(likelihood.parameters.scales, frequencies.params, free & likelihood.parameters.is_seen_directly)
    z, curvature = _first_coordinates(frequencies, sieve, rates, near)
    point = ReducedForm(likelihood, Start.at(frequencies.params, frequencies.pooled_index), sieve, rates, z)
    with series_accuracy(0.0 if final else likelihood.rough_accuracy):
        optimum = _maximize_logit(frequencies, point, curvature, final)

    point = optimum.point
    last_change = point.push(optimum.step[:, None])[:, 0] if optimum.step.any() else 0.0
    index = frequencies.link.near_data(point.choices.index + last_change, frequencies.moves > 0)
    flaw = _unknown_move_rate(frequencies, free) or _hidden_moves(frequencies)
    if optimum.status is not Status.CONVERGED:
        flaw = "its own fit did not converge"
    size = "saturated" if sieve.size == p.n_moves else f"{sieve.size} coefficients for {p.n_moves:,} probabilities"
    return Start(
        index=index,
        params=point.params,
        name=f"logit ({size})",
        smooth=index,
        flaw=flaw,
        carry=point.influence if final else None,
        fit=(point.likelihood.total(point.evaluation), len(z)),
    )


def _first_coordinates(
    frequencies: Frequencies, sieve: Sieve, rates: Coordinates, near: Start | None
) -> tuple[Array, Curvature | None]:
    """Return the coordinates from which to fit the logit, and the curvature there if a cheaper fit has measured it."""
    z = np.zeros(sieve.size + rates.free.sum())
    if near is not None:
        # The regressors are orthonormal, so this is the least squares fit of the shift.
        shift = frequencies.link.shift_between(frequencies.pooled_index, near.index)
        z[: sieve.size] = sieve.rotation.T @ (sieve.matrix.T @ shift) / frequencies.primitives.n_moves
        z[sieve.size :] = rates.locate(near.params) - rates.locate(frequencies.params)
        return z, None
    approximation = frequencies.likelihood.approximation
    if approximation is None:
        return z, None
    cheap_likelihood, kept_moves = approximation
    kept_sieve = sieve._replace(matrix=sieve.matrix[kept_moves])
    pooled = Start.at(frequencies.params, frequencies.pooled_index[kept_moves])
    point = ReducedForm(cheap_likelihood, pooled, kept_sieve, rates, z)
    rough = maximize(point.at, point, accuracy=0.3, most=20)
    return rough.point.z + rough.step, rough.curvature


def _maximize_logit(
    frequencies: Frequencies, point: ReducedForm, curvature: Curvature | None, final: bool
) -> Optimum[ReducedForm]:
    """Climb from a point as far as the first stage needs. A `curvature` means that it is a cheaper fit's maximum."""
    if final or curvature is None:
        require_valid(point)
        return maximize(point.at, point, accuracy=100 * tolerances.EXACT if final else 0.2)
    moves_are_rare = frequencies.moves.sum() < _MAX_MOVES_TO_READ_AS_EVENTS * frequencies.likelihood.weights.sum()
    is_very_large = frequencies.primitives.n_moves > 50 * tolerances.LARGE
    if moves_are_rare and is_very_large and np.isfinite(point.llf):
        return Optimum(point, 0 * point.z, curvature, Status.CONVERGED)
    require_valid(point)
    # One correction of the cheaper fit is start enough.
    return maximize(point.at, point, curvature, accuracy=0.2, most=1)


def frequency_start(frequencies: Frequencies, free: Array) -> Start:
    """Return the first stage in which each move's probability is its share of its player's turns."""
    likelihood = frequencies.likelihood
    flaw = _unknown_move_rate(frequencies, free)
    if not likelihood.sees_moves:
        flaw = "these data do not show each move, so shares of switches do not estimate choice probabilities"
    thin_share = np.mean(frequencies.turns < 5)
    caution = None
    if thin_share > 0.1:
        caution = f"{thin_share:.0%} of its probabilities rest on fewer than five turns, or on states never visited"
    return Start(
        index=frequencies.index,
        params=frequencies.params,
        name="frequency",
        smooth=frequencies.pooled_index,
        flaw=flaw,
        caution=caution,
        carry=lambda batch, observed: frequencies.influence(batch),
    )


def given_start(frequencies: Frequencies, index: Array) -> Start:
    """Return the first stage that takes a given index as known."""
    return Start(index, frequencies.params, "given, and taken as known", frequencies.pooled_index)


def random_start(frequencies: Frequencies, rng: np.random.Generator) -> Start:
    """Return a first stage whose choice probabilities are drawn uniformly."""
    index = frequencies.link.random_index(rng)
    return Start(index, frequencies.params, "random", frequencies.pooled_index, "it is random")
