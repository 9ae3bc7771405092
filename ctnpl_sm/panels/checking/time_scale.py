"""Check that the data's time agrees with the game's known rates.

Nature's known rates say how often its columns should change, and the move rates bound how often the players'
can. A wrong unit misses by a factor of 4 or more, so smaller gaps are left to `fit_table`.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import linalg

from ctnpl_sm._reading import DAYS, one_period
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import timing_of
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import RATE, BaseGame
from ctnpl_sm.panels.checking.calendar_time import dated_columns
from ctnpl_sm.panels.panel import Panel
from ctnpl_sm.panels.reading.rows import SortedRows

_FACTOR = 3.0  # a mismatch below this is not put down to the unit
_SIGNIFICANT = 25.0  # a squared z statistic that clean data do not reach
_FEWEST_MOVES_A_TURN = 1e-3  # yearly entry rates are near 1e-2, and days for years divide them by 365
_USUAL_MOVES_A_TURN = 0.2  # only to guess at the unit, once a mismatch is plain
_MOST_LEVELS = 200


def refuse_long_gaps(game: BaseGame, gap: float, limit: float, where: str, unit: str) -> None:
    """Refuse times that are too long for the series to be summed at the known rates."""
    p = game.primitives
    rates = np.bincount(p.seats.state, p.turns.known * p.seats.firms, p.n_states)
    rates += np.bincount(p.jumps.origin, p.jumps.rate.known * p.seats.firms_struck, p.n_states)
    if rates.max() * gap > limit:
        raise DataError(
            f"{where} is {gap:.4g} (unit: {unit}) and the game's rates add up to {rates.max():.4g}: rate × gap "
            f"is {rates.max() * gap:.3g}, above the limit of {limit:,.0f}. Put time and rates in one unit: "
            "rescale the time column, set time_unit= for dates, or change the rates. Look too for a placeholder date."
        )


def _unit_advice(ratio: float, panel: Panel) -> str:
    """Name the unit that fits, if the rates' unit holds `ratio` of the data's."""
    if ratio == 0:
        return "No unit of time explains so many: check the rates and the column."
    unit, in_dates = panel.sample.clock.unit, panel.sample.time_unit in DAYS
    wanted = DAYS[unit] * ratio if in_dates or ratio < 1 else DAYS[unit] / ratio
    nearest = min(DAYS, key=lambda name: abs(np.log(DAYS[name] / wanted)))
    if panel.sample.clock.period is not None:
        length = f"{1 / ratio:.3g} times as long as" if ratio < 1 else f"1/{ratio:.3g} of"
        named = f", as a {nearest} is beside a {unit}" if ratio > 1 and nearest != unit else ""
        return (
            f"The data's period seems to be {length} the game's{named}. Give the transitions and the discount "
            "factor for the data's period."
        )
    if abs(np.log(DAYS[nearest] / wanted)) > np.log(_FACTOR) or nearest == unit:
        return f"Multiply the times by about {1 / ratio:.3g}, or correct the rates."
    if in_dates:
        return f"The rates seem to be per {nearest}: pass time_unit={nearest!r}, or correct them."
    factor = DAYS[unit] / DAYS[nearest]
    if ratio < 1:
        return f"If the times are in {unit}s, the rates seem to be per {nearest}: multiply the times by {factor:g}."
    return f"If the rates are per {unit}, the times seem to be in {nearest}s: divide them by {factor:g}."


def _is_far(seen: float, expected: float) -> bool:
    low, high = sorted((seen, expected))
    return high > 2 * low and (high - low) ** 2 > _SIGNIFICANT * (expected + 1)


def _natural_rates(game: BaseGame, name: str, weight: Array) -> Array | None:
    """Give the known rates between a column's levels, averaged over the sample; None unless nature alone moves it."""
    p, level, size = game.primitives, game.table.codes[name], len(game.table.levels[name])
    moved = level[p.jumps.origin] != level[p.jumps.target]
    if name in game.player_columns or size > _MOST_LEVELS or not moved.any() or p.jumps.rate.param[moved].max() >= 0:
        return None
    origin, target = p.jumps.origin[moved], p.jumps.target[moved]
    flows = np.bincount(
        level[origin].astype(np.int64) * size + level[target], p.jumps.rate.known[moved] * weight[origin], size**2
    )
    return flows.reshape(size, size) / np.maximum(np.bincount(level, weight, size), 1e-300)[:, None]


def _snapshot_changes(rates: Array, level: Array, gap: Array) -> Callable[[float], float]:
    """Give the expected number of snapshots that show a change, as a function of a factor on time."""
    group = np.round(4 * np.log(gap / gap.min())).astype(np.int64)  # gaps within about a quarter of each other
    _, group = np.unique(group, return_inverse=True)
    lengths = np.bincount(group, gap) / np.bincount(group)
    counts = np.bincount(group * len(rates) + level, minlength=len(lengths) * len(rates))
    q = rates - np.diag(rates.sum(axis=1))
    return lambda factor: float(
        counts @ (1 - np.einsum("gkk->gk", linalg.expm(factor * lengths[:, None, None] * q))).ravel()
    )


