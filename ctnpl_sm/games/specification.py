"""The pieces from which a user writes a game, and the frozen value that holds them all."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._reading.times import DAYS
from ctnpl_sm._typing import Time
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.arrays.compiled import LadderError
from ctnpl_sm.games.parameters import Chance, Payoff, Rate
from ctnpl_sm.games.shocks import Errors, Shocks

Item = TypeVar("Item")
OUT = "out"
_YEARLY_TURNS, _YEARLY_DISCOUNT = 1.0, 0.05  # the default move rate and discount rate
PlayerFunction: TypeAlias = Callable[[pd.DataFrame, str], Any]
StateFunction: TypeAlias = Callable[[pd.DataFrame], Any]


Target: TypeAlias = PlayerFunction | Mapping[str, str]
Odds: TypeAlias = float | Chance | PlayerFunction | None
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
    chance : float, callable or Chance, optional
        The player pays, and the move then happens with this probability; otherwise nothing does. A callable gets
        ``(states, player)``. For several outcomes, `to` and `chance` are lists, and one chance may be None, for
        what the others leave. An outcome that would leave the table is a failure.
    """

    name: str
    to: Target | Sequence[Target]
    payoff: Payoff = None
    when: PlayerFunction | None = None
    chance: Odds | Sequence[Odds] = None

    def __post_init__(self) -> None:
        to, chance = (len(x) if isinstance(x, list | tuple) else None for x in (self.to, self.chance))
        if to != chance or to == 0 or sum(x is None for _, x in self.outcomes) > 1:
            raise SpecificationError(
                f"For several outcomes, action {self.name!r} needs to= and chance= as lists of one length, with at "
                "most one chance of None."
            )

    @property
    def outcomes(self) -> list[tuple[Any, Any]]:
        """Each target, with its chance."""
        if isinstance(self.to, list | tuple) and isinstance(self.chance, list | tuple):
            return list(zip(self.to, self.chance, strict=True))
        return [(self.to, 1.0 if self.chance is None else self.chance)]


