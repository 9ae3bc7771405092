"""The pieces from which a user writes a game, and the frozen `Specification` that holds them all.

These classes only hold and check what the user gave. The modules in `compiling` turn them into arrays.
"""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from ctnpl_sm._reading import DAYS, Clock
from ctnpl_sm._typing import Time
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.arrays.compiled import LadderError
from ctnpl_sm.games.parameters import Chance, Payoff, Rate
from ctnpl_sm.games.shocks import Errors, Shocks

Item = TypeVar("Item")

# The name that `to` uses for an anonymous firm's move out of the market.
OUT = "out"

# The default move rate, in turns a year.
_YEARLY_TURNS = 1.0
# The default discount rate, per year.
_YEARLY_DISCOUNT = 0.05

# The most firms of one kind, and the most short-lived entrants. A count of firms must fit in a 16-bit integer.
_MAX_FIRMS = 9_999

# A user's function of the state table and a player's name.
PlayerFunction: TypeAlias = Callable[[pd.DataFrame, str], Any]
# A user's function of the state table alone.
StateFunction: TypeAlias = Callable[[pd.DataFrame], Any]
# Where a player's move leads: a function, or for anonymous firms a mapping from old levels to new.
Target: TypeAlias = PlayerFunction | Mapping[str, str]
# The probability of one outcome of an action.
Odds: TypeAlias = float | Chance | PlayerFunction | None
# The rate of one of nature's jumps.
NatureRate: TypeAlias = float | Rate | StateFunction
# A discount rate for all the players, or one for each by name.
DiscountRate: TypeAlias = float | Rate | Mapping[str, float | Rate]
# The rate at which turns come, for all the players or for each by name.
MoveRate: TypeAlias = float | Rate | PlayerFunction | Mapping[str, float | Rate | PlayerFunction]


@dataclass(frozen=True)
class Action:
    """Something that a player may do when its turn comes. A player may always stay instead, which is free.

    Parameters
    ----------
    name : str
        The action's name, which also begins the names of the parameters in a formula for its `payoff`.
    to : callable
        ``to(states, player)`` gets the whole state table, and returns a mapping from the columns that change to their
        new values. Where the new values are not a row of the table, the action is unavailable.

        In an `AnonymousGame`, the mapping may also have the key "player". Its value is the mover's new level, or "out",
        or None where the action is unavailable. In such a game `to` may also be simply a mapping from old levels to
        new, as in ``{"q1": "q2"}``.
    payoff : str or mapping, optional
        The lump sum that the player receives, evaluated in the state before the move. It is a patsy formula, or a
        mapping from parameter names to expressions. A cost is a negative payoff.
    when : callable, optional
        ``when(states, player)`` marks the states in which the action is allowed.
    chance : float, callable or Chance, optional
        The probability that the move succeeds. The lump sum is paid in any case, and after a failure the state stays as
        it was. A callable gets ``(states, player)``.

        For an action with several outcomes, `to` and `chance` are lists of the same length. One of the chances may be
        None, which stands for the probability that the others leave. An outcome that would lead out of the state table
        is a failure.
    """

    name: str
    to: Target | Sequence[Target]
    payoff: Payoff = None
    when: PlayerFunction | None = None
    chance: Odds | Sequence[Odds] = None

    def __post_init__(self) -> None:
        n_targets = _length_if_list(self.to)
        n_chances = _length_if_list(self.chance)
        are_paired = n_targets == n_chances and n_targets != 0
        if not are_paired or sum(chance is None for _, chance in self.outcomes) > 1:
            raise SpecificationError(
                f"For several outcomes, action {self.name!r} needs to= and chance= as lists of one length, with at "
                "most one chance of None."
            )

    @property
    def outcomes(self) -> list[tuple[Any, Any]]:
        """The action's outcomes, each as a pair of its `to` and its `chance`."""
        if isinstance(self.to, list | tuple) and isinstance(self.chance, list | tuple):
            return list(zip(self.to, self.chance, strict=True))
        return [(self.to, 1.0 if self.chance is None else self.chance)]


def _length_if_list(value: object) -> int | None:
    """Return the length of a list or a tuple, and None for anything else."""
    return len(value) if isinstance(value, list | tuple) else None


