"""The valuation of a game that is not listed.

The values V solve ``(ρ − G)V = b``, where ρ is the discount rate, G is one firm's generator under the believed play,
and b holds the flows. Write V = Φc, where Φ holds the basis functions by node and c their coefficients. The equation is
imposed on average over the anchors, whose weights are on the diagonal of D:

    Φ'D(ρ − G)Φ c = Φ'D b.

So ``Φ (Φ'D(ρ − G)Φ)⁻¹ Φ'D`` stands in for the inverse of ρ − G. Nothing else changes, and the choice index is still
linear in the payoffs' coefficients. This is least-squares temporal difference, with the exact generator. It is stable
if D is a discounted occupancy of the believed play, and may not be otherwise.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array, Sparse, Times
from ctnpl_sm.equilibrium import (
    ChoiceProbabilities,
    Dynamics,
    Feedback,
    Linearization,
    SeatDynamics,
    Timing,
    ValueSystem,
    growth_rate,
    timing_for,
)
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import BaseGame, Primitives
from ctnpl_sm.markov import (
    Graph,
    Operator,
    Probabilities,
    choose_kernels,
    distinct_pairs,
    max_rate_gap,
    solve_batch,
    spectral_radius,
)
from ctnpl_sm.unlisted.compiling.seats import ProjectedSeats, projected_seats
from ctnpl_sm.unlisted.compiling.space import PartialTable, partial_table

# The steps of the power method. They are cheap here, and the first few may grow much though no eigenvalue is large.
_POWER_STEPS = 16
# In a game with more moves than this, a first stage does without the payoffs' present values.
_MOST_MOVES_WITH_PRESENT_VALUES = 500_000


def values_by_term(p: Primitives) -> bool:
    """Tell whether players share their polynomials but have different parameters in their payoffs.

    The basis then spans the value of each payoff term, but not the value of the terms' sum.
    """
    return projected_seats(p).likeness.traits is not None and bool(np.ptp(p.payoffs.own_params, axis=0).any())


class ProjectedSystem(ValueSystem):
    """The stand-in for the inverse of ρ − G, from flows by seat to values by node."""

    def __init__(self, dynamics: Dynamics, discount: Array) -> None:
        super().__init__(dynamics, discount)
        self.seats = seats = projected_seats(self.primitives)
        self.needs_terms = values_by_term(self.primitives)
        generator = dynamics.generator
        anchors = np.arange(len(seats.anchor_seat))
        diagonal = sparse.csr_array((self.shifts[seats.anchor_seat], (anchors, seats.anchor_node)), generator.shape)
        matrix = diagonal - generator
        _ = seats.test_functions  # cached here, before any threads need them
        groups_by_kind = list(itertools.pairwise(seats.basis.kind_starts))
        self._factors = thread_map(lambda groups: self._factor(matrix, *groups), groups_by_kind, most=30)

    def _factor(self, matrix: Sparse, first: int, last: int) -> tuple[Array, Array]:
        """Return the LU factors of Φ'D(ρ − G)Φ for one kind of firm, whose groups are ``range(first, last)``.

        `matrix` is ρ − G, by anchor and near node. A firm keeps its kind, so the kinds' systems are separate.
        """
        seats = self.seats
        anchor_starts = seats.anchor_starts
        node_starts = seats.node_starts[0]
        starts = seats.basis.starts - seats.basis.starts[first]  # of each group's coefficients, within this kind
        offset = anchor_starts[first]
        kind_rows = matrix[offset : anchor_starts[last]]

        dense = np.zeros((starts[last], starts[last]))
        for group in range(first, last):
            group_rows = kind_rows[anchor_starts[group] - offset : anchor_starts[group + 1] - offset]
            group_of_entry = np.searchsorted(node_starts, group_rows.indices, "right") - 1
            for other in np.flatnonzero(np.bincount(group_of_entry)).tolist():
                links = group_rows[:, node_starts[other] : node_starts[other + 1]]
                product = self._projected(links, group, other)
                dense[starts[group] : starts[group + 1], starts[other] : starts[other + 1]] = product

        empty_rows = np.flatnonzero(~dense.any(axis=1))  # those of a kind that no anchor holds
        dense[empty_rows, empty_rows] = 1.0
        return lapack.dgetrf(dense)[:2]

    def _projected(self, links: Sparse, group: int, other: int) -> Array:
        """Return Φ'D `links` Φ, where `links` leads from the anchors of one group to the near nodes of another."""
        seats = self.seats
        polynomials = seats.basis.parts[other]
        variables = seats.nodes.variables[seats.node_starts[0, other] : seats.node_starts[0, other + 1]]
        used = np.flatnonzero(np.diff(links.indptr))  # the anchors that have such a link
        bounds = np.append(links.indptr[used], links.nnz).astype(np.int64)
        kernels = choose_kernels(links.nnz * len(polynomials.rotation))
        sums = kernels.monomial_sums(polynomials.terms, variables, bounds, links.indices.astype(np.int64), links.data)

        tests = seats.test_functions[group]
        if len(used) < len(tests):
            tests = tests[used]
        return tests.T @ sums @ polynomials.rotation

    def _invert(self, moments: Array, transpose: bool = False) -> Array:
        """Multiply by the inverse of Φ'D(ρ − G)Φ, or of its transpose, one kind of firm at a time."""
        basis = self.seats.basis
        by_kind = np.split(moments, basis.starts[basis.kind_starts[1:-1]])
        solutions = [
            linalg.lu_solve(factors, rhs, int(transpose), check_finite=False)
            for factors, rhs in zip(self._factors, by_kind, strict=True)
        ]
        return np.vstack(solutions)

    def _coefficients(self, by_anchor: Array) -> Array:
        """Return the coefficients c of the values of some columns of flows, which are given at the anchors."""
        return self._invert(self.seats.tested(by_anchor))

    def solve(self, rhs: Array, transpose: bool = False, guess: Array | None = None, tolerance: float = 0.0) -> Array:
        """Return the values, by node, of each column of flows by seat, or multiply by the transpose of that map."""
        seats = self.seats
        if not transpose:
            return seats.expand(self._coefficients(rhs[seats.anchor_seat]))
        by_group = np.split(self._invert(seats.contract(rhs), transpose=True), seats.basis.starts[1:-1])
        by_seat = np.zeros((seats.size, rhs.shape[1]))
        by_seat[seats.anchor_seat] = np.vstack(
            [tests @ solution for tests, solution in zip(seats.test_functions, by_group, strict=True)]
        )
        return by_seat

    def at_seats(self, values: Array) -> Array:
        """Pick each seat's value."""
        return np.append(values, 0.0)[self.seats.seat_node]

    def kept(self, by_term: Array) -> Array | None:
        """Return the coefficients of the terms' values, or None if a solve for the terms' sum gives the same value."""
        return self.seats.coefficients(by_term) if self.needs_terms else None

    def combined(self, kept: Array, weights: Array) -> Array:
        """Add up the terms' values, with a row of weights for each player. The terms are expanded one at a time."""
        out = np.zeros(len(self.seats.node_player))
        for coefficients, weight in zip(kept.T, weights.T, strict=True):
            out += self.seats.expand(coefficients[:, None])[:, 0] * weight[self.seats.node_player]
        return out

    def batch_width(self, wanted: int, affordable: int) -> int:
        """Take half as many columns as would fit, since the values by node take twice the room of an index."""
        return max(affordable // 2, 1)

    def _loop(self, feedback: Feedback) -> Operator:
        """Return Ψ_x as it acts on the coefficients: values move the anchors' choices, which move the flows."""
        seats = self.seats
        matrix = feedback.flow_changes[seats.anchor_seat] @ feedback.beliefs.slope_matrix() @ self.dynamics.own_effect
        from_near_nodes = matrix[:, : seats.n_near]
        return lambda coefficients: self._coefficients(from_near_nodes @ seats.expand(coefficients, 1))

    def _equilibrate(self, feedback: Feedback, batch: Array, tolerance: float, guess: Array | None) -> Array:
        loop = self._loop(feedback)

        def solve_closed_loop(flows: Array) -> Array:
            direct = self._coefficients(flows[self.seats.anchor_seat])
            return self.seats.expand(solve_batch(lambda columns: columns - loop(columns), direct, max(tolerance, 1e-9)))

        return feedback.add_responses(batch, solve_closed_loop)

    def interaction(self, point: Linearization) -> float:
        """Estimate r(Ψ_x) on the coefficients."""
        return growth_rate(self._loop(point.feedback), int(self.seats.basis.starts[-1]), _POWER_STEPS)

    def spectral_radius(self, point: Linearization) -> float:
        """Compute r(Ψ_x) on the coefficients."""
        return spectral_radius(self._loop(point.feedback), int(self.seats.basis.starts[-1]))


class ProjectedDynamics(SeatDynamics):
    """One mover at a time, with values by node, and a generator that has rows for the anchors alone."""

    seats: ProjectedSeats  # type: ignore[assignment]

    def gains(self, values: Array) -> Sparse:
        """Differentiate G @ values in the causes' rates."""
        return self.seats.gains(values)

    def along(self, values: Array, d_rates: Array) -> Array:
        """Return the change in G @ values along some changes in the causes' rates."""
        return self.gains(values) @ d_rates

    def feedback(self, values: Array, own: Array, turn_rate: Array) -> Callable[[Array], Array]:
        """Return the function that multiplies a batch by `flow_changes`."""
        return self.flow_changes(values, own, turn_rate).dot


class ProjectedTiming(Timing):
    """Continuous time, on only some of a game's states."""

    shares_sweeps = False  # Each pair of snapshots is followed through a corridor of its own.
    has_sparse_values = False
    most_moves_checked = 1_000

    def __init__(self, game: BaseGame) -> None:
        super().__init__(game)
        self._seats = projected_seats(game.primitives)
        self._corridors = partial_table(game.table).corridors

    def dynamics(self, params: Array, choices: ChoiceProbabilities) -> Dynamics:
        """Set up the valuation at some beliefs."""
        return ProjectedDynamics(self.game, params, choices)

    def value_system(self, dynamics: Dynamics, discount: Array) -> ProjectedSystem:
        """Return the valuation equation, projected on the basis."""
        return ProjectedSystem(dynamics, discount)

    def require_values(self) -> None:
        """Refuse a game that has no basis yet."""
        if not self._seats.basis.degree:
            raise SpecificationError(
                "A model's likelihood, before a fit has chosen its basis, is not available with approximate=True. "
                "Use results.model."
            )

    @property
    def needs_present_values(self) -> bool:
        """True unless the game is huge, since the payoffs after a move are not compiled."""
        return self.game.primitives.n_moves <= _MOST_MOVES_WITH_PRESENT_VALUES

    def discounted_chance(self, is_marked: Array, start: Array, params: Array, choices: ChoiceProbabilities) -> float:
        """Return the marked states' share of the anchors, which are a sample of the discounted future."""
        seats = self._seats
        return float(np.average(is_marked[seats.state[seats.anchor_seat]], weights=seats.anchor_weight))

    def reachable(self, graph: Graph, origin: Array, target: Array, times: Times) -> Array:
        """Tell which pairs of states have a corridor."""
        assert self._corridors is not None
        return self._corridors.find(origin, target) >= 0

    @property
    def longest_series(self) -> float:
        """The limit of the smallest game, since a corridor has few states."""
        return max_rate_gap(1)

    def snapshot_pairs(self, origin: Array, target: Array, gap: Array, times: Times) -> tuple[Probabilities, Array]:
        """Follow each distinct transition through its corridor."""
        return distinct_pairs(self.game.primitives.graph, origin, target, gap, self._corridors)


@timing_for.register
def _timing_on_a_basis(table: PartialTable, game: BaseGame) -> Timing:
    return ProjectedTiming(game)
