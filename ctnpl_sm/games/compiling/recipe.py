"""Recipes, which keep a game's code so that the game can be compiled again.

Every game goes from its specification to its arrays through a recipe. A game on other markets, other dates or another
clock comes from a copy of the recipe in which that part is replaced. Where a method takes `made`, that is the compiled
game which the recipe has already made.
"""

import dataclasses
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from ctnpl_sm._runtime import give_memory_back
from ctnpl_sm.exceptions import DataError, SpecificationError
from ctnpl_sm.games.arrays.compiled import Amendment, Compiled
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
from ctnpl_sm.games.states.spans import Spans
from ctnpl_sm.games.states.table import StateTable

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
    def amended(self, amendment: Amendment) -> "Recipe":
        """Return the recipe that also makes a change to what it has compiled."""

    @abstractmethod
    def respecified(self, specification: Specification, made: Compiled) -> tuple[Compiled, "Recipe"]:
        """Compile another specification on the states of the game that the recipe has made. Return its recipe too."""

    @abstractmethod
    def ignores(self, name: str, made: Compiled) -> bool:
        """Tell whether the game that the recipe has made would be the same without some covariate."""

    @abstractmethod
    def reproduces(self, saved: Compiled, made: Compiled) -> bool:
        """Tell whether the game that the recipe has made equals a saved game, which has the same kind of table."""

    @property
    @abstractmethod
    def complaints(self) -> dict[str, str]:
        """For each suspect column of the covariates or calendars, the error to raise if it is used as an amount."""

    def checked(self: AnyRecipe) -> tuple[Compiled, AnyRecipe]:
        """Compile the game, and refuse a column that has a code for a missing value and is used as an amount."""
        compiled, recipe = self.compile_game()
        param_names = " ".join(compiled.names[2])
        for name, complaint in recipe.complaints.items():
            n_uses = len(re.findall(rf"\b{re.escape(name)}\b", param_names))
            n_uses_as_category = len(re.findall(rf"C\({re.escape(name)}\b", param_names))
            is_category = n_uses > 0 and n_uses == n_uses_as_category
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
        Whether the designs are used again, so that the parameters keep the meaning that they had on an earlier table.
    finish : callable or None
        What turns the continuous-time game into one of another timing.
    amendments : tuple of callable
        The changes that are made to the game after that.
    """

    specification: Specification
    table: StateTable
    calendars: tuple[Calendar, ...] = ()
    revisions: tuple[Schedule, ...] = ()
    designs: Designs = dataclasses.field(default_factory=dict)
    keeps_designs: bool = False
    finish: Callable[[Compiled], Compiled] | None = None
    amendments: tuple[Amendment, ...] = ()

    is_pickled = False  # It may hold lambdas, and the arrays suffice to solve and to fit the game.

    def compile_game(self, without: Collection[str] = ()) -> tuple[Compiled, "ListedRecipe"]:
        """Compile the game. Return it with a recipe that keeps what the formulas have learned.

        The functions and formulas run on the states once for each *setting*, which is a distinct combination of the
        covariates' and the calendars' values. The covariates in `without` are hidden from them.
        """
        specification = self.specification
        table = self.table
        schedules = self.all_schedules()
        if not any(schedule.role == "deadline" for schedule in schedules):  # A deadline that never comes pays nothing.
            specification = dataclasses.replace(specification, deadline=None)
        spans = None
        if any(schedule.role != "markets" for schedule in schedules):
            check_together(schedules, table.names)
            spans = Spans(schedules)
            table = table.with_markets(spans.as_markets())
        if without and table.markets is not None:
            table = table.with_markets(table.markets.without(without))

        compiler_class = CountCompiler if specification.kinds else Compiler
        compiler = compiler_class(specification, table, self.designs if self.keeps_designs else None)
        compiled = compiler.compile()
        give_memory_back(compiled.primitives.n_moves)

        if spans is not None:
            _check_vacancies(compiled, len(spans.settings))
            compiled = self._laid_along(compiled, spans)
            compiled = compiled._replace(about=dataclasses.replace(compiled.about, depends_on_unit=True))
        if self.finish is not None:
            compiled = self.finish(compiled)
        for amend in self.amendments:
            compiled = amend(compiled)
        return compiled, dataclasses.replace(self, designs=compiler.learned.designs)

    def _laid_along(self, compiled: Compiled, spans: Spans) -> Compiled:
        """Lay a game that has a block for each setting along time steps."""
        return along_spans(compiled, spans)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the formulas' designs, which patsy cannot pickle. They are learned again from the same table."""
        return vars(self) | {"designs": {}, "keeps_designs": False}

    def schedules(self) -> list[Schedule]:
        """Return the calendars, then their revisions, and then any deadline, as schedules on the game's clock."""
        specification = self.specification
        conventions = specification.conventions
        schedules = [calendar.schedule(conventions.clock, conventions.foresight) for calendar in self.calendars]
        schedules.extend(self.revisions)
        if specification.deadline is None:
            return schedules
        end = deadline_schedule(specification.deadline, self.table.markets, specification.discount, conventions.clock)
        return schedules if end is None else [*schedules, end]

    def all_schedules(self) -> list[Schedule]:
        """Return the schedule of any fixed covariates, followed by the `schedules`."""
        markets = self.table.markets
        return self.schedules() if markets is None else [Schedule.of_markets(markets), *self.schedules()]

    def ignores(self, name: str, made: Compiled) -> bool:
        """Tell whether the game that this recipe made would be the same without some covariate."""
        try:
            without, _ = dataclasses.replace(self, keeps_designs=True).compile_game(without=[name])
        except SpecificationError:
            return False
        return are_same_game(without.primitives, made.primitives)

    @property
    def complaints(self) -> dict[str, str]:
        """For each suspect column of the covariates or calendars, the error to raise if it is used as an amount."""
        of_markets = {} if self.table.markets is None else self.table.markets.complaints
        of_schedules = {name: text for schedule in self.schedules() for name, text in schedule.complaints.items()}
        return of_markets | of_schedules

    def under(self, conventions: Conventions) -> "ListedRecipe":
        """Return the recipe under other conventions, or this very recipe if they make no difference."""
        other = dataclasses.replace(self, specification=self.specification.under(conventions))
        if not other.specification.reads_like(self.specification):
            return other
        ours, theirs = self.schedules(), other.schedules()
        if not ours and not theirs:
            return self
        if _have_same_dates(ours, theirs) and conventions.clock.zone == self.specification.conventions.clock.zone:
            return self
        return other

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

    def amended(self, amendment: Amendment) -> "ListedRecipe":
        """Return the recipe that also makes a change to what it has compiled."""
        return dataclasses.replace(self, amendments=(*self.amendments, amendment))

    def respecified(self, specification: Specification, made: Compiled) -> tuple[Compiled, "ListedRecipe"]:
        """Compile another specification on the same states, with the formulas' designs held."""
        return dataclasses.replace(self.for_changes(made), specification=specification).compile_game()

    def reproduces(self, saved: Compiled, made: Compiled) -> bool:
        """Tell whether two games have the same states, dates, transition matrices of nature, and primitives."""
        matrices = zip((saved.transitions or {}).values(), (made.transitions or {}).values(), strict=False)
        return (
            made.table.index.equals(saved.table.index)
            and _have_same_dates(saved.table.schedules, made.table.schedules)
            and all(np.allclose(first, second) for first, second in matrices)
            and are_same_game(made.primitives, at_level(saved, 0).primitives)
        )


def _have_same_dates(ours: Sequence[Schedule], theirs: Sequence[Schedule]) -> bool:
    """Tell whether two lists of schedules are dated alike, pair by pair."""
    return len(ours) == len(theirs) and all(map(Schedule.is_dated_like, ours, theirs))


def _check_vacancies(game: Compiled, n_settings: int) -> None:
    """Refuse a game, with a block for each setting, in which the vacant places differ between the settings."""
    lasts_by_setting = game.primitives.seats.lasts.reshape(n_settings, -1)
    if np.ptp(1 * lasts_by_setting, axis=0).any():
        raise SpecificationError("In calendar time, absent= must depend on the state's own columns alone.")
