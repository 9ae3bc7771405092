"""The pieces from which a user writes a game."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from ctnpl_sm.exceptions import SpecificationError

Payoff: TypeAlias = str | Mapping[str, str | float] | None
PlayerFunction: TypeAlias = Callable[[pd.DataFrame, str], Any]
StateFunction: TypeAlias = Callable[[pd.DataFrame], Any]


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
    """

    name: str
    start: float
    by: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise SpecificationError(f"A Rate's name must be a string, not {self.name!r}.")
        if not isinstance(self.start, numbers.Real) or not 0 < self.start < float("inf"):
            raise SpecificationError(f"Rate {self.name!r} needs a positive start, not {self.start!r}.")


NatureRate: TypeAlias = float | Rate | StateFunction
MoveRate: TypeAlias = float | Rate | PlayerFunction | Mapping[str, float | Rate | PlayerFunction]


@dataclass(frozen=True)
class Action:
    """Something a player may do when its turn comes. Staying is always allowed, and free.

    Parameters
    ----------
    name : str
    to : callable
        ``to(states, player)`` gets the whole state table, and returns a mapping from the columns
        that change to their new values. Where that leaves the table, the action is unavailable.
    payoff : str or mapping, optional
        The lump sum received, evaluated in the state before the move: a patsy formula, or a mapping
        from parameter names to expressions. A cost is a negative payoff.
    when : callable, optional
        ``when(states, player)`` marks the states in which the action is allowed.
    """

    name: str
    to: PlayerFunction
    payoff: Payoff = None
    when: PlayerFunction | None = None


@dataclass(frozen=True)
class Jump:
    """A change of state made by nature.

    Parameters
    ----------
    to : callable
        ``to(states)`` gets the whole state table, and returns a mapping from the columns that change
        to their new values. Where that leaves the table, the jump does not happen.
    rate : float, callable or Rate
        A known rate, a function of the state table, or a rate to estimate.
    when : callable, optional
        ``when(states)`` marks the states in which the jump can happen.
    """

    to: StateFunction
    rate: NatureRate
    when: StateFunction | None = None


@dataclass(frozen=True)
class Restricted:
    """A flow payoff that is earned only where `when` holds, with its own prefix for formulas."""

    payoff: Payoff
    when: PlayerFunction
    prefix: str
