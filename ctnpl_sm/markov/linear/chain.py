"""Solve ρv − dv/dt = b + Q(t) v back in time, by the implicit midpoint rule, as one linear system.

Each block of Q is one step, of length h. With V its value at the step's end, ``(ρ + 2/h − Q) M = b + (2/h) V`` gives
the value M at its middle, and 2M − V that at its start. An infinite step is the stationary equation, and starts at M.
"""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.graph import indicator
from ctnpl_sm.markov.kernels import with_numpy
from ctnpl_sm.markov.kernels.dispatch import kernels
from ctnpl_sm.markov.linear.plans import Plan
from ctnpl_sm.markov.linear.resolvent import Resolvent

_DENSE_SIZE, _DENSE_ENTRIES = 48, 20_000_000  # blocks are inverted as a batch if they are small, or few
_CHUNK = 400_000  # entries inverted at once


class Chain:
    """Blocks in layers, by their distance from the end. Each layer needs only the one before.

    Parameters
    ----------
    following, depth, length : ndarray
        By block, as in a timeline.
    """

    def __init__(self, following: Array, depth: Array, length: Array) -> None:
        self.order = np.argsort(depth, kind="stable")
        self.position = np.argsort(self.order)
        self.layers = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *np.bincount(depth)]).tolist())]
        self.pull = 2 / length
        self._next = self.position[following[self.order]]
        self._pull = self.pull[self.order, None, None]
        self._moves = 1.0 * (self._pull > 0)
        self.plans: dict[int, Plan] = {}

    @cached_property
    def last(self) -> Array:
        """The block in which each one's chain ends."""
        last = self.order.copy()
        for layer in self.layers[1:]:
            last[layer] = last[self._next[layer]]
        return last[self.position]

    def sweep(self, solve: Callable[[int, Array], Array], rhs: Array) -> Array:
        """Give the values at the blocks' middles, from a solver of each layer's own equations."""
        middle = np.empty(rhs.shape)
        starts = middle[self.order[self.layers[0]]] = solve(0, rhs[self.order[self.layers[0]]])
        for number, (before, layer) in enumerate(itertools.pairwise(self.layers), 1):
            end, blocks = starts[self._next[layer] - before.start], self.order[layer]
            here = middle[blocks] = solve(number, rhs[blocks] + self._pull[layer] * end)
            starts = here + self._moves[layer] * (here - end)
        return middle

    def starts(self, middle: Array) -> Array:
        """Give the values at the blocks' starts from those at their middles, with a row for each block."""
        values = middle[self.order]
        for layer in self.layers[1:]:
            values[layer] += self._moves[layer, 0] * (values[layer] - values[self._next[layer]])
        return values[self.position]

    def sweep_transposed(self, solve: Callable[[int, Array], Array], rhs: Array) -> Array:
        """Multiply by the transpose of the map from `rhs` to the middles, given the layers' transposed solver."""
        out, starts = rhs[self.order], np.zeros(rhs.shape)
        for number, layer in reversed(list(enumerate(self.layers))):
            carried = self._moves[layer] * starts[layer]
            here = out[layer] = solve(number, out[layer] + starts[layer] + carried)
            if number:
                flat = (self._pull[layer] * here - carried).reshape(len(here), -1)
                starts[self.layers[number - 1]] = (self._gathers[number - 1] @ flat).reshape(-1, *here.shape[1:])
        return out[self.position]

    @cached_property
    def _gathers(self) -> list[Sparse]:
        pairs = itertools.pairwise(self.layers)
        return [indicator(self._next[here] - there.start, there.stop - there.start) for there, here in pairs]


class ChainResolvent:
    """The map from flows to the values at the steps' middles. It stands in for a `Resolvent`.

    Parameters
    ----------
    matrix : csr_array
        Q, or any matrix with its blocks.
    shift : ndarray
        ρ, by row.
    chain : Chain
    """

    method, is_direct = "chain", True

    def __init__(self, matrix: Sparse, shift: Array, chain: Chain) -> None:
        self.matrix, self.chain = matrix, chain
        self.size = matrix.shape[0] // len(chain.order)
        self.diagonal = shift + np.repeat(chain.pull, self.size)
        self._is_dense = self.size <= _DENSE_SIZE or self.size**2 * max(len(chain.order), 100) <= _DENSE_ENTRIES

    @cached_property
    def _inverses(self) -> Array:
        order, matrix = self.chain.order, self.matrix
        out, width = np.empty((len(order), self.size, self.size)), max(_CHUNK // self.size**2, 1)
        # LAPACK wins on large blocks.
        invert = (kernels(10 * out.size) if self.size <= _DENSE_SIZE else with_numpy).invert_blocks
        given = matrix.indptr, matrix.indices, matrix.data, self.diagonal
        thread_map(lambda at: invert(*given, order[at : at + width], out[at : at + width]), range(0, len(order), width))
        return out

    @cached_property
    def _layers(self) -> list[Resolvent]:
        whole, out = (self.matrix - sparse.diags_array(self.diagonal)).tocsr(), []
        for number, layer in enumerate(self.chain.layers):
            part = whole[(self.chain.order[layer, None] * self.size + np.arange(self.size)).ravel()]
            block = np.repeat(np.arange(part.shape[0], dtype=np.int32) // self.size, np.diff(part.indptr))
            columns = (block * self.size + part.indices % self.size).astype(np.int32)
            own = sparse.csr_array((part.data, columns, part.indptr.astype(np.int32)), shape=(part.shape[0],) * 2)
            if (plan := self.chain.plans.get(number)) is None or not plan.fits(own):
                plan = self.chain.plans[number] = Plan(own, layer.stop - layer.start)
            out.append(Resolvent(own, 0.0, plan))
        return out

    def _solver(self, transpose: bool, tolerance: float) -> Callable[[int, Array], Array]:
        if not self._is_dense:
            return lambda number, rhs: self._layers[number].solve(rhs, transpose, tolerance=tolerance)
        inverses = self._inverses.swapaxes(1, 2) if transpose else self._inverses
        return lambda number, rhs: inverses[self.chain.layers[number]] @ rhs

    def solve(self, rhs: Array, transpose: bool = False, guess: Array | None = None, tolerance: float = 1e-12) -> Array:
        """Solve for each column of `rhs`, whose rows may run over (state, player)."""
        blocks, solver = rhs.reshape(len(self.chain.order), self.size, -1), self._solver(transpose, tolerance)
        found = self.chain.sweep_transposed(solver, blocks) if transpose else self.chain.sweep(solver, blocks)
        return found.reshape(rhs.shape)
