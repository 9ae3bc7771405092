"""The valuation of a game that is not listed.

Write V = Φc, and impose the valuation equation on average over the anchors, with their weights D:
``Φ'D(ρ − G)Φ c = Φ'D b``. So ``Φ (Φ'D(ρ − G)Φ)⁻¹ Φ'D`` stands in for the resolvent, and all else stays: the index is
still linear in the coefficients. This is least-squares temporal difference, with the exact generator. It is stable
where D is a discounted occupancy of the believed play, and may not be otherwise.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.dynamics import SeatDynamics
from ctnpl_sm.games.arrays.projected import ProjectedSeats
from ctnpl_sm.markov.kernels.dispatch import kernels
from ctnpl_sm.markov.linear.krylov import Operator, solve_batch


class ProjectedResolvent:
    """The stand-in for the inverse of ρ − G, from flows by seat to values by node."""

    method, is_direct = "projected", True

    def __init__(self, seats: ProjectedSeats, generator: Sparse, shifts: Array) -> None:
        self.seats, anchors = seats, np.arange(len(seats.anchor_seat))
        diagonal = sparse.csr_array((shifts[seats.anchor_seat], (anchors, seats.anchor_node)), generator.shape)
        matrix = diagonal - generator
        _ = seats.test_functions  # before any threads need them
        self._factors = thread_map(
            lambda kind: self._factor(matrix, *kind), list(itertools.pairwise(seats.basis.kind_starts)), 30
        )

    def _factor(self, matrix: Sparse, first: int, last: int) -> tuple[Array, Array]:
        """Factor one kind's system. A firm keeps its kind, so the kinds' are apart."""
        seats, rows, cuts = self.seats, self.seats.anchor_starts, self.seats.node_starts[0]
        starts, own = seats.basis.starts - seats.basis.starts[first], matrix[rows[first] : rows[last]]
        dense = np.zeros((starts[last],) * 2)
        for group in range(first, last):
            block = own[rows[group] - rows[first] : rows[group + 1] - rows[first]]
            for other in np.flatnonzero(np.bincount(np.searchsorted(cuts, block.indices, "right") - 1)):
                links, part = block[:, cuts[other] : cuts[other + 1]], seats.basis.parts[other]
                used, points = (
                    np.flatnonzero(np.diff(links.indptr)),
                    seats.nodes.variables[cuts[other] : cuts[other + 1]],
                )
                bounds = np.append(links.indptr[used], links.nnz).astype(np.int64)
                ahead = kernels(links.nnz * len(part.rotation)).monomial_sums(
                    part.terms, points, bounds, links.indices.astype(np.int64), links.data
                )
                tests = seats.test_functions[group]
                product = (tests if len(used) == len(tests) else tests[used]).T @ ahead @ part.rotation
                dense[starts[group] : starts[group + 1], starts[other] : starts[other + 1]] = product
        idle = np.flatnonzero(~dense.any(axis=1))  # a kind that no anchor holds
        dense[idle, idle] = 1.0
        return lapack.dgetrf(dense)[:2]

    def _invert(self, moments: Array, transpose: bool = False) -> Array:
        pieces = np.split(moments, self.seats.basis.starts[self.seats.basis.kind_starts[1:-1]])
        return np.vstack(
            [
                linalg.lu_solve(lu, x, int(transpose), check_finite=False)
                for lu, x in zip(self._factors, pieces, strict=True)
            ]
        )

    def _coefficients(self, by_anchor: Array) -> Array:
        return self._invert(self.seats.tested(by_anchor))

    def solve(self, rhs: Array, transpose: bool = False, guess: Array | None = None, tolerance: float = 0.0) -> Array:
        """Value each column of flows; or multiply by the transpose of that map."""
        seats = self.seats
        if not transpose:
            return seats.expand(self._coefficients(rhs[seats.anchor_seat]))
        out, pieces = (
            np.zeros((seats.size, rhs.shape[1])),
            np.split(self._invert(seats.contract(rhs), True), seats.basis.starts[1:-1]),
        )
        out[seats.anchor_seat] = np.vstack([x @ y for x, y in zip(seats.test_functions, pieces, strict=True)])
        return out

    def loop(self, flow_changes: Sparse, slope: Sparse, effect: Sparse) -> Operator:
        """Give Ψ_x as it acts on the coefficients: values move the anchors' choices, which move the flows."""
        matrix = (flow_changes[self.seats.anchor_seat] @ slope @ effect)[:, : self.seats.n_near]
        return lambda coefficients: self._coefficients(matrix @ self.seats.expand(coefficients, 1))

    def solve_around(self, loop: Operator, tolerance: float, rhs: Array) -> Array:
        """Do as `solve`, with all that the values set off through a `loop`."""
        direct = self._coefficients(rhs[self.seats.anchor_seat])
        return self.seats.expand(solve_batch(lambda x: x - loop(x), direct, max(tolerance, 1e-9)))


class ProjectedDynamics(SeatDynamics):
    """One mover at a time, with values by node, and a generator that has rows for the anchors alone."""

    seats: ProjectedSeats  # type: ignore[assignment]

    @property
    def player(self) -> Array:
        """The player of each node."""
        return self.seats.node_player

    def at_seats(self, values: Array) -> Array:
        """Pick each seat's value."""
        return np.append(values, 0.0)[self.seats.seat_node]

    def kept(self, by_term: Array) -> Array | None:
        """Keep only the coefficients, and those only if a solve for the terms' sum would give another value."""
        return self.seats.coefficients(by_term) if self.primitives.values_by_term else None

    def combined(self, kept: Array, weights: Array) -> Array:
        """Expand the terms one at a time."""
        out = np.zeros(len(self.player))
        for coefficients, weight in zip(kept.T, weights.T, strict=True):
            out += self.seats.expand(coefficients[:, None])[:, 0] * weight[self.player]
        return out

    def resolvent(self, discount: Array) -> ProjectedResolvent:  # type: ignore[override]
        """Prepare to project."""
        return ProjectedResolvent(self.seats, self.generator, self.shifts(discount))

    def gains(self, values: Array) -> Sparse:
        """Differentiate G @ values in the causes' rates."""
        return self.seats.gains(values)

    def along(self, values: Array, d_rates: Array) -> Array:
        """Multiply by `gains`."""
        return self.gains(values) @ d_rates

    def feedback(self, values: Array, own: Array, turn_rate: Array) -> Callable[[Array], Array]:
        """Multiply by `flow_changes`."""
        return self.flow_changes(values, own, turn_rate).dot
