"""The distribution of what a market's first row does not show.

By default the distribution is conditional on what the row shows. It is the product of a logit for the hidden columns,
whose coefficients follow the game's parameters in θ, and a log-linear model for any blanks in the other columns.

With ``initial="steady"``, the probability of a state is the share of its closed class times the state's share in that
class's steady state. The first row itself then counts in the likelihood.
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

# The precision of a normal prior on the blanks' log-linear coefficients. It keeps at 0 those that no row identifies.
_PRIOR_PRECISION = 0.25
_BARRED_LOG_ODDS = -1e4  # the score in the logit of a barred candidate, whose probability then underflows to 0


def _blank_features(table: StateTable, unseen: Unseen, blank: list[str], support: Array) -> Array:
    """Return the regressors of the log-linear model for the columns `blank`, with a row for each state in `support`.

    They are an indicator for each level but the first of each of those columns, and the products of two standardized
    variables of which at least one comes from those columns.
    """
    numeric = {
        name: values[support]
        for name, values in table.numeric(covariates=True).items()
        if term_of(name) not in unseen.hidden
    }
    scaled = {name: (x - x.mean()) / x.std() for name, x in numeric.items() if x.std() > 0}
    products = [
        scaled[a] * scaled[b] for a, b in itertools.combinations(scaled, 2) if {term_of(a), term_of(b)} & set(blank)
    ]
    levels = [table.codes[name][support] == level for name in blank for level in range(1, len(table.levels[name]))]
    return np.column_stack([*levels, *products]).astype(float)


def _fill_blanks(table: StateTable, unseen: Unseen, owner: Array, state: Array, weight: Array) -> Array:
    """Return the log probability of each candidate's unhidden columns, given what its row shows.

    A *completion* of a row is one way to fill in its blanks. The probabilities of the completions come from a
    log-linear model that is fitted to all the first rows, given the columns that no row leaves open.

    Parameters
    ----------
    table : StateTable
    unseen : Unseen
    owner, state : ndarray, shape (n_candidates,)
        Each candidate's row, and its state.
    weight : ndarray, shape (n_rows,)
        Each row's weight in the fit.
    """
    unhidden = [name for name in table.names if name not in unseen.hidden]
    unhidden_part = state_groups(table, unhidden)
    completions, completion_of = np.unique(
        owner.astype(np.int64) * table.n_states + unhidden_part[state], return_inverse=True
    )
    # Each completion's row, and one state that agrees with the completion.
    row = completions // table.n_states
    example = state[np.unique(completion_of, return_index=True)[1]]
    if len(completions) == owner.max() + 1:  # No row has a blank to fill.
        return np.zeros(len(state))

    blank = [name for name in unhidden if pd.Series(table.codes[name][example]).groupby(row).nunique().max() > 1]
    given_part = state_groups(table, [name for name in unhidden if name not in blank])
    # The support has one state for each value of the unhidden columns whose given part occurs in some row.
    support = np.unique(unhidden_part, return_index=True)[1]
    support = support[np.isin(given_part[support], given_part[example])]
    group = pd.factorize(given_part[support])[0]  # The model is a logit within each group.
    in_support = pd.Index(unhidden_part[support]).get_indexer(unhidden_part[example])
    features = _blank_features(table, unseen, blank, support)
    group_of_row = group[in_support[np.unique(row, return_index=True)[1]]]
    group_weight = np.bincount(group_of_row, weight, group.max() + 1)

    def loss(beta: Array) -> tuple[float, Array]:
        """Return minus the penalized log likelihood of what the rows show, and its gradient."""
        score = features @ beta
        log_sum_of_group, prior = log_shares(score, group)
        log_sum_of_row, posterior = log_shares(score[in_support], row)
        value = group_weight @ log_sum_of_group - weight @ log_sum_of_row + _PRIOR_PRECISION * beta @ beta / 2
        excess = group_weight[group] * prior - np.bincount(in_support, weight[row] * posterior, len(support))
        return value, excess @ features + _PRIOR_PRECISION * beta

    estimate = optimize.minimize(loss, np.zeros(features.shape[1]), jac=True, method="L-BFGS-B").x
    score = (features @ estimate)[in_support]
    log_chance = score - log_shares(score, row)[0][row]
    return log_chance[completion_of]


class FirstRows(Term):
    """The term of the first rows. It has a cell for each *candidate*, which is a state that a row allows.

    Parameters
    ----------
    game : Game or DiscreteTimeGame
    panel : Panel
    observations, weight : ndarray, shape (n_rows,)
        The observations that start from the first rows, and each row's weight in the model for blanks.

    Attributes
    ----------
    owner, state : ndarray
        Each candidate's row, and its state.
    known : ndarray
        The part of each candidate's log probability that depends on no parameter.
    barred : ndarray of bool or None
        Any candidates that are given next to no probability.
    """

    barred: Array | None = None

    def __init__(self, game: BaseGame, panel: Panel, observations: Array, weight: Array) -> None:
        unseen, pattern, _ = panel.patterns
        table = game.table
        self.game = game
        self.is_steady = unseen.is_steady
        self._timing = timing_of(game)
        self.owner, self.state = unseen.candidates(pattern[observations], panel.origin[observations])
        times = None if panel.start is None else panel.start[observations][self.owner]
        design = unseen.design(table, self.state, times)

        # The logit chooses an `outcome`, within each group of candidates that share a row and what is `given`.
        given: Array | int
        if self.is_steady:
            has_chosen = (panel.gap[observations] > 0)[self.owner]
            self.node, log_factor = self._timing.chain_nodes(self.state, has_chosen)
            self.known = np.full(len(self.state), log_factor)
            outcome = state_groups(table, game.fixed_columns)[self.state]
            given = 0
            self._check_recurrent(panel, observations)
        else:
            self.known = _fill_blanks(table, unseen, self.owner, self.state, weight)
            outcome = self.state
            given = state_groups(table, [name for name in table.names if name not in unseen.hidden])[self.state]
        group = pd.factorize(self.owner.astype(np.int64) * table.n_states + given)[0]

        # An alternative of the logit is a distinct group and outcome. `_choice` is each candidate's alternative.
        _, example, self._choice = np.unique(group * table.n_states + outcome, return_index=True, return_inverse=True)
        self._design = design[example]
        self._group = group[example]
        self._sum_by_group = indicator(self._group, self._group.max() + 1)

        equal_shares = 1 / np.bincount(self._group)[self._group]
        centred = self._centred(equal_shares)
        mean_square_effect = 2 * centred.T @ centred / (self._group.max() + 1)  # on the log odds
        even_odds = dict.fromkeys(panel.sample.initial_names, 0.0)
        self.own_parameters = Parameters.of_term(even_odds, mean_square_effect, may_diverge=True)
        self.loadings = sparse.eye_array(len(self.state), format="csr")

    def _check_recurrent(self, panel: Panel, observations: Array) -> None:
        """Refuse a first row whose candidates are all transient, since the steady state gives it no probability."""
        is_recurrent = closed_classes(self._timing.pattern())[self.state] >= 0
        lasting = np.bincount(self.owner, is_recurrent) > 0
        if not lasting.all():
            raise DataError(
                f"The first row before {panel.place(observations[lasting.argmin()])} is in a state that markets leave "
                "for good, so it cannot be a draw from the steady state. Use the default initial=."
            )

    def _centred(self, shares: Array) -> Array:
        """Return the logit's regressors less their means in each group, where `shares` weights the alternatives."""
        means = self._sum_by_group @ (shares[:, None] * self._design)
        return self._design - means[self._group]

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "FirstChances":
        """Return the candidates' log probabilities. `params` starts with the game's θ and ends with the logit's."""
        n_game = self.game.primitives.n_params
        coefficients = params[len(params) - len(self.own_parameters) :]
        score = self._design @ coefficients
        if self.barred is not None:
            score[self._choice[self.barred]] = _BARRED_LOG_ODDS
        log_sums, shares = log_shares(score, self._group)
        logs = self.known + (score - log_sums[self._group])[self._choice]
        slopes = self._centred(shares)[self._choice]
        if not self.is_steady:
            return FirstChances(logs, slopes, n_game)
        chain = self._timing.chain(params, choices)
        try:
            steady = SteadyStates(chain.graph, chain.rates)
        except (ConvergenceError, np.linalg.LinAlgError):
            return FirstChances(np.full(len(logs), np.nan), slopes, n_game)
        return FirstChances(logs + np.log(steady.shares[self.node]), slopes, n_game, (chain, steady, self.node))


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
        by_param = np.zeros(self.n_game)
        by_index = np.zeros(1)
        if self.steady is not None:
            chain, steady, node = self.steady
            node_weights = np.bincount(node, weights, chain.graph.n_states)
            by_param, by_index = chain.reverse(steady.gradient(node_weights))
        return np.append(by_param, weights @ self.slopes), by_index

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Return the derivative of each cell along each direction."""
        scores = self.slopes @ d_params[self.n_game :]
        if self.steady is not None:
            chain, steady, node = self.steady
            scores += steady.tangent(chain.forward(d_params[: self.n_game], d_index))[node]
        return scores
