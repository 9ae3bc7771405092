"""The one reader each for tables, ids and levels. Games, equilibria and panels all take users' tables through them.

Text is parsed once for each distinct value, and is never evaluated.
"""

from ctnpl_sm._reading.aligning import aligned
from ctnpl_sm._reading.cells import Typed, as_numbers, as_text, distinct, numbers_of, typed
from ctnpl_sm._reading.clock import Clock, Moments
from ctnpl_sm._reading.codes import NEVER_CODES, NINES, code_complaint, refuse_missing_codes
from ctnpl_sm._reading.frames import Place, Source, as_frame, loosely
from ctnpl_sm._reading.ids import combine_ids, match_ids, number_ids, read_ids, require_ids
from ctnpl_sm._reading.levels import MISSING, match_levels, read_levels
from ctnpl_sm._reading.times import (
    DAYS,
    LATEST_YEAR,
    are_years,
    as_years,
    calendar_gaps,
    count_ticks,
    from_years,
    one_period,
    parse_times,
    read_time,
    read_time_pair,
    read_times,
)
from ctnpl_sm._reading.zones import NEVER, Written, Zone

__all__ = [
    "DAYS",
    "LATEST_YEAR",
    "MISSING",
    "NEVER",
    "NEVER_CODES",
    "NINES",
    "Clock",
    "Moments",
    "Place",
    "Source",
    "Typed",
    "Written",
    "Zone",
    "aligned",
    "are_years",
    "as_frame",
    "as_numbers",
    "as_text",
    "as_years",
    "calendar_gaps",
    "code_complaint",
    "combine_ids",
    "count_ticks",
    "distinct",
    "from_years",
    "loosely",
    "match_ids",
    "match_levels",
    "number_ids",
    "numbers_of",
    "one_period",
    "parse_times",
    "read_ids",
    "read_levels",
    "read_time",
    "read_time_pair",
    "read_times",
    "refuse_missing_codes",
    "require_ids",
    "typed",
]
