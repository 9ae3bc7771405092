"""The valuation equation of a stationary game whose states are all listed.

Ψ_x is the Jacobian of the best responses in the beliefs. The module `feedback` defines it, and its echoes.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ctnpl_sm._runtime import report, thread_map
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium.operator.dynamics import Dynamics
from ctnpl_sm.equilibrium.operator.feedback import ECHO_TOLERANCE, WORTH_ECHOES, Feedback, echo_series
from ctnpl_sm.equilibrium.operator.system import Linearization, ValueSystem, growth_rate
from ctnpl_sm.markov import (
    WORTH_PLANNING,
    BandedLU,
    Operator,
    Resolvent,
    bicgstab,
    solve_batch,
    spectral_radius,
    stacked_blocks,
)

# The most columns that threads solve for at once, since each column needs much memory.
_THREADED_COLUMNS = 4
# A dense solve of the values with the feedback in them beats iteration, if its blocks have at most so many entries for
# each column that is solved for. Only the first few columns count, since iteration gets the rest almost free.
_DENSE_LOOP_ENTRIES_PER_COLUMN = 37_000
_MOST_COLUMNS_COUNTED = 5


class ListedSystem(ValueSystem):
    """A value for every seat, from a sparse or a dense solve. Players who discount alike share one system."""

    def __init__(self, dynamics: Dynamics, discount: Array) -> None:
        super().__init__(dynamics, discount)
        if discount.min() == discount.max():
            self.resolvent = Resolvent(dynamics.generator, discount[0], dynamics.plan)
        else:
            self.resolvent = Resolvent((dynamics.seat_generator() - sparse.diags_array(self.shifts)).tocsr(), 0.0)
        self.is_direct = self.resolvent.is_direct
        self.blocks = self.resolvent.blocks

    def solve(self, rhs: Array, transpose: bool = False, guess: Array | None = None, tolerance: float = 1e-12) -> Array:
        """Return the values of each column of flows, or multiply by the transpose of that map."""
        return self.resolvent.solve(rhs, transpose, guess, tolerance)

    def batch_width(self, wanted: int, affordable: int) -> int:
        """Take all the columns, unless the game is so large that it is solved by iteration and they do not fit."""
        return wanted if self.is_direct or wanted <= affordable else _THREADED_COLUMNS

    def _equilibrate(self, feedback: Feedback, batch: Array, tolerance: float, guess: Array | None) -> Array:
        """Take the first method that suits the game: a short series, one factorisation, or a Krylov method."""
        summed = self._sum_of_echoes(feedback, batch, tolerance)
        if summed is not None:
            return summed
        solve_closed_loop = self._factor_closed_loop(feedback, batch.shape[1])
        if solve_closed_loop is not None:
            return feedback.add_responses(batch, solve_closed_loop)
        batch = batch if batch.flags.writeable else batch.copy()
        if self.is_direct or feedback.rival_effect is not None:
            return solve_batch(lambda columns: columns - feedback.product(columns), batch, tolerance, guess)
        return self._iterate_on_values(feedback, batch, tolerance)

    def _sum_of_echoes(self, feedback: Feedback, batch: Array, tolerance: float) -> Array | None:
        """Add up the rounds of responses, (I + Ψ_x + Ψ_x² + …) batch. Return None unless that is the quickest way."""
        if self.blocks is not None:
            maps = feedback.beliefs.slope_matrix(), feedback.flow_changes, self.dynamics.own_effect
            return self.blocks.echoes(maps, self.primitives.move_starts, batch, tolerance)
        if tolerance < ECHO_TOLERANCE or len(batch) <= WORTH_ECHOES:
            return None
        # A band with cycles has to be eliminated, which is dear for all the players at once.
        if self.resolvent.method != "banded" or self.resolvent.plan.band.lower == 0:
            return None
        width = max(16 // self.primitives.n_players, 1)
        totals = []
        for first in range(0, batch.shape[1], width):
            total = echo_series(feedback, np.ascontiguousarray(batch[:, first : first + width]), tolerance)
            if total is None:
                return None
            totals.append(total)
        return np.hstack(totals)

    def _factor_closed_loop(self, feedback: Feedback, n_columns: int) -> Callable[[Array], Array] | None:
        """Factor the values' system with the feedback in it, if the system is small, banded or free of cycles."""
        p = self.primitives
        if feedback.rival_effect is not None:
            return None
        if self.resolvent.method == "dense":
            n_entries = p.n_seats**2 // p.n_blocks
            is_quicker = n_entries <= _DENSE_LOOP_ENTRIES_PER_COLUMN * min(n_columns, _MOST_COLUMNS_COUNTED)
            return partial(_solve_dense, self._dense_closed_loop(feedback)) if is_quicker else None
        # Where players respond strongly, iterating can take twenty times as long as even a wide band.
        is_wide = self.resolvent.method in ("sparse", "iterative")
        if is_wide and not (p.n_states <= WORTH_PLANNING and p.seat_band.pays_for(n_columns)):
            return None
        if (is_wide or p.graph.plan.method == "banded") and p.seat_band.is_affordable:
            return BandedLU(feedback.closed_loop_generator(), self.shifts, p.seat_band).solve
        if p.graph.plan.method != "ordered":
            return None
        # With upstream states first, the matrix is triangular but for small squares, within which any pivot stays.
        order = np.argsort(-np.argsort(p.graph.plan.downstream_first)[p.seats.state], kind="stable")
        matrix = (sparse.diags_array(self.shifts) - feedback.closed_loop_generator()).tocsr()
        factors = linalg.splu(sparse.csc_matrix(matrix[order][:, order]), "NATURAL")
        return lambda rhs: factors.solve(rhs[order])[np.argsort(order)]

    def _dense_closed_loop(self, feedback: Feedback) -> Array:
        """Return the discount rates less `Feedback.closed_loop_generator`, as a dense matrix for each block."""
        n_blocks = self.primitives.n_blocks
        n_seats = self.primitives.n_seats // n_blocks
        n_rows = self.dynamics.generator.shape[0] // n_blocks
        effect = stacked_blocks(self.dynamics.own_effect, n_seats)
        stacked = feedback.flow_changes @ feedback.beliefs.slope(-effect)
        matrices = stacked.reshape(n_blocks, n_seats, n_seats)
        generators = stacked_blocks(self.dynamics.generator, n_rows).reshape(n_blocks, n_rows, n_rows)
        copies = n_seats // n_rows
        for player in range(copies):
            matrices[:, player::copies, player::copies] -= generators
        seats = np.arange(n_seats)
        matrices[:, seats, seats] += self.shifts.reshape(n_blocks, n_seats)
        return matrices

    def _iterate_on_values(self, feedback: Feedback, batch: Array, tolerance: float) -> Array:
        """Solve for the change in the values, and add its effect to the batch.

        Each product with Ψ_x would be an iterative solve of its own. This way the two iterations become one.
        """
        correction = self.resolvent.correction
        effect = self.dynamics.own_effect
        flows = feedback.flow_operator()

        def flows_from(d_index: Array) -> Array:
            return flows(feedback.beliefs.slope(d_index[:, None])[:, 0])[:, None]

        def system(d_values: Array) -> Array:
            return correction(d_values, flows_from(effect @ d_values[:, 0]))

        def solve_column(column: int) -> None:
            impulse = flows_from(batch[:, column])
            rhs = -correction(np.zeros_like(impulse), impulse)
            d_values = solve_batch(system, rhs, max(tolerance, 1e-8), lean=partial(bicgstab, system))
            batch[:, column] += effect @ d_values[:, 0]

        n_columns = batch.shape[1]
        for first in range(0, n_columns, _THREADED_COLUMNS):
            report(f"equilibrium derivatives, {first} of {n_columns}")
            thread_map(solve_column, range(first, min(first + _THREADED_COLUMNS, n_columns)))
        return batch

    def _within_classes(self, feedback: Feedback) -> Operator | None:
        """Return Ψ_x without its links from one communicating class to another, or None if it has no such links.

        They make it triangular. So they leave its eigenvalues as they are, but hide them from iterative methods.
        """
        p = self.primitives
        label = p.graph.transient_labels
        if label is None or feedback.rival_effect is not None:
            return None
        seat_label = label[p.seats.state]
        copies = p.n_seats // self.dynamics.generator.shape[0]
        generator = _with_equal_labels(self.dynamics.generator, seat_label[::copies], seat_label[::copies])
        effect = _with_equal_labels(self.dynamics.own_effect, label[p.move_origin], seat_label)

        def flows_from(batch: Array) -> Array:
            return feedback.flow_changes @ feedback.beliefs.slope(batch)

        if generator.nnz == np.count_nonzero(generator.diagonal()):
            diagonal = (self.shifts - np.repeat(generator.diagonal(), copies))[:, None]
            return lambda batch: effect @ (flows_from(batch) / diagonal)
        matrix = sparse.kron(generator, sparse.eye_array(copies)) - sparse.diags_array(self.shifts)
        resolvent = Resolvent(sparse.csr_array(matrix), 0.0)
        return lambda batch: effect @ resolvent.solve(flows_from(batch))

    def interaction(self, point: Linearization) -> float:
        """Estimate r(Ψ_x) by a few rough products with it."""
        operator = self._within_classes(point.feedback)
        if operator is None:
            flows = None if self.is_direct else point.feedback.flow_operator()
            operator = partial(point.feedback.product, tolerance=1e-3, flows=flows)
        return growth_rate(operator, self.primitives.n_moves, n_steps=5 if self.is_direct else 3)

    def spectral_radius(self, point: Linearization) -> float:
        """Compute r(Ψ_x)."""
        return spectral_radius(self._within_classes(point.feedback) or point.feedback.product, self.primitives.n_moves)


def _solve_dense(matrices: Array, rhs: Array) -> Array:
    """Solve a system that has a dense matrix for each block. The result is NaN if any is singular."""
    rhs_by_block = rhs.reshape(*matrices.shape[:2], rhs.shape[1])
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, rhs_by_block).reshape(rhs.shape)
    return np.full(rhs.shape, np.nan)


def _with_equal_labels(matrix: Sparse, row_label: Array, column_label: Array) -> Sparse:
    """Keep the entries of a matrix whose row and column have the same label."""
    kept = matrix.tocsr().copy()
    kept.data *= np.repeat(row_label, np.diff(kept.indptr)) == column_label[kept.indices]
    kept.eliminate_zeros()
    return kept
