"""Derive all that a game needs from the two methods of a user's subclass of `Shock`.

Let x be the vector of the actions' advantages over staying at one turn. The user supplies the choice probabilities P(x)
and the surplus G(x), which is convex and has the gradient P(x). From those, this module finds

- the expected shock of the chosen option, G(x) − x'P(x);
- the derivatives of P, by central differences;
- the advantages at which P(x) equals some given probabilities p, by minimising G(x) − p'x.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.shocks.binary import SMALLEST
from ctnpl_sm.games.shocks.shock import Shock

# The step of a central difference, in units of the shock's scale. It is about the cube root of rounding error.
_DIFFERENCE_STEP = 1e-5

# The settings of Newton's method, which inverts the probabilities. Advantages are in units of the shock's scale.
# The largest size of a starting advantage. Further out, the slopes of the probabilities vanish.
_MAX_START = 2.0
# The most iterations, after which the answer is judged as it stands.
_MAX_NEWTON_STEPS = 100
# The largest change of an advantage in one iteration, since small slopes would make a full step overshoot.
_MAX_STEP_LENGTH = 1.0
# The most times that a step is halved in search of a lower objective.
_MAX_HALVINGS = 20
# The rise in the objective that is put down to rounding, and so does not cause a step to be halved.
_OBJECTIVE_SLACK = 1e-13
# The share of each wanted probability that is added to the diagonal of the slopes, to keep that matrix invertible.
_RIDGE = 1e-9
# The iterations stop once every probability's error is within this share of its wanted value, plus the next constant.
_RELATIVE_TOLERANCE = 1e-12
# The error in a probability that is always small enough, so that a wanted probability near 0 can be met.
_ABSOLUTE_TOLERANCE = 1e-18
# The largest error in a probability that is still accepted when the iterations end.
_MAX_FINAL_ERROR = 1e-7

# The settings of the check of a user's formulas.
# The number of random turns that are tried for each set of available actions.
_TRIALS_PER_ACTION_SET = 8
# The most by which the probabilities may sum to more than 1, through rounding.
_SUM_TOLERANCE = 1e-12
# The most by which a probability may differ from the numerical derivative of the surplus, which has its own error.
_DERIVATIVE_TOLERANCE = 1e-6

# The number of turns in a fingerprint, and the decimal places that it keeps so that rounding error does not show. Saved
# files hold fingerprints, so these cannot change.
_FINGERPRINT_TURNS = 4
_FINGERPRINT_DECIMALS = 8


class SuppliedShock:
    """A user's shock, applied to arrays.

    In every method, `table` holds advantages, with a row for each turn and a column for each of `actions`. An action
    that is not available has minus infinity. Probabilities have the same shape.
    """

    def __init__(self, shock: Shock, actions: Sequence[str]) -> None:
        self.shock = shock
        self.actions = list(actions)
        self.name = type(shock).__name__

    def _call(self, method: Callable[[pd.DataFrame], ArrayLike], table: Array, shape: tuple[int, ...]) -> Array:
        """Call one of the user's methods on a table of advantages, and return its result, which must have `shape`."""
        with np.errstate(all="ignore"):  # actions that are not available bring infinities
            values = np.array(method(pd.DataFrame(table, columns=self.actions, copy=True)), dtype=float)
        if values.shape != shape:
            raise SpecificationError(
                f"{self.name}.{method.__name__} was given {len(table)} turns of {len(self.actions)} action(s), and "
                f"must return the shape {shape}, not {values.shape}."
            )
        # An undefined advantage must give an undefined result, but pandas' sums in the user's code would skip it.
        values[np.isnan(table).any(axis=1)] = np.nan
        return values

    def probabilities(self, table: Array) -> Array:
        """Return each action's probability at each turn, which is 0 where the action is not available."""
        probabilities = self._call(self.shock.probabilities, table, table.shape)
        return np.where(table == -np.inf, 0.0, probabilities)

    def surplus(self, table: Array) -> Array:
        """Return the surplus G(x) of each turn, which is the expected payoff of the best option."""
        return self._call(self.shock.surplus, table, table.shape[:1])

    def expected_shock(self, table: Array, probabilities: Array) -> Array:
        """Return G(x) − x'P(x) for each turn, which is the expected shock of the option that is chosen."""
        surplus = self.surplus(table)
        expected_advantage = np.sum(probabilities * np.where(table == -np.inf, 0.0, table), axis=1)
        return surplus - expected_advantage

    def slopes(self, table: Array) -> Array:
        """Return the derivatives of the probabilities in the advantages, with shape (turns, actions, actions).

        Each turn's matrix is the Hessian of the surplus, so it is made exactly symmetric.
        """
        slopes = _central_differences(self.probabilities, table)
        return (slopes + slopes.transpose(0, 2, 1)) / 2

    def advantages(self, probabilities: Array, start: Array) -> Array:
        """Return the advantages at which the actions have some wanted probabilities.

        The answer x minimises the convex function G(x) − p'x, and is found by Newton's method.

        Parameters
        ----------
        probabilities : ndarray, shape (turns, actions)
            The wanted probabilities p.
        start : ndarray, shape (turns, actions)
            A first guess at the advantages, with minus infinity for the actions that are not available.
        """
        is_available = start > -np.inf
        table = np.where(is_available, np.clip(start, -_MAX_START, _MAX_START), -np.inf)
        # An action that is not available has no slopes, so it gets a 1 on the diagonal.
        diagonal = np.where(is_available, _RIDGE * probabilities, 1.0)
        ridge = np.eye(table.shape[1]) * diagonal[:, None]

        def objective(trial: Array) -> Array:
            return self.surplus(trial) - np.sum(probabilities * np.where(is_available, trial, 0.0), axis=1)

        for _ in range(_MAX_NEWTON_STEPS):
            residual = probabilities - self.probabilities(table)
            if (np.abs(residual) <= _RELATIVE_TOLERANCE * probabilities + _ABSOLUTE_TOLERANCE).all():
                break
            step = np.linalg.solve(self.slopes(table) + ridge, residual[:, :, None])[:, :, 0]
            length = np.abs(step).max(axis=1, keepdims=True)
            step /= np.maximum(length / _MAX_STEP_LENGTH, 1.0)
            _halve_until_no_worse(objective, table, step)
            table += step

        if not np.allclose(self.probabilities(table), probabilities, rtol=0, atol=_MAX_FINAL_ERROR):
            raise SpecificationError(
                f"No advantages give the choice probabilities wanted under {self.name}. A shock must be able to make "
                "every option likely and every option unlikely."
            )
        return table

    def check(self, is_available: Array) -> None:
        """Refuse the user's formulas if, at some random advantages, they are not those of any distribution.

        `is_available` has a row for each set of actions that a turn can offer, and a column for each action.
        """
        is_available = np.tile(is_available, (_TRIALS_PER_ACTION_SET, 1))
        draws = np.random.default_rng(0).normal(-0.5, 1.0, is_available.shape)
        table = np.where(is_available, draws, -np.inf)

        probabilities = self.probabilities(table)
        is_valid = (probabilities >= 0).all(axis=1) & (probabilities.sum(axis=1) <= 1 + _SUM_TOLERANCE)
        gradient = _central_differences(self.surplus, table)
        is_consistent = np.all(np.abs(gradient - probabilities) <= _DERIVATIVE_TOLERANCE, axis=1)
        self._require(is_valid, table, "probabilities are undefined, negative or sum to more than 1")
        self._require(is_consistent, table, "probabilities are not the derivatives of its surplus")

    def _require(self, is_right: Array, table: Array, fault: str) -> None:
        """Raise an error that states the `fault` and the first turn that has it, unless every turn `is_right`."""
        if not is_right.all():
            advantages = table[is_right.argmin()].round(3).tolist()
            turn = dict(zip(self.actions, advantages, strict=True))
            raise SpecificationError(f"{self.name}'s {fault}, at the advantages {turn}. Correct the two methods.")

    def fingerprint(self) -> list[float]:
        """Return the surplus at a few fixed advantages, by which a saved fit recognises this shock."""
        n_entries = _FINGERPRINT_TURNS * len(self.actions)
        table = np.cos(np.arange(n_entries, dtype=float)).reshape(_FINGERPRINT_TURNS, -1)
        return self.surplus(table).round(_FINGERPRINT_DECIMALS).tolist()


