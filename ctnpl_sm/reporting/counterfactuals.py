"""Make a table's columns from counterfactuals.

Every column of one table answers the same question. Either all compare steady states, or all follow paths to the same
times.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Initial, Span, Time
from ctnpl_sm.exceptions import check_option
from ctnpl_sm.games import DatedTable
from ctnpl_sm.reporting.columns import Column, Entry, RowKey
from ctnpl_sm.results import Counterfactual

# The times since the change, in the game's time, at which undated paths are shown by default.
_DEFAULT_TIMES = (1, 5, 10)
# The number of times at which dated paths are shown by default.
_N_DEFAULT_DATES = 3
# Numbers are rounded to this many decimals, so that the rounding error in an effect of zero is not printed as a result.
_NOISE_DECIMALS = 9
_STARTS_IN_WORDS = {
    "steady": "the steady state before the change",
    "sample": "the sample's last rows",
    "last": "the sample's last rows",
    "first": "the sample's first rows",
}


class _Quantity(NamedTuple):
    """What a row can show: its name in a label and in a note, and the columns of `paths` that hold its `Entry`."""

    label: str
    description: str
    columns: tuple[str, ...]


_QUANTITIES = {
    "before": _Quantity("before", "the level without the change", ("before", "se_before")),
    "after": _Quantity("after", "the level with the change", ("after", "se_after")),
    "change": _Quantity("change", "the change", ("change", "se", "lower", "upper")),
    "percent": _Quantity(
        "change in percent", "the change in percent", ("percent", "percent_se", "percent_lower", "percent_upper")
    ),
}


def columns_of_counterfactuals(
    changes: Sequence[Counterfactual],
    show: str | Sequence[str],
    times: Sequence[Span | Time] | str | None,
    initial: Initial | str | None,
) -> tuple[list[Column], str]:
    """Return a column for each counterfactual, and a sentence that says what the entries are.

    The last three arguments are those of `table`.
    """
    quantities = _read_quantities(show)
    described = " and ".join(quantity.description for quantity in quantities)
    has_caveat = any(change.caveat for change in changes)
    is_steady = isinstance(times, str) and times == "steady"
    if is_steady and initial is not None:
        raise ValueError("A steady state does not start anywhere. Leave out initial=, or give times= for a path.")
    if times is None and initial is None:
        is_steady = not has_caveat and not any(map(_is_dated, changes))

    if is_steady:
        columns = [_column(change, change.steady_state, quantities) for change in changes]
        for change, column in zip(changes, columns, strict=True):
            if change.caveat:
                column.notes.append(change.caveat)
        return columns, f"Entries are {described}, for each statistic's mean in the steady state."

    if initial is None and has_caveat:
        initial = "sample"
    when = _default_times(changes, initial) if times is None else times
    columns = [_column(change, change.paths(when, initial), quantities) for change in changes]
    for change, column in zip(changes, columns, strict=True):
        column.notes.insert(0, f"Markets start from {_describe_start(change, initial)}.")
    if times is not None and len({_counts_from_start(change) for change in changes}) > 1:
        for change, column in zip(changes, columns, strict=True):
            origin = "start" if _counts_from_start(change) else "end"
            column.notes.append(f"A time that is not a date counts from the sample's {origin}.")
    return columns, f"Entries are {described}, for each statistic's mean at time t."


def _read_quantities(show: str | Sequence[str]) -> list[_Quantity]:
    names = list(show) if isinstance(show, list | tuple) and show else [show]
    for name in names:
        check_option("show", name, _QUANTITIES)
    return [_QUANTITIES[str(name)] for name in dict.fromkeys(names)]


def _is_dated(change: Counterfactual) -> bool:
    """Tell whether a counterfactual was solved date by date, so that it has no steady state."""
    return isinstance(change.before.game.table, DatedTable)


def _counts_from_start(change: Counterfactual) -> bool:
    """Tell whether durations count from the sample's start, as they do if the change is a new calendar or game."""
    return change.has_calendar and "starts" not in change.dates


