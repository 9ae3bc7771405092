"""Solve for values back in time, when the generator changes from one time step to the next.

Let ρ be the discount rate, b a flow payoff and Q(t) the generator at time t. The value v solves

    ρv − dv/dt = b + Q(t) v.

Time is cut into steps, and each block of Q is the generator during one step. Take a step of length h, and let V be the
value at its end. By the implicit midpoint rule, the value M at its middle solves

    (ρ + 2/h − Q) M = b + (2/h) V,

and the value at its start is 2M − V. For an infinite step this is the stationary equation, and the value at the start
is M itself. The equations of all steps together form one linear system, which maps the flows to the values M.
"""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.kernels import with_numpy
from ctnpl_sm.markov.kernels.dispatch import choose_kernels
from ctnpl_sm.markov.linear.plans import Plan
from ctnpl_sm.markov.linear.resolvent import Resolvent
from ctnpl_sm.markov.matrices import indicator

# Blocks with at most this many states are always inverted as dense matrices. On larger blocks, LAPACK and BLAS are
# quicker than the compiled kernels.
_DENSE_SIZE = 48
# Larger blocks are inverted too, if they are so few that their inverses have at most this many entries together.
_DENSE_ENTRIES = 20_000_000
# In that count there are taken to be at least this many blocks, so that a few huge blocks are not inverted.
_MIN_COUNTED_BLOCKS = 100
# The entries that one task inverts at once.
_ENTRIES_PER_TASK = 400_000


