"""The distribution of what a market's first row does not show.

By default it is conditional on the row: a logit for the hidden columns, whose coefficients follow the game's in θ,
times a log-linear model for any blanks. With ``initial="steady"`` it is each closed class's share times its steady
state, and the first row itself then counts in the likelihood.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, EdgeRates, PeriodChain, timing_of
from ctnpl_sm.exceptions import ConvergenceError, DataError
from ctnpl_sm.games import BaseGame, StateTable, term_of
from ctnpl_sm.likelihoods.terms import Parameters, Term
from ctnpl_sm.markov import SteadyStates, closed_classes, indicator, log_shares
from ctnpl_sm.panels import Panel, Unseen, state_groups

_PRIOR_PRECISION = 0.25  # of the blanks' log-linear coefficients, which keeps those that no row tells of at 0


def _fill_blanks(table: StateTable, unseen: Unseen, owner: Array, state: Array, weight: Array) -> Array:
    """Give the log chance of each candidate's unhidden columns, given its row, from a fit to all the first rows."""
    shown = [name for name in table.names if name not in unseen.hidden]
    plain = state_groups(table, shown)
    pairs, back = np.unique(owner.astype(np.int64) * table.n_states + plain[state], return_inverse=True)
    row, example = pairs // table.n_states, state[np.unique(back, return_index=True)[1]]
    if len(pairs) == owner.max() + 1:
        return np.zeros(len(state))
    blank = [name for name in shown if pd.Series(table.codes[name][example]).groupby(row).nunique().max() > 1]
    given = state_groups(table, [name for name in shown if name not in blank])
    support = np.unique(plain, return_index=True)[1]
    support = support[np.isin(given[support], given[example])]
    group, place = pd.factorize(given[support])[0], pd.Index(plain[support]).get_indexer(plain[example])
    numeric = {
        name: x[support] for name, x in table.numeric(covariates=True).items() if term_of(name) not in unseen.hidden
    }
    scaled = {name: (x - x.mean()) / x.std() for name, x in numeric.items() if x.std() > 0}
    products = [
        scaled[a] * scaled[b] for a, b in itertools.combinations(scaled, 2) if {term_of(a), term_of(b)} & set(blank)
    ]
    levels = [table.codes[name][support] == level for name in blank for level in range(1, len(table.levels[name]))]
    features = np.column_stack([*levels, *products]).astype(float)
    mass = np.bincount(group[place[np.unique(row, return_index=True)[1]]], weight, group.max() + 1)

    def loss(beta: Array) -> tuple[float, Array]:
        score = features @ beta
        (everything, prior), (allowed, posterior) = log_shares(score, group), log_shares(score[place], row)
        excess = mass[group] * prior - np.bincount(place, weight[row] * posterior, len(support))
        return (
            mass @ everything - weight @ allowed + _PRIOR_PRECISION * beta @ beta / 2,
            excess @ features + _PRIOR_PRECISION * beta,
        )

    score = (features @ optimize.minimize(loss, np.zeros(features.shape[1]), jac=True, method="L-BFGS-B").x)[place]
    return (score - log_shares(score, row)[0][row])[back]


