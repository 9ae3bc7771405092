"""Turn payoffs and values from the shocks' units into money."""

import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import Estimate, Fit
from ctnpl_sm.exceptions import InferenceWarning, SpecificationError, listing, warn
from ctnpl_sm.forecasts import Normalization
from ctnpl_sm.games import BaseGame

# An amount rests on a normalization if another one changes it by more than this share of its size.
_SAME = 1e-5
# A ratio's interval is trusted only if its denominator is at least this many standard errors from 0.
_FAR_FROM_ZERO = 4.0


class Money(NamedTuple):
    """A unit of money: the one in which the coefficient at `position` in θ equals `amount`."""

    position: int
    amount: float

    @classmethod
    def read(cls, unit: str | Mapping[str, float], game: BaseGame, estimate: Estimate) -> "Money":
        """Check a user's unit against a fit. Warn if the data say too little of it."""
        given = {unit: 1.0} if isinstance(unit, str) else unit
        if not isinstance(given, Mapping) or len(given) != 1:
            raise SpecificationError(
                "Name the coefficient of a term that is measured in money, as in 'b', or give one payoff's amount, as "
                f"in {{'EC': 250_000}}; got {unit!r}."
            )
        ((name, amount),) = given.items()
        coefficients = game.param_names[: game.primitives.n_linear]
        if name not in coefficients:
            raise SpecificationError(f"{name!r} is no payoff's coefficient. Those are {listing(coefficients, 40)}.")
        position = coefficients.index(name)
        value = estimate.params[position]
        if not isinstance(amount, numbers.Real) or not 0 < float(amount) * value < np.inf:
            raise SpecificationError(
                f"{name!r} is estimated at {value:.4g}, so it cannot be worth {amount!r} in money: that needs a finite "
                "number of the same sign. For a cost that enters with a negative coefficient, give a negative amount."
            )
        if abs(value) < _FAR_FROM_ZERO * np.sqrt(estimate.cov[position, position]):
            warn(
                f"{name!r} is within {_FAR_FROM_ZERO:g} standard errors of 0. Amounts in money are divided by it, so "
                "their intervals may be far too narrow.",
                InferenceWarning,
            )
        return cls(position, float(amount))

    def scale(self, params: Array) -> float:
        """Return the money that one unit of payoff is worth, at some parameters."""
        return float(self.amount / params[self.position])


def payoffs_in_money(fit: Fit, money: Money, normalizations: Sequence[Normalization], alpha: float) -> pd.DataFrame:
    """Return each payoff's coefficient in money, and last the shocks' unit, with errors by the delta method."""
    estimate = fit.estimate
    n_linear = fit.game.primitives.n_linear

    def amounts_at(params: Array) -> Array:
        return np.append(params[:n_linear], 1.0) * money.scale(params)

    amounts = amounts_at(estimate.params)
    jacobian = np.pad(np.eye(n_linear), (0, 1))[:, :n_linear] * money.scale(estimate.params)
    jacobian[:, money.position] -= amounts / estimate.params[money.position]
    jacobian[money.position] = 0.0
    errors = np.sqrt(np.diag(jacobian @ estimate.cov[:n_linear, :n_linear] @ jacobian.T))

    rests_on_scrap = np.zeros(len(amounts), bool)
    for normalization in normalizations:
        other = amounts_at(estimate.params[:n_linear] + normalization.step[:n_linear])
        rests_on_scrap |= differ_in_money(amounts, other)

    reach = estimate.critical_value(alpha) * errors
    columns = {"estimate": amounts, "se": errors, "lower": amounts - reach, "upper": amounts + reach}
    return pd.DataFrame(
        columns | {"rests_on_scrap": rests_on_scrap}, [*fit.game.param_names[:n_linear], "unit of shocks"]
    )


def differ_in_money(amounts: Array, others: Array) -> Array:
    """Mark the amounts that another normalization changes by more than rounding would."""
    return ~(np.abs(others - amounts) <= _SAME * np.abs(amounts) + 1e-3 * _SAME * np.abs(amounts).max())
