"""The one way from a specification to arrays."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._runtime import give_memory_back
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.compiling.compiler import Compiler
from ctnpl_sm.games.compiling.counts import CountCompiler
from ctnpl_sm.games.compiling.formulas import Designs
from ctnpl_sm.games.compiling.unlisted import Rules
from ctnpl_sm.games.copying import copied
from ctnpl_sm.games.dated.calendar import Calendar, Calendars, listed_calendars
from ctnpl_sm.games.dated.checks import check_together
from ctnpl_sm.games.dated.deadline import deadline_schedule, read_deadline
from ctnpl_sm.games.parameters import Payoff
from ctnpl_sm.games.specification import Conventions, Specification
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.placements import with_counts
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.space import Space, States
from ctnpl_sm.games.states.table import StateTable, state_space
from ctnpl_sm.games.states.timeline import Spans, Timeline


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that compiles a listed game, so that it can be compiled again with a part of it changed.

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

    def compile(self, hidden: Collection[str] = ()) -> tuple[Compiled, "Recipe"]:
        """Run the functions and formulas on the states, in each setting of the calendars. Also keep their designs.

        They are not shown any covariates that are `hidden`.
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
        if hidden and table.markets is not None:
            table = table.with_markets(table.markets.without(hidden))
        designs = self.designs if self.keeps_designs else None
        compiler = (CountCompiler if specification.kinds else Compiler)(specification, table, designs)
        compiled = compiler.compile()
        give_memory_back(compiled.primitives.n_moves)
        if spans is not None:
            if np.ptp(1 * compiled.primitives.seats.lasts.reshape(len(spans.settings), -1), axis=0).any():
                raise SpecificationError("In calendar time, absent= must depend on the state's own columns alone.")
            compiled = compiled.stacked(Timeline(spans, compiled.first_step), np.arange(len(spans.settings)))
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

    def ignores(self, name: str, compiled: Compiled) -> bool:
        """Tell whether the game that this recipe made would be the same without some covariate."""
        try:
            without, _ = dataclasses.replace(self, keeps_designs=True).compile(hidden=[name])
        except SpecificationError:
            return False
        return without.primitives.agrees_with(compiled.primitives)

    @property
    def complaints(self) -> dict[str, str]:
        """What is wrong with any covariate or calendar, if the game uses it as an amount."""
        of_markets = {} if self.table.markets is None else self.table.markets.complaints
        return of_markets | {name: text for one in self.schedules() for name, text in one.complaints.items()}

    def under(self, conventions: Conventions) -> "Recipe":
        """Give the recipe under other conventions; or itself, if they make no difference."""
        other = dataclasses.replace(self, specification=self.specification.under(conventions))
        if not other.specification.reads_like(self.specification):
            return other
        ours, theirs = self.schedules(), other.schedules()
        if not ours and not theirs:
            return self
        is_same = len(ours) == len(theirs) and all(map(Schedule.is_dated_like, ours, theirs))
        return self if is_same and conventions.clock.zone == self.specification.conventions.clock.zone else other


def refuse_complaints(compiled: Compiled, recipe: Recipe | Rules) -> None:
    """Refuse a column with a code for a missing value, unless the game ignores it or takes it as categories."""
    names = " ".join(compiled.names[2])
    for name, complaint in recipe.complaints.items():
        uses = len(re.findall(rf"\b{re.escape(name)}\b", names))
        is_category = 0 < uses == len(re.findall(rf"C\({re.escape(name)}\b", names))
        if not is_category and not recipe.ignores(name, compiled):
            raise DataError(complaint)


def build(
    specification: Specification,
    states: States | None,
    markets: pd.DataFrame | None,
    calendar: Calendars,
    approximate: bool,
    basis: Payoff,
) -> tuple[Compiled, Recipe | Rules]:
    """Compile a game on all its states, or on a few; and give what compiles a copy of it again."""
    if not isinstance(approximate, bool | np.bool_) or (basis is not None and not approximate):
        raise SpecificationError("approximate= is True or False, and basis= adds terms only where it is True.")
    kinds, deadline = specification.kinds, specification.deadline
    if approximate:
        if calendar is not None or deadline is not None:
            raise SpecificationError(
                "approximate=True takes no calendar= or deadline=. Count the smaller firms with an anonymous game, so "
                "that the states can be listed; or give the variable as a Ladder that only rises."
            )
        rules = Rules(copied(_on_own_clock(specification, (), None)), Space.of(states, kinds, markets), copied(basis))
        refuse_complaints(compiled := rules.bare(), rules)
        return compiled, rules
    states = state_space(**states) if isinstance(states, Mapping) else states
    covariates = None if markets is None else Markets.from_frame(markets, deadline=deadline and deadline.date)
    if kinds:
        table = StateTable(with_counts(states, kinds, len(specification.players)), covariates)
    else:
        table = StateTable.from_frame(states, covariates)
    calendars = listed_calendars(calendar)
    specification = _on_own_clock(specification, calendars, covariates)
    kept = copied(specification)
    compiled, recipe = Recipe(specification, table, calendars).compile()
    refuse_complaints(compiled, recipe)
    return compiled, dataclasses.replace(recipe, specification=kept)


def _on_own_clock(
    specification: Specification, calendars: Sequence[Calendar], markets: Markets | None
) -> Specification:
    """Settle the clock on which a game is read until it meets a panel: that of its own dates and stated unit."""
    stated = {specification.time_unit, *(one.time_unit for one in calendars)}
    clocks = [one.clock for one in calendars]
    if (deadline := specification.deadline) is not None:
        stated.add(deadline.time_unit)
        clocks.append(Clock.of(read_deadline(deadline, markets)[0], "year"))
    units = [unit for unit in stated if unit is not None]
    if len(units) > 1:
        raise SpecificationError(
            f"The game, its calendars and its deadline state {listing(units)} as time_unit=. Use one."
        )
    clock = Clock(
        unit=[*units, *specification.ladder_units, "year"][0],
        has_dates=any(one.has_dates for one in clocks),
        zone=next((one.zone for one in clocks if one.zone is not None), None),
    )
    return dataclasses.replace(
        specification, time_unit=next(iter(units), None), conventions=Conventions(clock, clock.year)
    )
