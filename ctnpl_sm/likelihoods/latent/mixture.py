"""The likelihood of markets with permanent hidden types, which is a finite mixture.

Let z be a market's type, x_t its row at time t, π(z | x_0) the probability of the type given the first row, and P_z the
transition probability under the type. The market adds ``ln Σ_z π(z | x_0) Π_t P_z(x_t | x_{t−1})`` to the log
likelihood.

That sum depends on a history only through its first row and its counts of transitions. A cell is therefore a distinct
first row with a distinct set of counts, and an observation is a whole market. The words *candidate* and *arc* are
defined in `likelihoods.latent.base`.
"""

import copy
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.games import BaseGame, number_rows
from ctnpl_sm.likelihoods.base import Likelihood
from ctnpl_sm.likelihoods.latent.base import LatentLikelihood, Posterior, arc_logs, pair_up
from ctnpl_sm.likelihoods.latent.filter import FilterLikelihood
from ctnpl_sm.likelihoods.latent.first_rows import FirstRows
from ctnpl_sm.likelihoods.outcomes import with_outcome_terms
from ctnpl_sm.likelihoods.seen.further import SCHEMES, SumLikelihood
from ctnpl_sm.likelihoods.terms import TermsAt, with_further_terms
from ctnpl_sm.markov import indicator, log_shares, rows_matrix, transposed
from ctnpl_sm.panels import Panel, Unseen, state_groups

_IMPOSSIBLE_LOG_WEIGHT = -1e100  # stands for −∞, as the log weight of a type that cannot produce a history


def is_mixture(game: BaseGame, unseen: Unseen) -> bool:
    """Tell whether the only things that the rows do not show are hidden columns that never change."""
    other_columns = [name for name in game.table.names if name not in unseen.hidden]
    shows_the_rest = list(unseen.names) == other_columns and unseen.patterns.min() >= 0 and unseen.is_dated.all()
    return bool(shows_the_rest and unseen.hidden and set(unseen.hidden) <= set(game.fixed_columns))


def _number_histories(game: BaseGame, panel: Panel, owner: Array, by_type: Sparse) -> Array:
    """Return a number for each market. Markets share it if they have the same first row, covariates and counts.

    `by_type` holds the counts, with a row for each candidate of the first rows. `owner` is each candidate's market.
    """
    opening = np.flatnonzero(panel.first)
    # Two random weighted sums of a market's counts tell it from every market whose counts differ.
    random_weights = np.random.default_rng(0).random((by_type.shape[1], 2))
    fingerprints = indicator(owner, len(opening)) @ (by_type @ random_weights)
    covariates = game.table.block_of(game.table.in_settings(panel.origin[opening], panel.first_times))
    _, origin_pattern, _ = panel.patterns
    return number_rows(*fingerprints.T, origin_pattern[opening], covariates)[0]


