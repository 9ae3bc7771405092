"""The seats of a game that is not listed, whose values are a combination of basis functions.

Only the first states of its table, the *inner* ones, have seats and moves. The rest are where those moves lead. The
valuation equation is imposed at the seats of some inner states, the *anchors*, and so only those have links.

Φ is the matrix of the basis functions, with a row for each node. D is the diagonal matrix of the anchors' weights.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games import ListedSeats, Primitives, renumbered_causes
from ctnpl_sm.unlisted.compiling.basis import Basis, Likeness, Nodes


@dataclass(frozen=True, eq=False)
class ProjectedSeats(ListedSeats):
    """Listed seats, and the nodes at which values are needed.

    Attributes
    ----------
    n_listed : int
        The number of inner states.
    basis : Basis
    nodes : Nodes
        First the *near* nodes, which appear in the anchors' equations, and then the *far* ones. Each of these two parts
        is sorted by group.
    node_starts : ndarray, shape (2, n_groups + 1)
        For the near and for the far part, where each group's nodes start, and where the last group's end.
    node_player : ndarray
        The player at each node.
    seat_node, landing_node : ndarray
        The node of each seat, and the node to which each event takes its mover. -1 stands for a value of 0.
    jump_firms : ndarray
        The number of firms that each jump may strike.
    anchor_seat, anchor_weight : ndarray
        The seat and the weight of each anchor, in order of node.
    link_starts, link_node, link_cause, link_firms : ndarray
        Where each anchor's links start. Then, for each link, the node that it leads to, the event or jump that causes
        it, and the number of firms that multiplies the cause's rate.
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

    def with_only_events(self, is_kept: Array) -> "ProjectedSeats":
        """Return the seats of a game that keeps only the events that are marked, without the others' links."""
        link_cause = renumbered_causes(is_kept, len(self.jump_firms))[self.link_cause]
        is_link = link_cause >= 0
        return dataclasses.replace(
            self,
            landing_node=self.landing_node[is_kept],
            link_starts=np.append(0, np.cumsum(is_link))[self.link_starts].astype(np.int32),
            link_node=self.link_node[is_link],
            link_cause=link_cause[is_link],
            link_firms=self.link_firms[is_link],
        )

    @property
    def crowding(self) -> float:
        """The number of functions for each anchor, times the share of the near nodes that are not anchors."""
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
        return [part.at(self.nodes.variables[rows]) for part, rows in zip(self.basis.parts, nodes, strict=True)]

    @cached_property
    def _link_anchor(self) -> Array:
        """The anchor that each link leaves."""
        return np.repeat(np.arange(len(self.anchor_seat)), np.diff(self.link_starts))

    def generator(self, rates: Array) -> Sparse:
        """Build one firm's generator, from the anchors to the near nodes, given each cause's rate for one firm."""
        n_anchors = len(self.anchor_seat)
        shape = (n_anchors, self.n_near)
        link_rates = rates[self.link_cause] * self.link_firms
        total_rates = np.bincount(self._link_anchor, link_rates, n_anchors)
        leaving = sparse.csr_array((total_rates, (np.arange(n_anchors), self.anchor_node)), shape)
        # A link that takes the firm out of the game arrives nowhere, so its entry is a 0 in the first column.
        stays = self.link_node >= 0
        arriving = sparse.csr_array((link_rates * stays, self.link_node * stays, self.link_starts), shape)
        return arriving - leaving

    def gains(self, values: Array) -> Sparse:
        """Differentiate ``generator @ values`` in the causes' rates, with a row for each seat."""
        change = np.append(values[: self.n_near], 0.0)[self.link_node] - values[self.anchor_node[self._link_anchor]]
        entries = change * self.link_firms, (self.anchor_seat[self._link_anchor], self.link_cause)
        return sparse.csr_array(entries, shape=(self.size, len(self.landing_node) + len(self.jump_firms)))

    def expand(self, coefficients: Array, n_parts: int = 2) -> Array:
        """Multiply by Φ, to return values by node. With ``n_parts=1``, only the near nodes get values."""
        values = np.empty((self.node_starts[n_parts - 1, -1], coefficients.shape[1]))
        by_group = np.split(coefficients, self.basis.starts[1:-1])
        for starts in self.node_starts[:n_parts]:
            for group, (first, last) in enumerate(itertools.pairwise(starts)):
                self.basis.parts[group].values(self.nodes.variables[first:last], by_group[group], values[first:last])
        return values

    def contract(self, batch: Array) -> Array:
        """Multiply a batch, with a row for each node, by the transpose of Φ."""
        by_group = []
        for group, polynomials in enumerate(self.basis.parts):
            near_and_far = [slice(first, last) for first, last in self.node_starts[:, group : group + 2]]
            by_group.append(sum(polynomials.moments(self.nodes.variables[rows], batch[rows]) for rows in near_and_far))
        return np.vstack(by_group)

    @cached_property
    def test_functions(self) -> list[Array]:
        """DΦ at each group's anchors: the functions against which the valuation equation is averaged."""
        weights = np.split(self.anchor_weight[:, None], self.anchor_starts[1:-1])
        return [weight * functions for weight, functions in zip(weights, self.anchor_functions, strict=True)]

    def tested(self, by_anchor: Array) -> Array:
        """Multiply a batch, with a row for each anchor, by Φ'D."""
        by_group = np.split(by_anchor, self.anchor_starts[1:-1])
        return np.vstack([tests.T @ batch for tests, batch in zip(self.test_functions, by_group, strict=True)])

    def coefficients(self, values: Array) -> Array:
        """Return the coefficients of values that `expand` made. The functions are orthonormal on the anchors."""
        by_group = np.split(values[self.anchor_node], self.anchor_starts[1:-1])
        pairs = zip(self.anchor_functions, by_group, strict=True)
        return np.vstack([functions.T @ at_anchors / max(len(at_anchors), 1) for functions, at_anchors in pairs])


def projected_seats(primitives: Primitives) -> ProjectedSeats:
    """Return the seats of a game that is known not to be listed."""
    assert isinstance(primitives.seats, ProjectedSeats)
    return primitives.seats