class Chain:
    """The time steps, or blocks, arranged in layers by their distance from the end of time.

    Layer 0 holds the blocks that no other follows. The values in each further layer depend only on those in the layer
    before it, which comes next in time.

    Parameters
    ----------
    following : ndarray, shape (n_blocks,)
        The block that comes next in time, or -1 for none.
    depth : ndarray, shape (n_blocks,)
        The number of blocks that come after each block. This is the number of its layer.
    length : ndarray, shape (n_blocks,)
        The length h of each block's step, which may be infinite.

    Attributes
    ----------
    order, position : ndarray, shape (n_blocks,)
        The blocks sorted by layer, and each block's place in that order.
    layers : list of slice
        The place of each layer in `order`.
    pull : ndarray, shape (n_blocks,)
        Each block's 2/h, which is the weight that its equation puts on the value at the end of its step.
    plans : dict
        The plan of each layer's linear solves, kept for later matrices with the same pattern.
    """

    def __init__(self, following: Array, depth: Array, length: Array) -> None:
        self.order = np.argsort(depth, kind="stable")
        self.position = np.argsort(self.order)
        layer_starts = np.cumsum([0, *np.bincount(depth)]).tolist()
        self.layers = [slice(start, stop) for start, stop in itertools.pairwise(layer_starts)]
        self.pull = 2 / length
        self.plans: dict[int, Plan] = {}
        self._following = following
        # The arrays below follow `order`.
        self._next = self.position[following[self.order]]  # the place of the block that comes next in time
        self._pull = self.pull[self.order, None, None]
        self._is_finite = 1.0 * (self._pull > 0)  # 1 for a finite step and 0 for an infinite one

    @cached_property
    def last(self) -> Array:
        """For each block, the final block of those that follow it, or the block itself if none does."""
        last = self.order.copy()
        for layer in self.layers[1:]:
            last[layer] = last[self._next[layer]]
        return last[self.position]

    def sweep(self, solve: Callable[[int, Array], Array], rhs: Array) -> Array:
        """Return the values at the middles of the steps, working back in time one layer after another.

        Parameters
        ----------
        solve : callable
            Takes a layer's number and the right-hand sides of its blocks, and multiplies each right-hand side by the
            inverse of its block's ρ + 2/h − Q.
        rhs : ndarray, shape (n_blocks, n_states_in_block, n_columns)
            The flows b. The result has the same shape.
        """
        middles = np.empty(rhs.shape)
        final_blocks = self.order[self.layers[0]]
        at_start = solve(0, rhs[final_blocks])
        middles[final_blocks] = at_start
        for number, (later_layer, layer) in enumerate(itertools.pairwise(self.layers), 1):
            blocks = self.order[layer]
            at_end = at_start[self._next[layer] - later_layer.start]
            at_middle = solve(number, rhs[blocks] + self._pull[layer] * at_end)
            middles[blocks] = at_middle
            at_start = at_middle + self._is_finite[layer] * (at_middle - at_end)
        return middles

    def sweep_with(self, inverses: Array, rhs: Array) -> Array:
        """Return what `sweep` does, given the inverse of each block's ρ + 2/h − Q."""
        size = rhs.shape[1]
        kernel = choose_kernels(10.0 * rhs.size * size) if size <= _DENSE_SIZE else with_numpy
        layer_starts = np.array([0, *(layer.stop for layer in self.layers)])
        rhs = np.ascontiguousarray(rhs, float)
        return kernel.sweep_back(layer_starts, self.order, self._walk, self._following, self.pull, inverses, rhs)

    @cached_property
    def _walk(self) -> Array:
        """The blocks in an order that goes back in time, and takes each run of consecutive steps together.

        Such steps lie side by side in memory, so this order is about twice as quick as that of the layers.
        """
        blocks = np.arange(len(self.order))
        ends_run = self._following != blocks + 1
        run = np.cumsum(ends_run) - ends_run
        return np.lexsort([-blocks, self.position[ends_run][run]])

    def starts(self, middle: Array) -> Array:
        """Return the values at the starts of the steps, given those at their middles. Each block has one row."""
        values = middle[self.order]
        for layer in self.layers[1:]:
            # The next step's row already holds the value at its start, which is the value at this step's end.
            values[layer] += self._is_finite[layer, 0] * (values[layer] - values[self._next[layer]])
        return values[self.position]

    def sweep_transposed(self, solve: Callable[[int, Array], Array], rhs: Array) -> Array:
        """Multiply `rhs` by the transpose of the linear map that `sweep` applies, working forward in time.

        Parameters
        ----------
        solve : callable
            Takes a layer's number and the right-hand sides of its blocks, and multiplies each right-hand side by the
            transposed inverse of its block's ρ + 2/h − Q.
        rhs : ndarray, shape (n_blocks, n_states_in_block, n_columns)
            A weight on each value at the middle of a step. The result is the weight that this puts on each flow.
        """
        result = rhs[self.order]
        on_start = np.zeros(rhs.shape)  # the weight on the value at each step's start
        for number, layer in reversed(list(enumerate(self.layers))):
            # A finite step starts at M + (M − V), so the weight on its start also falls on M − V.
            on_difference = self._is_finite[layer] * on_start[layer]
            on_flow = solve(number, result[layer] + on_start[layer] + on_difference)
            result[layer] = on_flow
            if number:
                on_end = (self._pull[layer] * on_flow - on_difference).reshape(len(on_flow), -1)
                later_layer = self.layers[number - 1]
                on_start[later_layer] = (self._sums_by_next[number - 1] @ on_end).reshape(-1, *on_flow.shape[1:])
        return result[self.position]

    @cached_property
    def _sums_by_next(self) -> list[Sparse]:
        """Matrix n in this list sums the blocks of layer n + 1 by the block of layer n that follows each in time."""
        return [
            indicator(self._next[layer] - later_layer.start, later_layer.stop - later_layer.start)
            for later_layer, layer in itertools.pairwise(self.layers)
        ]


