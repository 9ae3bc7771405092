"""Times as they were written, and the time zone in which all of a study's times are compared."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array

NEVER = np.datetime64("9000-01-01", "us")  # later dates are codes, as 9999-12-31 is


class Zone(NamedTuple):
    """A time zone, and the way in which its times are written as plain dates.

    Midnights are calendar dates, so they are read off the wall clock, and `offset` is None. Other times are instants,
    whose gaps daylight saving must not change. They are all written at one fixed `offset` from UTC: January's.
    """

    tz: datetime.tzinfo
    offset: datetime.timedelta | None = None

    @classmethod
    def of(cls, dates: pd.DatetimeIndex) -> "Zone":
        """Choose the zone that suits some dates that have one."""
        wall = dates.tz_localize(None)
        return cls(dates.tz) if (wall == wall.normalize()).all() else cls.of_instants(dates.tz)

    @classmethod
    def of_instants(cls, tz: datetime.tzinfo) -> "Zone":
        """Give the zone in which gaps between any times are exact."""
        return cls(tz, pd.Timestamp("2020-01-01", tz=tz).utcoffset())

    def plain(self, dates: pd.DatetimeIndex) -> Array:
        """Write the dates of any zone as plain ones of this zone."""
        tz = self.tz if self.offset is None else datetime.timezone(self.offset)
        return dates.tz_convert(tz).tz_localize(None).to_numpy().astype("M8[us]")

    def aware(self, dates: Array) -> pd.DatetimeIndex:
        """Undo `plain`. Of an hour that the wall clock shows twice, the second is meant."""
        tz = self.tz if self.offset is None else datetime.timezone(self.offset)
        is_summer = np.zeros(len(dates), bool)
        return pd.DatetimeIndex(dates).tz_localize(tz, is_summer, "shift_forward").tz_convert(self.tz)

    def spelling(self) -> tuple[str | float, float | None]:
        """Write the zone for a file: its name, or else its offset in seconds; and then the fixed offset, if any."""
        name = getattr(self.tz, "key", None) or getattr(self.tz, "zone", None)
        usual = pd.Timestamp("2020-01-01", tz=self.tz).utcoffset().total_seconds()
        return name or usual, None if self.offset is None else self.offset.total_seconds()

    @classmethod
    def from_spelling(cls, name: str | float, offset: float | None) -> "Zone":
        """Undo `spelling`."""
        tz = name if isinstance(name, str) else datetime.timezone(datetime.timedelta(seconds=name))
        return cls(pd.Timestamp("2020-01-01", tz=tz).tz, None if offset is None else datetime.timedelta(seconds=offset))


class Written(NamedTuple):
    """Times that have been parsed, with what their spelling says of them.

    Attributes
    ----------
    values : ndarray
        Numbers, datetime64 or timedelta64. Dates that had a zone are plain dates of `zone`.
    zone : Zone or None
    lacks_century : bool
        Whether the years had two digits. They were then put in the past.
    """

    values: Array
    zone: Zone | None = None
    lacks_century: bool = False

    @classmethod
    def of_dates(cls, dates: pd.DatetimeIndex) -> "Written":
        """Take dates that pandas has parsed."""
        if dates.tz is None:
            return cls(dates.to_numpy().astype("M8[us]"))
        zone = Zone.of(dates)
        return cls(zone.plain(dates), zone)

    def in_zone(self, zone: Zone | None) -> Array:
        """Give the times as plain dates of another zone. Those that named no zone are on its wall clock."""
        if zone is None or self.values.dtype.kind != "M":
            return self.values
        own = self.zone or Zone(zone.tz)
        if own == zone:
            return self.values
        converted, is_date = self.values.copy(), self.values < NEVER
        converted[is_date] = zone.plain(own.aware(self.values[is_date]))
        return converted
