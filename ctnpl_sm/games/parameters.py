"""`Rate` and `Chance`, with which a user asks for a rate or a probability to be estimated."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from ctnpl_sm.exceptions import SpecificationError

# A payoff is a patsy formula, or a mapping from each coefficient to the expression that it multiplies, or None. In a
# mapping, a coefficient is either a parameter's name or a known number.
Payoff: TypeAlias = str | Mapping[str, str | float] | Mapping[str | float, str | float] | None


@dataclass(frozen=True)
class Rate:
    """A rate to estimate. The estimate is always positive, and is reported in levels and not in logs.

    Parameters
    ----------
    name : str
        The parameter's name. Rates that share a name are one parameter.
    start : float
        A positive starting value, per unit of time.
    by : str, optional
        An expression in the state's columns, and for a move rate also in `player`. Each value that the expression
        takes gets a rate of its own, with a name such as ``lam[True]``.
    terms : str or mapping, optional
        Terms on which the rate depends, written as a payoff is. The rate is then ``name * exp(terms)``. A formula gets
        no intercept of its own, and its parameters are named ``<name>.<column>``. If a term's distance from 0 is over
        20 times its range, as a year's is, the term is measured from a round value in the middle of that range. The
        summary states that value.
    """

    name: str
    start: float
    by: str | None = None
    terms: Payoff = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise SpecificationError(f"A Rate's name must be a string, not {self.name!r}.")
        if not isinstance(self.start, numbers.Real) or not 0 < self.start < float("inf"):
            raise SpecificationError(f"Rate {self.name!r} needs a positive start, not {self.start!r}.")


@dataclass(frozen=True)
class Chance:
    """A probability to estimate. The estimate stays between 0 and 1, and is reported in levels and not in log odds.

    Parameters
    ----------
    name : str
        The parameter's name. Chances that share a name are one parameter.
    start : float
        A starting value, strictly between 0 and 1.
    terms : str or mapping, optional
        Terms that are added to the log odds of the probability. They are written as the terms of a `Rate` are.
    """

    name: str
    start: float
    terms: Payoff = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise SpecificationError(f"A Chance's name must be a string, not {self.name!r}.")
        if not isinstance(self.start, numbers.Real) or not 0 < self.start < 1:
            raise SpecificationError(
                f"Chance {self.name!r} needs a start strictly between 0 and 1, not {self.start!r}."
            )
