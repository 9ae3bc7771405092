"""Where a chain ends up, and how long it takes to get somewhere.

A chain with generator Q ends up in one of its closed classes, the sets of states that it never leaves. Each closed
class has one steady state: a distribution π over the class with πQ = 0. The other states are transient. If T is Q
restricted to the transient states, then entry (j, k) of the inverse of −T is the expected time spent in state k by a
chain that starts in state j.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.markov.graph import Graph, closed_classes, leads_to
from ctnpl_sm.markov.linear.resolvent import Resolvent
from ctnpl_sm.markov.matrices import indicator

# The shift of the inverse iteration, relative to a diagonal of −1. It is just enough to make the matrix invertible.
_SHIFT = 1e-13
# The inverse iteration stops when no share of the jumps changes by this much, or each class balances to within it.
_TOLERANCE = 1e-13
# The inverse iterations after which a steady state is given up.
_MAX_ITERATIONS = 200
# The relative tolerance of an iterative solve for a correction. It can be loose, since the next one corrects its error.
_CORRECTION_TOLERANCE = 1e-5


def long_run_distribution(generator: Sparse, initial: Array | None = None) -> Array:
    """Return the limit of ``initial @ expm(t * generator)`` as t grows.

    With one closed class, this is the steady state. With several, each class keeps the mass that starts in it or drains
    into it. If `initial` is not given, the classes get equal mass.
    """
    label = closed_classes(generator)
    recurrent = np.flatnonzero(label >= 0)
    transient = np.flatnonzero(label < 0)
    label = label[recurrent]
    n_classes = label.max() + 1
    if initial is None or n_classes == 1:
        class_mass = np.ones(n_classes)
    else:
        arrivals = initial[recurrent].astype(float)
        if len(transient):
            from_transient = generator[transient]
            time_spent = Resolvent(from_transient[:, transient], 0.0).solve(initial[transient, None], transpose=True)
            arrivals += from_transient[:, recurrent].T @ time_spent[:, 0]
        class_mass = np.bincount(label, arrivals)
    share_of_class = _steady_states(generator[recurrent][:, recurrent], label)
    distribution = np.zeros(generator.shape[0])
    distribution[recurrent] = share_of_class * (class_mass / class_mass.sum())[label]
    return distribution


def _steady_states(generator: Sparse, label: Array) -> Array:
    """Return each state's share in the steady state of its own class, for a chain whose classes are all closed.

    `label` is each state's class. Inverse iteration finds the steady states of all classes at once. It works on the
    jump chain, whose steady state is the *flow*: each state's share of the jumps, and not of the time.
    """
    exit_rates = -generator.diagonal()
    exit_rates[exit_rates == 0] = 1.0
    # The jump chain's generator has −1 on its diagonal, so one small shift suits rates of any size.
    jump_generator = (sparse.diags_array(1 / exit_rates) @ generator).tocsr()
    resolvent = Resolvent(jump_generator, _SHIFT)
    n_classes = label.max() + 1
    flow = 1 / np.bincount(label)[label]
    for _ in range(_MAX_ITERATIONS):
        imbalance = jump_generator.T @ flow
        if not resolvent.is_direct and np.abs(imbalance).sum() < _TOLERANCE * n_classes:
            break
        if resolvent.is_direct:
            updated = resolvent.solve(flow[:, None], transpose=True)[:, 0]
        else:
            # A class's imbalances sum to 0 but for rounding, which no correction can solve for.
            imbalance -= np.bincount(label, imbalance)[label] * flow
            updated = flow + resolvent.solve(imbalance[:, None], transpose=True, tolerance=_CORRECTION_TOLERANCE)[:, 0]
        updated = np.maximum(updated / np.bincount(label, updated)[label], 0.0)
        change = np.abs(updated - flow).max()
        flow = updated
        if change < _TOLERANCE:
            break
    else:
        raise ConvergenceError(
            "The steady state could not be computed: some groups of states are all but cut off from the "
            "rest. Start from given states (initial=) instead."
        )
    shares = flow / exit_rates
    return shares / np.bincount(label, shares)[label]


class SteadyStates:
    """The steady state of each closed class of a chain, and its derivatives in the rates of the chain's edges.

    Parameters
    ----------
    graph : Graph
    rates : ndarray, shape (n_edges,)

    Attributes
    ----------
    label : ndarray, shape (n_states,)
        Each state's closed class, numbered from 1. A transient state has 0.
    shares : ndarray, shape (n_states,)
        Each state's share in the steady state of its own class. No share is below 1e-300, so all have logarithms.
    """

    def __init__(self, graph: Graph, rates: Array) -> None:
        generator = graph.generator(rates)
        self.graph = graph
        self.label = closed_classes(generator) + 1
        n_classes = self.label.max()
        shares = long_run_distribution(generator) * n_classes
        self.shares = np.maximum(shares, 1e-300)
        # The balance equations are singular. Holding the likeliest state of each class fixed makes them regular.
        held_fixed = pd.Series(shares).groupby(self.label).idxmax().to_numpy()
        self._free = np.setdiff1d(np.flatnonzero(self.label > 0), held_fixed)
        self._resolvent = Resolvent(generator[self._free][:, self._free], 0.0)

    def tangent(self, d_rates: Array) -> Array:
        """Return the change in each state's log share that each column of changes in the edges' rates causes."""
        graph = self.graph
        d_flows = self.shares[graph.origin, None] * d_rates
        imbalance = indicator(graph.target, graph.n_states) @ d_flows - graph.leaving @ d_flows
        d_shares = np.zeros((graph.n_states, d_rates.shape[1]))
        d_shares[self._free] = self._resolvent.solve(imbalance[self._free], transpose=True)
        # Subtracting the change in each class's total keeps its shares summing to 1.
        d_totals = indicator(self.label, self.label.max() + 1) @ d_shares
        return d_shares / self.shares[:, None] - d_totals[self.label]

    def gradient(self, weights: Array) -> Array:
        """Return the gradient of ``weights @ log(shares)`` in the edges' rates."""
        graph = self.graph
        by_share = weights / self.shares - np.bincount(self.label, weights)[self.label]
        adjoint = np.zeros(graph.n_states)
        adjoint[self._free] = self._resolvent.solve(by_share[self._free, None])[:, 0]
        return self.shares[graph.origin] * (adjoint[graph.target] - adjoint[graph.origin])


