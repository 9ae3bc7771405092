"""Choose how to solve systems with a given pattern, by the fill that elimination would cause."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.linear.elimination import Elimination

_BAND_WORK = 5_000  # multiplications a row, up to which a banded LU beats iteration
_BAND_ENTRIES = 250_000_000
_THIN = 150  # a bandwidth at which sparse LU still fills in little, as on a plane
_SMALL_CYCLE = 64  # the states in a communicating class, up to which a chain is as good as acyclic
_FEWEST_BLOCKS, _LARGEST_BLOCK = 4, 5_000  # for one elimination to be worked out for all
WORTH_PLANNING = 50_000  # a larger chain with many jumps a state always fills in


class Band(NamedTuple):
    """An order of the states that keeps entries near the diagonal, cut where no entry crosses."""

    order: Array
    position: Array
    lower: int
    upper: int
    cuts: Array

    @classmethod
    def of(cls, order: Array, rows: Array, columns: Array, part: Array) -> "Band":
        """Measure the band of some entries, in an order that keeps each part together."""
        order = order[np.argsort(part[order], kind="stable")].astype(np.int64)
        position = np.argsort(order)
        reach = position[columns] - position[rows]
        starts = np.append(np.flatnonzero(np.diff(part[order], prepend=-1)), len(order))
        shares = np.linspace(0, len(order), 1 + min(8, 1 + len(order) // 20_000))
        cuts = np.unique(starts[np.searchsorted(starts, shares)])
        return cls(order, position, int(-reach.min(initial=0)), int(reach.max(initial=0)), cuts)

    @property
    def work(self) -> int:
        """The cost of a row: its elimination, and its part in a dozen substitutions."""
        return (self.lower + 12) * (self.lower + self.upper)

    @property
    def is_cheap(self) -> bool:
        """Whether a banded LU is the way to solve."""
        return self.work <= _BAND_WORK and self.is_affordable

    @property
    def is_affordable(self) -> bool:
        """Whether its factors fit in memory, and take seconds at most."""
        return self.work <= 30 * _BAND_WORK and len(self.order) * (2 * self.lower + self.upper + 1) <= _BAND_ENTRIES

    def pays_for(self, n_columns: int) -> bool:
        """Tell whether a banded LU beats sparse LU, or nested iterations for so many columns."""
        return self.work <= 4 * _BAND_WORK * n_columns and self.is_affordable

    def transposed(self) -> "Band":
        """Give the band of the transposed matrix."""
        return self._replace(lower=self.upper, upper=self.lower)


class Plan:
    """How to solve with matrices of one pattern. It is worked out once, when first needed.

    Parameters
    ----------
    pattern : csr_array
    n_blocks : int
        The number of independent chains that it is known to stack.
    is_generator : bool
        Whether the matrices are generators, which need no pivoting.
    """

    def __init__(self, pattern: Sparse, n_blocks: int = 1, is_generator: bool = False) -> None:
        self._pattern, self._n_blocks, self._is_generator = pattern, n_blocks, is_generator

    def fits(self, matrix: Sparse) -> bool:
        """Tell whether a matrix has this very pattern."""
        return all(np.array_equal(getattr(matrix, x), getattr(self._pattern, x)) for x in ("indptr", "indices"))

    @cached_property
    def _links(self) -> Sparse:
        links = sparse.csr_array(
            (
                np.ones(self._pattern.nnz, bool),
                self._pattern.indices.astype(np.int32),
                self._pattern.indptr.astype(np.int32),
            ),
            self._pattern.shape,
        )
        links.sum_duplicates()
        return links

    @cached_property
    def _classes(self) -> Array:
        return csgraph.connected_components(self._links, connection="strong")[1]

    @cached_property
    def band(self) -> Band:
        """The narrower of two orders: the states' own with each class together, and reverse Cuthill-McKee."""
        rows, columns = self._links.nonzero()
        part = csgraph.connected_components(self._links, connection="weak")[1]
        first_of_class = np.unique(self._classes, return_index=True)[1][self._classes]
        own = Band.of(np.argsort(first_of_class, kind="stable"), rows, columns, part)
        if own.work < _BAND_WORK / 8:
            return own
        return min(
            own, Band.of(csgraph.reverse_cuthill_mckee(self._links), rows, columns, part), key=lambda band: band.work
        )

    @cached_property
    def downstream_first(self) -> Array:
        """An order in which each class follows those that it leads to, so that substitution solves the chain."""
        return np.argsort(self._classes, kind="stable")  # scipy numbers classes in the order that it closes them

    @cached_property
    def elimination(self) -> Elimination | None:
        """One elimination that serves every block, if they are many and can be solved directly."""
        pattern, (size, spare) = self._pattern, divmod(self._pattern.shape[0], self._n_blocks)
        if not self._is_generator or spare or self._n_blocks < _FEWEST_BLOCKS or size > _LARGEST_BLOCK:
            return None
        rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        first = rows // size * size
        columns, is_used = pattern.indices - first, np.zeros((size, size), bool)
        if columns.min() < 0 or columns.max() >= size:
            return None
        is_used[rows - first, columns] = True
        block = Plan(links := sparse.csr_array(is_used))
        if block.method not in ("banded", "ordered"):
            return None
        found = Elimination.of(links, block.downstream_first)
        return found if len(found.entries.slot) * self._n_blocks <= _BAND_ENTRIES else None

    @cached_property
    def method(self) -> str:
        """One of "banded", "ordered" (substitution through small classes), "sparse" (LU) and "iterative"."""
        size, entries = self._pattern.shape[0], self._pattern.nnz
        if size > WORTH_PLANNING * self._n_blocks and entries > 6 * size:
            return "iterative"
        if self.band.is_cheap:
            return "banded"
        if np.bincount(self._classes).max() <= _SMALL_CYCLE:
            return "ordered"
        # A few hubs, such as a state to which every other resets, are eliminated last and cost little.
        rest = np.flatnonzero(np.bincount(self._links.indices, minlength=size) < 20 + np.sqrt(size / self._n_blocks))
        if not len(rest):
            return "iterative"
        links = self._links[rest][:, rest]
        band = Band.of(
            csgraph.reverse_cuthill_mckee(links), links.nonzero()[0], links.nonzero()[1], np.zeros(len(rest), int)
        )
        if max(band.lower, band.upper) > _THIN or entries > 6 * size:
            return "iterative"
        return "banded" if self.band.pays_for(1) else "sparse"
