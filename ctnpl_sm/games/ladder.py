"""A market variable that nature moves among some levels, given or made from a continuous column."""

from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from ctnpl_sm._reading.cells import as_numbers, distinct
from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._reading.codes import refuse_missing_codes
from ctnpl_sm._reading.frames import Source
from ctnpl_sm._reading.ids import require_ids
from ctnpl_sm._reading.times import count_ticks, read_times
from ctnpl_sm._typing import Array, Key, Level
from ctnpl_sm.exceptions import DataError, InferenceWarning, SpecificationError, check_count, listing, warn
from ctnpl_sm.games.arrays.compiled import LadderError
from ctnpl_sm.games.specification import FittedJump, Jump, NatureRate, StateFunction
from ctnpl_sm.markov.rates_from_data import fit_rates, log_rate_covariance

_EXPLAINED = 0.8  # the share of a column's variance below which its bins are too coarse
_SIGNIFICANT = 1e-3


@dataclass(frozen=True)
class Ladder:
    """A market variable that nature moves: one level at a time, or by a whole matrix of rates.

    Parameters
    ----------
    name : str
        Its column in the panel.
    levels : sequence
        Its values, from the bottom to the top.
    up, down : float, callable or Rate, optional
        The rates of a step up and a step down. With neither, and no `rates`, it is a fixed trait of the market.
    rates : array or DataFrame, optional
        In their place, the known rate from each level (rows) to each (columns). The diagonal is 0, or minus the rest
        of its row.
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
            self._matrix()

    def _matrix(self) -> Array:
        """Check the rates, and give them with a diagonal of 0."""
        given, levels, what = self.rates, list(self.levels), f"rates= of Ladder {self.name!r}"
        if self.up is not None or self.down is not None:
            raise SpecificationError(f"Ladder {self.name!r} takes up= and down=, or rates=, but not both.")
        if isinstance(given, pd.DataFrame):
            text, labelled = list(map(str, levels)), given.rename(index=str, columns=str)
            if set(labelled.index) == set(labelled.columns) == set(text):
                given = labelled.loc[text, text]
            elif not isinstance(given.index, pd.RangeIndex):
                raise SpecificationError(f"Label {what} by its levels, {listing(levels)}.")
        try:
            matrix = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise SpecificationError(f"{what} must be a square matrix of numbers.") from None
        if matrix.shape != (len(levels),) * 2:
            raise SpecificationError(f"{what} has shape {matrix.shape}, but the ladder has {len(levels)} levels.")
        diagonal = matrix.diagonal().copy()
        np.fill_diagonal(matrix, 0.0)
        is_valid = (np.isfinite(matrix) & (matrix >= 0)).all(axis=1) & (
            (diagonal == 0) | np.isclose(diagonal, -matrix.sum(axis=1), 1e-3, 0)
        )
        if not is_valid.all():
            raise SpecificationError(
                f"In {what}, the row for level {levels[is_valid.argmin()]} is not one of rates: none may be negative, "
                "and the diagonal is 0 or minus their sum. For probabilities over a period, use Ladder.from_data."
            )
        return matrix

    def jumps(self) -> list[Jump]:
        """List the ladder's steps, for the `nature` of a `Game`."""
        levels = list(self.levels)
        if self.rates is None:
            moves = [(self.up, levels[:-1], levels[1:]), (self.down, levels[1:], levels[:-1])]
            return [self._jump(dict(zip(a, b, strict=True)), rate) for rate, a, b in moves if rate is not None]
        matrix, jumps = self._matrix(), []
        origin, target = matrix.nonzero()
        for step in np.unique(target - origin):
            rows = origin[target - origin == step]
            rates = dict.fromkeys(levels, 0.0) | {levels[n]: matrix[n, n + step] for n in rows}
            jumps.append(self._jump({levels[n]: levels[n + step] for n in rows}, self._by_level(rates)))
        return jumps

    def _by_level(self, values: dict[Level, Any]) -> StateFunction:
        name = self.name
        return lambda s: s[name].map(values)

    def _jump(self, step: dict[Level, Level], rate: NatureRate) -> Jump:
        name, after = self.name, self._by_level(step)
        return Jump(lambda s: {name: after(s)}, rate)

    @staticmethod
    def from_data(
        panel: pd.DataFrame,
        column: str,
        n_levels: int,
        market: Key = "market",
        time: Key = "time",
        time_unit: str | None = None,
    ) -> "BinnedLadder":
        """Cut a continuous column into levels of equal frequency, and estimate their rates by maximum likelihood.

        Parameters
        ----------
        panel : DataFrame
            Snapshots of the column. It is never changed. A blank is bridged, and counted in the ladder's `notes`.
        column : str
        n_levels : int
            A level's value is the mean of its bin. There are fewer if the column has fewer values.
        market, time, time_unit
            As for `SnapshotModel`.

        Returns
        -------
        Ladder
            It also has `edges`, `notes` and ``assign(panel)``. The error of its rates enters the standard errors of
            every fit and counterfactual. If the times are dates, a fit converts the rates to its own unit.

        Warns
        -----
        InferenceWarning
            If the bins fit badly.
        """
        check_count("n_levels", n_levels, least=2)
        source = Source(panel)
        values = _read_values(source, column)
        ids = np.zeros(len(values), np.int64) if market is None else require_ids(source, market, "the market")[0]
        written = read_times(source, time, "the time", source.place)
        times, clock = written.values, Clock.of(written, time_unit or "year")
        source.refuse(pd.isna(times), f"Column {time!r} is missing", "Fill it in, or drop the row.")
        row = np.lexsort((times, ids))
        source.refuse(
            np.isin(np.arange(len(row)), row[1:][(np.diff(ids[row]) == 0) & (times[row][1:] == times[row][:-1])]),
            "A market and time come twice",
            "Keep one row for each.",
        )
        row = row[~np.isnan(values[row])]
        seen, later = values[row], np.flatnonzero(np.diff(ids[row]) == 0) + 1
        edges = _edges(seen, n_levels)
        level = np.searchsorted(edges, seen)
        if not np.any(level[later] != level[later - 1]):
            raise DataError(
                f"No market moves between the bins of {column!r}, so they have no rates. Use more levels, or give it "
                "in markets=."
            )
        ticks, per_unit = count_ticks(times[row], clock.unit, periodic=True)
        size, gap = len(edges) + 1, (ticks[later] - ticks[later - 1]) / per_unit
        counts = np.bincount(level[later - 1] * size + level[later], minlength=size**2).reshape(size, size)
        rates = fit_rates(counts > 0, level[later - 1], level[later], gap, np.ones(len(gap)))
        means = np.bincount(level, seen) / np.bincount(level)
        levels = np.round(means, 3 - int(np.floor(np.log10(np.diff(means).min())))).tolist()
        is_inside, cov = log_rate_covariance(rates, level[later - 1], level[later], gap, ids[row][later])
        origin, target = np.array(levels)[np.array(is_inside.nonzero())]
        doubts = list(_doubts(column, seen, means[level], level, later))
        for text in doubts:
            warn(text, InferenceWarning)
        notes = [f"Blank cells, which were bridged: {len(values) - len(row):,}."] * (len(row) < len(values))
        notes += [f"The column has only {size} values, so there are only {size} levels."] * (size < n_levels)
        table = pd.DataFrame(rates - np.diag(rates.sum(axis=1)), levels, levels)
        knows_unit = time_unit is not None or times.dtype.kind in "mM" or clock.counts_years
        return BinnedLadder(
            column,
            levels,
            rates=table,
            edges=tuple(edges.tolist()),
            notes=(*notes, *doubts),
            time_unit=clock.unit if knows_unit else None,
            error=LadderError(origin, target, cov),
        )


