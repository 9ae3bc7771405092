"""The private shocks that a player sees at each turn."""

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np

from ctnpl_sm.exceptions import SpecificationError


@dataclass(frozen=True)
class Shock:
    """The distribution of the shocks to a player's options, for `errors=`.

    Parameters
    ----------
    kind : {"logit", "probit"}
        Logit shocks are type I extreme value. Probit allows one action in a state, and makes the difference between
        the two shocks standard normal.
    mean : float, default 0
        The mean of every option's shock. A player receives it at each turn whatever it does, so it acts as a flow
        payoff. Many published logit models have ``mean=np.euler_gamma``.

    Examples
    --------
    >>> Shock("logit", mean=0.5772)
    Shock(kind='logit', mean=0.5772)
    """

    kind: str
    _: KW_ONLY
    mean: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in ("logit", "probit"):
            raise SpecificationError(f"errors must be 'logit', 'probit' or a Shock of that kind, not {self.kind!r}.")
        if not isinstance(self.mean, numbers.Real) or not np.isfinite(float(self.mean)):
            raise SpecificationError(f"A Shock's mean must be a finite number, not {self.mean!r}.")

    def describe(self) -> str:
        """Name the shocks for a summary."""
        return self.kind + (f", mean {self.mean:.4g}" if self.mean else "")


Errors: TypeAlias = str | Shock
