"""Write results as plain arrays and names, and read them back. The keys are in `schema`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._names import plain_name
from ctnpl_sm._version import __version__
from ctnpl_sm.equilibrium import timing_of
from ctnpl_sm.estimation import Estimate, FittedSample, Settings, covariance_in_words
from ctnpl_sm.files import archive
from ctnpl_sm.files.consistency import check_arrays, require
from ctnpl_sm.files.games import check_game, put_game, take_game
from ctnpl_sm.files.labels import pack_index, pack_label, unpack_index, unpack_label
from ctnpl_sm.files.schema import VERSION, Contents
from ctnpl_sm.files.states import STATE_FORMATS
from ctnpl_sm.files.upgrades import upgrade
from ctnpl_sm.games import BaseGame, Compiled, outcome_columns
from ctnpl_sm.panels import MarketColumns, Panel, Sample, Unseen, can_follow

_LISTS = ("remarks", "hidden", "initial_names")  # the sample's lists of texts
_TABLES = ("history", "fixed_points")


class Saved(NamedTuple):
    """All that a file holds. The panel is None if the data were removed."""

    game: BaseGame
    sample: Sample
    panel: Panel | None
    estimate: Estimate
    npl_radius: float | None


def write_results(file: archive.File, saved: Saved) -> None:
    """Write a file in the current format."""
    out = Contents({"version": VERSION, "written_by": __version__, "npl_radius": saved.npl_radius}, {})
    put_game(out, saved.game)
    out.put_clock(saved.sample.clock)
    out.put("sample", saved.sample)
    out.header |= {key: list(getattr(saved.sample, key)) for key in _LISTS}
    _put_estimate(out, saved.estimate)
    if saved.panel is None:
        out.arrays.pop("estimate/clusters", None)
    else:
        _put_panel(out, saved.panel)
    archive.write(file, out.header, out.arrays)


def read_results(file: archive.File, game_of: Callable[[Compiled], BaseGame]) -> Saved:
    """Read a file of the current format or of any earlier one. `game_of` gives the game its class."""
    with archive.refusing_damage(file):
        contents = Contents(*archive.read(file))
        header = contents.header
        is_newer = header["version"] > VERSION
    if is_newer:
        raise ValueError(
            f"{file} was saved by ctnpl_sm {header['written_by']} in format {header['version']}, and this version "
            f"reads formats up to {VERSION}. Upgrade ctnpl_sm."
        )
    with archive.refusing_damage(file):
        upgrade(contents)
        lists: dict[str, Any] = {key: tuple(map(plain_name, header.get(key, ()))) for key in _LISTS}
        sample = Sample(**contents.take("sample"), **lists, clock=contents.take_clock())
        game = game_of(take_game(contents, sample.clock))
        saved = Saved(game, sample, _take_panel(contents, sample), _take_estimate(contents), header["npl_radius"])
        _check(saved)
    return saved


def _put_estimate(out: Contents, estimate: Estimate) -> None:
    out.put("recipe", estimate.settings)
    out.put("estimate", estimate)
    out.put("fitted", estimate.sample)
    out.header["notes"] = list(estimate.notes)
    out.arrays["beliefs"] = estimate.beliefs
    for key in _TABLES:
        table = getattr(estimate, key)
        out.header[key] = {"columns": list(table.columns), "index": table.index.name, "first": table.index.start}
        out.arrays[key] = table.to_numpy(dtype=float)


def _take_estimate(saved: Contents) -> Estimate:
    tables = {}
    for key in _TABLES:
        values = saved.arrays[key]
        layout = saved.header[key]
        index = pd.RangeIndex(layout["first"], layout["first"] + len(values), name=layout["index"])
        tables[key] = pd.DataFrame(values, index, [*map(plain_name, layout["columns"])])
    fields = saved.take("estimate")
    fields["cov_label"] = covariance_in_words(fields["cov_label"])
    return Estimate(
        settings=Settings(**saved.take("recipe")),
        beliefs=saved.arrays["beliefs"],
        notes=tuple(saved.header["notes"]),
        sample=FittedSample(**saved.take("fitted")),
        **tables,
        **fields,
    )


def _put_panel(out: Contents, panel: Panel) -> None:
    """Add the observations, the markets' ids, and the clusters of every column that could serve for clustering."""
    out.put("panel", panel)
    if panel.unseen is not None:
        out.put("unseen", panel.unseen)
        out.header["measurements"] = list(panel.unseen.names)
    clusters = panel.traits.by_market()
    out.header["markets"] = pack_index(panel.traits.labels)
    out.header["traits"] = list(map(pack_label, clusters))
    out.arrays |= {f"traits/{number}": codes for number, codes in enumerate(clusters.values())}


def _take_panel(saved: Contents, sample: Sample) -> Panel | None:
    header = saved.header
    if "panel" not in header:
        return None
    labels = unpack_index(header["markets"])
    clusters = {unpack_label(name): saved.arrays[f"traits/{number}"] for number, name in enumerate(header["traits"])}
    traits = MarketColumns(pd.DataFrame(clusters, range(len(labels))), np.arange(len(labels)), labels)
    unseen = None
    if "unseen" in header:
        unseen = Unseen(sample.hidden, tuple(header["measurements"]), **saved.take("unseen"))
    return Panel(sample=sample, unseen=unseen, traits=traits, **saved.take("panel"))


def _check(saved: Saved) -> None:
    """Raise a ValueError that names the first part of a file that does not fit the rest."""
    game, sample, panel, estimate, _ = saved
    check_game(game)
    check_arrays(estimate, len(sample.param_names(game)), params=None, cov=None, free=None)
    check_arrays(estimate, game.primitives.n_moves, beliefs=None, index=None)
    check_arrays(estimate.sample, len(game.table.rows), last_states=None)
    require(estimate.sample.type_shares is not None or not sample.hidden, "table of types")
    if panel is not None:
        _check_panel(game, sample, panel)
        if estimate.cov_type == "cluster":
            check_arrays(estimate, len(panel.traits.labels), clusters=None)


def _check_panel(game: BaseGame, sample: Sample, panel: Panel) -> None:
    table = game.table
    state = (0, table.n_states)
    size = len(panel.gap)
    check_arrays(panel, size, origin=state, target=state, market=(0, len(panel.traits.labels)))
    require(np.all((panel.gap >= 0) & (panel.gap < np.inf)) and np.all(np.diff(panel.market) >= 0), "panel")
    require(np.array_equal(table.block_of(panel.origin), table.block_of(panel.target)), "panel")
    if sample.weight_scale is not None:
        check_arrays(panel, size, weight=None, sampling=None)
    if panel.start is not None or panel.time is not None or not timing_of(game).has_constant_hazards:
        check_arrays(panel, size, start=None, time=None)
    n_columns = len(outcome_columns(game.primitives.outcomes))
    shape = None if panel.outcomes is None else panel.outcomes.shape
    require(shape == ((size, 2, n_columns) if n_columns else None), "outcomes")
    unseen = panel.unseen
    if unseen is None:
        require(not sample.hidden, "list of hidden columns")
        require(can_follow(game, sample.scheme, panel.origin, panel.target, True, panel.times).all(), "panel")
        return
    pattern = (0, len(unseen.patterns))
    check_arrays(panel, size, origin_pattern=pattern, target_pattern=pattern)
    check_arrays(unseen, len(unseen.names), measures=(0, game.n_states), is_dated=None)
    check_arrays(unseen, len(sample.initial_names), terms=None)
    measured = STATE_FORMATS[type(table)].measured_states(table)
    check_arrays(unseen, table.in_settings(measured).max() + 1, regressors=None)