@dataclass(frozen=True)
class BinnedLadder(Ladder):
    """What `Ladder.from_data` gives.

    Attributes
    ----------
    edges : tuple of float
        The top of each bin but the last.
    notes : tuple of str
    time_unit : str or None
        The unit of the rates, if the data tell it.
    error : LadderError
        The sampling error of the rates.
    """

    edges: tuple[float, ...] = ()
    notes: tuple[str, ...] = field(default=(), repr=False)
    time_unit: str | None = None
    error: LadderError | None = field(default=None, repr=False, compare=False)

    def assign(self, panel: pd.DataFrame) -> pd.Series:
        """Give the level of each row of a panel, as in ``panel.assign(pop=ladder.assign)``. A blank stays blank."""
        values = _read_values(source := Source(panel), self.name)
        levels = np.where(np.isnan(values), np.nan, np.array(self.levels)[np.searchsorted(self.edges, values)])
        return pd.Series(levels, panel.index if isinstance(panel, pd.DataFrame) else source.frame.index, name=self.name)

    def _jump(self, step: dict[Level, Level], rate: NatureRate) -> Jump:
        return FittedJump(super()._jump(step, rate).to, rate, column=self.name, unit=self.time_unit, error=self.error)


def _read_values(source: Source, name: str) -> Array:
    codes, seen = distinct(source.column(name, "the column to bin"))
    values = np.append(as_numbers(seen, name), np.nan)[codes]
    source.refuse(
        (codes >= 0) & ~np.isfinite(values), f"Column {name!r} is not a finite number", "Correct it, or leave it blank."
    )
    refuse_missing_codes(values, f"Column {name!r}", source.place, "Leave those cells blank, and they are bridged.")
    return values


