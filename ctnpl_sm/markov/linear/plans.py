"""Choose how to solve linear systems with a given pattern, by the fill that elimination would cause.

The *pattern* of a sparse matrix is the places of its entries. The *fill* is the further entries that its LU factors
have. A direct solve is best where some order of the states keeps the fill small, and iteration is best elsewhere.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.linear.elimination import Elimination

# A chain with more states than this in a block always fills in if it has many jumps for each state, so no order of its
# states is tried.
WORTH_PLANNING = 50_000
# A pattern with more entries than this in an average row has many jumps for each state.
_MAX_SPARSE_ROW_ENTRIES = 6

# The limits on a band's work are in multiplications for each row. Up to this work, a banded LU beats iteration.
_CHEAP_BAND_WORK = 5_000
# Below this work, a band is so cheap that no other order is tried.
_NEGLIGIBLE_BAND_WORK = _CHEAP_BAND_WORK / 8
# Up to this work for each column to be solved, a banded LU beats a sparse LU or nested iterations.
_BAND_WORK_PER_COLUMN = 4 * _CHEAP_BAND_WORK
# Up to this work, a banded LU takes seconds at most.
_MAX_BAND_WORK = 30 * _CHEAP_BAND_WORK
# The substitutions that a band's factors are expected to serve, which count towards its work.
_SUBSTITUTIONS = 12
# The most entries that the factors of a band, or of all blocks, may have. They take 8 bytes each.
_MAX_FACTOR_ENTRIES = 250_000_000
# A band is cut into pieces for the threads: one more for every so many rows, up to the limit after it.
_ROWS_PER_PIECE = 20_000
_MAX_PIECES = 8

# Up to this bandwidth a sparse LU still fills in little, as it does for states on a plane.
_MAX_THIN_BANDWIDTH = 150
# A chain whose communicating classes have at most this many states each is as good as acyclic.
_MAX_SMALL_CLASS_STATES = 64
# A state is a hub if its column has at least this many entries beyond the square root of a block's states.
_HUB_EXTRA_ENTRIES = 20

# It takes at least this many blocks for one elimination to be worth working out for all.
_MIN_SHARING_BLOCKS = 4
# The most states in each of those blocks, whose common pattern is gathered in a dense table.
_MAX_SHARING_BLOCK_STATES = 5_000


class Band(NamedTuple):
    """An order of the states that keeps a matrix's entries near the diagonal.

    Attributes
    ----------
    order, position : ndarray, shape (n_states,)
        The states in that order, and each state's place in it.
    lower, upper : int
        How far the entries reach below the diagonal, and how far above it.
    cuts : ndarray
        Places in the order, from 0 to the number of states, that no entry crosses. The pieces between them can be
        factored apart.
    """

    order: Array
    position: Array
    lower: int
    upper: int
    cuts: Array

    @classmethod
    def of(cls, order: Array, rows: Array, columns: Array, part: Array) -> "Band":
        """Return the band that a matrix has in a given order, once each of its independent parts is kept together.

        Parameters
        ----------
        order : ndarray, shape (n_states,)
            The proposed order of the states.
        rows, columns : ndarray, shape (n_entries,)
            The places of the matrix's entries.
        part : ndarray, shape (n_states,)
            The part that each state belongs to. No entry may join two parts.
        """
        n_states = len(order)
        order = order[np.argsort(part[order], kind="stable")].astype(np.int64)
        position = np.argsort(order)
        offset = position[columns] - position[rows]
        lower = int(-offset.min(initial=0))
        upper = int(offset.max(initial=0))

        # Cuts that would make equal pieces are moved on to where the next part starts.
        part_starts = np.append(np.flatnonzero(np.diff(part[order], prepend=-1)), n_states)
        n_pieces = min(_MAX_PIECES, 1 + n_states // _ROWS_PER_PIECE)
        even_cuts = np.linspace(0, n_states, n_pieces + 1)
        cuts = np.unique(part_starts[np.searchsorted(part_starts, even_cuts)])
        return cls(order, position, lower, upper, cuts)

    @property
    def work(self) -> int:
        """The multiplications that one row costs: its elimination, and its part in the expected substitutions."""
        return (self.lower + _SUBSTITUTIONS) * (self.lower + self.upper)

    @property
    def is_cheap(self) -> bool:
        """Whether a banded LU is the best way to solve."""
        return self.work <= _CHEAP_BAND_WORK and self.is_affordable

    @property
    def is_affordable(self) -> bool:
        """Whether the band's factors fit in memory, and take seconds at most to compute."""
        row_width = 2 * self.lower + self.upper + 1  # pivoting may widen the upper band by the lower
        return self.work <= _MAX_BAND_WORK and len(self.order) * row_width <= _MAX_FACTOR_ENTRIES

    def pays_for(self, n_columns: int) -> bool:
        """Return whether a banded LU beats a sparse LU, or nested iterations, for so many columns."""
        return self.work <= _BAND_WORK_PER_COLUMN * n_columns and self.is_affordable

    def transposed(self) -> "Band":
        """Return the band of the transposed matrix."""
        return self._replace(lower=self.upper, upper=self.lower)