class MixtureLikelihood(LatentLikelihood):
    """A mixture, over the types, of each market's ordinary likelihood.

    A candidate of a market's first row stands for that market under one type. Of the markets that share a history, only
    the first is evaluated, and `first_rows` holds the candidates of those markets alone.

    Attributes
    ----------
    by_type : sparse array
        The loading of each candidate in `first_rows` (row) on each cell of `inner` (column).
    excluded : ndarray of bool
        The candidates in `first_rows` whose type cannot produce their market's history.
    """

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        unseen, origin_pattern, target_pattern = panel.patterns
        type_of = state_groups(game.table, unseen.hidden)
        n_states = game.table.n_states

        # List the arcs that keep the type, and that the game can make.
        arcs = pair_up(unseen.candidates(origin_pattern, panel.origin), unseen.candidates(target_pattern, panel.origin))
        arcs = arcs.take(type_of[arcs.before] == type_of[arcs.after])
        arcs, steps, _ = self.seen_steps(arcs, np.arange(len(origin_pattern)), panel.gap)

        # Find the first-row candidate that has each arc's market and type, or -1 if there is none.
        path = np.cumsum(panel.first) - 1
        opening = np.flatnonzero(panel.first)
        owner, state = unseen.candidates(origin_pattern[opening], panel.origin[opening])
        self.first_states = panel.market[opening][owner], state
        candidate_keys = pd.Index(owner * n_states + type_of[state])
        candidate = candidate_keys.get_indexer(path[arcs.step].astype(np.int64) * n_states + type_of[arcs.before])

        # A type is possible for a market if it has an arc for every one of the market's observations.
        n_arcs = np.bincount(candidate + 1, minlength=len(owner) + 1)[1:]
        is_possible = n_arcs == np.bincount(path)[owner]
        if np.bincount(owner, is_possible).min() == 0:
            FilterLikelihood(game, panel)  # This raises an error that names the impossible row.
        kept = np.append(is_possible, False)[candidate]
        candidate = candidate[kept]
        self.steps = steps.take(kept)
        self._candidate_of_arc = candidate
        self._arcs = arcs.take(kept)
        self.inner = with_further_terms(self.seen_type(game, self.steps), game, self.steps)
        by_type = (indicator(candidate, len(owner)) @ self.inner.loadings).tocsr()
        by_type.sort_indices()

        # Keep one market as the example of each distinct history.
        history = _number_histories(game, panel, owner, by_type)
        examples = np.unique(history, return_index=True)[1]
        self.loadings = rows_matrix(np.ones((len(history), 1)), history, len(examples))
        self.first_rows = FirstRows(game, panel, opening[examples], self.counts)
        of_examples = np.flatnonzero(np.isin(owner, examples))
        self.by_type = by_type[of_examples]
        self.excluded = ~is_possible[of_examples]

        # For each of `first_states`, find the candidate of the same type in its history's example.
        rank_in_market = np.arange(len(owner)) - np.searchsorted(owner, owner)
        self._in_example = np.searchsorted(self.first_rows.owner, history[owner]) + rank_in_market

    @cached_property
    def units(self) -> Panel:
        """Each market's first observation, which stands for the market."""
        return self.panel.take(self.panel.first)

    def without(self, name: str, level: int) -> "MixtureLikelihood":
        """Return a copy of the likelihood in which level number `level` of the column `name` has no probability."""
        fewer = copy.copy(self)
        fewer.first_rows = copy.copy(self.first_rows)
        fewer.first_rows.barred = self.game.table.codes[name][self.first_rows.state] == level
        return fewer

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "MixtureEvaluation":
        """Return the log likelihood of each distinct history, mixed over the types."""
        return MixtureEvaluation(self, params, choices)

    def first_logs(self, params: Array, choices: ChoiceProbabilities) -> Array:
        """Return the log prior probability of each of `first_states`."""
        return self.first_rows.evaluate(params, choices).cells[self._in_example]

    def posterior(self, params: Array, choices: ChoiceProbabilities) -> Posterior:
        """Return the posterior by Bayes' rule. Every arc has the probability of its market's type."""
        of_types = self.evaluate(params, choices).posterior[self._in_example]
        return Posterior(
            arcs=of_types[self._candidate_of_arc],
            observation=self._arcs.step,
            state=self._arcs.after,
            chance=of_types[self._candidate_of_arc],
            first=of_types,
        )


class MixtureEvaluation:
    """The histories' log likelihoods, and their types' posterior chances, at one point."""

    def __init__(self, likelihood: MixtureLikelihood, params: Array, choices: ChoiceProbabilities) -> None:
        self._likelihood = likelihood
        self._history = likelihood.first_rows.owner
        self._terms = TermsAt([likelihood.inner, likelihood.first_rows], params, choices)
        inner, first_rows = self._terms.parts
        with np.errstate(invalid="ignore"):
            joint = first_rows.cells + likelihood.by_type @ arc_logs(inner.cells)
            joint = np.where(likelihood.excluded, _IMPOSSIBLE_LOG_WEIGHT, joint)
            self.cells, self.posterior = log_shares(joint, self._history)

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Differentiate the weighted sum of the cells in θ at fixed y, and in y."""
        on_types = weights[self._history] * self.posterior
        return self._terms.gradient_of([transposed(self._likelihood.by_type) @ on_types, on_types])

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Return the derivative of each cell along each direction, which is the posterior mean of its types' scores."""
        inner, first_rows = self._terms.scores_by_term(d_params, d_index)
        if not np.isfinite(inner).all():
            inner = np.nan_to_num(inner, posinf=0, neginf=0)
        by_type = self._likelihood.by_type @ inner + first_rows
        return indicator(self._history, len(self.cells), self.posterior) @ by_type

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Return a matrix R such that R'R is the weighted sum of the outer products of the scores."""
        return np.sqrt(self._likelihood.counts)[:, None] * self.scores(d_params, d_index)


def likelihood_of(game: BaseGame, panel: Panel) -> Likelihood:
    """Return the likelihood that suits what a panel shows."""
    panel = with_outcome_terms(panel)
    if panel.unseen is None:
        if panel.further_terms:
            return SumLikelihood(game, panel)
        return SCHEMES[panel.sample.scheme](game, panel)
    if is_mixture(game, panel.unseen):
        return MixtureLikelihood(game, panel)
    return FilterLikelihood(game, panel)
