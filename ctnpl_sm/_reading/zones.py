"""Parsed times, and the time zone in which all of a study's times are compared.

NumPy's dates have no time zone. A date that has one is therefore held as a *plain* date, a datetime64, together with a
`Zone` that says how to read it.
"""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array

NEVER = np.datetime64("9000-01-01", "us")  # dates from this one on are codes, such as 9999-12-31, and not real dates
_JANUARY = "2020-01-01"  # a zone's fixed offset from UTC is the one that it has on this day


class Zone(NamedTuple):
    """A time zone, and the way in which its times are written as plain dates.

    Times that are all midnights are calendar dates, so they are written as the wall clock shows them. Other times are
    instants, whose gaps daylight saving must not change, so they are all written at one fixed offset from UTC.

    Attributes
    ----------
    tz : tzinfo
    offset : timedelta or None
        For instants, the fixed offset, which is the zone's offset in January. For calendar dates it is None.
    """

    tz: datetime.tzinfo
    offset: datetime.timedelta | None = None

    @classmethod
    def of(cls, dates: pd.DatetimeIndex) -> "Zone":
        """Return the zone for dates that have a time zone: its wall clock for midnights, and otherwise its instants."""
        wall_clock = dates.tz_localize(None)
        if (wall_clock == wall_clock.normalize()).all():
            return cls(dates.tz)
        return cls.of_instants(dates.tz)

    @classmethod
    def of_instants(cls, tz: datetime.tzinfo) -> "Zone":
        """Return the zone that writes the times of `tz` at a fixed offset, so that all their gaps are exact."""
        return cls(tz, pd.Timestamp(_JANUARY, tz=tz).utcoffset())

    def _plain_tz(self) -> datetime.tzinfo:
        """Return the time zone whose wall clock shows the plain dates."""
        return self.tz if self.offset is None else datetime.timezone(self.offset)

    def plain(self, dates: pd.DatetimeIndex) -> Array:
        """Convert dates that have any time zone to plain dates of this zone."""
        return dates.tz_convert(self._plain_tz()).tz_localize(None).to_numpy().astype("M8[us]")

    def aware(self, dates: Array) -> pd.DatetimeIndex:
        """Convert plain dates of this zone to dates that carry the time zone.

        A time that the wall clock shows twice means the second occasion. A time that it skips is moved forward.
        """
        is_summer_time = np.zeros(len(dates), bool)
        tz = self._plain_tz()
        localized = pd.DatetimeIndex(dates).tz_localize(tz, ambiguous=is_summer_time, nonexistent="shift_forward")
        return localized.tz_convert(self.tz)

    def spelling(self) -> tuple[str | float, float | None]:
        """Return the zone as two values that a file can hold.

        The first is the time zone's name, or its offset in seconds if it has no name. The second is the fixed offset
        in seconds, or None if there is none.
        """
        name = getattr(self.tz, "key", None) or getattr(self.tz, "zone", None)  # as zoneinfo and pytz call it
        january_offset = pd.Timestamp(_JANUARY, tz=self.tz).utcoffset().total_seconds()
        fixed_offset = None if self.offset is None else self.offset.total_seconds()
        return name or january_offset, fixed_offset

    @classmethod
    def from_spelling(cls, name: str | float, offset: float | None) -> "Zone":
        """Rebuild a zone from the two values that `spelling` returns."""
        name_or_tz = name if isinstance(name, str) else datetime.timezone(datetime.timedelta(seconds=name))
        tz = pd.Timestamp(_JANUARY, tz=name_or_tz).tz  # pandas looks up a name
        fixed_offset = None if offset is None else datetime.timedelta(seconds=offset)
        return cls(tz, fixed_offset)


class Written(NamedTuple):
    """Times that have been parsed, together with what the way they were written says about them.

    Attributes
    ----------
    values : ndarray
        Numbers, datetime64 or timedelta64. Dates that had a time zone are plain dates of `zone`.
    zone : Zone or None
        The zone of the dates, if they had one.
    lacks_century : bool
        Whether the years had two digits. Such dates have been put in the past.
    """

    values: Array
    zone: Zone | None = None
    lacks_century: bool = False

    @classmethod
    def of_dates(cls, dates: pd.DatetimeIndex) -> "Written":
        """Wrap dates that pandas has parsed, with their zone if they have one."""
        if dates.tz is None:
            return cls(dates.to_numpy().astype("M8[us]"))
        zone = Zone.of(dates)
        return cls(zone.plain(dates), zone)

    def in_zone(self, zone: Zone | None) -> Array:
        """Return the times as plain dates of `zone`.

        Dates that had no zone are taken to be on that zone's wall clock. Numbers, durations and codes such as
        9999-12-31 are unchanged, and so is everything if `zone` is None.
        """
        if zone is None or self.values.dtype.kind != "M":
            return self.values
        written_zone = self.zone or Zone(zone.tz)
        if written_zone == zone:
            return self.values
        converted = self.values.copy()
        is_date = self.values < NEVER
        converted[is_date] = zone.plain(written_zone.aware(self.values[is_date]))
        return converted
