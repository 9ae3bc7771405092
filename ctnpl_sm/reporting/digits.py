"""Write the numbers of one row of a table.

An entry has the decimals that the user asked for. It gets more until its standard error shows two significant digits,
and fewer if it runs into the thousands. It also takes one more decimal if another entry of its row has more, so that
similar numbers look alike. A number that is too small or too large to write out gets an exponent.
"""

import math
from typing import NamedTuple

from ctnpl_sm.reporting.columns import Entry

# The significant digits that every standard error shows.
_ERROR_DIGITS = 2
# The most decimals that are written out. Longer strings of zeros cannot be counted at a glance.
MAX_DECIMALS = 8
# From this size on, a number shows only those decimals that its standard error needs.
_MIN_SIZE_WITHOUT_DECIMALS = 1e3
# From this size on, a number is written with an exponent.
_MIN_SIZE_WITH_EXPONENT = 1e12
MISSING = "n/a"


class WrittenEntry(NamedTuple):
    """The three lines that an entry may take up. A line that it does not need is empty."""

    estimate: str = ""
    error: str = ""
    interval: str = ""


def write_row(entries: list[Entry | None], digits: int, intervals: bool) -> list[WrittenEntry]:
    """Write a row's entries, of which None stands for a column that lacks the row.

    `digits` and `intervals` are as for `table`.
    """
    most_in_row = max(_own_decimals(entry, digits) for entry in entries if entry is not None)
    written = []
    for entry in entries:
        if entry is None:
            written.append(WrittenEntry())
        else:
            decimals = min(most_in_row, _own_decimals(entry, digits) + 1)
            written.append(_write_entry(entry, decimals, intervals))
    return written


def write_fact(fact: int | float | str) -> str:
    """Write a count, a log likelihood or a word for the foot of a table."""
    if isinstance(fact, str):
        return fact
    return f"{fact:,}" if isinstance(fact, int) else _write_number(fact, decimals=2)


def _decimals_needed(entry: Entry) -> int:
    """Return the decimals that show enough of an entry's standard error, or of its value if it has no error."""
    for size in (entry.typical_se, entry.se, abs(entry.estimate)):
        if 0 < size < math.inf:
            return max(_ERROR_DIGITS - 1 - math.floor(math.log10(size)), 0)
    return 0


def _own_decimals(entry: Entry, digits: int) -> int:
    """Return the decimals that an entry would have in a row of its own."""
    needed = _decimals_needed(entry)
    if needed > MAX_DECIMALS:  # It takes an exponent.
        return digits
    return max(needed, digits) if abs(entry.estimate) < _MIN_SIZE_WITHOUT_DECIMALS else needed


def _write_entry(entry: Entry, decimals: int, intervals: bool) -> WrittenEntry:
    is_tiny = _decimals_needed(entry) > MAX_DECIMALS

    def write(value: float) -> str:
        # A large number can have a tiny error, and then only the error takes an exponent.
        needs_exponent = is_tiny and 0 < abs(value) < 10.0 ** (_ERROR_DIGITS - 1 - decimals)
        return f"{value:.2e}" if needs_exponent else _write_number(value, decimals)

    estimate = write(entry.estimate)
    if math.isnan(entry.estimate):
        return WrittenEntry(estimate)
    if entry.is_fixed:
        return WrittenEntry(estimate, "(fixed)")
    error = f"({write(entry.se)})"
    interval = f"[{write(entry.lower)}, {write(entry.upper)}]"
    has_interval = not (math.isnan(entry.lower) and math.isnan(entry.upper))
    if intervals and has_interval:
        return WrittenEntry(estimate, interval)
    return WrittenEntry(estimate, error, interval if entry.is_profiled else "")


def _write_number(value: float, decimals: int) -> str:
    if math.isnan(value):
        return MISSING
    if _MIN_SIZE_WITH_EXPONENT <= abs(value) < math.inf:
        return f"{value:.2e}"
    without_negative_zero = round(float(value), decimals) + 0.0
    return f"{without_negative_zero:,.{decimals}f}"