def waiting_times(generator: Sparse, hazard: Array) -> Array:
    """Return the expected time until an event, from each state. The time is infinite where the event may never come.

    `hazard` is the event's rate in each state, and `generator` holds all the jumps other than the event.
    """
    is_impossible = ~leads_to(generator, hazard > 0)
    is_certain = ~leads_to(generator, is_impossible)
    times = np.full(len(hazard), np.inf)
    if is_certain.any():
        states = np.flatnonzero(is_certain)
        until_event = (generator - sparse.diags_array(hazard)).tocsr()[states][:, states]
        times[states] = Resolvent(until_event, 0.0).solve(np.ones((len(states), 1)))[:, 0]
    return times


def time_on_the_way(generator: Sparse) -> Array:
    """Return the expected time that the chain spends in each transient state, and 0 for the other states.

    The chain starts from the first state of each connected component of its graph.
    """
    n_states = generator.shape[0]
    _, component = csgraph.connected_components(generator > 0, connection="weak")
    _, first_states = np.unique(component, return_index=True)
    start = np.zeros((n_states, 1))
    start[first_states] = 1.0
    transient = np.flatnonzero(closed_classes(generator) < 0)
    times = np.zeros(n_states)
    if len(transient):
        resolvent = Resolvent(generator[transient][:, transient], 0.0)
        times[transient] = resolvent.solve(start[transient], transpose=True)[:, 0]
    return times
