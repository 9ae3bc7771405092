"""The one way from a specification to arrays."""

import dataclasses
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from ctnpl_sm._runtime import give_memory_back
from ctnpl_sm.exceptions import DataError, SpecificationError
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.arrays.selecting import are_same_game
from ctnpl_sm.games.compiling.compiler import Compiler
from ctnpl_sm.games.compiling.counts import CountCompiler
from ctnpl_sm.games.compiling.formulas import Designs
from ctnpl_sm.games.dated.calendar import Calendar
from ctnpl_sm.games.dated.checks import check_together
from ctnpl_sm.games.dated.deadline import deadline_schedule
from ctnpl_sm.games.dated.stacking import along_spans, at_level
from ctnpl_sm.games.specification import Conventions, Specification
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.table import StateTable
from ctnpl_sm.games.states.timeline import Spans

AnyRecipe = TypeVar("AnyRecipe", bound="Recipe")


class Recipe(ABC):
    """A game's code, kept so that the game can be compiled again with a part of it changed."""

    specification: Specification
    is_pickled: ClassVar[bool]  # whether a pickle of the game keeps it

    @abstractmethod
    def compile_game(self: AnyRecipe) -> tuple[Compiled, AnyRecipe]:
        """Compile the game. Return it with a recipe that keeps what the formulas have learned."""

    @abstractmethod
    def under(self, conventions: Conventions) -> "Recipe":
        """Return the recipe under other conventions, or this very one if they make no difference."""

    @abstractmethod
    def on_markets(self, markets: Markets, made: Compiled) -> "Recipe":
        """Return the recipe on another table of markets, given the game that it has made."""

    @abstractmethod
    def ignores(self, name: str, made: Compiled) -> bool:
        """Tell whether the game that the recipe has made would be the same without some covariate."""

    @abstractmethod
    def reproduces(self, saved: Compiled, made: Compiled) -> bool:
        """Tell whether the game that the recipe has made is one from a file, which has the same kind of table."""

    @property
    @abstractmethod
    def complaints(self) -> dict[str, str]:
        """What is wrong with any covariate or calendar, if the game uses it as an amount."""

    def checked(self: AnyRecipe) -> tuple[Compiled, AnyRecipe]:
        """Compile the game, and refuse a column that has a code for a missing value and is used as an amount."""
        compiled, recipe = self.compile_game()
        names = " ".join(compiled.names[2])
        for name, complaint in recipe.complaints.items():
            uses = len(re.findall(rf"\b{re.escape(name)}\b", names))
            is_category = 0 < uses == len(re.findall(rf"C\({re.escape(name)}\b", names))
            if not is_category and not recipe.ignores(name, compiled):
                raise DataError(complaint)
        return compiled, recipe


