"""The one way from a specification to arrays."""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import give_memory_back
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.base import Recipe
from ctnpl_sm.games.calendar import Calendars, check_together, deadline_schedule, schedules_of
from ctnpl_sm.games.compiling.compiler import Compiler
from ctnpl_sm.games.compiling.counts import CountCompiler
from ctnpl_sm.games.compiling.formulas import Designs
from ctnpl_sm.games.compiling.unlisted import Rules
from ctnpl_sm.games.copying import copied
from ctnpl_sm.games.specification import Deadline, Payoff, Specification
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.placements import with_counts
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.space import Space, States
from ctnpl_sm.games.states.table import StateTable, state_space
from ctnpl_sm.games.states.timeline import Spans, Timeline


def compile_game(
    specification: Specification, table: StateTable, calendars: Sequence[Schedule] = (), designs: Designs | None = None
) -> tuple[Compiled, Designs]:
    """Run a specification's functions and formulas on a table of states, in each setting of its calendars.

    Also give the centres and levels that its formulas learned. With those of an earlier table as `designs`, the
    parameters keep the meaning that they had there.
    """
    spans = _spans(specification, table, calendars)
    settings = table if spans is None else table.with_markets(spans.as_markets())
    compiler = (CountCompiler if specification.kinds else Compiler)(specification, settings, designs)
    compiled = compiler.compile()
    give_memory_back(compiled.primitives.n_moves)
    if spans is not None:
        if np.ptp(1 * compiled.primitives.seats.lasts.reshape(len(spans.settings), -1), axis=0).any():
            raise SpecificationError("In calendar time, absent= must depend on the state's own columns alone.")
        compiled = compiled.stacked(Timeline(spans, compiled.first_step), np.arange(len(spans.settings)))
    return compiled, compiler.learned.designs


def _spans(specification: Specification, table: StateTable, calendars: Sequence[Schedule]) -> Spans | None:
    deadline, given = specification.deadline, specification.discount_rate
    if not calendars and deadline is None:
        return None
    schedules = [*([] if table.markets is None else [Schedule.of_markets(table.markets)]), *calendars]
    if deadline is not None:
        if not isinstance(deadline, Deadline):
            raise SpecificationError(f"deadline= must be a Deadline, as in Deadline(2030, payoff), not {deadline!r}.")
        rates = [getattr(x, "start", x) for x in pd.Series(given)]
        patient = min((float(x) for x in rates if isinstance(x, numbers.Real) and float(x) > 0), default=1.0)
        schedules.append(deadline_schedule(deadline, table.markets, patient))
    check_together(schedules, table.names)
    return Spans(schedules)


def build(
    specification: Specification,
    states: States | None,
    markets: pd.DataFrame | None,
    calendar: Calendars,
    approximate: bool,
    basis: Payoff,
) -> tuple[Compiled, Recipe | Rules]:
    """Compile a game on all its states, or on a few; and give what compiles a copy of its specification on others."""
    if not isinstance(approximate, bool | np.bool_) or (basis is not None and not approximate):
        raise SpecificationError("approximate= is True or False, and basis= adds terms only where it is True.")
    kept, kinds = copied(specification), specification.kinds
    if approximate:
        if calendar is not None or specification.deadline is not None:
            raise SpecificationError(
                "approximate=True takes no calendar= or deadline=. Count the smaller firms with an anonymous game, so "
                "that the states can be listed; or give the variable as a Ladder that only rises."
            )
        rules = Rules(kept, Space.of(states, kinds, markets), copied(basis))
        return rules.bare(), rules
    states = state_space(**states) if isinstance(states, Mapping) else states
    if kinds:
        columns = with_counts(states, kinds, len(specification.players))
        table = StateTable(columns, None if markets is None else Markets.from_frame(markets))
    else:
        table = StateTable.from_frame(states, markets)
    compiled, designs = compile_game(specification, table, schedules_of(calendar))
    return compiled, lambda other, calendars: compile_game(kept, other, calendars, designs)[0]