@dataclass(frozen=True)
class Effort:
    """A move whose rate h the player chooses at every instant, at a flow cost of ``cost * h ** power / power``.

    An effort has no turns and no shocks. Its column in `ccp` and in `hazards` holds h, which is 0 wherever the move
    would gain the player nothing.

    Parameters
    ----------
    name : str
        The effort's name, which also begins the names of the parameters in a formula for its `cost`.
    to : callable
        Where the move leads, written as for an `Action`.
    cost : float, str or mapping
        A known number, or terms that are written as a payoff is. The cost must be positive.
    power : float, default 2
        The power of h in the flow cost. It must be more than 1.
    when : callable, optional
        ``when(states, player)`` marks the states in which the effort is allowed.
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
        """The effort's single outcome, as a pair of its `to` and a chance of 1."""
        return [(self.to, 1.0)]


@dataclass(frozen=True)
class Jump:
    """A change of state that nature makes.

    Parameters
    ----------
    to : callable
        ``to(states)`` gets the whole state table, and returns a mapping from the columns that change to their new
        values. Where the new values are not a row of the table, the jump does not happen.
    rate : float, callable or Rate
        A known rate, a function of the state table that returns known rates, or a rate to estimate.
    when : callable, optional
        ``when(states)`` marks the states in which the jump can happen.
    payoff : str or mapping, optional
        A lump sum that the jump pays to each firm that earns the flow payoff, evaluated in the state before the jump.
        A formula's parameters are named ``jump<n>.<column>``, where n is the jump's position in `nature`, from 0. A
        jump that has a payoff may leave the state unchanged.
    """

    to: StateFunction
    rate: NatureRate
    when: StateFunction | None = None
    payoff: Payoff = None


@dataclass(frozen=True)
class FittedJump(Jump):
    """A jump whose rates were fitted to a column of the data beforehand, by `Ladder.from_data`.

    Attributes
    ----------
    column : str
        The column that the jump changes.
    unit : str or None
        The rates' unit of time, or None if that is not known.
    error : LadderError or None
        The sampling error of all the rates that were fitted to the column.
    """

    column: str = ""
    unit: str | None = None
    error: LadderError | None = None

    def factor_for(self, unit: str) -> float:
        """Return the factor that converts the rates to another unit of time. It is 1 if their own unit is not known."""
        return DAYS[unit] / DAYS[self.unit or unit]


@dataclass(frozen=True)
class FirmJump:
    """A change that nature makes to the levels of anonymous firms.

    Parameters
    ----------
    to : mapping
        For each level that the jump strikes, the level to which it takes a firm, or "out".
    rate : float, callable or Rate
        A known rate, a function of the state table that returns known rates, or a rate to estimate. Each firm is struck
        at this rate independently, unless the firms move `together`.
    when : callable, optional
        ``when(states)`` marks the states in which the jump can happen.
    together : bool, default False
        Whether a single event moves all the firms at those levels at once.
    """

    to: Mapping[str, str]
    rate: NatureRate
    when: StateFunction | None = None
    together: bool = False


@dataclass(frozen=True)
class Kind:
    """A group of firms that differ only in their level, so that the state need only count them at each level.

    Parameters
    ----------
    name : str
        The kind's name.
    levels : list of str
        The names of the levels. They name both the panel's columns of counts and the game's players.
    max_firms : int
        The most firms that can be in the market, at all the levels together. A kind with one firm is a named firm.
    reentry : bool, default True
        If true, the firms that are out of the market wait, have turns of their own, and can come back. If false, a firm
        that exits leaves for good, and short-lived entrants have turns whenever there is room for another firm.
    entrants : int, default 1
        The number of short-lived entrants. It can differ from 1 only with ``reentry=False``.
    """

    name: str
    levels: Sequence[str]
    max_firms: int
    reentry: bool = True
    entrants: int = 1

    def __post_init__(self) -> None:
        check_entrants(self.entrants, self.reentry)
        if not _is_count_of_firms(self.max_firms):
            raise SpecificationError(
                f"The most firms of kind {self.name!r} must be a whole number from 1 to 9,999, not {self.max_firms!r}."
            )


