"""Ladders, which are market variables that nature moves among a few levels.

A user either states a ladder's levels and rates, or has `Ladder.from_data` make them from a continuous column. That
method cuts the column into bins, and fits a continuous-time Markov chain to the moves between the bins.
"""

from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from ctnpl_sm._reading import (
    Clock,
    Source,
    as_numbers,
    count_ticks,
    distinct,
    read_times,
    refuse_missing_codes,
    require_ids,
)
from ctnpl_sm._typing import Array, Columns, Key, Level
from ctnpl_sm.exceptions import DataError, InferenceWarning, SpecificationError, check_count, listing, warn
from ctnpl_sm.games.arrays.compiled import LadderError
from ctnpl_sm.games.specification import FittedJump, Jump, NatureRate, StateFunction
from ctnpl_sm.games.statewise import Statewise
from ctnpl_sm.markov import fit_rates, log_rate_covariance

# The largest relative difference between a diagonal entry of `rates` and minus the rest of its row. It allows for a
# matrix that was copied with few digits.
_DIAGONAL_TOLERANCE = 1e-3

# A bin's level is its mean, rounded to this many digits after the first digit of the smallest gap between two means.
# The levels are then short to write, and still distinct.
_LEVEL_DIGITS = 3

# The share of a column's variance that its bins must keep, or else they are too coarse.
_MIN_EXPLAINED_VARIANCE = 0.8

# A warning of a trend, or of moves that are undone, needs a count that is both large and significant. It must exceed
# this many times the count with which it is compared, so that a large sample does not warn of a small departure.
_MIN_COUNT_RATIO = 2
# The count's p-value must also be below this, so that a small sample does not warn by chance.
_SIGNIFICANCE_LEVEL = 1e-3


