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

_LEAST_MISMATCH = 3.0  # a mismatch of rates by a smaller factor is not put down to the unit
_CRITICAL_Z_SQUARED = 25.0  # a squared z statistic that clean data do not reach
_FEWEST_MOVES_A_TURN = 1e-3  # yearly entry rates are near 1e-2, and days for years divide them by 365
_USUAL_MOVES_A_TURN = 0.2  # only to guess at the unit, once a mismatch is plain
_MOST_LEVELS = 200  # a column with more levels is not checked, since its dense generator would be slow to exponentiate
_FEWEST_CHANGES_TO_CONFIRM = 10  # the changes, both seen and expected, with which a column confirms the unit
_MOST_HARMLESS_RATE_GAP = 20  # rate × gap, below which the longest gap is not suspected of being a placeholder
_MOST_TURNS_IN_SHORTEST_GAP = 100  # more turns than this between every two snapshots suggest a wrong unit


def refuse_long_gaps(game: BaseGame, gap: float, limit: float, where: str, unit: str) -> None:
    """Refuse a `gap` whose product with the largest total of known rates in any state exceeds `limit`.

    The series for so long a time could not be summed. `where` names the gap in the message, and `unit` is its unit.
    """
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
    """Return advice that names the unit that would fit. One unit of the rates seems to hold `ratio` of the data's."""
    if ratio == 0:
        return "No unit of time explains so many: check the rates and the column."
    unit = panel.sample.clock.unit
    in_dates = panel.sample.time_unit in DAYS
    # The length in days of the rates' unit; or of the data's, if the times are numbers in a shorter unit.
    wanted = DAYS[unit] * ratio if in_dates or ratio < 1 else DAYS[unit] / ratio
    nearest = min(DAYS, key=lambda name: abs(np.log(DAYS[name] / wanted)))
    if panel.sample.clock.period is not None:
        length = f"{1 / ratio:.3g} times as long as" if ratio < 1 else f"1/{ratio:.3g} of"
        named = f", as a {nearest} is beside a {unit}" if ratio > 1 and nearest != unit else ""
        return (
            f"The data's period seems to be {length} the game's{named}. Give the transitions and the discount "
            "factor for the data's period."
        )
    if abs(np.log(DAYS[nearest] / wanted)) > np.log(_LEAST_MISMATCH) or nearest == unit:
        return f"Multiply the times by about {1 / ratio:.3g}, or correct the rates."
    if in_dates:
        return f"The rates seem to be per {nearest}: pass time_unit={nearest!r}, or correct them."
    factor = DAYS[unit] / DAYS[nearest]
    if ratio < 1:
        return f"If the times are in {unit}s, the rates seem to be per {nearest}: multiply the times by {factor:g}."
    return f"If the rates are per {unit}, the times seem to be in {nearest}s: divide them by {factor:g}."


def _is_far(seen: float, expected: float) -> bool:
    """Tell whether a count differs from its Poisson mean by a factor of more than 2, and by more than chance."""
    low, high = sorted((seen, expected))
    return high > 2 * low and (high - low) ** 2 > _CRITICAL_Z_SQUARED * (expected + 1)


def _natural_rates(game: BaseGame, name: str, weight: Array) -> Array | None:
    """Return the matrix of nature's rates between the levels of a column, averaged over the states by `weight`.

    Return None unless nature alone moves the column, at known rates, among not too many levels.
    """
    jumps = game.primitives.jumps
    level = game.table.codes[name]
    n_levels = len(game.table.levels[name])
    moves_it = level[jumps.origin] != level[jumps.target]
    if name in game.player_columns or n_levels > _MOST_LEVELS or not moves_it.any():
        return None
    if jumps.rate.param[moves_it].max() >= 0:  # Some rate is to be estimated.
        return None
    origin, target = jumps.origin[moves_it], jumps.target[moves_it]
    pair = level[origin].astype(np.int64) * n_levels + level[target]
    flows = np.bincount(pair, jumps.rate.known[moves_it] * weight[origin], n_levels**2)
    weight_of_level = np.maximum(np.bincount(level, weight, n_levels), 1e-300)
    return flows.reshape(n_levels, n_levels) / weight_of_level[:, None]