def _check_nature(game: BaseGame, panel: Panel, names: list[str]) -> tuple[str | None, bool]:
    """Compare nature's changes with its known rates; also tell whether they confirm the scale."""
    time, confirmed, complaint = np.bincount(panel.origin, panel.gap, game.primitives.n_states), False, None
    for name in names:
        level = game.table.codes[name]
        if (rates := _natural_rates(game, name, time + 1e-9)) is None:
            continue
        before = level[panel.origin]
        seen = int(np.count_nonzero(before != level[panel.target]))
        expected = float(np.bincount(level, time, len(rates)) @ rates.sum(axis=1))
        factor = (seen + 0.5) / (expected + 0.5)
        if panel.sample.scheme == "snapshots" and not 0.5 < factor < 2:
            changes = _snapshot_changes(rates, before, panel.gap)  # snapshots miss round trips
            expected, factors = changes(1.0), factor * np.geomspace(1, 64, 25)
            factor = next((f for f in factors if changes(f) >= seen), np.inf) if _is_far(seen, expected) else 1.0
        if not _is_far(seen, expected) or 1 / _FACTOR < factor < _FACTOR:
            confirmed |= min(seen, expected) >= 10
        elif complaint is None:
            complaint = (
                f"Column {name!r} changes {seen:,} times, where the game's known rates expect {expected:,.0f}. "
                + _unit_advice(1 / factor, panel)
            )
    return None if confirmed else complaint, confirmed


def _check_turns(game: BaseGame, panel: Panel, confirmed: bool) -> str | None:
    """Compare the players' moves with the turns that they had."""
    p, table = game.primitives, game.table
    if not p.has_bounded_hazards(np.ones(p.n_params, bool)):
        return None
    natural = table.changed(p.jumps.origin, p.jumps.target)
    own = [name for name in table.names if name not in natural]
    can_move = np.bincount(p.move_seat, minlength=p.n_seats) > 0
    turns = float(
        np.bincount(p.seats.state, p.turns.known * p.seats.firms * can_move, p.n_states)[panel.origin] @ panel.gap
    )
    pairs = np.logical_or.reduce([table.codes[name][panel.origin] != table.codes[name][panel.target] for name in own])
    seen = int(np.count_nonzero(pairs))
    found = (
        f"The players change the state {seen:,} times in the {turns:,.0f} turns that the game's move rates give them. "
    )
    if not confirmed and seen > 1.3 * turns and (seen - turns) ** 2 > _SIGNIFICANT * (turns + 1):
        return (
            found
            + "Raise move_rate, or check the unit of time. "
            + _unit_advice(_USUAL_MOVES_A_TURN * turns / seen, panel)
        )
    if not confirmed and 0 < seen < _FEWEST_MOVES_A_TURN * turns:
        return (
            found
            + "Moves can be that rare, but check the unit of time. "
            + _unit_advice(_USUAL_MOVES_A_TURN * turns / seen, panel)
        )
    return None


def _check_placeholders(rows: SortedRows, game: BaseGame, panel: Panel) -> str | None:
    """Notice one time that lies far from all the rest."""
    p = game.primitives
    if (
        panel.gap.max()
        * max(p.turns.known.max(), p.jumps.rate.known.max(initial=0), *p.default_params[p.scales == RATE])
        < 20
    ):
        return None
    times = np.sort(pd.unique(rows.times))
    if len(times) > 3:
        for odd, rest in ((times[0], times[1:]), (times[-1], times[:-1])):
            if np.abs(rest - odd).min() > 2 * (rest[-1] - rest[0]):
                return (
                    f"The row at {rows.place(int(np.argmax(rows.times == odd)))} lies far from every other time, and "
                    "its long gap will weigh on the rates. If it is a placeholder for an unknown date, replace it."
                )
    return None


def check_time_scale(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Say if the times of a continuous-time panel seem to be in another unit than the rates."""
    p = game.primitives
    sampled = panel.sampled_readings()
    seen = [name for name in game.table.names if rows.shows(name).any() and name not in sampled]
    panel = panel.without_blanks()
    if not panel.gap.size or not seen:
        return
    complaint, confirmed = _check_nature(game, panel, seen)
    if complaint is not None and (dated := dated_columns(rows, game)):  # they have a complaint of their own
        complaint, confirmed = _check_nature(game, panel, [name for name in seen if name not in dated])
    confirmed |= not rows.is_complete  # hidden types and movers make the count of turns unsure
    complaint = _check_placeholders(rows, game, panel) or complaint or _check_turns(game, panel, confirmed)
    turns = max(p.turns.known.max(), p.jumps.rate.known.max(initial=0)) * panel.gap.min()
    if panel.sample.scheme == "snapshots" and turns > 100 and not confirmed:
        lead = (
            f"Even the shortest gap in column {rows.layout.time!r} holds {turns:,.0f} turns at the game's known rates. "
        )
        complaint = lead + (complaint or _unit_advice(turns, panel))
    if complaint is not None:
        yield (complaint)


def check_period(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Say if nature's columns change much more, or less, from row to row than its matrices say."""
    pairs = rows.pairs[0][one_period(rows.pairs[1])]
    for name, matrix in timing_of(game).transitions.items():
        later = pairs[rows.shows(name)[pairs] & rows.shows(name)[pairs - 1]]
        before, after = (game.table.codes[name][rows.state[row]] for row in (later - 1, later))
        seen, expected = int(np.count_nonzero(before != after)), float((1 - np.diag(matrix))[before].sum())
        given, found = (-np.log1p(-(count + 0.5) / (len(later) + 1)) for count in (expected, seen))
        if _is_far(seen, expected) and not 1 / _FACTOR < given / found < _FACTOR:
            yield (
                f"Column {name!r} changes {seen:,} times, where its transition matrix expects {expected:,.0f}. "
                + _unit_advice(given / found, panel)
            )
            return
