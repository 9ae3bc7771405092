"""Basis functions for the values of a game that is not listed.

A *node* is a state together with a player's place in it, whether or not the state is listed. The *near* nodes are those
that appear in the anchors' valuation equations: the anchors and their neighbours. The other nodes are *far*.

Nodes fall into *groups*, by the kind of the firm and its own level. Each group has polynomials of its own, in some
*variables* that are computed from the node. A variable adds its *weight* to the degree of a monomial, so the less
important variables enter only at higher degrees. Some variables are payoff terms, and a monomial holds at most one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array
from ctnpl_sm.markov import Monomials, choose_kernels

# The anchors that an own level needs for polynomials of its own. With fewer, it shares those of the nearest level that
# has enough. The first figure holds if all the anchors' neighbours are anchors too, and the second if none is.
_FEWEST_ANCHORS = (8, 250)
# A function is dropped if its mean square at the near nodes is this many times that at the anchors, since it only
# extrapolates.
_MOST_GROWTH_OFF_ANCHORS = 40.0
# The most monomials in one group, which bounds the work at each node.
_MOST_MONOMIALS = 500
# The most coefficients of one kind of firm, whose linear system is dense.
_MOST_COEFFICIENTS = 3_000
# The anchors needed to determine each monomial. Fewer are needed as more of their neighbours are anchors too.
_ANCHORS_PER_MONOMIAL = 15
# A variable with at most this many distinct values gets all its powers, whatever the degree.
_MOST_VALUES_FOR_ALL_POWERS = 7
# The nodes that a thread evaluates at a time.
_NODES_PER_TASK = 50_000
# The near nodes of a group are thinned to at most this many, which is enough to measure a mean square.
_NEAR_NODES_SAMPLED = 10_000


class Polynomials(NamedTuple):
    """One group's functions: monomials in standardized variables, and their combinations that are orthonormal.

    Attributes
    ----------
    terms : Monomials
    rotation : ndarray
        By monomial and function.
    """

    terms: Monomials
    rotation: Array

    def values(self, variables: Array, coefficients: Array, out: Array) -> None:
        """Evaluate the polynomials that some columns of coefficients define.

        Parameters
        ----------
        variables : ndarray, shape (n_nodes, n_variables)
        coefficients : ndarray, shape (n_functions, n_columns)
        out : ndarray, shape (n_nodes, n_columns)
            The values are written here.
        """
        by_monomial = self.rotation @ coefficients
        kernel = choose_kernels(len(variables) * by_monomial.size).polynomial_values

        def evaluate_from(first: int) -> None:
            rows = slice(first, first + _NODES_PER_TASK)
            kernel(self.terms, variables[rows], by_monomial, out[rows])

        thread_map(evaluate_from, range(0, len(variables), _NODES_PER_TASK))

    def moments(self, variables: Array, batch: Array) -> Array:
        """Return ``self.at(variables).T @ batch``, without storing the functions' values at all the nodes."""
        out = np.zeros((len(self.rotation), batch.shape[1]))
        for rows, table in self.terms.in_chunks(variables):
            out += table.T @ batch[rows]
        return self.rotation.T @ out

    def at(self, variables: Array) -> Array:
        """Evaluate the functions, with a row for each node."""
        return self.terms.at(variables) @ self.rotation


def _independent(values: Array) -> Array:
    """Return the numbers of the columns that are not linear in a constant and the columns before them."""
    kept = []
    axes = np.full((len(values), 1), len(values) ** -0.5)
    for number, column in enumerate(values.T):
        residual = column - axes @ (axes.T @ column)
        # Without a second pass the axes drift away from orthogonal, and a constant passes for a new column.
        residual -= axes @ (axes.T @ residual)
        if np.linalg.norm(residual) > 1e-6 * np.linalg.norm(column):  # the variables are held in single precision
            kept.append(number)
            axes = np.column_stack([axes, residual / np.linalg.norm(residual)])
    return np.array(kept, dtype=np.int64)