def _snapshot_changes(rates: Array, level: Array, gap: Array) -> Callable[[float], float]:
    """Return the expected number of snapshots that show a change in a column, as a function of a factor on time.

    Parameters
    ----------
    rates : ndarray, shape (n_levels, n_levels)
        The rates between the column's levels.
    level, gap : ndarray, shape (n_observations,)
        The level at the start of each observation, and the observation's length.
    """
    group = np.round(4 * np.log(gap / gap.min())).astype(np.int64)  # gaps within about a quarter of each other
    _, group = np.unique(group, return_inverse=True)
    lengths = np.bincount(group, gap) / np.bincount(group)
    counts = np.bincount(group * len(rates) + level, minlength=len(lengths) * len(rates))
    generator = rates - np.diag(rates.sum(axis=1))

    def expected_changes(factor: float) -> float:
        transitions = linalg.expm(factor * lengths[:, None, None] * generator)
        unchanged = np.einsum("gkk->gk", transitions)  # the diagonal, for each group of gaps
        return float(counts @ (1 - unchanged).ravel())

    return expected_changes


def _check_nature(game: BaseGame, panel: Panel, names: list[str]) -> tuple[str | None, bool]:
    """Compare the changes in the columns `names` with nature's known rates.

    Return any complaint, and whether some column confirms the unit of time. If one does, there is no complaint.
    """
    time = np.bincount(panel.origin, panel.gap, game.primitives.n_states)
    confirmed = False
    complaint = None
    for name in names:
        rates = _natural_rates(game, name, time + 1e-9)
        if rates is None:
            continue
        level = game.table.codes[name]
        before = level[panel.origin]
        seen = int(np.count_nonzero(before != level[panel.target]))
        expected = float(np.bincount(level, time, len(rates)) @ rates.sum(axis=1))
        factor = (seen + 0.5) / (expected + 0.5)  # by which the times would have to be multiplied
        if panel.sample.scheme == "snapshots" and not 0.5 < factor < 2:
            # Snapshots miss round trips, so search upward for a factor that would show as many changes as were seen.
            expected_changes = _snapshot_changes(rates, before, panel.gap)
            expected = expected_changes(1.0)
            if _is_far(seen, expected):
                trials = factor * np.geomspace(1, 64, 25)
                factor = next((trial for trial in trials if expected_changes(trial) >= seen), np.inf)
            else:
                factor = 1.0
        if not _is_far(seen, expected) or 1 / _LEAST_MISMATCH < factor < _LEAST_MISMATCH:
            confirmed |= min(seen, expected) >= _FEWEST_CHANGES_TO_CONFIRM
        elif complaint is None:
            complaint = (
                f"Column {name!r} changes {seen:,} times, where the game's known rates expect {expected:,.0f}. "
                + _unit_advice(1 / factor, panel)
            )
    if confirmed:
        complaint = None
    return complaint, confirmed


