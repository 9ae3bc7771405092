"""Results to plain arrays and names, and back.

To change the format, raise VERSION and convert older headers and arrays in `read`; the saved files among the
tests must keep opening.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm._version import __version__
from ctnpl_sm.estimation.estimate import Estimate, Settings
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.panels.panel import MarketColumns, Panel, Sample
from ctnpl_sm.panels.times import DAYS
from ctnpl_sm.panels.unseen import Unseen
from ctnpl_sm.results import archive
from ctnpl_sm.results.contents import Contents
from ctnpl_sm.results.labels import pack_index, pack_label, unpack_index, unpack_label
from ctnpl_sm.results.saved_games import put_game, take_game

VERSION = 2
_LISTS = ("remarks", "hidden", "initial_names")
_TABLES = ("history", "fixed_points")


class Saved(NamedTuple):
    """All that a file holds."""

    game: BaseGame
    sample: Sample
    panel: Panel | None
    estimate: Estimate
    npl_radius: float | None
    shape_notes: list[str] | None
    type_shares: Array | None


def write(file: archive.File, saved: Saved) -> None:
    """Write the current format."""
    game, sample, panel, estimate, npl_radius, shape_notes, type_shares = saved
    out = Contents({"version": VERSION, "written_by": __version__}, {"beliefs": estimate.beliefs})
    put_game(out, game)
    out.header |= {"notes": list(estimate.notes), "npl_radius": npl_radius} | {
        name: list(getattr(sample, name)) for name in _LISTS
    }
    out.header["shape_notes"] = shape_notes
    for part, source in (("sample", sample), ("recipe", estimate.settings), ("estimate", estimate)):
        out.put(part, source)
    if type_shares is not None:
        out.arrays["type_shares"] = type_shares
    for name in _TABLES:
        table = getattr(estimate, name)
        out.header[name] = {"columns": list(table.columns), "index": table.index.name, "first": table.index.start}
        out.arrays[name] = table.to_numpy(dtype=float)
    if panel is None:
        out.arrays.pop("estimate/clusters", None)
    else:
        out.put("panel", panel)
        if panel.unseen is not None:
            out.put("unseen", panel.unseen)
            out.header["measurements"] = list(panel.unseen.names)
        traits = panel.traits.by_market()
        out.header |= {"markets": pack_index(panel.traits.labels), "traits": list(map(pack_label, traits))}
        out.arrays |= {f"traits/{number}": codes for number, codes in enumerate(traits.values())}
    archive.write(file, out.header, out.arrays)


def _panel(saved: Contents, sample: Sample) -> Panel | None:
    if "panel" not in saved.header:
        return None
    labels = unpack_index(saved.header["markets"])
    columns = {
        unpack_label(name): saved.arrays[f"traits/{number}"] for number, name in enumerate(saved.header["traits"])
    }
    traits = MarketColumns(pd.DataFrame(columns, range(len(labels))), np.arange(len(labels)), labels)
    unseen = (
        None
        if "unseen" not in saved.header
        else Unseen(sample.hidden, tuple(saved.header["measurements"]), **saved.take("unseen"))
    )
    return Panel(sample=sample, unseen=unseen, traits=traits, **saved.take("panel"))


def _upgrade_1(saved: Contents) -> None:
    """Bring format 1 up to 2. It kept ids as arrays, and the unit of time only in words."""
    header = saved.header
    header |= {"about": {"learned": None, "capped": [], "kinds": {}}, "shape_notes": None}
    header |= {"payoffs": {}, "curves": []}
    saved.arrays["payoffs/shape_starts"] = np.empty(0)
    saved.arrays["game/discount_param"] = np.full(header["game"]["n_players"], -1)
    words = header["sample"]["time_unit"]
    unit, period = re.search(rf"(?:^|\()({'|'.join(DAYS)})\)*$", words), re.match(r"one period = (\S+)", words)
    header["sample"] |= {"unit": unit[1] if unit else "year", "period": float(period[1]) if period else None}
    if "panel" in header:
        ((name, labels),) = saved.take_named("markets").items()
        header["markets"] = pack_index(pd.Index(labels, name=name or None))


def read(fname: archive.File) -> Saved:
    """Read a file of this format or any earlier one."""
    saved = Contents(*archive.read(fname))
    header = saved.header
    if header["version"] > VERSION:
        raise ValueError(
            f"{fname} was saved by ctnpl_sm {header['written_by']} in format {header['version']}, and this version "
            f"reads formats up to {VERSION}. Upgrade ctnpl_sm."
        )
    if header["version"] == 1:
        _upgrade_1(saved)
    sample = Sample(**saved.take("sample"), **{name: tuple(header.get(name, ())) for name in _LISTS})  # type: ignore[arg-type]
    tables = {}
    for name in _TABLES:
        values, layout = saved.arrays[name], header[name]
        index = pd.RangeIndex(layout["first"], layout["first"] + len(values), name=layout["index"])
        tables[name] = pd.DataFrame(values, index, layout["columns"])
    estimate = Estimate(
        Settings(**saved.take("recipe")),
        beliefs=saved.arrays["beliefs"],
        notes=tuple(header["notes"]),
        **tables,
        **saved.take("estimate"),
    )
    return Saved(
        take_game(saved),
        sample,
        _panel(saved, sample),
        estimate,
        header["npl_radius"],
        header["shape_notes"],
        saved.arrays.get("type_shares"),
    )