def _list_monomials(weights: Array, is_term: Array, n_values: Array, degree: int) -> Array | None:
    """List the monomials up to a degree, in order of degree. Return None if there are too many.

    Parameters
    ----------
    weights, is_term, n_values : ndarray, shape (n_variables,)
        Each variable's weight, whether it is a payoff term, and its number of distinct values at the anchors.
    degree : int

    Returns
    -------
    ndarray, shape (3, n_monomials)
        The rows are each monomial's parent and factor, as in `Monomials`, and its degree.
    """
    monomials = [(0, 0, 0)]
    powers = [np.zeros(len(weights), np.int64)]  # for each monomial, the power of each variable
    for total in range(1, degree + 1):
        for parent, (_, last_factor, parent_degree) in enumerate(list(monomials)):
            reaches_total = weights == total - parent_degree
            is_new_power = powers[parent] + 1 < n_values  # n values are fitted exactly by the powers below n
            is_second_term = is_term & powers[parent][is_term].any()
            is_allowed = reaches_total & is_new_power & ~is_second_term
            # Factors are taken in ascending order, so that each monomial is listed once.
            for factor in (np.flatnonzero(is_allowed[last_factor:]) + last_factor).tolist():
                monomials.append((parent, factor, total))
                powers.append(powers[parent] + (np.arange(len(weights)) == factor))
            if len(monomials) > _MOST_MONOMIALS and degree > 1:
                return None

    # Values differ most by a market's own level, and a misfit there leaks into the choices. So a variable with few
    # values has all its powers.
    gets_all_powers = (weights == 1) & ~is_term & (n_values <= _MOST_VALUES_FOR_ALL_POWERS) & (degree > 0)
    for factor in np.flatnonzero(gets_all_powers).tolist():
        pure_powers = [power[factor] * (power[factor] == power.sum()) for power in powers]
        parent = int(np.argmax(pure_powers))  # the highest power so far of this variable alone
        for _ in range(powers[parent][factor] + 1, n_values[factor]):
            monomials.append((parent, factor, degree))
            parent = len(monomials) - 1
    return np.array(monomials).T


def _orthonormal(anchored: Array, near: Array, degrees: Array) -> Array:
    """Combine monomials, degree by degree, into functions that are orthonormal on the anchors.

    Combinations that vanish on the anchors, or that are much larger at the near nodes, are left out.

    Parameters
    ----------
    anchored, near : ndarray
        The monomials' values, with a row for each anchor or near node.
    degrees : ndarray, shape (n_monomials,)

    Returns
    -------
    rotation : ndarray, shape (n_monomials, n_functions)
    """
    anchored = anchored / np.sqrt(len(anchored))
    near = near / np.sqrt(len(near))
    rotation = np.empty((len(degrees), 0))
    axes = np.empty((len(anchored), 0))  # the functions so far, at the anchors
    for degree in np.unique(degrees):
        has_degree = degrees == degree
        lengths = np.linalg.norm(anchored[:, has_degree], axis=0) + 1e-100
        new = np.eye(len(degrees))[:, has_degree] / lengths
        # Remove the lower degrees. One pass leaves rounding error as large as what remains.
        for _ in range(2):
            new -= rotation @ (axes.T @ (anchored @ new))

        _, singular_values, right_vectors = np.linalg.svd(anchored @ new, full_matrices=False)
        is_nonzero = singular_values > 1e-5
        new = new @ (right_vectors[is_nonzero].T / singular_values[is_nonzero])

        at_near = near @ new
        growth, eigenvectors = np.linalg.eigh(at_near.T @ at_near)
        new = new @ eigenvectors[:, growth < _MOST_GROWTH_OFF_ANCHORS]
        rotation = np.hstack([rotation, new])
        axes = np.hstack([axes, anchored @ new])
    return rotation


class Nodes(NamedTuple):
    """Some nodes, each described by its firm's kind, that firm's own level, and a row of variables."""

    kind: Array
    level: Array
    variables: Array


class Likeness(NamedTuple):
    """What a basis knows of the named players.

    Attributes
    ----------
    strengths : ndarray
        Each one's mean level, by which its rivals weigh it in some of their variables.
    traits : ndarray or None
        A few numbers for each player that tell it from the others. If they are given, all players are one kind, and
        the traits are variables of their polynomials.
    """

    strengths: Array
    traits: Array | None = None

    def is_like(self, other: "Likeness") -> bool:
        """Tell whether this likeness and another lead to the same variables."""
        if self.traits is None or other.traits is None:
            return self.traits is other.traits and np.array_equal(self.strengths, other.strengths)
        return self.traits.shape == other.traits.shape and np.allclose(self.traits, other.traits, 0, 1e-9)


