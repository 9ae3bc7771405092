"""Put a policy's dates, and the sample's times, on the time axis of a counterfactual's paths.

The axis shows either dates or durations, depending on the times that the user asked for. Whatever else is drawn along
it may be of the other kind, and is then converted.
"""

import pandas as pd

from ctnpl_sm._reading import from_years
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.results import Counterfactual


class TimeAxis:
    """The horizontal axis of a counterfactual's paths, whose times are given.

    Attributes
    ----------
    has_dates : bool
        Whether the axis shows dates, which may be numbers such as years. Otherwise it shows durations.
    """

    def __init__(self, result: Counterfactual, times: pd.Index) -> None:
        self._result = result
        self._sample = result.as_fit.sample
        self._clock = self._sample.clock
        self._has_timestamps = times.dtype.kind == "M"
        self._starts_with_sample = result.has_calendar and "starts" not in result.dates
        self.has_dates = self._are_dates(times)

    @property
    def label(self) -> str:
        """The words that say what the axis measures."""
        if self.has_dates:
            return self._sample.time_name or "time"
        if self._starts_with_sample:
            return "time since the sample's start"
        return "time since the sample's end" if self._result.dates else "time since the change"

    def policy_dates(self) -> pd.Series:
        """Return the places on the axis at which the change is announced, starts and ends, by those words."""
        dates = pd.Series(self._result.dates)
        if dates.empty:
            return dates
        times = pd.Index(dates)
        return pd.Series(self.place(times, self._are_dates(times)), dates.index)

    def place(self, times: pd.Index, are_dates: bool) -> pd.Index:
        """Return the places on the axis of some times, which are either dates or durations."""
        is_same_kind = are_dates == self.has_dates and (times.dtype.kind == "M") == self._has_timestamps
        if is_same_kind:
            return times
        clock = self._clock
        period = clock.period or 1.0
        on_scale = clock.on_scale(times.to_numpy()) if are_dates else self._origin + times.to_numpy() * period
        if not self.has_dates:
            return pd.Index((on_scale - self._origin) / period)
        return pd.Index(from_years(on_scale / clock.per_year) if self._has_timestamps else on_scale)

    @property
    def _origin(self) -> float:
        """The date from which durations count: the sample's end, or its start if the change is a new calendar."""
        origin = self._clock.first if self._starts_with_sample else self._clock.last
        if origin is None:
            raise DataError("This needs the sample's dates, which the saved file does not hold. Fit again.")
        return origin

    def _are_dates(self, times: pd.Index) -> bool:
        if times.dtype.kind == "M":
            return True
        if self._clock.has_dates and self._clock.unit != "year":
            return False
        return bool(self._clock.moments(list(times), "times", self._result.has_calendar).is_date.all())
