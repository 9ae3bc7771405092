"""The starts of the NPL algorithm: logit, frequency, random and given."""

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
from ctnpl_sm.estimation.trust_region import Optimum, Status, is_valid, maximize
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import MAX_RATE_GAP, series_accuracy

STARTS = ("logit", "frequency", "random")
_RARE = 0.2  # moves a transition, below which snapshots are nearly events
_RIDGE = 0.02  # a prior precision for each coefficient, which keeps it finite if an action is never seen


@dataclass(frozen=True, eq=False)
class Start:
    """A first stage.

    Attributes
    ----------
    index : ndarray
    params : ndarray
        A parameter vector that holds starting values for the rates.
    name : str
    smooth : ndarray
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
        """Give each cell's influence on ``batch.T @ index``; None if the index is taken as known."""
        return None if self.carry is None else self.carry(batch, observed)

    @classmethod
    def at(cls, params: Array, index: Array) -> "Start":
        """Start from a point that is already known."""
        return cls(index, params, "an earlier fit", index, has_payoffs=True)


class ReducedForm(Objective):
    """The likelihood of an index that is linear in regressors, with nature's rates free beside it.

    The coordinates are changes from a `rough` start, to which a ridge ties them.
    """

    def __init__(self, likelihood: Likelihood, rough: Start, sieve: Sieve, rates: Coordinates, z: Array) -> None:
        self.rough, self.sieve, self.rates = rough, sieve, rates
        params = rates.params(rates.locate(rough.params) + z[sieve.size :])
        jacobian = np.column_stack([np.zeros((len(params), sieve.size)), rates.jacobian(params)])
        p = likelihood.game.primitives
        shift = sieve.matrix @ (sieve.rotation @ z[: sieve.size])
        index, self._stretch = link_of(p).shifted(rough.index, shift)
        choices = ChoiceProbabilities(p, index)
        super().__init__(likelihood, z, params, jacobian, choices)
        self.ridge = _RIDGE * np.where(np.arange(len(z)) < sieve.size, sieve.size, 1.0)

    def at(self, z: Array) -> "ReducedForm":
        """Evaluate at other coordinates."""
        return ReducedForm(self.likelihood, self.rough, self.sieve, self.rates, z)

    def push(self, batch: Array) -> Array:
        """Multiply by the regressors."""
        out = self.sieve.matrix @ (self.sieve.rotation @ batch[: self.sieve.size])
        return out if self._stretch is None else self._stretch * out

    def pull(self, batch: Array) -> Array:
        """Multiply by their transpose."""
        rates = np.zeros((len(self.z) - self.sieve.size, batch.shape[1]))
        batch = batch if self._stretch is None else self._stretch * batch
        return np.vstack([self.sieve.rotation.T @ (self.sieve.matrix.T @ batch), rates])

    @cached_property
    def llf(self) -> float:
        """The penalized log likelihood."""
        return super().llf - 0.5 * float(self.ridge @ self.z**2)

    @cached_property
    def gradient(self) -> Array:
        """Its score."""
        return super().gradient - self.ridge * self.z

    @cached_property
    def information(self) -> Array:
        """Its information."""
        return super().information + np.diag(self.ridge)

    @cached_property
    def unit_steps(self) -> Array:
        """The identity, since the regressors are orthonormal."""
        return np.eye(len(self.z))

    @cached_property
    def _observed_information(self) -> Array:
        return -self.differentiate(lambda step: self.at(self.z + step).gradient)

    def influence(self, batch: Array, observed: bool) -> Array:
        """Give each cell's influence on ``batch.T @ index``."""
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
    if free[np.flatnonzero(frequencies.primitives.is_move_rate)].any():
        what = "move rate or chance" if frequencies.primitives.events.chance.has_parameters else "move rate"
        return f"the data show only the product of a {what} and a choice probability, and the {what} is estimated"
    return None