@dataclass(frozen=True)
class Ladder:
    """A market variable that nature moves, either one level at a time or by a whole matrix of rates.

    Parameters
    ----------
    name : str
        The variable's column in the panel.
    levels : sequence
        The variable's values, from the bottom to the top.
    up, down : float, callable or Rate, optional
        The rates of a step up and of a step down. If neither is given, and no `rates`, the variable is a fixed trait of
        the market.
    rates : array or DataFrame, optional
        In place of `up` and `down`, the known rate from each level (the rows) to each other level (the columns). Each
        entry on the diagonal is either 0 or minus the sum of the rest of its row.
    """

    name: str
    levels: Sequence[Level]
    up: NatureRate | None = None
    down: NatureRate | None = None
    rates: ArrayLike | None = None

    def __post_init__(self) -> None:
        if isinstance(self.levels, str) or not isinstance(self.levels, Sized) or not len(self.levels):
            raise SpecificationError(f"Ladder {self.name!r} needs a list of levels, not {self.levels!r}.")
        if self.rates is not None:
            self._checked_rates()

    def _checked_rates(self) -> Array:
        """Check `rates`, and return them as a matrix in the order of the levels, with 0 on the diagonal."""
        if self.up is not None or self.down is not None:
            raise SpecificationError(f"Ladder {self.name!r} takes up= and down=, or rates=, but not both.")
        levels = list(self.levels)
        what = f"rates= of Ladder {self.name!r}"
        matrix = _square_matrix(self.rates, levels, what)

        diagonal = matrix.diagonal().copy()
        np.fill_diagonal(matrix, 0.0)
        has_valid_rates = (np.isfinite(matrix) & (matrix >= 0)).all(axis=1)
        sums_to_zero = np.isclose(diagonal, -matrix.sum(axis=1), rtol=_DIAGONAL_TOLERANCE, atol=0)
        is_valid = has_valid_rates & ((diagonal == 0) | sums_to_zero)
        if not is_valid.all():
            raise SpecificationError(
                f"In {what}, the row for level {levels[is_valid.argmin()]} is not one of rates: none may be negative, "
                "and the diagonal is 0 or minus their sum. For probabilities over a period, use Ladder.from_data."
            )
        return matrix

    def jumps(self) -> list[Jump]:
        """Return the ladder's moves as a list of `Jump`, to be passed to a `Game` as `nature`."""
        if self.rates is not None:
            return self._jumps_of_matrix()
        levels = list(self.levels)
        lower, upper = levels[:-1], levels[1:]
        jumps = []
        if self.up is not None:
            jumps.append(self._jump(dict(zip(lower, upper, strict=True)), self.up))
        if self.down is not None:
            jumps.append(self._jump(dict(zip(upper, lower, strict=True)), self.down))
        return jumps

    def _jumps_of_matrix(self) -> list[Jump]:
        """Return a jump for each diagonal of `rates` that is not all zero. Each moves by a fixed number of levels."""
        levels = list(self.levels)
        matrix = self._checked_rates()
        origin, target = matrix.nonzero()
        distance = target - origin
        jumps = []
        for step in np.unique(distance):
            new_level = {}
            rate = dict.fromkeys(levels, 0.0)
            for row in origin[distance == step]:
                new_level[levels[row]] = levels[row + step]
                rate[levels[row]] = matrix[row, row + step]
            jumps.append(self._jump(new_level, self._by_level(rate)))
        return jumps

    def _by_level(self, values: dict[Level, Any]) -> StateFunction:
        """Return a function of the state table that looks up each state's level of the ladder in `values`."""
        return Statewise(partial(_looked_up, self.name, values))

    def _jump(self, new_level: dict[Level, Level], rate: NatureRate) -> Jump:
        """Return a jump that takes each level in `new_level` to its value there, and moves no other level."""
        return Jump(Statewise(partial(_moved, self.name, new_level)), rate)

    @staticmethod
    def from_data(
        panel: pd.DataFrame,
        column: str,
        n_levels: int,
        market: Key = "market",
        time: Key = "time",
        time_unit: str | None = None,
    ) -> "BinnedLadder":
        """Cut a continuous column into bins of equal frequency, and estimate the rates of moves between them.

        The rates are estimated by maximum likelihood.

        Parameters
        ----------
        panel : DataFrame
            Snapshots of the column, with a row for each market and time. The table is never changed. A blank is
            bridged, which means that the snapshots on either side of it are paired. The ladder's `notes` count the
            blanks.
        column : str
            The name of the column, which also becomes the ladder's name.
        n_levels : int
            The number of bins. There are fewer if the column has fewer distinct values. Each bin becomes a level, whose
            value is the mean of the column in that bin.
        market, time, time_unit
            The columns of the market and of the time, and the rates' unit of time, as for `SnapshotModel`.

        Returns
        -------
        Ladder
            A ladder that also has `edges`, `notes` and ``assign(panel)``. The sampling error of its rates enters the
            standard errors of every fit and counterfactual. If the times are dates, a fit converts the rates to its own
            unit.

        Warns
        -----
        InferenceWarning
            If the bins fit badly: they hide much of the column's variance, the column has a trend, or moves between
            bins are often undone at once.
        """
        check_count("n_levels", n_levels, least=2)
        source = Source(panel)
        values, markets, times, clock = _read_snapshots(source, column, market, time, time_unit)
        n_blanks = len(source) - len(values)

        # Each snapshot at a position in `later` is paired with the one just before it, which is of the same market.
        later = np.flatnonzero(np.diff(markets) == 0) + 1
        edges = _edges(values, n_levels)
        n_bins = len(edges) + 1
        level = np.searchsorted(edges, values)
        origin, target = level[later - 1], level[later]
        if not np.any(target != origin):
            raise DataError(
                f"No market moves between the bins of {column!r}, so they have no rates. Use more levels, or give it "
                "in markets=."
            )

        ticks, ticks_per_unit = count_ticks(times, clock.unit, periodic=True)
        gap = (ticks[later] - ticks[later - 1]) / ticks_per_unit
        counts = np.bincount(origin * n_bins + target, minlength=n_bins**2).reshape(n_bins, n_bins)
        rates = fit_rates(counts > 0, origin, target, gap, np.ones(len(gap)))
        means = np.bincount(level, values) / np.bincount(level)
        levels = _rounded_levels(means)
        is_interior, cov = log_rate_covariance(rates, origin, target, gap, markets[later])
        rate_origin, rate_target = np.array(levels)[np.array(is_interior.nonzero())]

        doubts = _doubts(column, values, means[level], level, later)
        for doubt in doubts:
            warn(doubt, InferenceWarning)
        notes = []
        if n_blanks:
            notes.append(f"Blank cells, which were bridged: {n_blanks:,}.")
        if n_bins < n_levels:
            notes.append(f"The column has only {n_bins} values, so there are only {n_bins} levels.")

        generator = rates - np.diag(rates.sum(axis=1))
        knows_unit = time_unit is not None or times.dtype.kind in "mM" or clock.counts_years
        return BinnedLadder(
            column,
            levels,
            rates=pd.DataFrame(generator, index=levels, columns=levels),
            edges=tuple(edges.tolist()),
            notes=(*notes, *doubts),
            time_unit=clock.unit if knows_unit else None,
            error=LadderError(rate_origin, rate_target, cov),
        )


