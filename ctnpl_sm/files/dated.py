"""Save a game that has a calendar, and remove its markets' ids."""

import dataclasses
from collections.abc import Collection

import numpy as np
import pandas as pd

from ctnpl_sm.estimation import Estimate, Fit
from ctnpl_sm.files.labels import pack_index, unpack_index
from ctnpl_sm.files.removal import Remover, on_table, remover_for
from ctnpl_sm.files.schema import Contents
from ctnpl_sm.files.states import STATE_FORMATS, StateFormat
from ctnpl_sm.games import (
    BaseGame,
    DatedTable,
    Markets,
    Primitives,
    Schedule,
    Seats,
    Spans,
    StateTable,
    Timeline,
    plain,
    timeline_of,
)

_SCHEDULE = ("path", "owner", "date", "row")


class DatedFormat(StateFormat):
    """The states along a calendar. The file holds the schedules, from which the time steps are made again."""

    marker = "timeline"

    def put(self, out: Contents, table: StateTable, seats: Seats) -> None:
        """Add the states, the schedules and the seats."""
        out.put_named("states", table.local)
        self._put_seats(out, seats)
        timeline = timeline_of(table)
        headers = []
        for number, schedule in enumerate(timeline.spans.schedules):
            out.put_arrays(f"schedules/{number}", {key: getattr(schedule, key) for key in (*_SCHEDULE, "announced")})
            out.put_named(f"schedules/{number}/columns", schedule.columns)
            labels = None if schedule.labels is None else pack_index(schedule.labels)
            headers.append([schedule.role, labels, schedule.categories, str(schedule.known), schedule.unit])
        out.header["timeline"] = {"schedules": headers, "step": timeline.step, "level": timeline.level}
        out.arrays["timeline/setting"] = timeline.setting

    def take(self, saved: Contents, n_states: int, n_players: int) -> tuple[StateTable, Seats]:
        """Rebuild the table and the seats."""
        header = saved.header["timeline"]
        schedules = []
        for number, (role, packed, categories, known, unit) in enumerate(header["schedules"]):
            path, owner, date, row = (saved.arrays[f"schedules/{number}/{key}"] for key in _SCHEDULE)
            columns = {name: plain(values) for name, values in saved.take_named(f"schedules/{number}/columns").items()}
            labels = None if packed is None else unpack_index(packed)
            schedule = Schedule(role, labels, path, owner, date, row, columns, categories, float(known), unit)
            schedules.append(dataclasses.replace(schedule, announced=saved.arrays.get(f"schedules/{number}/announced")))
        timeline = Timeline(Spans(schedules), header["step"], header["level"])
        if not np.array_equal(timeline.setting, saved.arrays["timeline/setting"]):
            raise ValueError("its time steps do not fit its calendars")
        return DatedTable(saved.take_named("states"), timeline), self._take_seats(saved, n_states, n_players)

    def check(self, table: StateTable, p: Primitives) -> None:
        """Check the seats. The markets were made from the schedules."""
        self._check_seats(p)


STATE_FORMATS[DatedTable] = DatedFormat()


class DatedRemover(Remover):
    """Removal along a calendar. The markets keep their paths and their order."""

    def _can_pool_last_rows(self, fit: Fit) -> bool:
        """Tell whether all the markets end at one date, since pooled states could not keep their own dates."""
        if not fit.has_data:
            return True
        panel = fit.likelihood.panel
        return bool(panel.ends[panel.last].min() == panel.ends.max())

    def reordered(self, fit: Fit, unused: Collection[str]) -> tuple[BaseGame, Estimate]:
        """Leave the markets in their order."""
        return fit.game, fit.estimate

    def relabelled(self, table: StateTable, labels: pd.Index | None, unused: Collection[str] = ()) -> DatedTable:
        """Return a table with other ids in its schedules, and without some covariates."""
        timeline = timeline_of(table)
        schedules = [
            dataclasses.replace(
                schedule,
                labels=None if schedule.labels is None else labels,
                path=schedule.path if schedule.labels is None else schedule.paths_of(timeline.spans.labels),
                columns={name: values for name, values in schedule.columns.items() if name not in unused},
                categories={name: levels for name, levels in schedule.categories.items() if name not in unused},
            )
            for schedule in timeline.spans.schedules
        ]
        return DatedTable(table.given_columns, Timeline(Spans(schedules), timeline.step, timeline.level))

    def with_ids_of(self, saved: BaseGame, game: BaseGame, markets: Markets) -> BaseGame:
        """Return the game that was built again, on the saved game's time steps, once it is known to be the same."""
        on_table(saved, self.relabelled(saved.table, markets.labels)).with_code_of(game)  # It refuses any other game.
        return game.at_level(saved.table.level)


@remover_for.register
def _remover_along_calendar(table: DatedTable) -> Remover:
    return DatedRemover()