def _halve_until_no_worse(objective: Callable[[Array], Array], table: Array, step: Array) -> None:
    """Halve each row of `step`, in place, until adding it to that row of `table` does not raise the objective."""
    before = objective(table)
    for _ in range(_MAX_HALVINGS):
        is_worse = ~(objective(table + step) <= before + _OBJECTIVE_SLACK)  # NaN counts as worse
        if not is_worse.any():
            break
        step[is_worse] /= 2


def _central_differences(function: Callable[[Array], Array], table: Array) -> Array:
    """Return the derivatives of a function of each row of `table`, along a new last axis with one for each column."""
    steps = _DIFFERENCE_STEP * np.eye(table.shape[1])
    differences = np.stack([function(table + step) - function(table - step) for step in steps], axis=-1)
    differences /= 2 * _DIFFERENCE_STEP
    return differences


class SuppliedBinaryChoice:
    """A user's shock to a single action, with the methods of a `BinaryChoice`."""

    def __init__(self, supplied: SuppliedShock) -> None:
        self.supplied = supplied

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Return the probabilities of acting and of staying."""
        acting = self.supplied.probabilities(index[:, None])[:, 0]
        return np.maximum(acting, SMALLEST), np.maximum(1 - acting, SMALLEST)

    def density(self, index: Array, acting: Array, staying: Array) -> Array:
        """Return the derivative of the probability of acting, kept positive."""
        return np.maximum(self.supplied.slopes(index[:, None])[:, 0, 0], SMALLEST)

    def expected_shock(self, index: Array, acting: Array, staying: Array) -> Array:
        """Return the expected shock of the option that is chosen."""
        return self.supplied.expected_shock(index[:, None], acting[:, None])

    def index(self, acting: Array, staying: Array) -> Array:
        """Return the index at which acting and staying have the given probabilities, by a search from the log odds."""
        log_odds = np.log(acting) - np.log(staying)
        wanted = acting / (acting + staying)
        return self.supplied.advantages(wanted[:, None], log_odds[:, None])[:, 0]
