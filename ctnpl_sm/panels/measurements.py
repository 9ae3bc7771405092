"""What a panel's rows show of the state, when that is not all of it.

A *measurement* is a column of the data that is a function of the state: either a state column itself, or one that is
named in `observed=`. A *pattern* is a distinct row of measurements, some of which may be blank.
"""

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
        A row for each coefficient of that logit, with the numbers of its hidden column, its level and its regressor.
    is_steady : bool
        Whether first rows are draws from the steady state.
    allows_ties : bool
        Whether an event may be several moves at one timestamp.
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
        """Whether each pattern (row) could have been made by each state of one market (column)."""
        n_local = self.measures.shape[1]
        is_shown = self.patterns != MISSING
        # The patterns that have the same blanks form a group, which is matched with the states in one join.
        group, first_of_group = number_rows(np.zeros(len(is_shown)), *is_shown.T)
        matches = []
        for number, shown in enumerate(is_shown[first_of_group]):
            members = np.flatnonzero(group == number)
            # Give one key to the states and the patterns that agree in the measurements shown.
            states_then_patterns = np.hstack([self.measures[shown], self.patterns[members][:, shown].T])
            key = number_rows(np.zeros(states_then_patterns.shape[1]), *states_then_patterns)[0]
            state_key, pattern_key = key[:n_local], key[n_local:]
            order = np.argsort(state_key, kind="stable")
            starts = np.searchsorted(state_key[order], pattern_key, "left")
            stops = np.searchsorted(state_key[order], pattern_key, "right")
            member, position = expand_ranges(starts, stops)
            matches.append([members[member], order[position]])
        pattern, state = np.hstack(matches)
        return sparse.csr_array((np.ones(len(pattern), bool), (pattern, state)), shape=(len(is_shown), n_local))

    @cached_property
    def dated(self) -> Array:
        """A number for what the dated measurements show of each state of one market."""
        # The row of zeros covers the case in which no measurement is dated.
        shown = np.vstack([self.measures[self.is_dated], 0 * self.measures[:1]])
        return np.unique(shown, axis=1, return_inverse=True)[1].ravel()

    def candidates(self, pattern: Array, example: Array) -> tuple[Array, Array]:
        """List the states that some rows allow. Return each candidate's row, in increasing order, and its state.

        Parameters
        ----------
        pattern, example : ndarray, shape (n_rows,)
            The number of each row's pattern, and any state of the block in which its candidates lie.
        """
        allowed = self.allowed
        n_local = self.measures.shape[1]
        owner, entry = expand_ranges(allowed.indptr[pattern].astype(np.int64), allowed.indptr[pattern + 1])
        state = example[owner] // n_local * n_local + allowed.indices[entry]
        if self.block is None:
            return owner, state
        in_same_block = self.block[state] == self.block[example[owner]]
        return owner[in_same_block], state[in_same_block]

    def showing(self, rows: Array) -> tuple["Unseen", Array]:
        """Return a copy whose patterns are the distinct `rows`, and the number of each row's pattern."""
        number = pd.DataFrame(rows).groupby(list(range(rows.shape[1]))).ngroup().to_numpy()
        return dataclasses.replace(self, patterns=rows[np.unique(number, return_index=True)[1]]), number

    def design(self, table: StateTable, state: Array, times: Array | None) -> Array:
        """Return the logit's design matrix: a row for each state at its time, and a column for each coefficient."""
        row = table.in_settings(state, times)
        columns = [
            (table.codes[self.hidden[column]][state] == level) * self.regressors[row, regressor]
            for column, level, regressor in self.terms
        ]
        return np.array(columns).reshape(len(columns), len(state)).T


def state_groups(table: StateTable, names: Iterable[str]) -> Array:
    """Number the states so that those of one block that agree in some columns share a number."""
    key = table.block_of(np.arange(table.n_local))
    for name in names:
        key = pd.factorize(key * len(table.levels[name]) + table.codes[name][: table.n_local])[0]
    return (key + (key.max() + 1) * np.arange(table.n_blocks)[:, None]).ravel()
