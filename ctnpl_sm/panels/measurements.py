"""What a panel's rows show of the state, when that is not all of it."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._reading import MISSING
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games import StateTable, number_rows
from ctnpl_sm.markov import expand_ranges


@dataclass(frozen=True, eq=False)
class Unseen:
    """The measurements that rows make, and the distribution assumed for the rest.

    Attributes
    ----------
    hidden : tuple of str
        The columns whose first distribution is estimated.
    names : tuple of str
        The measurements: the state columns that the data have, then the `observed=` ones.
    measures : ndarray
        For each measurement, its level's number in each state of one market.
    is_dated : ndarray of bool
        In event data, the measurements whose every change is seen.
    patterns : ndarray
        The distinct rows of measurements, with `MISSING` for a blank.
    regressors : ndarray
        By state, what the logit for the hidden columns may depend on.
    terms : ndarray
        For each of its coefficients: the hidden column, the level and the regressor.
    is_steady : bool
        Whether first rows are draws from the steady state.
    allows_ties : bool
    block : ndarray or None
        Where the states are not listed market by market, the block of each that is measured.
    """

    hidden: tuple[str, ...]
    names: tuple[str, ...]
    measures: Array
    is_dated: Array
    patterns: Array
    regressors: Array
    terms: Array
    is_steady: bool
    allows_ties: bool
    block: Array | None = None

    @cached_property
    def allowed(self) -> Sparse:
        """Patterns by the states of one market: True where the state could have made the pattern."""
        size, is_shown, pairs = self.measures.shape[1], self.patterns != MISSING, []
        kind, first = number_rows(np.zeros(len(is_shown)), *is_shown.T)
        for number, shown in enumerate(is_shown[first]):  # patterns with the same blanks meet the states in one join
            rows = np.flatnonzero(kind == number)
            both = np.hstack([self.measures[shown], self.patterns[rows][:, shown].T])
            key = number_rows(np.zeros(both.shape[1]), *both)[0]
            order = np.argsort(key[:size], kind="stable")
            owner, place = expand_ranges(*(np.searchsorted(key[order], key[size:], x) for x in ("left", "right")))
            pairs.append([rows[owner], order[place]])
        row, state = np.hstack(pairs)
        return sparse.csr_array((np.ones(len(row), bool), (row, state)), shape=(len(is_shown), size))

    @cached_property
    def dated(self) -> Array:
        """A number for what the dated measurements show of each state of one market."""
        shown = np.vstack([self.measures[self.is_dated], 0 * self.measures[:1]])
        return np.unique(shown, axis=1, return_inverse=True)[1].ravel()

    def candidates(self, pattern: Array, example: Array) -> tuple[Array, Array]:
        """List the states that each pattern allows in the block of an example state, after the pattern's position."""
        allowed, size = self.allowed, self.measures.shape[1]
        owner, entry = expand_ranges(allowed.indptr[pattern].astype(np.int64), allowed.indptr[pattern + 1])
        state = example[owner] // size * size + allowed.indices[entry]
        kept = slice(None) if self.block is None else self.block[state] == self.block[example[owner]]
        return owner[kept], state[kept]

    def showing(self, rows: Array) -> tuple["Unseen", Array]:
        """Give the same design with these rows' patterns, and each row's number among them."""
        number = pd.DataFrame(rows).groupby(list(range(rows.shape[1]))).ngroup().to_numpy()
        return dataclasses.replace(self, patterns=rows[np.unique(number, return_index=True)[1]]), number

    def design(self, table: StateTable, state: Array, times: Array | None) -> Array:
        """Give what each coefficient of the logit multiplies, in some states at some times."""
        row = table.in_settings(state, times)
        columns = [
            (table.codes[self.hidden[name]][state] == level) * self.regressors[row, x] for name, level, x in self.terms
        ]
        return np.array(columns).reshape(len(columns), len(state)).T


def state_groups(table: StateTable, names: Iterable[str]) -> Array:
    """Number the states so that those of one block that agree in some columns share a number."""
    key = table.block_of(np.arange(table.n_states))
    for name in names:
        key = pd.factorize(key * len(table.levels[name]) + table.codes[name])[0]
    return key