def _hidden_moves(frequencies: Frequencies) -> str | None:
    p = frequencies.primitives
    if p.edges.reveal_moves:
        return None
    movers = np.append(p.edges.sum_of_moves.sum(axis=1), 0)[p.edges.of_move]
    # A stray case, such as replacing a new engine, is covered by its neighbours.
    if np.mean(movers[p.is_live] != 1) > 0.05:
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
    """Maximise the likelihood over a flexible logit, or its like under other shocks.

    Unless it is `final`, that is, will leave its mark on the estimates, a small and rough fit will do. Hidden types
    need a start `near` the answer, since even odds between like types are a saddle point.
    """
    p = frequencies.primitives
    # Overfitting biases the next step by about coefficients / √moves of a standard error.
    budget = min(np.sqrt(frequencies.moves.sum()), 1000 if final else 24, 2e6 / p.n_moves)
    sieve = choose_sieve(frequencies.likelihood.game, frequencies.group, int(budget), _foresight(frequencies))
    rates = Coordinates(
        frequencies.likelihood.parameters.scales,
        frequencies.params,
        free & frequencies.likelihood.parameters.is_seen_directly,
    )
    z, curvature = np.zeros(sieve.size + rates.free.sum()), None
    if near is not None:
        change = frequencies.link.shift_between(frequencies.pooled_index, near.index)
        z[: sieve.size] = sieve.rotation.T @ (sieve.matrix.T @ change) / p.n_moves
        z[sieve.size :] = rates.locate(near.params) - rates.locate(frequencies.params)
    elif (approximation := frequencies.likelihood.approximation) is not None:
        cheap, moves = approximation
        part = sieve._replace(matrix=sieve.matrix[moves])
        point = ReducedForm(cheap, Start.at(frequencies.params, frequencies.pooled_index[moves]), part, rates, z)
        rough = maximize(point.at, point, accuracy=0.3, most=20)
        z, curvature = rough.point.z + rough.step, rough.curvature
    point = ReducedForm(frequencies.likelihood, Start.at(frequencies.params, frequencies.pooled_index), sieve, rates, z)
    with series_accuracy(0.0 if final else frequencies.likelihood.rough_accuracy):
        is_rare = frequencies.moves.sum() < _RARE * frequencies.likelihood.weights.sum()
        if not final and curvature and is_rare and p.n_moves > 50 * tolerances.LARGE and np.isfinite(point.llf):
            found = Optimum(point, 0 * z, curvature, Status.CONVERGED)
        else:
            require_valid(point)
            if final or curvature is None:
                found = maximize(point.at, point, accuracy=100 * tolerances.EXACT if final else 0.2)
            else:  # one correction of the approximation is start enough
                found = maximize(point.at, point, curvature, accuracy=0.2, most=1)
    point = found.point
    index = point.choices.index + (point.push(found.step[:, None])[:, 0] if found.step.any() else 0.0)
    index = frequencies.link.near_data(index, frequencies.moves > 0)
    flaw = _unknown_move_rate(frequencies, free) or _hidden_moves(frequencies)
    if found.status is not Status.CONVERGED:
        flaw = "its own fit did not converge"
    size = "saturated" if sieve.size == p.n_moves else f"{sieve.size} coefficients for {p.n_moves:,} probabilities"
    fit = (point.likelihood.total(point.evaluation), len(z))
    return Start(index, point.params, f"logit ({size})", index, flaw, None, point.influence if final else None, fit)


def frequency_start(frequencies: Frequencies, free: Array) -> Start:
    """Take each move's share of its player's turns."""
    likelihood = frequencies.likelihood
    flaw = _unknown_move_rate(frequencies, free)
    if not likelihood.sees_moves:
        flaw = "these data do not show each move, so shares of switches do not estimate choice probabilities"
    thin, caution = np.mean(frequencies.turns < 5), None
    if thin > 0.1:
        caution = f"{thin:.0%} of its probabilities rest on fewer than five turns, or on states never visited"
    return Start(
        frequencies.index,
        frequencies.params,
        "frequency",
        frequencies.pooled_index,
        flaw,
        caution,
        lambda batch, observed: frequencies.influence(batch),
    )


def given_start(frequencies: Frequencies, index: Array) -> Start:
    """Take choice probabilities as known."""
    return Start(index, frequencies.params, "given, and taken as known", frequencies.pooled_index)


def random_start(frequencies: Frequencies, rng: np.random.Generator) -> Start:
    """Draw choice probabilities uniformly."""
    index = frequencies.link.random_index(rng)
    return Start(index, frequencies.params, "random", frequencies.pooled_index, "it is random")
