"""The pieces from which a user writes a game, and the frozen value that holds them all."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from ctnpl_sm._typing import Time
from ctnpl_sm.exceptions import SpecificationError, listing

Item = TypeVar("Item")
OUT = "out"
Payoff: TypeAlias = str | Mapping[str, str | float] | Mapping[str | float, str | float] | None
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
DiscountRate: TypeAlias = float | Rate | Mapping[str, float | Rate]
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
        In an `AnonymousGame` it may also give "player", the mover's new level or "out" (None where the
        action is unavailable); or `to` is simply a mapping from old levels to new, as in ``{"q1": "q2"}``.
    payoff : str or mapping, optional
        The lump sum received, evaluated in the state before the move: a patsy formula, or a mapping
        from parameter names to expressions. A cost is a negative payoff.
    when : callable, optional
        ``when(states, player)`` marks the states in which the action is allowed.
    """

    name: str
    to: PlayerFunction | Mapping[str, str]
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
class FirmJump:
    """A change that nature makes to anonymous firms' levels.

    Parameters
    ----------
    to : mapping
        From each level that it strikes to the new level, or to "out".
    rate : float, callable or Rate
        As for `Jump`. It is each firm's rate, unless they move together.
    when : callable, optional
        ``when(states)`` marks the states in which it can happen.
    together : bool, default False
        Whether one shock moves all those firms at once.
    """

    to: Mapping[str, str]
    rate: NatureRate
    when: StateFunction | None = None
    together: bool = False


@dataclass(frozen=True)
class Kind:
    """Like firms, which the state counts at each of their levels.

    Parameters
    ----------
    name : str
    levels : list of str
        The panel's columns of counts, which also name the players.
    max_firms : int
        The most firms at all the levels together. A kind of one is a named firm.
    reentry : bool, default True
        Whether firms that are out wait, with turns of their own, and can come back. If not, they leave
        for good, and while there is room one short-lived entrant has turns.
    """

    name: str
    levels: Sequence[str]
    max_firms: int
    reentry: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.max_firms, numbers.Integral) or not 1 <= self.max_firms < 10_000:
            raise SpecificationError(
                f"The most firms of kind {self.name!r} must be a whole number from 1 to 9,999, not {self.max_firms!r}."
            )


@dataclass(frozen=True)
class Restricted:
    """A flow payoff that is earned only where `when` holds, with its own prefix for formulas."""

    payoff: Payoff
    when: PlayerFunction
    prefix: str


@dataclass(frozen=True)
class Deadline:
    """The date at which a game ends, which firms have always known.

    Parameters
    ----------
    date : number, date or str
        A date, or the column of `markets=` that holds each market's.
    payoff : str or mapping, optional
        The last payoff, by state. It is written as the flow payoff is, and goes to the firms that earn that. A
        formula's parameters are named ``deadline.<column>``.
    time_unit : str, default "year"
        The rates' unit, as in `SnapshotModel`. It matters only for real dates.
    """

    date: Time
    payoff: Payoff = None
    time_unit: str = "year"


def checked_list(items: object, kind: type[Item], argument: str) -> list[Item]:
    """Insist on a list of one kind of thing."""
    listed = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else None
    if listed is None or not all(isinstance(item, kind) for item in listed):
        raise SpecificationError(f"{argument} must be a list of {kind.__name__}, not {items!r}.")
    return listed


def checked_names(names: object, argument: str) -> list[str]:
    """Insist on one or more distinct strings."""
    listed = [str(name) for name in checked_list(names, str, argument)]
    if not listed or len(set(listed)) < len(listed):
        raise SpecificationError(f"{argument} must be one or more distinct names, not [{listing(listed)}].")
    return listed


def entrant_names(kinds: Sequence[Kind]) -> list[str]:
    """Name the player who stands for each kind's firms outside the market."""
    return ["entrant"] if len(kinds) == 1 else [f"{kind.name}_entrant" for kind in kinds]


@dataclass(frozen=True)
class Specification:
    """The rules of a game, apart from its states and markets. The fields are the arguments of `Game`.

    Attributes
    ----------
    kinds : list of Kind
        Of anonymous firms, whose levels and entrants are then the players.
    capped : tuple of str
        The columns that count a chain's outlets, whose top level is only a computing limit.
    """

    players: Sequence[str]
    flow: Payoff | Restricted
    actions: Sequence[Action]
    nature: Sequence[Jump | FirmJump]
    move_rate: MoveRate
    discount_rate: DiscountRate
    errors: str
    features: PlayerFunction | None
    parameters: Mapping[str, float] | None
    absent: PlayerFunction | None = None
    kinds: Sequence[Kind] = ()
    capped: tuple[str, ...] = ()
    deadline: Deadline | None = None

    def __post_init__(self) -> None:
        checked_names([action.name for action in self.actions], "The actions' names")
        if self.errors not in ("logit", "probit"):
            raise SpecificationError(f"errors must be 'logit' or 'probit', not {self.errors!r}.")