def _check_turns(game: BaseGame, panel: Panel, confirmed: bool) -> str | None:
    """Return a complaint if the players move more often than they have turns, or far more rarely than is usual.

    There is no complaint if the unit of time is already `confirmed`.
    """
    p = game.primitives
    table = game.table
    if not p.has_bounded_hazards(np.ones(p.n_params, bool)):
        return None
    can_move = np.bincount(p.move_seat, minlength=p.n_seats) > 0
    turn_rate = np.bincount(p.seats.state, p.turns.known * p.seats.firms * can_move, p.n_states)
    turns = float(turn_rate[panel.origin] @ panel.gap)

    natures_columns = table.changed(p.jumps.origin, p.jumps.target)
    other_codes = [table.codes[name] for name in table.names if name not in natures_columns]
    shows_move = np.logical_or.reduce([codes[panel.origin] != codes[panel.target] for codes in other_codes])
    seen = int(np.count_nonzero(shows_move))

    if confirmed:
        return None
    if seen > 1.3 * turns and (seen - turns) ** 2 > _CRITICAL_Z_SQUARED * (turns + 1):
        remedy = "Raise move_rate, or check the unit of time. "
    elif 0 < seen < _FEWEST_MOVES_A_TURN * turns:
        remedy = "Moves can be that rare, but check the unit of time. "
    else:
        return None
    finding = (
        f"The players change the state {seen:,} times in the {turns:,.0f} turns that the game's move rates give them. "
    )
    return finding + remedy + _unit_advice(_USUAL_MOVES_A_TURN * turns / seen, panel)


def _check_placeholders(rows: SortedRows, game: BaseGame, panel: Panel) -> str | None:
    """Return a complaint if the earliest or the latest time lies far from all the rest, and leaves a long gap."""
    p = game.primitives
    largest_rate = max(p.turns.known.max(), p.jumps.rate.known.max(initial=0), *p.default_params[p.scales == RATE])
    if panel.gap.max() * largest_rate < _MOST_HARMLESS_RATE_GAP:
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
    """Yield a warning if the times of a continuous-time panel seem to be in another unit than the rates."""
    p = game.primitives
    sampled = panel.sampled_readings()
    seen = [name for name in game.table.names if rows.shows(name).any() and name not in sampled]
    panel = panel.without_blanks()
    if not panel.gap.size or not seen:
        return
    complaint, confirmed = _check_nature(game, panel, seen)
    if complaint is not None:
        dated = dated_columns(rows, game)
        if dated:  # A column that follows the calendar gets a warning of its own, so check again without it.
            complaint, confirmed = _check_nature(game, panel, [name for name in seen if name not in dated])
    confirmed |= not rows.is_complete  # Hidden types and movers make the count of turns unsure.
    complaint = _check_placeholders(rows, game, panel) or complaint or _check_turns(game, panel, confirmed)
    turns = max(p.turns.known.max(), p.jumps.rate.known.max(initial=0)) * panel.gap.min()
    if panel.sample.scheme == "snapshots" and turns > _MOST_TURNS_IN_SHORTEST_GAP and not confirmed:
        lead = (
            f"Even the shortest gap in column {rows.layout.time!r} holds {turns:,.0f} turns at the game's known rates. "
        )
        complaint = lead + (complaint or _unit_advice(turns, panel))
    if complaint is not None:
        yield complaint


def _rate_of_change(n_changes: float, n_periods: int) -> float:
    """Return the Poisson rate at which so many of the periods would hold a change, smoothed to be finite."""
    return -np.log1p(-(n_changes + 0.5) / (n_periods + 1))


def check_period(rows: SortedRows, game: BaseGame, panel: Panel) -> Iterator[str]:
    """Yield a warning if one of nature's columns changes much more, or less, often than its transition matrix says."""
    later, gap = rows.pairs
    consecutive = later[one_period(gap)]
    for name, matrix in timing_of(game).transitions.items():
        shown = consecutive[rows.shows(name)[consecutive] & rows.shows(name)[consecutive - 1]]
        level = game.table.codes[name]
        before, after = level[rows.state[shown - 1]], level[rows.state[shown]]
        seen = int(np.count_nonzero(before != after))
        expected = float((1 - np.diag(matrix))[before].sum())
        ratio = _rate_of_change(expected, len(shown)) / _rate_of_change(seen, len(shown))
        if _is_far(seen, expected) and not 1 / _LEAST_MISMATCH < ratio < _LEAST_MISMATCH:
            yield (
                f"Column {name!r} changes {seen:,} times, where its transition matrix expects {expected:,.0f}. "
                + _unit_advice(ratio, panel)
            )
            return