def _default_times(changes: Sequence[Counterfactual], initial: Initial | str | None) -> Sequence[Span | Time]:
    """Return a few times that every path reaches. If any change is dated, they are spread out after its start."""
    grids = []
    for change in filter(_is_dated, changes):
        grid = change.paths(initial=initial).index.unique("time")
        start = change.dates.get("starts", change.dates.get("first known", grid[0]))
        later = grid[grid >= start]
        grids.append(later if len(later) > 1 else grid)
    if not grids:
        return _DEFAULT_TIMES
    if len({grid.dtype.kind for grid in grids}) > 1:
        raise ValueError("Some of the counterfactuals count time in dates and some in numbers. Give times=.")
    latest = max(grids, key=lambda grid: grid[0])
    positions = np.linspace(1, len(latest) - 1, _N_DEFAULT_DATES).round().astype(int)
    return list(latest[positions])


def _describe_start(change: Counterfactual, initial: Initial | str | None) -> str:
    """Say where the markets of a counterfactual's paths start."""
    if isinstance(initial, str):
        return _STARTS_IN_WORDS[initial]
    if initial is not None:
        return "the states that were given"
    if change.has_calendar:
        return "the sample's first rows if the change reaches back into the sample, and otherwise from its last"
    return _STARTS_IN_WORDS["steady"]


def _column(change: Counterfactual, effects: pd.DataFrame, quantities: list[_Quantity]) -> Column:
    """Make the column of a counterfactual, given its `steady_state` or its `paths`."""
    sample = change.as_fit.sample
    facts: dict[str, int | float | str] = {"Markets": int(sample.n_markets), "Observations": int(sample.nobs)}
    entries = _entries(change, effects, quantities)
    remarks = list(change.estimate.notes)
    if not change.estimate.converged:
        notes = ["The fit did not converge, so the effects are not estimated."]
        return Column(dict.fromkeys(entries, Entry()), facts, change.alpha, notes, remarks)

    notes = change.notes
    if change.dates:
        events = [f"{name} at t = {_write_time(date)}" for name, date in change.dates.items()]
        notes.append(f"Dates of the change: {', '.join(events)}.")
    if change.continuous:
        notes.append(f"Errors are by the delta method. The fit's covariance is the {change.estimate.cov_label}.")
    else:
        notes.append(
            f"The fitted equilibrium ceases to exist {change.reached:.0%} of the way to the change. The entries refer "
            "to another equilibrium, which play need not reach, and have no errors."
        )
    if "monte_carlo_se" in effects:
        notes.append(f"The means are those of {change.n_paths:,} simulated paths, and the errors allow for that.")
    return Column(entries, facts, change.alpha, notes, remarks)


def _entries(change: Counterfactual, effects: pd.DataFrame, quantities: list[_Quantity]) -> dict[RowKey, Entry]:
    """Return an entry for each quantity in each row of the effects."""
    # Simulated effects cannot follow the profile likelihood.
    follows_profile = change.estimate.ridges is not None and "monte_carlo_se" not in effects
    effects = effects.round(_NOISE_DECIMALS)
    # An effect that has died away is printed to the same decimals as the rest of its path.
    largest = effects.groupby(level=0, sort=False).max()
    entries = {}
    for label, row in effects.iterrows():
        name = label
        details = []
        if effects.index.nlevels > 1:
            name, time = label
            details.append(f"t = {_write_time(time)}")
        for quantity in quantities:
            words = [*details, quantity.label] if len(quantities) > 1 else details
            entry = Entry(*row[list(quantity.columns)])._replace(typical_se=largest.at[name, quantity.columns[1]])
            is_profiled = follows_profile and not np.isnan(entry.lower)
            entries[RowKey(str(name), ", ".join(words))] = entry._replace(is_profiled=is_profiled)
    return entries


def _write_time(time: Any) -> str:
    """Write a number without needless zeros, and a date without its time of day if that is midnight."""
    if isinstance(time, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(time).round("s")).removesuffix(" 00:00:00")
    return f"{time:.10g}"
