"""Turn the arguments of a builder into a compiled game, and the recipe that compiles it again."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games import (
    Calendar,
    Calendars,
    Compiled,
    Conventions,
    ListedRecipe,
    Markets,
    Payoff,
    Recipe,
    Specification,
    States,
    StateTable,
    copied,
    listed_calendars,
    read_deadline,
    state_space,
    with_counts,
)
from ctnpl_sm.unlisted import Rules, Space


def build(
    specification: Specification,
    states: States | None,
    markets: pd.DataFrame | None,
    calendar: Calendars,
    approximate: bool,
    basis: Payoff,
    extend: Callable[[ListedRecipe], ListedRecipe] | None = None,
) -> tuple[Compiled, Recipe]:
    """Compile a game on all its states, or with `approximate` on a few. Return it with its recipe.

    `extend` may turn a listed game's recipe into one of another kind, before it is compiled.
    """
    if not isinstance(approximate, bool | np.bool_) or (basis is not None and not approximate):
        raise SpecificationError("approximate= is True or False, and basis= adds terms only where it is True.")
    if not approximate:
        return _listed(specification, states, markets, calendar, extend)
    if specification.outcomes:
        raise SpecificationError(
            "approximate=True takes no outcomes=. Allow fewer firms or levels, and list the states."
        )
    if calendar is not None or specification.deadline is not None:
        raise SpecificationError(
            "approximate=True takes no calendar= or deadline=. Count the smaller firms with an anonymous game, so "
            "that the states can be listed; or give the variable as a Ladder that only rises."
        )
    kept = copied(_on_own_clock(specification, (), None))  # The user may go on to change what the functions read.
    space = Space.of(states, specification.kinds, markets)
    return Rules(kept, space, copied(basis)).checked()


def _listed(
    specification: Specification,
    states: States | None,
    markets: pd.DataFrame | None,
    calendar: Calendars,
    extend: Callable[[ListedRecipe], ListedRecipe] | None,
) -> tuple[Compiled, Recipe]:
    """Compile a game on a table of all its states. Return it with its recipe."""
    deadline_date = None if specification.deadline is None else specification.deadline.date
    covariates = None if markets is None else Markets.from_frame(markets, deadline=deadline_date)
    if specification.kinds:
        frame = state_space(**states) if isinstance(states, Mapping) else states
        table = StateTable(with_counts(frame, specification.kinds, len(specification.players)), covariates)
    elif isinstance(states, Mapping):
        table = StateTable.from_levels(states, covariates)
    else:
        table = StateTable.from_frame(states, covariates)
    calendars = listed_calendars(calendar)
    specification = _on_own_clock(specification, calendars, covariates)
    kept = copied(specification)  # The user may go on to change what the game's functions read.
    recipe = ListedRecipe(specification, table, calendars)
    compiled, recipe = (recipe if extend is None else extend(recipe)).checked()
    return compiled, dataclasses.replace(recipe, specification=kept)


def _on_own_clock(
    specification: Specification, calendars: Sequence[Calendar], markets: Markets | None
) -> Specification:
    """Return the specification with the clock on which it is read until it meets a panel.

    The clock takes its dates and its time zone from the calendars and the deadline. Its unit is the one that the game,
    a calendar or the deadline states. Failing that, it is the unit of a fitted ladder, or else the year.
    """
    stated = {specification.time_unit, *(calendar.time_unit for calendar in calendars)}
    clocks = [calendar.clock for calendar in calendars]
    deadline = specification.deadline
    if deadline is not None:
        stated.add(deadline.time_unit)
        clocks.append(Clock.of(read_deadline(deadline, markets)[0], "year"))
    units = [unit for unit in stated if unit is not None]
    if len(units) > 1:
        raise SpecificationError(
            f"The game, its calendars and its deadline state {listing(units)} as time_unit=. Use one."
        )
    stated_unit = units[0] if units else None
    units_by_priority = [*units, *specification.ladder_units, "year"]
    zones = [clock.zone for clock in clocks if clock.zone is not None]
    own_clock = Clock(
        unit=units_by_priority[0],
        has_dates=any(clock.has_dates for clock in clocks),
        zone=zones[0] if zones else None,
    )
    return dataclasses.replace(specification, time_unit=stated_unit, conventions=Conventions(own_clock, own_clock.year))