class Basis(NamedTuple):
    """The functions of every group.

    Attributes
    ----------
    degree : int
    group : ndarray
        By kind and own level. Groups are numbered in order of kind.
    parts : list of Polynomials
    """

    degree: int
    group: Array
    parts: list[Polynomials]

    @staticmethod
    def groups(kind: Array, level: Array, shape: tuple[int, int], n_near: int) -> Array:
        """Return the group of each kind and own level. A level with too few anchors joins the nearest that has enough.

        Parameters
        ----------
        kind, level : ndarray, shape (n_anchors,)
        shape : (int, int)
            The numbers of kinds and of own levels, which is the shape of the result.
        n_near : int
            The number of near nodes.
        """
        n_kinds, n_levels = shape
        share_unanchored = 1 - len(kind) / max(n_near, 1)
        fewest = np.interp(share_unanchored, [0, 1], _FEWEST_ANCHORS)
        counts = np.bincount(kind * n_levels + level, minlength=n_kinds * n_levels).reshape(shape)
        is_enough = counts >= np.minimum(fewest, counts.max(axis=1, keepdims=True))

        # By kind, level and the level that it might join. Levels with too few anchors are put out of reach.
        distance = np.abs(np.arange(n_levels)[:, None] - np.arange(n_levels)) + n_levels * ~is_enough[:, None]
        label = distance.argmin(axis=2) + n_levels * np.arange(n_kinds)[:, None]
        _, group = np.unique(label, return_inverse=True)
        return group.reshape(shape)

    @classmethod
    def fitted(
        cls, degree: int, group: Array, values: list[tuple[Array, Array, Array]], weights: Array, is_term: Array
    ) -> "Basis | None":
        """Choose each group's functions. Return None if they are too many, in all or for the anchors to determine.

        Parameters
        ----------
        degree : int
        group : ndarray, shape (n_kinds, n_levels)
        values : list of (ndarray, ndarray, ndarray)
            For each group, the variables at its anchors, at its near nodes and at its far nodes, with a row for each.
        weights, is_term : ndarray, shape (n_variables,)
            Each variable's weight, and whether it is a payoff term.
        """
        plans = []
        for anchors, near, far in values:
            # An empty group gets one row of zeros.
            anchors = anchors.astype(float) if len(anchors) else np.zeros((1, len(weights)))
            near = near if len(near) else np.zeros((1, len(weights)))
            chosen = _independent(anchors)
            n_values = np.array([len(np.unique(column)) for column in anchors[:, chosen].T])
            monomials = _list_monomials(weights[chosen], is_term[chosen], n_values, degree)
            if monomials is None:
                return None
            parent, factor, degrees = monomials
            ends = np.vstack([bound(rows, axis=0) for rows in (near, far) if len(rows) for bound in (np.min, np.max)])
            frame = np.array([ends.min(axis=0), ends.max(axis=0), anchors.mean(axis=0), anchors.std(axis=0)])
            terms = Monomials(chosen, np.ascontiguousarray(frame[:, chosen]), parent.copy(), factor.copy())
            plans.append((terms, degrees, anchors, near))

        n_anchors = sum(len(anchors) for anchors, _, _ in values)
        n_near = sum(len(near) for _, near, _ in values)
        n_monomials = sum(len(degrees) for _, degrees, _, _ in plans)
        if degree > 2 and n_monomials * _ANCHORS_PER_MONOMIAL * (1 - n_anchors / n_near) > n_anchors:
            return None

        parts = []
        for terms, degrees, anchors, near in plans:
            at_near = terms.at(near[:: 1 + len(near) // _NEAR_NODES_SAMPLED])
            parts.append(Polynomials(terms, _orthonormal(terms.at(anchors), at_near, degrees)))
        basis = cls(degree, group, parts)
        if degree > 1 and np.diff(basis.starts[basis.kind_starts]).max() > _MOST_COEFFICIENTS:
            return None
        return basis

    @property
    def starts(self) -> Array:
        """The position of each group's first coefficient, followed by the number of all coefficients."""
        return np.cumsum([0, *(part.rotation.shape[1] for part in self.parts)])

    @property
    def kind_starts(self) -> Array:
        """Each kind's first group, and the number of groups."""
        return np.append(self.group.min(axis=1), len(self.parts))

    def values(self, nodes: Nodes, coefficients: Array) -> Array:
        """Return the values at any nodes, with a row for each node and a column for each column of coefficients."""
        group = self.group[nodes.kind, nodes.level]
        starts = self.starts
        values = np.empty((len(group), coefficients.shape[1]))
        for number, rows in pd.Series(group).groupby(group).indices.items():
            in_group = np.empty((len(rows), values.shape[1]))
            group_coefficients = coefficients[starts[number] : starts[number + 1]]
            self.parts[number].values(nodes.variables[rows], group_coefficients, in_group)
            values[rows] = in_group
        return values

    def strangeness(self, nodes: Nodes) -> Array:
        """Return the functions' mean square at each node, which is about 1 at the anchors.

        It is infinite at a node with a variable outside the range that the basis was fitted for.
        """
        group = self.group[nodes.kind, nodes.level]
        mean_square = np.empty(len(nodes.kind))
        for number, rows in pd.Series(group).groupby(group).indices.items():
            part = self.parts[number]
            variables = nodes.variables[rows]
            used = variables[:, part.terms.chosen]
            low, high = part.terms.frame[:2]
            is_beyond = ((used < low) | (used > high)).any(axis=1)
            mean_square[rows] = np.where(is_beyond, np.inf, np.mean(part.at(variables) ** 2, axis=1))
        return mean_square
