"""The seats of a game that is not listed, whose values are a combination of basis functions.

Only the first states of its table, the *inner* ones, have seats and moves. The rest are where those moves lead. The
valuation equation is imposed at the seats of some inner states, the *anchors*, and so only those have links.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games import ListedSeats, Primitives
from ctnpl_sm.unlisted.compiling.basis import Basis, Likeness, Nodes


@dataclass(frozen=True, eq=False)
class ProjectedSeats(ListedSeats):
    """Listed seats, and the nodes at which values are needed.

    Attributes
    ----------
    basis : Basis
    nodes : Nodes
        First those that the anchors' equations hold, the *near* ones, and then the rest; each part sorted by group.
    node_starts : ndarray
        For each part, where each group's nodes start.
    node_player : ndarray
    seat_node, landing_node : ndarray
        The node of each seat, and that to which each outcome takes its mover; -1 has a value of 0.
    jump_firms : ndarray
        The number of firms that each jump may strike.
    anchor_seat, anchor_weight : ndarray
        In order of node.
    link_starts, link_node, link_cause, link_firms : ndarray
        The links of each anchor, as for `LinkedSeats`.
    likeness : Likeness
    """

    n_listed: int
    basis: Basis
    nodes: Nodes
    node_starts: Array
    node_player: Array
    seat_node: Array
    landing_node: Array
    jump_firms: Array
    anchor_seat: Array
    anchor_weight: Array
    link_starts: Array
    link_node: Array
    link_cause: Array
    link_firms: Array
    likeness: Likeness

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def n_inner(self) -> int:
        """The number of states that have seats."""
        return self.n_listed

    @property
    def n_near(self) -> int:
        """The number of near nodes."""
        return int(self.node_starts[0, -1])

    @property
    def cover_every_state(self) -> bool:
        """False, since the states after the inner ones are only the targets of moves."""
        return False

    @property
    def firms_struck(self) -> Array:
        """The number of firms that each of nature's jumps may strike."""
        return self.jump_firms

    @property
    def n_values(self) -> int:
        """The number of nodes, each of which has a value."""
        return len(self.node_player)

    def landing_seats(self, target: Array, player: Array) -> Array:
        """Return -1 for each event, since its target need not have a seat."""
        return np.full(len(target), -1)

    def value_rows(self, mover: Array, target: Array) -> tuple[Array, Array]:
        """Return the mover's node after each event, and before it. -1 stands for a value of 0."""
        return self.landing_node, self.seat_node[mover]

    @property
    def crowding(self) -> float:
        """The functions for each anchor; fewer, as more of the anchors' neighbours are anchors too."""
        n_anchors = max(len(self.anchor_seat), 1)
        return float(self.basis.starts[-1] / n_anchors * (1 - n_anchors / max(self.n_near, 1)))

    @cached_property
    def anchor_node(self) -> Array:
        """The node of each anchor."""
        return self.seat_node[self.anchor_seat]

    @cached_property
    def anchor_starts(self) -> Array:
        """Where each group's anchors start."""
        return np.searchsorted(self.anchor_node, self.node_starts[0])

    @cached_property
    def anchor_functions(self) -> list[Array]:
        """Φ at each group's anchors."""
        nodes = np.split(self.anchor_node, self.anchor_starts[1:-1])
        return [part.at(self.nodes.variables[x]) for part, x in zip(self.basis.parts, nodes, strict=True)]

    @cached_property
    def _link_anchor(self) -> Array:
        return np.repeat(np.arange(len(self.anchor_seat)), np.diff(self.link_starts))

    def generator(self, rates: Array) -> Sparse:
        """Build one firm's generator, from the anchors to the near nodes, given each cause's rate for one firm."""
        flows, stays = rates[self.link_cause] * self.link_firms, self.link_node >= 0
        shape, anchors = (len(self.anchor_seat), self.n_near), np.arange(len(self.anchor_seat))
        leaving = sparse.csr_array(
            (np.bincount(self._link_anchor, flows, shape[0]), (anchors, self.anchor_node)), shape
        )
        return sparse.csr_array((flows * stays, self.link_node * stays, self.link_starts), shape) - leaving

    def gains(self, values: Array) -> Sparse:
        """Differentiate ``generator @ values`` in the causes' rates, with a row for each seat."""
        change = np.append(values[: self.n_near], 0.0)[self.link_node] - values[self.anchor_node[self._link_anchor]]
        entries = change * self.link_firms, (self.anchor_seat[self._link_anchor], self.link_cause)
        return sparse.csr_array(entries, shape=(self.size, len(self.landing_node) + len(self.jump_firms)))

    def expand(self, coefficients: Array, n_parts: int = 2) -> Array:
        """Multiply by Φ: give values by node, or only by near node."""
        out = np.empty((self.node_starts[n_parts - 1, -1], coefficients.shape[1]))
        pieces = np.split(coefficients, self.basis.starts[1:-1])
        for cuts in self.node_starts[:n_parts]:
            for part, own, (first, last) in zip(self.basis.parts, pieces, itertools.pairwise(cuts), strict=True):
                part.values(self.nodes.variables[first:last], own, out[first:last])
        return out

    def contract(self, batch: Array) -> Array:
        """Multiply by the transpose of Φ."""
        return np.vstack(
            [
                sum(part.moments(self.nodes.variables[a:b], batch[a:b]) for a, b in self.node_starts[:, n : n + 2])
                for n, part in enumerate(self.basis.parts)
            ]
        )

    @cached_property
    def test_functions(self) -> list[Array]:
        """DΦ at each group's anchors."""
        weights = np.split(self.anchor_weight[:, None], self.anchor_starts[1:-1])
        return [weight * functions for weight, functions in zip(weights, self.anchor_functions, strict=True)]

    def tested(self, by_anchor: Array) -> Array:
        """Multiply by the transpose of the test functions."""
        pieces = np.split(by_anchor, self.anchor_starts[1:-1])
        return np.vstack([functions.T @ x for functions, x in zip(self.test_functions, pieces, strict=True)])

    def coefficients(self, values: Array) -> Array:
        """Undo `expand`."""
        pieces = np.split(values[self.anchor_node], self.anchor_starts[1:-1])
        return np.vstack([phi.T @ x / max(len(x), 1) for phi, x in zip(self.anchor_functions, pieces, strict=True)])


def projected_seats(primitives: Primitives) -> ProjectedSeats:
    """Return the seats of a game that is known not to be listed."""
    assert isinstance(primitives.seats, ProjectedSeats)
    return primitives.seats
