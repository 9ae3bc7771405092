"""The parameters, other than the payoffs', that a user can ask to have estimated."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from ctnpl_sm.exceptions import SpecificationError

Payoff: TypeAlias = str | Mapping[str, str | float] | Mapping[str | float, str | float] | None


@dataclass(frozen=True)
class Rate:
    """A rate to estimate. It is reported in levels, and stays positive.

    Parameters
    ----------
    name : str
        The parameter's name. Rates that share a name are one parameter.
    start : float
        A starting value, per unit of time.
    by : str, optional
        An expression in the state's columns (and `player`, for a move rate). Each of its values gets
        a rate of its own, named like ``lam[True]``.
    terms : str or mapping, optional
        The rate is then ``name * exp(terms)``. They are written as a payoff is; a formula has no intercept of its own,
        and its parameters are named ``<name>.<column>``. A term that lies over 20 times its range from 0, as a year
        does, is measured from a round value in its middle, which the summary states.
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
    """A probability to estimate. It is reported in levels, and stays between 0 and 1.

    Parameters
    ----------
    name : str
        The parameter's name. Chances that share a name are one parameter.
    start : float
    terms : str or mapping, optional
        They are added to its log odds, and written as for a `Rate`.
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
