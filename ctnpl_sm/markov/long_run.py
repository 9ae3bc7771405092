"""Where a chain ends up, and how long it takes to get somewhere."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import ConvergenceError
from ctnpl_sm.markov.graph import Graph, closed_classes, indicator, leads_to
from ctnpl_sm.markov.linear.resolvent import Resolvent


def long_run_distribution(generator: Sparse, initial: Array | None = None) -> Array:
    """Find the limit of ``initial @ expm(t * generator)``.

    With one closed class this is the steady state. With several, each keeps the mass that starts in
    it or drains into it; the default start weights the classes equally.
    """
    label = closed_classes(generator)
    recurrent, transient = np.flatnonzero(label >= 0), np.flatnonzero(label < 0)
    label = label[recurrent]
    if initial is None or label.max() == 0:
        mass = np.ones(label.max() + 1)
    else:
        arrivals = initial[recurrent].astype(float)
        if len(transient):
            rows = generator[transient]
            stay = Resolvent(rows[:, transient], 0.0).solve(initial[transient, None], transpose=True)
            arrivals += rows[:, recurrent].T @ stay[:, 0]
        mass = np.bincount(label, arrivals)
    out = np.zeros(generator.shape[0])
    out[recurrent] = _steady_states(generator[recurrent][:, recurrent], label) * (mass / mass.sum())[label]
    return out


def _steady_states(generator: Sparse, label: Array) -> Array:
    """Find every closed class's steady state at once, by inverse iteration."""
    exit_rates = -generator.diagonal()
    exit_rates[exit_rates == 0] = 1.0
    # The jump chain's generator has unit diagonal, so one small shift suits rates of any size.
    jumps = (sparse.diags_array(1 / exit_rates) @ generator).tocsr()
    resolvent = Resolvent(jumps, 1e-13)
    flow = 1 / np.bincount(label)[label]
    for _ in range(200):
        imbalance = jumps.T @ flow
        if not resolvent.is_direct and np.abs(imbalance).sum() < 1e-13 * (label.max() + 1):
            break
        if resolvent.is_direct:
            updated = resolvent.solve(flow[:, None], transpose=True)[:, 0]
        else:
            imbalance -= np.bincount(label, imbalance)[label] * flow  # rounding, which nothing can solve for
            updated = flow + resolvent.solve(imbalance[:, None], transpose=True, tolerance=1e-5)[:, 0]
        updated = np.maximum(updated / np.bincount(label, updated)[label], 0.0)
        change, flow = np.abs(updated - flow).max(), updated
        if change < 1e-13:
            break
    else:
        raise ConvergenceError(
            "The steady state could not be computed: some groups of states are all but cut off from the "
            "rest. Start from given states (initial=) instead."
        )
    shares = flow / exit_rates
    return shares / np.bincount(label, shares)[label]


class SteadyStates:
    """The steady state of each closed class of a chain, and its derivatives in the rates of the chain's edges."""

    def __init__(self, graph: Graph, rates: Array) -> None:
        generator = graph.generator(rates)
        self.graph, self.label = graph, closed_classes(generator) + 1  # 0 for the transient states
        shares = long_run_distribution(generator) * self.label.max()
        self.shares = np.maximum(shares, 1e-300)
        # Holding one state of each class fixed makes the balance equations regular.
        anchors = pd.Series(shares).groupby(self.label).idxmax().to_numpy()
        self._rest = np.setdiff1d(np.flatnonzero(self.label > 0), anchors)
        self._resolvent = Resolvent(generator[self._rest][:, self._rest], 0.0)

    def tangent(self, d_rates: Array) -> Array:
        """Carry columns of changes in the rates to changes in the log shares."""
        graph, flows = self.graph, self.shares[self.graph.origin, None] * d_rates
        imbalance = indicator(graph.target, graph.n_states) @ flows - graph.leaving @ flows
        change = np.zeros((graph.n_states, d_rates.shape[1]))
        change[self._rest] = self._resolvent.solve(imbalance[self._rest], transpose=True)
        return change / self.shares[:, None] - (indicator(self.label, self.label.max() + 1) @ change)[self.label]

    def gradient(self, weights: Array) -> Array:
        """Differentiate ``weights @ log(shares)`` in the rates."""
        graph, potential = self.graph, np.zeros(self.graph.n_states)
        pull = weights / self.shares - np.bincount(self.label, weights)[self.label]
        potential[self._rest] = self._resolvent.solve(pull[self._rest, None])[:, 0]
        return self.shares[graph.origin] * (potential[graph.target] - potential[graph.origin])


def waiting_times(generator: Sparse, hazard: Array) -> Array:
    """Find the expected time, from each state, until an event with the given hazard.

    `generator` holds every other jump. The time is infinite where the event may never come.
    """
    certain = ~leads_to(generator, ~leads_to(generator, hazard > 0))
    out = np.full(len(hazard), np.inf)
    if certain.any():
        states = np.flatnonzero(certain)
        leaking = (generator - sparse.diags_array(hazard)).tocsr()[states][:, states]
        out[states] = Resolvent(leaking, 0.0).solve(np.ones((len(states), 1)))[:, 0]
    return out


def time_on_the_way(generator: Sparse) -> Array:
    """Find the expected time in each transient state, from the first state of each part of the chain."""
    start = np.zeros((generator.shape[0], 1))
    start[np.unique(csgraph.connected_components(generator > 0, connection="weak")[1], return_index=True)[1]] = 1.0
    transient, out = np.flatnonzero(closed_classes(generator) < 0), np.zeros(len(start))
    if len(transient):
        out[transient] = Resolvent(generator[transient][:, transient], 0.0).solve(start[transient], transpose=True)[
            :, 0
        ]
    return out