@dataclass(frozen=True)
class Outcome:
    """Something besides the state that the panel's rows measure, such as sales or a price.

    It is its mean in the row's state plus an independent normal error, whose standard deviation is the parameter
    "<name>.sd". A payoff that is written as a mapping, and a counterfactual's statistics, see the mean under `name`.

    Parameters
    ----------
    name : str
        A plain name. It also names the panel's columns, which may have blanks.
    mean : str or mapping
        Linear terms, written as a payoff is. A formula's parameters are named ``<name>.<column>``.
    per : {"market", "firm"}, default "market"
        A market's outcome has the one column `name`, and sees the state's columns and the covariates. A firm's has a
        column "<name>_<player>" for each player, is measured only while that is active, and also sees `player` and the
        features. For anonymous firms that column holds the mean over all the firms at one level, whose error is
        smaller by the root of their number.

    Examples
    --------
    >>> Outcome("log_sales", "size + log_rivals", per="firm")
    Outcome(name='log_sales', mean='size + log_rivals', per='firm')
    """

    name: str
    mean: Payoff
    per: str = "market"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise SpecificationError(f"An Outcome needs a plain name, such as 'log_sales', not {self.name!r}.")
        if self.per not in ("market", "firm"):
            raise SpecificationError(f"per= of outcome {self.name!r} must be 'market' or 'firm', not {self.per!r}.")


@dataclass(frozen=True)
class Restricted:
    """A flow payoff that only some players earn, or that they earn only in some states.

    Attributes
    ----------
    payoff : str, mapping or None
        The flow payoff.
    when : callable
        ``when(states, player)`` marks the states in which the player earns it.
    prefix : str
        A formula's parameters are named ``<prefix>.<column>``.
    """

    payoff: Payoff
    when: PlayerFunction
    prefix: str


@dataclass(frozen=True)
class Deadline:
    """The date at which a game ends. Firms have always known it.

    Parameters
    ----------
    date : number, date or str
        The date, or the name of the column of `markets=` that holds each market's own date. A blank, infinity or 9999
        means that the game never ends.
    payoff : str or mapping, optional
        The lump sum that a firm receives at the end, which may depend on the state. It is written as the flow payoff
        is, and goes to the firms that earn the flow payoff. A formula's parameters are named ``deadline.<column>``.
    time_unit : str, optional
        The rates' unit of time. The default is the game's unit, or the fit's.
    """

    date: Time
    payoff: Payoff = None
    time_unit: str | None = None


def _as_list(items: object) -> list[Any] | None:
    """Return the items of an iterable as a list, or None for a string or for anything that is not iterable."""
    if isinstance(items, Iterable) and not isinstance(items, str):
        return list(items)
    return None


def _is_count_of_firms(value: object) -> bool:
    """Tell whether a value is a whole number from 1 to `_MAX_FIRMS`."""
    return isinstance(value, numbers.Integral) and 1 <= int(value) <= _MAX_FIRMS


def checked_list(items: object, kind: type[Item], argument: str) -> list[Item]:
    """Return `items` as a list, and refuse them unless each is a `kind`. `argument` names them in the message."""
    listed = _as_list(items)
    if listed is None or not all(isinstance(item, kind) for item in listed):
        raise SpecificationError(f"{argument} must be a list of {kind.__name__}, not {items!r}.")
    return listed


def check_entrants(entrants: object, reentry: bool) -> None:
    """Refuse a number of short-lived entrants that is out of range, or that is not 1 in a game with reentry."""
    if not _is_count_of_firms(entrants):
        raise SpecificationError(f"entrants must be a whole number from 1 to 9,999, not {entrants!r}.")
    if reentry and entrants != 1:
        raise SpecificationError("entrants= counts short-lived entrants, which a game has only with reentry=False.")


def checked_actions(actions: object) -> list[Action | Effort]:
    """Return `actions` as a list, and refuse them unless each is an `Action` or an `Effort`."""
    listed = _as_list(actions)
    if listed is None or not all(isinstance(item, Action | Effort) for item in listed):
        raise SpecificationError(f"actions must be a list of Action or Effort, not {actions!r}.")
    return listed


def checked_names(names: object, argument: str) -> list[str]:
    """Return `names` as a list, and refuse them unless they are one or more distinct strings."""
    listed = [str(name) for name in checked_list(names, str, argument)]
    if not listed or len(set(listed)) < len(listed):
        raise SpecificationError(f"{argument} must be one or more distinct names, not [{listing(listed)}].")
    return listed


def entrant_names(kinds: Sequence[Kind]) -> list[str]:
    """Return, for each kind, the name of the player who stands for its firms outside the market."""
    if len(kinds) == 1:
        return ["entrant"]
    return [f"{kind.name}_entrant" for kind in kinds]