class Plan:
    """The way to solve with the matrices of one pattern. Each part of the plan is worked out when it is first needed.

    Parameters
    ----------
    pattern : csr_array
        A matrix with that pattern. Its values do not matter.
    n_blocks : int
        The number of independent chains that the matrix is known to hold along its diagonal.
    is_generator : bool
        Whether the matrices are generators, which need no pivoting.
    """

    def __init__(self, pattern: Sparse, n_blocks: int = 1, is_generator: bool = False) -> None:
        self._pattern = pattern
        self._n_blocks = n_blocks
        self._is_generator = is_generator

    def fits(self, matrix: Sparse) -> bool:
        """Return whether a CSR matrix has exactly this plan's pattern."""
        pattern = self._pattern
        return np.array_equal(matrix.indptr, pattern.indptr) and np.array_equal(matrix.indices, pattern.indices)

    @cached_property
    def _links(self) -> Sparse:
        """The pattern as a Boolean matrix, with 32-bit indices and no repeated entries."""
        pattern = self._pattern
        marks = np.ones(pattern.nnz, bool)
        columns = pattern.indices.astype(np.int32)
        row_starts = pattern.indptr.astype(np.int32)
        links = sparse.csr_array((marks, columns, row_starts), shape=pattern.shape)
        links.sum_duplicates()
        return links

    @cached_property
    def _classes(self) -> Array:
        """The communicating class of each state."""
        _, label = csgraph.connected_components(self._links, connection="strong")
        return label

    @cached_property
    def band(self) -> Band:
        """The cheaper band of two orders: the states' own with each class kept together, and reverse Cuthill-McKee."""
        rows, columns = self._links.nonzero()
        if self._classes.any():
            _, component = csgraph.connected_components(self._links, connection="weak")
        else:  # All the states are in class 0, and so they are all connected.
            component = self._classes
        _, first_state_of_class = np.unique(self._classes, return_index=True)
        natural_order = np.argsort(first_state_of_class[self._classes], kind="stable")
        natural = Band.of(natural_order, rows, columns, component)
        if natural.work < _NEGLIGIBLE_BAND_WORK:
            return natural
        reordered = Band.of(csgraph.reverse_cuthill_mckee(self._links), rows, columns, component)
        return reordered if reordered.work < natural.work else natural

    @cached_property
    def downstream_first(self) -> Array:
        """An order of the states in which each class follows those that it leads to.

        In this order the matrix is block triangular, so substitution solves it one class after another.
        """
        return np.argsort(self._classes, kind="stable")  # scipy numbers classes in the order that it closes them

    @cached_property
    def elimination(self) -> Elimination | None:
        """One elimination that serves every block, or None unless the blocks are many and can be solved directly."""
        size, leftover = divmod(self._pattern.shape[0], self._n_blocks)
        if not self._is_generator or leftover:
            return None
        if self._n_blocks < _MIN_SHARING_BLOCKS or size > _MAX_SHARING_BLOCK_STATES:
            return None
        links = self._links_of_any_block(size)
        if links is None:
            return None
        elimination = _elimination_of_block(np.packbits(links).tobytes(), size)
        if elimination is None:
            return None
        n_entries = len(elimination.entries.slot) * self._n_blocks
        return elimination if n_entries <= _MAX_FACTOR_ENTRIES else None

    def _links_of_any_block(self, size: int) -> Array | None:
        """Return a Boolean matrix of the entries that any block has, or None if an entry joins two blocks."""
        pattern = self._pattern
        rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        block_start = rows // size * size
        columns = pattern.indices - block_start
        if columns.min() < 0 or columns.max() >= size:
            return None
        is_used = np.zeros((size, size), bool)
        is_used[rows - block_start, columns] = True
        return is_used

    @cached_property
    def method(self) -> str:
        """The way to solve the whole matrix.

        It is "banded" for a banded LU, "ordered" for substitution through small communicating classes, "sparse" for a
        general sparse LU, or "iterative".
        """
        n_states = self._pattern.shape[0]
        has_many_jumps = self._pattern.nnz > _MAX_SPARSE_ROW_ENTRIES * n_states
        if n_states > WORTH_PLANNING * self._n_blocks and has_many_jumps:
            return "iterative"
        if self.band.is_cheap:
            return "banded"
        if np.bincount(self._classes).max() <= _MAX_SMALL_CLASS_STATES:
            return "ordered"
        if not self._is_thin_but_for_hubs() or has_many_jumps:
            return "iterative"
        return "banded" if self.band.pays_for(1) else "sparse"

    def _is_thin_but_for_hubs(self) -> bool:
        """Return whether the states other than the hubs have a thin band. Return False if all states are hubs.

        A hub is a state that very many others lead to, such as a state to which every other resets. A sparse LU
        eliminates a few hubs last, so they cost little.
        """
        n_states = self._pattern.shape[0]
        column_entries = np.bincount(self._links.indices, minlength=n_states)
        others = np.flatnonzero(column_entries < _HUB_EXTRA_ENTRIES + np.sqrt(n_states / self._n_blocks))
        if not len(others):
            return False
        links = self._links[others][:, others]
        order = csgraph.reverse_cuthill_mckee(links)
        rows, columns = links.nonzero()
        band = Band.of(order, rows, columns, part=np.zeros(len(others), int))
        return max(band.lower, band.upper) <= _MAX_THIN_BANDWIDTH


@lru_cache(maxsize=4)
def _elimination_of_block(is_used: bytes, size: int) -> Elimination | None:
    """Return the elimination of a block, given its entries as the bits of a Boolean matrix; None if it is too dense.

    The result is cached, since the slices of a game and its counterfactuals all have the same blocks.
    """
    links = sparse.csr_array(np.unpackbits(np.frombuffer(is_used, np.uint8), count=size**2).reshape(size, size) > 0)
    plan = Plan(links)
    return Elimination.of(links, plan.downstream_first) if plan.method in ("banded", "ordered") else None