@dataclass(frozen=True)
class BinnedLadder(Ladder):
    """A ladder that `Ladder.from_data` has fitted to a continuous column.

    Attributes
    ----------
    edges : tuple of float
        The top of each bin but the last. A value that equals an edge belongs to the bin below it.
    notes : tuple of str
        Remarks on the data and on the fit, which include the text of any warning.
    time_unit : str or None
        The rates' unit of time, or None if neither the user nor the data stated it.
    error : LadderError
        The sampling error of the rates.
    """

    edges: tuple[float, ...] = ()
    notes: tuple[str, ...] = field(default=(), repr=False)
    time_unit: str | None = None
    error: LadderError | None = field(default=None, repr=False, compare=False)

    def assign(self, panel: pd.DataFrame) -> pd.Series:
        """Return the level of each row of a panel, as in ``panel.assign(pop=ladder.assign)``. A blank stays blank."""
        source = Source(panel)
        values = _read_values(source, self.name)
        level_of_bin = np.array(self.levels)[np.searchsorted(self.edges, values)]
        levels = np.where(np.isnan(values), np.nan, level_of_bin)
        index = panel.index if isinstance(panel, pd.DataFrame) else source.frame.index
        return pd.Series(levels, index, name=self.name)

    def _jump(self, new_level: dict[Level, Level], rate: NatureRate) -> Jump:
        """Return the jump that a plain ladder would make, together with the unit and the error of the fitted rates."""
        plain_jump = super()._jump(new_level, rate)
        return FittedJump(plain_jump.to, rate, column=self.name, unit=self.time_unit, error=self.error)


def _square_matrix(rates: ArrayLike | None, levels: list[Level], what: str) -> Array:
    """Return a copy of the user's `rates` as floats, with a row and a column for each of the levels in order.

    A DataFrame is matched to the levels by its labels, unless it has pandas' default index. `what` names the argument
    in messages.
    """
    if isinstance(rates, pd.DataFrame):
        rates = in_order_of_levels(rates, levels, what)
    try:
        matrix = np.array(rates, dtype=float)
    except (TypeError, ValueError):
        raise SpecificationError(f"{what} must be a square matrix of numbers.") from None
    if matrix.shape != (len(levels), len(levels)):
        raise SpecificationError(f"{what} has shape {matrix.shape}, but the ladder has {len(levels)} levels.")
    return matrix


def in_order_of_levels(matrix: pd.DataFrame, levels: Iterable[Level], what: str) -> pd.DataFrame:
    """Return a square table with its rows and its columns in the order of some levels.

    A table with pandas' default index is taken to be in that order, unless its columns show another.
    """
    names = list(map(str, levels))
    labelled = matrix.rename(index=str, columns=str)
    if set(labelled.index) == set(labelled.columns) == set(names):
        return labelled.loc[names, names]
    has_other_order = list(labelled.columns) != names and sorted(labelled.columns) == sorted(names)
    if has_other_order or not isinstance(matrix.index, pd.RangeIndex):
        raise SpecificationError(f"Label both the rows and the columns of {what} by its levels, {listing(levels)}.")
    return matrix


def _read_values(source: Source, name: str) -> Array:
    """Return the column to bin as numbers, with NaN for a blank. Refuse other entries, and codes for missing values."""
    codes, entries = distinct(source.column(name, "the column to bin"))
    values = np.append(as_numbers(entries, name), np.nan)[codes]  # a blank has the code -1
    is_unreadable = (codes >= 0) & ~np.isfinite(values)
    source.refuse(is_unreadable, f"Column {name!r} is not a finite number", "Correct it, or leave it blank.")
    refuse_missing_codes(values, f"Column {name!r}", source.place, "Leave those cells blank, and they are bridged.")
    return values


def _read_snapshots(
    source: Source, column: str, market: Key, time: Key, time_unit: str | None
) -> tuple[Array, Array, Array, Clock]:
    """Read the snapshots of a column, sorted by market and then by time, and leave out the blanks.

    Returns
    -------
    values, markets, times : ndarray
        The column's value, the market's number and the time of each snapshot.
    clock : Clock
        The clock of the panel's times.
    """
    values = _read_values(source, column)
    markets = np.zeros(len(values), np.int64) if market is None else require_ids(source, market, "the market")[0]
    written = read_times(source, time, "the time", source.place)
    times = written.values
    clock = Clock.of(written, time_unit or "year")
    source.refuse(pd.isna(times), f"Column {time!r} is missing", "Fill it in, or drop the row.")

    order = np.lexsort((times, markets))
    has_same_market = np.diff(markets[order]) == 0
    has_same_time = times[order][1:] == times[order][:-1]
    repeated_rows = order[1:][has_same_market & has_same_time]
    is_repeat = np.isin(np.arange(len(order)), repeated_rows)
    source.refuse(is_repeat, "A market and time come twice", "Keep one row for each.")

    kept = order[~np.isnan(values[order])]
    return values[kept], markets[kept], times[kept], clock