@dataclass(frozen=True, eq=False)
class ListedRecipe(Recipe):
    """The recipe of a game whose states are all listed.

    Attributes
    ----------
    specification : Specification
    table : StateTable
        The states, in each of the markets that have fixed covariates.
    calendars : tuple of Calendar
    revisions : tuple of Schedule
        A counterfactual's changes to the calendars.
    designs : dict
        The centres and levels that the formulas have learned.
    keeps_designs : bool
        Whether they are used again, so that the parameters keep the meaning that they had on an earlier table.
    finish : callable or None
        What turns the continuous-time game into one of another timing.
    """

    specification: Specification
    table: StateTable
    calendars: tuple[Calendar, ...] = ()
    revisions: tuple[Schedule, ...] = ()
    designs: Designs = dataclasses.field(default_factory=dict)
    keeps_designs: bool = False
    finish: Callable[[Compiled], Compiled] | None = None

    is_pickled = False  # It may hold lambdas, and the arrays suffice to solve and to fit the game.

    def compile_game(self, without: Collection[str] = ()) -> tuple[Compiled, "ListedRecipe"]:
        """Run the functions and formulas on the states, in each setting of the calendars.

        They are not shown the covariates in `without`.
        """
        specification, table, dated = self.specification, self.table, self.schedules()
        if not any(one.role == "deadline" for one in dated):  # a deadline that never comes pays nothing
            specification = dataclasses.replace(specification, deadline=None)
        spans = None
        if dated:
            schedules = dated if table.markets is None else [Schedule.of_markets(table.markets), *dated]
            check_together(schedules, table.names)
            spans = Spans(schedules)
            table = table.with_markets(spans.as_markets())
        if without and table.markets is not None:
            table = table.with_markets(table.markets.without(without))
        designs = self.designs if self.keeps_designs else None
        compiler = (CountCompiler if specification.kinds else Compiler)(specification, table, designs)
        compiled = compiler.compile()
        give_memory_back(compiled.primitives.n_moves)
        if spans is not None:
            if np.ptp(1 * compiled.primitives.seats.lasts.reshape(len(spans.settings), -1), axis=0).any():
                raise SpecificationError("In calendar time, absent= must depend on the state's own columns alone.")
            compiled = along_spans(compiled, spans)
            compiled = compiled._replace(about=dataclasses.replace(compiled.about, depends_on_unit=True))
        compiled = compiled if self.finish is None else self.finish(compiled)
        return compiled, dataclasses.replace(self, designs=compiler.learned.designs)

    def schedules(self) -> list[Schedule]:
        """Put all that has dates on the clock."""
        specification, conventions = self.specification, self.specification.conventions
        schedules = [
            *(one.schedule(conventions.clock, conventions.foresight) for one in self.calendars),
            *self.revisions,
        ]
        if specification.deadline is None:
            return schedules
        end = deadline_schedule(specification.deadline, self.table.markets, specification.discount, conventions.clock)
        return schedules if end is None else [*schedules, end]

    def ignores(self, name: str, made: Compiled) -> bool:
        """Tell whether the game that this recipe made would be the same without some covariate."""
        try:
            without, _ = dataclasses.replace(self, keeps_designs=True).compile_game(without=[name])
        except SpecificationError:
            return False
        return are_same_game(without.primitives, made.primitives)

    @property
    def complaints(self) -> dict[str, str]:
        """What is wrong with any covariate or calendar, if the game uses it as an amount."""
        of_markets = {} if self.table.markets is None else self.table.markets.complaints
        return of_markets | {name: text for one in self.schedules() for name, text in one.complaints.items()}

    def under(self, conventions: Conventions) -> "ListedRecipe":
        """Give the recipe under other conventions; or itself, if they make no difference."""
        other = dataclasses.replace(self, specification=self.specification.under(conventions))
        if not other.specification.reads_like(self.specification):
            return other
        ours, theirs = self.schedules(), other.schedules()
        if not ours and not theirs:
            return self
        is_same = len(ours) == len(theirs) and all(map(Schedule.is_dated_like, ours, theirs))
        return self if is_same and conventions.clock.zone == self.specification.conventions.clock.zone else other

    def for_changes(self, made: Compiled) -> "ListedRecipe":
        """Return the recipe with its formulas' designs held, once it is certain that it still makes the same game."""
        recipe = dataclasses.replace(self, keeps_designs=True)
        again, _ = recipe.compile_game()
        if not are_same_game(again.primitives, at_level(made, 0).primitives):
            raise SpecificationError(
                "The game's functions no longer give what they gave when it was built: something that they read, "
                "such as a file or a module's attribute, has changed. Restore it, or build the new game and pass game=."
            )
        return recipe

    def on_markets(self, markets: Markets, made: Compiled) -> "ListedRecipe":
        """Return the recipe on another table of markets."""
        return dataclasses.replace(self.for_changes(made), table=self.table.with_markets(markets))

    def reproduces(self, saved: Compiled, made: Compiled) -> bool:
        """Compare the states, the dates, nature's matrices and the primitives."""
        ours, theirs = saved.table.schedules, made.table.schedules
        matrices = zip((saved.transitions or {}).values(), (made.transitions or {}).values(), strict=False)
        return (
            made.table.index.equals(saved.table.index)
            and len(ours) == len(theirs)
            and all(map(Schedule.is_dated_like, ours, theirs))
            and all(np.allclose(first, second) for first, second in matrices)
            and are_same_game(made.primitives, at_level(saved, 0).primitives)
        )
