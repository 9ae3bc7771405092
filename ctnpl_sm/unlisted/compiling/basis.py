"""Basis functions for the values of a game that is not listed.

A *node* is a state and a player's place in it, listed or not. Nodes fall into *groups*, one for each kind of firm and
own level, and each group has polynomials of its own in some *variables*. A variable counts toward a monomial's degree
by its *weight*, and a monomial holds at most one payoff term.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import thread_map
from ctnpl_sm._typing import Array
from ctnpl_sm.markov import Monomials, choose_kernels

# With fewer anchors, an own level shares the polynomials of the nearest that has enough. The first figure holds where
# all the anchors' neighbours are anchors too, and the second where none is.
_FEWEST_ANCHORS = (8, 250)
_WILDEST = 40.0  # a function so many times larger, in mean square, next to the anchors than on them only extrapolates
_MOST_MONOMIALS, _MOST_COEFFICIENTS = 500, 3_000  # for a group, and for a kind, whose system is dense
_ANCHORS_A_FUNCTION = 15  # or fewer, as more of their neighbours are anchors too
_FEW_VALUES, _A_THREAD = 7, 50_000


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
        """Evaluate columns of coefficients at some nodes, into an array."""
        raw = self.rotation @ coefficients
        evaluate, pieces = (
            choose_kernels(len(variables) * raw.size).polynomial_values,
            range(0, len(variables), _A_THREAD),
        )
        thread_map(lambda n: evaluate(self.terms, variables[n : n + _A_THREAD], raw, out[n : n + _A_THREAD]), pieces)

    def moments(self, variables: Array, batch: Array) -> Array:
        """Multiply by the transpose of that map."""
        out = np.zeros((len(self.rotation), batch.shape[1]))
        for rows, table in self.terms.in_chunks(variables):
            out += table.T @ batch[rows]
        return self.rotation.T @ out

    def at(self, variables: Array) -> Array:
        """Evaluate the functions, with a row for each node."""
        return self.terms.at(variables) @ self.rotation


def _independent(values: Array) -> Array:
    """List the columns that a constant and the columns before them do not determine."""
    kept, axes = [], np.full((len(values), 1), len(values) ** -0.5)
    for number, column in enumerate(values.T):
        rest = column - axes @ (axes.T @ column)
        rest -= axes @ (axes.T @ rest)  # or the axes drift apart from orthogonal, and a constant passes for new
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(column):  # they are held in single precision
            kept.append(number)
            axes = np.column_stack([axes, rest / np.linalg.norm(rest)])
    return np.array(kept, dtype=np.int64)


def _list_monomials(weights: Array, is_term: Array, n_values: Array, degree: int) -> Array | None:
    """Give rows of parent, factor and degree, in order of degree; None if there are too many."""
    rows, powers = [(0, 0, 0)], [np.zeros(len(weights), np.int64)]
    for total in range(1, degree + 1):
        for parent, (_, last, before) in enumerate(list(rows)):
            is_open = (
                (weights == total - before)
                & (powers[parent] + 1 < n_values)
                & ~(is_term & powers[parent][is_term].any())
            )
            for factor in (np.flatnonzero(is_open[last:]) + last).tolist():
                rows.append((parent, factor, total))
                powers.append(powers[parent] + (np.arange(len(weights)) == factor))
            if len(rows) > _MOST_MONOMIALS and degree > 1:
                return None
    # Values differ most by a market's own level, and a misfit there leaks into the choices. So a variable with few
    # values has all its powers.
    for factor in np.flatnonzero((weights == 1) & ~is_term & (n_values <= _FEW_VALUES) & (degree > 0)).tolist():
        parent = int(np.argmax([x[factor] * (x[factor] == x.sum()) for x in powers]))
        for _ in range(powers[parent][factor] + 1, n_values[factor]):
            rows.append((parent, factor, degree))
            parent = len(rows) - 1
    return np.array(rows).T


def _orthonormal(anchored: Array, near: Array, degrees: Array) -> Array:
    """Combine monomials, degree by degree, into functions that are orthonormal on the anchors and tame next to them."""
    anchored, near = anchored / np.sqrt(len(anchored)), near / np.sqrt(len(near))
    rotation, axes = np.empty((len(degrees), 0)), np.empty((len(anchored), 0))
    for degree in np.unique(degrees):
        block = np.eye(len(degrees))[:, degrees == degree] / (
            np.linalg.norm(anchored[:, degrees == degree], axis=0) + 1e-100
        )
        for _ in range(2):  # once leaves rounding error of the size of what is left
            block -= rotation @ (axes.T @ (anchored @ block))
        _, sizes, turn = np.linalg.svd(anchored @ block, full_matrices=False)
        block = block @ (turn[sizes > 1e-5].T / sizes[sizes > 1e-5])
        growth, turn = np.linalg.eigh((beside := near @ block).T @ beside)
        block = block @ turn[:, growth < _WILDEST]
        rotation, axes = np.hstack([rotation, block]), np.hstack([axes, anchored @ block])
    return rotation


class Nodes(NamedTuple):
    """What a basis needs to know of some nodes."""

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
        """Tell whether both give the same variables."""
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
        """Group the own levels, given those of the anchors and the number of nodes that their equations hold."""
        fewest = np.interp(1 - len(kind) / max(n_near, 1), [0, 1], _FEWEST_ANCHORS)
        counts = np.bincount(kind * shape[1] + level, minlength=shape[0] * shape[1]).reshape(shape)
        is_enough = counts >= np.minimum(fewest, counts.max(axis=1, keepdims=True))
        distance = np.abs(np.arange(shape[1])[:, None] - np.arange(shape[1])) + shape[1] * ~is_enough[:, None]
        return np.unique(distance.argmin(axis=2) + shape[1] * np.arange(shape[0])[:, None], return_inverse=True)[
            1
        ].reshape(shape)

    @classmethod
    def fitted(
        cls, degree: int, group: Array, values: list[tuple[Array, Array, Array]], weights: Array, is_term: Array
    ) -> "Basis | None":
        """Fit each group's functions to the variables of its anchors, the nodes next to them, and its other nodes.

        None if they would be too many, or if the anchors are too few to tie so many down.
        """
        plans, parts = [], []
        for anchors, near, far in values:
            anchors, near = (x if len(x) else np.zeros((1, len(weights))) for x in (anchors.astype(float), near))
            chosen = _independent(anchors)
            n_values = np.array([len(np.unique(x)) for x in anchors[:, chosen].T])
            if (rows := _list_monomials(weights[chosen], is_term[chosen], n_values, degree)) is None:
                return None
            ends = np.vstack([bound(x, axis=0) for x in (near, far) if len(x) for bound in (np.min, np.max)])
            frame = np.array([ends.min(axis=0), ends.max(axis=0), anchors.mean(axis=0), anchors.std(axis=0)])
            terms = Monomials(chosen, np.ascontiguousarray(frame[:, chosen]), rows[0].copy(), rows[1].copy())
            plans.append((terms, rows[2], anchors, near))
        n_anchors, n_near = (sum(len(x[n]) for x in values) for n in (0, 1))
        if (
            degree > 2
            and sum(len(plan[1]) for plan in plans) * _ANCHORS_A_FUNCTION * (1 - n_anchors / n_near) > n_anchors
        ):
            return None
        for terms, degrees, anchors, near in plans:
            beside = terms.at(near[:: 1 + len(near) // 10_000])
            parts.append(Polynomials(terms, _orthonormal(terms.at(anchors), beside, degrees)))
        basis = cls(degree, group, parts)
        return basis if degree <= 1 or np.diff(basis.starts[basis.kind_starts]).max() <= _MOST_COEFFICIENTS else None

    @property
    def starts(self) -> Array:
        """Where each group's coefficients start, and their number."""
        return np.cumsum([0, *(part.rotation.shape[1] for part in self.parts)])

    @property
    def kind_starts(self) -> Array:
        """Each kind's first group, and the number of groups."""
        return np.append(self.group.min(axis=1), len(self.parts))

    def values(self, nodes: Nodes, coefficients: Array) -> Array:
        """Evaluate columns of coefficients at any nodes."""
        group, starts = self.group[nodes.kind, nodes.level], self.starts
        out = np.empty((len(group), coefficients.shape[1]))
        for number, rows in pd.Series(group).groupby(group).indices.items():
            own = np.empty((len(rows), out.shape[1]))
            self.parts[number].values(nodes.variables[rows], coefficients[starts[number] : starts[number + 1]], own)
            out[rows] = own
        return out

    def strangeness(self, nodes: Nodes) -> Array:
        """Give the functions' mean square at any nodes, which is about 1 among the anchors; infinite out of range."""
        group, out = self.group[nodes.kind, nodes.level], np.empty(len(nodes.kind))
        for number, rows in pd.Series(group).groupby(group).indices.items():
            part, values = self.parts[number], nodes.variables[rows]
            used, (low, high, *_) = values[:, part.terms.chosen], part.terms.frame
            is_beyond = ((used < low) | (used > high)).any(axis=1)
            out[rows] = np.where(is_beyond, np.inf, np.mean(part.at(values) ** 2, axis=1))
        return out