class FirstRows(Term):
    """The term of the first rows. It has a cell for each *candidate*: a state that a row allows.

    Attributes
    ----------
    owner, state : ndarray
        Each candidate's row, and its state.
    barred : ndarray of bool or None
        Any candidates that are given next to no chance.
    """

    barred: Array | None = None

    def __init__(self, game: BaseGame, panel: Panel, observations: Array, weight: Array) -> None:
        unseen, pattern, _ = panel.patterns
        self.game, self.is_steady = game, unseen.is_steady
        self.owner, self.state = unseen.candidates(pattern[observations], panel.origin[observations])
        table, self._timing = game.table, timing_of(game)
        design = unseen.design(
            table, self.state, None if panel.start is None else panel.start[observations][self.owner]
        )
        if self.is_steady:
            self.node, factor = self._timing.chain_nodes(self.state, (panel.gap[observations] > 0)[self.owner])
            self.known, outcome = np.full(len(self.state), factor), state_groups(table, game.fixed_columns)[self.state]
            self._check_recurrent(panel, observations)
        else:
            self.known, outcome = _fill_blanks(table, unseen, self.owner, self.state, weight), self.state
        given = (
            0
            if self.is_steady
            else state_groups(table, [name for name in table.names if name not in unseen.hidden])[self.state]
        )
        group = pd.factorize(self.owner.astype(np.int64) * table.n_states + given)[0]
        _, first, self._choice = np.unique(group * table.n_states + outcome, return_index=True, return_inverse=True)
        self._design, self._group = design[first], group[first]
        centred = self._centred(1 / np.bincount(self._group)[self._group])
        mean_square_effect = 2 * centred.T @ centred / (self._group.max() + 1)  # on the log odds
        even_odds = dict.fromkeys(panel.sample.initial_names, 0.0)
        self.own_parameters = Parameters.of_term(even_odds, mean_square_effect, may_diverge=True)
        self.loadings = sparse.eye_array(len(self.state), format="csr")

    def _check_recurrent(self, panel: Panel, observations: Array) -> None:
        lasting = np.bincount(self.owner, closed_classes(self._timing.pattern())[self.state] >= 0) > 0
        if not lasting.all():
            raise DataError(
                f"The first row before {panel.place(observations[lasting.argmin()])} is in a state that markets leave "
                "for good, so it cannot be a draw from the steady state. Use the default initial=."
            )

    def _centred(self, shares: Array) -> Array:
        return self._design - (indicator(self._group, self._group.max() + 1, shares) @ self._design)[self._group]

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "FirstChances":
        """Return the candidates' log chances, from a vector that starts with the game's θ and ends with the logit's."""
        score = self._design @ params[len(params) - len(self.own_parameters) :]
        if self.barred is not None:
            score[self._choice[self.barred]] = -1e4
        total, shares = log_shares(score, self._group)
        logs, slopes = self.known + (score - total[self._group])[self._choice], self._centred(shares)[self._choice]
        if not self.is_steady:
            return FirstChances(logs, slopes, self.game.primitives.n_params)
        chain = self._timing.chain(params, choices)
        try:
            steady = SteadyStates(chain.graph, chain.rates)
        except (ConvergenceError, np.linalg.LinAlgError):
            return FirstChances(np.full(len(logs), np.nan), slopes, self.game.primitives.n_params)
        return FirstChances(
            logs + np.log(steady.shares[self.node]), slopes, self.game.primitives.n_params, (chain, steady, self.node)
        )


class FirstChances(NamedTuple):
    """The first rows' term at one point.

    Attributes
    ----------
    cells, slopes : ndarray
        The candidates' log chances, and their derivatives in the logit's coefficients.
    n_game : int
        The number of the game's own parameters.
    steady : tuple or None
        If first rows are draws from the steady state: the chain, its steady state, and each candidate's node in it.
    """

    cells: Array
    slopes: Array
    n_game: int
    steady: tuple[EdgeRates | PeriodChain, SteadyStates, Array] | None = None

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Return the derivatives of a weighted sum of the cells in θ, and in the index."""
        by_param, by_index = np.zeros(self.n_game), np.zeros(1)
        if self.steady is not None:
            chain, steady, node = self.steady
            by_param, by_index = chain.reverse(steady.gradient(np.bincount(node, weights, chain.graph.n_states)))
        return np.append(by_param, weights @ self.slopes), by_index

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Return the derivative of each cell along each direction."""
        scores = self.slopes @ d_params[self.n_game :]
        if self.steady is not None:
            chain, steady, node = self.steady
            scores += steady.tangent(chain.forward(d_params[: self.n_game], d_index))[node]
        return scores