def _edges(values: Array, n_levels: int) -> Array:
    """Return the top of each bin but the last, for bins whose frequencies are as nearly equal as ties allow."""
    distinct_values, counts = np.unique(values, return_counts=True)
    if len(distinct_values) <= n_levels:
        return distinct_values[:-1]
    edges = np.unique(np.quantile(values, np.arange(1, n_levels) / n_levels, method="lower"))
    edges = edges[edges < distinct_values[-1]]

    # A heap of ties can take several quantiles, and so leave too few bins. Each pass then splits the fullest bin that
    # has more than one distinct value, as near to its middle as possible.
    while len(edges) < n_levels - 1:
        bin_of_value = np.searchsorted(edges, distinct_values)
        frequency = np.bincount(bin_of_value, counts)
        can_be_split = np.bincount(bin_of_value) > 1
        is_in_fullest = bin_of_value == np.argmax(frequency * can_be_split)
        cumulative = np.cumsum(counts[is_in_fullest])
        middle = np.abs(cumulative[:-1] - cumulative[-1] / 2).argmin()
        edges = np.sort(np.append(edges, distinct_values[is_in_fullest][middle]))
    return edges


def _rounded_levels(means: Array) -> list[float]:
    """Return the bins' means, rounded to the digits that tell them well apart."""
    smallest_gap = np.diff(means).min()
    decimals = _LEVEL_DIGITS - int(np.floor(np.log10(smallest_gap)))
    return np.round(means, decimals).tolist()


def _doubts(name: str, values: Array, means: Array, level: Array, later: Array) -> list[str]:
    """Return a warning for each way in which a Markov chain on the bins fails to describe the column.

    The bins may hide the column's variation, the column may have a trend, or a move may depend on the move before it.

    Parameters
    ----------
    name : str
        The column's name.
    values, means, level : ndarray
        For each snapshot, in order of market and time: the column's value, the mean of its bin and that bin's number.
    later : ndarray
        The positions of the snapshots that follow another snapshot of the same market.
    """
    doubts = []
    explained = means.var() / values.var()
    if explained < _MIN_EXPLAINED_VARIANCE:
        doubts.append(
            f"The bins of {name!r} keep only {explained:.0%} of its variance. Use more levels, or bin its logarithm."
        )

    direction = np.zeros(len(level), np.int64)
    direction[later] = np.sign(level[later] - level[later - 1])
    rises = int((direction > 0).sum())
    falls = int((direction < 0).sum())
    is_lopsided = max(rises, falls) > _MIN_COUNT_RATIO * min(rises, falls)
    if is_lopsided and stats.binomtest(rises, rises + falls).pvalue < _SIGNIFICANCE_LEVEL:
        doubts.append(
            f"Column {name!r} moves up a bin {rises:,} times and down {falls:,}. If that is a trend which firms "
            "foresee, give it in a Calendar."
        )

    observed, expected = _count_reversals(level, direction, later)
    if observed > _MIN_COUNT_RATIO * expected and stats.poisson.sf(observed - 1, expected) < _SIGNIFICANCE_LEVEL:
        doubts.append(
            f"A move between the bins of {name!r} is undone at once {observed:,} times, where its rates expect "
            f"{expected:,.0f}: markets near an edge cross it back and forth, and the rest hardly move. Use more "
            "levels, or a Calendar."
        )
    return doubts


def _count_reversals(level: Array, direction: Array, later: Array) -> tuple[int, float]:
    """Return how often a move is followed at once by a move the other way, and how often a Markov chain would do that.

    Parameters
    ----------
    level : ndarray
        The bin of each snapshot, in order of market and time.
    direction : ndarray
        For each snapshot, 1 if the market has moved up since the snapshot before, -1 if it has moved down, and else 0.
    later : ndarray
        The positions of the snapshots that follow another snapshot of the same market.
    """
    n_bins = level.max() + 1
    origin = level[later - 1]
    pairs_by_origin = np.maximum(np.bincount(origin, minlength=n_bins), 1)
    observed = 0
    expected = 0.0
    for way in (-1, 1):
        share_moving_this_way = np.bincount(origin, direction[later] == way, n_bins) / pairs_by_origin
        after_opposite_move = later[direction[later - 1] == -way]
        observed += int((direction[after_opposite_move] == way).sum())
        expected += share_moving_this_way[level[after_opposite_move - 1]].sum()
    return observed, expected


def _looked_up(name: str, values: dict[Level, Any], states: Columns) -> Array:
    """Return what `values` holds for each state's level of a column, or NaN if it lacks that level."""
    level_of_state, levels = pd.factorize(np.asarray(states[name]))
    by_level = [values.get(level, np.nan) for level in levels]
    is_text = any(isinstance(value, str) for value in by_level)
    return np.array(by_level, object if is_text else None)[level_of_state]


def _moved(name: str, new_level: dict[Level, Level], states: Columns) -> dict[str, Array]:
    """Say which level of a column each state jumps to."""
    return {name: _looked_up(name, new_level, states)}