@dataclass(frozen=True)
class Conventions:
    """The conventions that settle whatever a game leaves unsaid, such as its unit of time.

    A model supplies its clock. A fit supplies all of its own conventions, so that another game is read as the fitted
    game was.

    Attributes
    ----------
    clock : Clock
        The clock on which the game's dates and rates are read.
    year : float
        The length, in the game's time, of the year to which the default rates refer.
    shocks : Shocks or None
        A fit's shocks. A game that gives only the name of their kind gets these, with their mean and their scales.
    foresight : mapping
        For some calendar variables, the date from which firms foresee them, on the clock's scale.
    """

    clock: Clock = field(default_factory=Clock)
    year: float = 1.0
    shocks: Shocks | None = None
    foresight: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Specification:
    """The rules of a game, apart from its states and its markets.

    The fields that are not listed here are the arguments of `Game` that have the same names.

    Attributes
    ----------
    kinds : list of Kind
        The kinds of anonymous firms, if the game has any. Their levels and their entrants are players, who follow any
        named ones.
    aliases : mapping
        For each player whom payoffs know by another name, that name. A fringe's entrants go by the name of their kind.
    capped : tuple of str
        The columns that count a chain's outlets. The top level of such a column is only a limit for computation.
    entrants : int
        The number of short-lived entrants for each place that `absent` marks as empty.
    conventions : Conventions
        The conventions under which the rules are read.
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
    aliases: Mapping[str, str] = field(default_factory=dict)
    outcomes: Sequence[Outcome] = ()
    capped: tuple[str, ...] = ()
    deadline: Deadline | None = None
    entrants: int = 1
    time_unit: str | None = None
    conventions: Conventions = field(default_factory=Conventions)

    def __post_init__(self) -> None:
        checked_names([action.name for action in self.actions], "The actions' names")
        if checked_list(self.outcomes, Outcome, "outcomes"):
            checked_names([outcome.name for outcome in self.outcomes], "The outcomes' names")
        if self.deadline is not None and not isinstance(self.deadline, Deadline):
            raise SpecificationError(
                f"deadline= must be a Deadline, as in Deadline(2030, payoff), not {self.deadline!r}."
            )

    @property
    def turn_rate(self) -> MoveRate:
        """The move rate that the user gave, or by default one turn a year."""
        if self.move_rate is None:
            return _YEARLY_TURNS / self.conventions.year
        return self.move_rate

    @property
    def discount(self) -> DiscountRate:
        """The discount rate that the user gave, or by default 5% a year."""
        if self.discount_rate is None:
            return _YEARLY_DISCOUNT / self.conventions.year
        return self.discount_rate

    @property
    def shocks(self) -> Shocks:
        """The shocks that the user gave. A bare name of a kind stands for a fit's shocks, if they are of that kind."""
        action_names = [action.name for action in self.actions]
        names_with_shocks = [action.name for action in self.actions if isinstance(action, Action)]
        errors = self.errors
        fitted = self.conventions.shocks
        if isinstance(errors, str) and fitted is not None and fitted.kinds == {errors}:
            errors = fitted.errors
            if isinstance(errors, dict):  # this game may lack one of the fitted game's actions
                errors = {name: shock for name, shock in errors.items() if name in names_with_shocks}
        return Shocks(errors, action_names, names_with_shocks)

    @property
    def ladder_units(self) -> list[str]:
        """The unit of time of each of nature's jumps that was fitted to data in a known unit."""
        return [jump.unit for jump in self.nature if isinstance(jump, FittedJump) and jump.unit is not None]

    @property
    def depends_on_unit(self) -> bool:
        """Whether the rates would be other numbers, or would be refused, in another unit of time."""
        has_default_rates = self.move_rate is None or self.discount_rate is None
        return has_default_rates or bool(self.ladder_units) or self.time_unit is not None

    def under(self, conventions: Conventions) -> "Specification":
        """Return the same rules under other conventions, and refuse a unit of time that contradicts the game's own."""
        unit = conventions.clock.unit
        if self.time_unit not in (None, unit):
            raise DataError(
                f"The rates' unit is the {unit} here, and the game or its calendar has time_unit={self.time_unit!r}. "
                "State it in one place only."
            )
        return dataclasses.replace(self, conventions=conventions)

    def reads_like(self, other: "Specification") -> bool:
        """Tell whether `other`, which holds the same rules under other conventions, has the same rates and shocks."""
        ours = (self.conventions.clock.unit, self.conventions.year, self.shocks)
        theirs = (other.conventions.clock.unit, other.conventions.year, other.shocks)
        return ours == theirs
