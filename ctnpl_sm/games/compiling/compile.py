"""The one way from a specification to arrays."""

import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.base import Recipe
from ctnpl_sm.games.calendar import Calendars, check_together, deadline_schedule, schedules_of
from ctnpl_sm.games.compiling.compiler import Compiler
from ctnpl_sm.games.compiling.counts import CountCompiler
from ctnpl_sm.games.compiling.formulas import Designs
from ctnpl_sm.games.copying import copied
from ctnpl_sm.games.specification import Deadline, Specification
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.table import StateTable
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


def compile_and_keep(
    specification: Specification, table: StateTable, calendar: Calendars = None
) -> tuple[Compiled, Recipe]:
    """Compile a game, and give a function that compiles a copy of its specification on other tables and calendars."""
    kept = copied(specification)
    compiled, designs = compile_game(specification, table, schedules_of(calendar))
    return compiled, lambda other, calendars: compile_game(kept, other, calendars, designs)[0]
