"""Bring the contents of an older file up to the current format, one version at a time."""

import dataclasses
import re

import numpy as np
import pandas as pd

from ctnpl_sm._reading import DAYS, Clock
from ctnpl_sm.files.labels import pack_index
from ctnpl_sm.files.schema import Contents


def _upgrade_1(saved: Contents) -> None:
    """Bring format 1 up to 2. Format 1 kept ids as arrays, and the unit of time only in words."""
    header = saved.header
    header |= {"about": {"learned": None, "capped": [], "kinds": {}}, "shape_notes": None}
    header |= {"payoffs": {}, "curves": []}
    saved.arrays["payoffs/shape_starts"] = np.empty(0)
    saved.arrays["game/discount_param"] = np.full(header["game"]["n_players"], -1)
    words = header["sample"]["time_unit"]
    unit = re.search(rf"(?:^|\()({'|'.join(DAYS)})\)*$", words)  # the whole text, or the end of it in parentheses
    period = re.match(r"one period = (\S+)", words)
    header["sample"] |= {"unit": unit[1] if unit else "year", "period": float(period[1]) if period else None}
    if "panel" in header:
        ((name, labels),) = saved.take_named("markets").items()
        header["markets"] = pack_index(pd.Index(labels, name=name or None))


def _upgrade_2(saved: Contents) -> None:
    """Bring format 2 up to 3. Format 2 kept what the fit knew of its sample in three places."""
    header = saved.header
    arrays = saved.arrays
    header |= {"fitted": {}, "notes": header["notes"] + (header["shape_notes"] or [])}
    header["estimate"]["n_held"] = 0
    arrays["fitted/last_states"] = arrays.pop("estimate/state_shares")
    if "type_shares" in arrays:
        arrays["fitted/type_shares"] = arrays.pop("type_shares")


def _upgrade_3(saved: Contents) -> None:
    """Bring format 3 up to 4. In format 3, no named players shared a basis."""
    if "space" in saved.header:
        saved.header["likeness"] = {}
        saved.arrays["likeness/strengths"] = saved.arrays.pop("projected/strengths")


def _upgrade_4(saved: Contents) -> None:
    """Bring format 4 up to 5. In format 4, logit shocks had the mean γ, and default rates were per unit of time."""
    header = saved.header
    about = header["about"]
    kind = header["game"].pop("errors")
    header["shock"] = {"kind": kind, "mean": np.euler_gamma if kind == "logit" else 0.0}
    about |= {"ladders": about.pop("refitted", []), "centres": {}, "year": 1.0, "depends_on_unit": False}
    header["fitted"]["has_starts"] = True

    clock = Clock(header["sample"].pop("unit"), period=header["sample"].pop("period"))
    ends = saved.arrays.get("panel/time")
    if ends is not None:
        starts = saved.arrays.get("panel/start", ends)
        clock = dataclasses.replace(clock, has_dates=ends.dtype.kind == "M").covering(starts, ends)
    elif "timeline" in header:
        has_dates = any(unit for *_, unit in header["timeline"]["schedules"])
        clock = dataclasses.replace(clock, has_dates=has_dates)
    saved.put_clock(clock)


def _upgrade_5(saved: Contents) -> None:
    """Bring format 5 up to 6. In it, like markets always played the same equilibrium."""
    saved.header["about"]["n_equilibria"] = 1


def _upgrade_6(saved: Contents) -> None:
    """Bring format 6 up to 7. It had no fringe, owners, networks or outcomes."""
    saved.header["about"] |= {"aliases": {}, "owners": {}, "stakes": {}}
    saved.header["outcomes"] = []


def upgrade(saved: Contents) -> None:
    """Change a file's contents, in place, to those that the current version would have written."""
    steps = (_upgrade_1, _upgrade_2, _upgrade_3, _upgrade_4, _upgrade_5, _upgrade_6)
    for step in steps[saved.header["version"] - 1 :]:
        step(saved)