class ChainResolvent:
    """The linear map from the flows to the values at the middles of the steps. It stands in for a `Resolvent`.

    Parameters
    ----------
    matrix : csr_array
        Q, or any other matrix with the same blocks.
    shift : ndarray
        The discount rate ρ of each row.
    chain : Chain

    Attributes
    ----------
    size : int
        The number of rows in a block.
    diagonal : ndarray
        The ρ + 2/h of each row.
    """

    method = "chain"
    is_direct = True

    def __init__(self, matrix: Sparse, shift: Array, chain: Chain) -> None:
        self.matrix = matrix
        self.chain = chain
        n_blocks = len(chain.order)
        self.size = matrix.shape[0] // n_blocks
        self.diagonal = shift + np.repeat(chain.pull, self.size)
        self._is_dense = self.inverts(self.size, n_blocks)

    @staticmethod
    def inverts(size: int, n_blocks: int) -> bool:
        """Tell whether so many blocks of so many rows are inverted as dense matrices."""
        return size <= _DENSE_SIZE or size**2 * max(n_blocks, _MIN_COUNTED_BLOCKS) <= _DENSE_ENTRIES

    @cached_property
    def _inverses(self) -> Array:
        """The dense inverse of each block's ρ + 2/h − Q."""
        blocks = np.arange(len(self.chain.order))
        matrix = self.matrix
        inverses = np.empty((len(blocks), self.size, self.size))
        kernel = choose_kernels(10 * inverses.size) if self.size <= _DENSE_SIZE else with_numpy
        blocks_per_task = max(_ENTRIES_PER_TASK // self.size**2, 1)

        def invert_task(first: int) -> None:
            task = slice(first, first + blocks_per_task)
            kernel.invert_blocks(
                matrix.indptr, matrix.indices, matrix.data, self.diagonal, blocks[task], inverses[task]
            )

        thread_map(invert_task, range(0, len(blocks), blocks_per_task))
        return inverses

    @cached_property
    def _layer_resolvents(self) -> list[Resolvent]:
        """The sparse solver of each layer's equations, for blocks that are too large to invert."""
        shifted = (self.matrix - sparse.diags_array(self.diagonal)).tocsr()
        resolvents = []
        for number, layer in enumerate(self.chain.layers):
            blocks = self.chain.order[layer]
            layer_matrix = _select_blocks(shifted, blocks, self.size)
            plan = self.chain.plans.get(number)
            if plan is None or not plan.fits(layer_matrix):
                plan = Plan(layer_matrix, len(blocks))
                self.chain.plans[number] = plan
            resolvents.append(Resolvent(layer_matrix, 0.0, plan))
        return resolvents

    def solve(self, rhs: Array, transpose: bool = False, guess: Array | None = None, tolerance: float = 1e-12) -> Array:
        """Return the solution for each column of `rhs`, whose rows may run over (state, player).

        `guess` is ignored. `tolerance` matters only if a layer is solved by iteration.
        """
        rhs_by_block = rhs.reshape(len(self.chain.order), self.size, -1)
        if self._is_dense and not transpose:
            return self.chain.sweep_with(self._inverses, rhs_by_block).reshape(rhs.shape)

        def solve_layer(number: int, layer_rhs: Array) -> Array:
            if self._is_dense:
                return self._inverses[self.chain.order[self.chain.layers[number]]].swapaxes(1, 2) @ layer_rhs
            return self._layer_resolvents[number].solve(layer_rhs, transpose, tolerance=tolerance)

        sweep = self.chain.sweep_transposed if transpose else self.chain.sweep
        return sweep(solve_layer, rhs_by_block).reshape(rhs.shape)


def _select_blocks(matrix: Sparse, blocks: Array, size: int) -> Sparse:
    """Return the block-diagonal matrix that holds the given blocks of another, each of which has `size` rows."""
    rows = matrix[(blocks[:, None] * size + np.arange(size)).ravel()]
    n_rows = rows.shape[0]
    new_block = np.repeat(np.arange(n_rows, dtype=np.int32) // size, np.diff(rows.indptr))
    columns = (new_block * size + rows.indices % size).astype(np.int32)
    return sparse.csr_array((rows.data, columns, rows.indptr.astype(np.int32)), shape=(n_rows, n_rows))
