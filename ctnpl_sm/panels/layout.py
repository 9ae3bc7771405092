"""A model's arguments that say how its data are laid out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ctnpl_sm._typing import Column, Key


@dataclass(frozen=True)
class Layout:
    """Which columns say where and when, and what to do about missing values."""

    market: Key = "market"
    time: Key = "time"
    time_unit: str = "year"
    missing: str = "raise"
    weights: Column = None
    hidden: Sequence[str] = ()
    initial: str | None = None
    observed: Mapping[str, str] | None = None
    sampled: Sequence[str] = ()

    @property
    def hides(self) -> bool:
        """Whether a row may show less than the whole state."""
        return bool(
            len(self.hidden or ())
            or self.observed
            or len(self.sampled or ())
            or self.missing == "integrate"
            or self.initial
        )