@dataclass(frozen=True)
class Effort:
    """A move whose rate h the player chooses at every instant, at a flow cost of ``cost * h ** power / power``.

    It has no turns and no shocks. Its column in `ccp` and in `hazards` holds h, which is 0 where it gains nothing.

    Parameters
    ----------
    name : str
    to, when
        As for `Action`.
    cost : float, str or mapping
        A known number, or terms that are written as a payoff is. It must be positive.
    power : float, default 2
        More than 1.
    """

    name: str
    to: Target
    cost: float | Payoff
    power: float = 2.0
    when: PlayerFunction | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.power, numbers.Real) or not 1 < self.power < float("inf"):
            raise SpecificationError(
                f"Effort {self.name!r} needs a power above 1, not {self.power!r}: otherwise the best rate is 0 or "
                "infinite."
            )

    @property
    def outcomes(self) -> list[tuple[Any, Any]]:
        """Its one target, which is sure."""
        return [(self.to, 1.0)]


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
    payoff : str or mapping, optional
        A lump sum to each firm that earns the flow payoff, evaluated in the state before the jump. A formula's
        parameters are named ``jump<n>.<column>``, for the nth of `nature`. With it, `to` may change nothing.
    """

    to: StateFunction
    rate: NatureRate
    when: StateFunction | None = None
    payoff: Payoff = None


@dataclass(frozen=True)
class FittedJump(Jump):
    """A jump whose rates were fitted to a column of the data beforehand.

    Attributes
    ----------
    column : str
    unit : str or None
        The rates' unit of time, if the data told it.
    error : LadderError or None
        The sampling error of the column's rates.
    """

    column: str = ""
    unit: str | None = None
    error: LadderError | None = None

    def factor_for(self, unit: str) -> float:
        """Give the factor that puts the rates in some unit of time."""
        return DAYS[unit] / DAYS[self.unit or unit]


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
        for good, and while there is room short-lived entrants have turns.
    entrants : int, default 1
        The number of those.
    """

    name: str
    levels: Sequence[str]
    max_firms: int
    reentry: bool = True
    entrants: int = 1

    def __post_init__(self) -> None:
        check_entrants(self.entrants, self.reentry)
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
        A date, or the column of `markets=` that holds each market's. A blank, infinity or 9999 means never.
    payoff : str or mapping, optional
        The last payoff, by state. It is written as the flow payoff is, and goes to the firms that earn that. A
        formula's parameters are named ``deadline.<column>``.
    time_unit : str, optional
        The rates' unit. The default is the game's, or the fit's.
    """

    date: Time
    payoff: Payoff = None
    time_unit: str | None = None


def checked_list(items: object, kind: type[Item], argument: str) -> list[Item]:
    """Insist on a list of one kind of thing."""
    listed = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else None
    if listed is None or not all(isinstance(item, kind) for item in listed):
        raise SpecificationError(f"{argument} must be a list of {kind.__name__}, not {items!r}.")
    return listed


def check_entrants(entrants: object, reentry: bool) -> None:
    """Insist on a number of short-lived entrants, and on only one unless there are such."""
    if not isinstance(entrants, numbers.Integral) or not 1 <= int(entrants) < 10_000:
        raise SpecificationError(f"entrants must be a whole number from 1 to 9,999, not {entrants!r}.")
    if reentry and entrants != 1:
        raise SpecificationError("entrants= counts short-lived entrants, which a game has only with reentry=False.")


def checked_actions(actions: object) -> list[Action | Effort]:
    """Insist on a list of actions and efforts."""
    listed = list(actions) if isinstance(actions, Iterable) and not isinstance(actions, str) else None
    if listed is None or not all(isinstance(item, Action | Effort) for item in listed):
        raise SpecificationError(f"actions must be a list of Action or Effort, not {actions!r}.")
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
class Conventions:
    """What settles all that a game leaves unsaid. A model supplies its clock, and a fit supplies all of its own.

    Attributes
    ----------
    clock : Clock
    year : float
        The length of the year to which the default rates refer, in the game's time.
    shocks : Shocks or None
        A fit's shocks. The bare name of their kind stands for them, with their mean and their scales.
    foresight : mapping
        For some calendar variables, the date on the clock's scale from which firms foresee them.
    """

    clock: Clock = field(default_factory=Clock)
    year: float = 1.0
    shocks: Shocks | None = None
    foresight: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Specification:
    """The rules of a game, apart from its states and markets. The fields are the arguments of `Game`.

    Attributes
    ----------
    kinds : list of Kind
        Of anonymous firms, whose levels and entrants are then the players.
    capped : tuple of str
        The columns that count a chain's outlets, whose top level is only a computing limit.
    entrants : int
        The short-lived entrants to each place that `absent` marks.
    conventions : Conventions
    """

    players: Sequence[str]
    flow: Payoff | Restricted
    actions: Sequence[Action | Effort]
    nature: Sequence[Jump | FirmJump]
    move_rate: MoveRate | None
    discount_rate: DiscountRate | None
    errors: Errors
    features: PlayerFunction | None
    parameters: Mapping[str, float] | None
    absent: PlayerFunction | None = None
    kinds: Sequence[Kind] = ()
    capped: tuple[str, ...] = ()
    deadline: Deadline | None = None
    entrants: int = 1
    time_unit: str | None = None
    conventions: Conventions = field(default_factory=Conventions)

    def __post_init__(self) -> None:
        checked_names([action.name for action in self.actions], "The actions' names")
        if self.deadline is not None and not isinstance(self.deadline, Deadline):
            raise SpecificationError(
                f"deadline= must be a Deadline, as in Deadline(2030, payoff), not {self.deadline!r}."
            )

    @property
    def turn_rate(self) -> MoveRate:
        """The move rate: as given, or one turn a year."""
        return _YEARLY_TURNS / self.conventions.year if self.move_rate is None else self.move_rate

    @property
    def discount(self) -> DiscountRate:
        """The discount rate: as given, or 5% a year."""
        return _YEARLY_DISCOUNT / self.conventions.year if self.discount_rate is None else self.discount_rate

    @property
    def shocks(self) -> Shocks:
        """The shocks: as given, or the fit's if only their kind was named."""
        errors, fitted = self.errors, self.conventions.shocks
        choices = [action.name for action in self.actions if isinstance(action, Action)]
        if isinstance(errors, str) and fitted is not None and fitted.kinds == {errors}:
            errors = fitted.errors
            if isinstance(errors, dict):  # the new game may have lost an action
                errors = {name: shock for name, shock in errors.items() if name in choices}
        return Shocks(errors, [action.name for action in self.actions], choices)

    @property
    def ladder_units(self) -> list[str]:
        """The units of time of the ladders that were fitted to dated data."""
        return [jump.unit for jump in self.nature if isinstance(jump, FittedJump) and jump.unit is not None]

    @property
    def depends_on_unit(self) -> bool:
        """Whether the rates would be other numbers, or would be refused, in another unit of time."""
        has_defaults = self.move_rate is None or self.discount_rate is None
        return has_defaults or bool(self.ladder_units) or self.time_unit is not None

    def under(self, conventions: Conventions) -> "Specification":
        """Give the same rules under other conventions."""
        if self.time_unit not in (None, unit := conventions.clock.unit):
            raise DataError(
                f"The rates' unit is the {unit} here, and the game or its calendar has time_unit={self.time_unit!r}. "
                "State it in one place only."
            )
        return dataclasses.replace(self, conventions=conventions)

    def reads_like(self, other: "Specification") -> bool:
        """Tell whether two sets of conventions make the same rates and shocks of these rules."""
        ours, theirs = self.conventions, other.conventions
        return (ours.clock.unit, ours.year, self.shocks) == (theirs.clock.unit, theirs.year, other.shocks)
