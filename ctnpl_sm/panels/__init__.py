"""From a DataFrame to checked transitions: the only place that knows what users' data look like."""

from ctnpl_sm.panels.converting.from_dates import counts_from_dates, events_from_dates, snapshots_from_dates
from ctnpl_sm.panels.converting.from_rows import counts_from_rows, snapshots_from_rows
from ctnpl_sm.panels.intake import game_on_sample, read_panel
from ctnpl_sm.panels.measurements import Unseen, state_groups
from ctnpl_sm.panels.observations import can_follow, own_targets, read_transitions
from ctnpl_sm.panels.panel import MarketColumns, Panel, Sample
from ctnpl_sm.panels.reading.covariates import OTHER_VALUES
from ctnpl_sm.panels.reading.dates import OTHER_PATH, other_than_calendar
from ctnpl_sm.panels.reading.keys import Keys, Layout
from ctnpl_sm.panels.reading.rows import SortedRows
from ctnpl_sm.panels.surroundings import Surroundings, surroundings_for

__all__ = [
    "OTHER_PATH",
    "OTHER_VALUES",
    "Keys",
    "Layout",
    "MarketColumns",
    "Panel",
    "Sample",
    "SortedRows",
    "Surroundings",
    "Unseen",
    "can_follow",
    "counts_from_dates",
    "counts_from_rows",
    "events_from_dates",
    "game_on_sample",
    "other_than_calendar",
    "own_targets",
    "read_panel",
    "read_transitions",
    "snapshots_from_dates",
    "snapshots_from_rows",
    "state_groups",
    "surroundings_for",
]