def _edges(values: Array, n_levels: int) -> Array:
    """Give the top of each bin but the last, for bins that are as nearly equal as ties allow."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= n_levels:
        return distinct[:-1]
    edges = np.unique(np.quantile(values, np.arange(1, n_levels) / n_levels, method="lower"))
    edges = edges[edges < distinct[-1]]
    while len(edges) < n_levels - 1:  # a heap of ties took several quantiles, so the fullest bin that can be is halved
        level = np.searchsorted(edges, distinct)
        fullest = level == np.argmax(np.bincount(level, counts) * (np.bincount(level) > 1))
        below = np.cumsum(counts[fullest])
        edges = np.sort(np.append(edges, distinct[fullest][np.abs(below[:-1] - below[-1] / 2).argmin()]))
    return edges


def _doubts(name: str, values: Array, means: Array, level: Array, later: Array) -> Iterator[str]:
    """Say how the bins fail: by hiding the variation, by a trend, or by a memory of the last move."""
    if (explained := means.var() / values.var()) < _EXPLAINED:
        yield f"The bins of {name!r} keep only {explained:.0%} of its variance. Use more levels, or bin its logarithm."
    step = np.zeros(len(level), np.int64)
    step[later] = np.sign(level[later] - level[later - 1])
    rises, falls = int((step > 0).sum()), int((step < 0).sum())
    if max(rises, falls) > 2 * min(rises, falls) and stats.binomtest(rises, rises + falls).pvalue < _SIGNIFICANT:
        yield (
            f"Column {name!r} moves up a bin {rises:,} times and down {falls:,}. If that is a trend which firms "
            "foresee, give it in a Calendar."
        )
    moved, seen, expected = later[step[later - 1] != 0], 0, 0.0
    for direction in (-1, 1):
        usual = np.bincount(level[later - 1], step[later] == direction, level.max() + 1) / np.maximum(
            np.bincount(level[later - 1], minlength=level.max() + 1), 1
        )
        after = moved[step[moved - 1] == -direction]
        seen, expected = seen + int((step[after] == direction).sum()), expected + usual[level[after - 1]].sum()
    if seen > 2 * expected and stats.poisson.sf(seen - 1, expected) < _SIGNIFICANT:
        yield (
            f"A move between the bins of {name!r} is undone at once {seen:,} times, where its rates expect "
            f"{expected:,.0f}: markets near an edge cross it back and forth, and the rest hardly move. Use more "
            "levels, or a Calendar."
        )
