"""Turn the arguments of a builder into a compiled game, and the recipe that compiles it again."""

import dataclasses
from collections.abc import Mapping, Sequence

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
) -> tuple[Compiled, Recipe]:
    """Compile a game on all its states, or with `approximate` on a few. Return it with its recipe."""
    if not isinstance(approximate, bool | np.bool_) or (basis is not None and not approximate):
        raise SpecificationError("approximate= is True or False, and basis= adds terms only where it is True.")
    if not approximate:
        return _listed(specification, states, markets, calendar)
    if calendar is not None or specification.deadline is not None:
        raise SpecificationError(
            "approximate=True takes no calendar= or deadline=. Count the smaller firms with an anonymous game, so "
            "that the states can be listed; or give the variable as a Ladder that only rises."
        )
    kept = copied(_on_own_clock(specification, (), None))
    return Rules(kept, Space.of(states, specification.kinds, markets), copied(basis)).checked()


def _listed(
    specification: Specification, states: States | None, markets: pd.DataFrame | None, calendar: Calendars
) -> tuple[Compiled, Recipe]:
    if isinstance(states, Mapping):
        states = state_space(**states)
    deadline = specification.deadline
    covariates = None if markets is None else Markets.from_frame(markets, deadline=deadline and deadline.date)
    if specification.kinds:
        table = StateTable(with_counts(states, specification.kinds, len(specification.players)), covariates)
    else:
        table = StateTable.from_frame(states, covariates)
    calendars = listed_calendars(calendar)
    specification = _on_own_clock(specification, calendars, covariates)
    kept = copied(specification)  # The user may go on to change what the game's functions read.
    compiled, recipe = ListedRecipe(specification, table, calendars).checked()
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
