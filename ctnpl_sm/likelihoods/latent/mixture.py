"""Permanent hidden types: a market adds ``ln Σ_z π(z | first row) Π_t P_z(x_t | x_{t−1})``.

That depends on a history only through its counts, so a cell is a distinct first row and set of counts, and an
observation is a whole market.
"""

import copy
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.games import BaseGame
from ctnpl_sm.likelihoods.base import Likelihood
from ctnpl_sm.likelihoods.latent.base import LatentLikelihood, Posterior, arc_logs, pair_up
from ctnpl_sm.likelihoods.latent.filter import FilterLikelihood
from ctnpl_sm.likelihoods.latent.first_rows import FirstRows
from ctnpl_sm.likelihoods.seen.further import SCHEMES, SumLikelihood
from ctnpl_sm.likelihoods.terms import TermsAt, with_further_terms
from ctnpl_sm.markov import indicator, log_shares, rows_matrix
from ctnpl_sm.panels import Panel, Unseen, state_groups


def is_mixture(game: BaseGame, unseen: Unseen) -> bool:
    """Tell whether all that is unseen is fixed."""
    seen = [name for name in game.table.names if name not in unseen.hidden]
    whole = list(unseen.names) == seen and unseen.patterns.min() >= 0 and unseen.is_dated.all()
    return bool(whole and unseen.hidden and set(unseen.hidden) <= set(game.fixed_columns))


class MixtureLikelihood(LatentLikelihood):
    """The ordinary likelihood of each market under each type, mixed."""

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        unseen, first, second = panel.patterns
        kind, size = state_groups(game.table, unseen.hidden), game.table.n_states
        arcs = pair_up(unseen.candidates(first, panel.origin), unseen.candidates(second, panel.origin))
        arcs, steps, _ = self.seen_steps(
            arcs.take(kind[arcs.before] == kind[arcs.after]), np.arange(len(first)), panel.gap
        )
        path, opening = np.cumsum(panel.first) - 1, np.flatnonzero(panel.first)
        owner, state = unseen.candidates(first[opening], panel.origin[opening])
        self.first_states = panel.market[opening][owner], state
        self._of_arc = pd.Index(owner * size + kind[state]).get_indexer(
            path[arcs.step].astype(np.int64) * size + kind[arcs.before]
        )
        is_possible = np.bincount(self._of_arc + 1, minlength=len(owner) + 1)[1:] == np.bincount(path)[owner]
        if np.bincount(owner, is_possible).min() == 0:
            FilterLikelihood(game, panel)  # it names the row
        kept = np.append(is_possible, False)[self._of_arc]
        self.steps, self._of_arc, self._arcs = steps.take(kept), self._of_arc[kept], arcs.take(kept)
        self.inner = with_further_terms(self.seen_type(game, self.steps), game, self.steps)
        by_type = (indicator(self._of_arc, len(owner)) @ self.inner.loadings).tocsr()
        by_type.sort_indices()

        # Two random sums of a market's counts tell it from all that differ.
        marks = indicator(owner, len(opening)) @ (by_type @ np.random.default_rng(0).random((by_type.shape[1], 2)))
        setting = game.table.block_of(game.table.in_settings(panel.origin[opening], panel.first_times))
        keys = pd.DataFrame(marks).assign(pattern=first[opening], block=setting)
        history = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        examples = np.unique(history, return_index=True)[1]
        self.loadings = rows_matrix(np.ones((len(history), 1)), history, len(examples))
        self.first_rows = FirstRows(game, panel, opening[examples], self.counts)
        merged = np.flatnonzero(np.isin(owner, examples))
        self.by_type, self.excluded = by_type[merged], ~is_possible[merged]
        self._merged = (
            np.searchsorted(self.first_rows.owner, history[owner])
            + np.arange(len(owner))
            - np.searchsorted(owner, owner)
        )

    @cached_property
    def units(self) -> Panel:
        """Each market's first observation, which stands for the market."""
        return self.panel.take(self.panel.first)

    def without(self, name: str, level: int) -> "MixtureLikelihood":
        """Copy the likelihood with one type given no chance."""
        fewer = copy.copy(self)
        fewer.first_rows = copy.copy(self.first_rows)
        fewer.first_rows.barred = self.game.table.codes[name][self.first_rows.state] == level
        return fewer

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "MixtureEvaluation":
        """Mix each history's likelihoods."""
        return MixtureEvaluation(self, params, choices)

    def first_logs(self, params: Array, choices: ChoiceProbabilities) -> Array:
        """Give the prior log chance of each of `first_states`."""
        return self.first_rows.evaluate(params, choices).cells[self._merged]

    def posterior(self, params: Array, choices: ChoiceProbabilities) -> Posterior:
        """Apply Bayes' rule to each market."""
        first = self.evaluate(params, choices).posterior[self._merged]
        return Posterior(first[self._of_arc], self._arcs.step, self._arcs.after, first[self._of_arc], first)


class MixtureEvaluation:
    """The histories' log likelihoods, and their types' posterior chances, at one point."""

    def __init__(self, likelihood: MixtureLikelihood, params: Array, choices: ChoiceProbabilities) -> None:
        self._likelihood = likelihood
        self._history = likelihood.first_rows.owner
        self._terms = TermsAt([likelihood.inner, likelihood.first_rows], params, choices)
        inner, first_rows = self._terms.parts
        with np.errstate(invalid="ignore"):
            joint = first_rows.cells + likelihood.by_type @ arc_logs(inner.cells)
            self.cells, self.posterior = log_shares(np.where(likelihood.excluded, -1e100, joint), self._history)

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Differentiate the weighted sum of the cells in θ at fixed y, and in y."""
        on_types = weights[self._history] * self.posterior
        return self._terms.gradient_of([self._likelihood.by_type.T @ on_types, on_types])

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Average each type's score over the posterior."""
        inner, first_rows = self._terms.scores_by_term(d_params, d_index)
        by_type = self._likelihood.by_type @ np.nan_to_num(inner, posinf=0, neginf=0) + first_rows
        return indicator(self._history, len(self.cells), self.posterior) @ by_type

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Use the outer product of the scores."""
        return np.sqrt(self._likelihood.counts)[:, None] * self.scores(d_params, d_index)


def likelihood_of(game: BaseGame, panel: Panel) -> Likelihood:
    """Choose the likelihood that suits what a panel shows."""
    if panel.unseen is None:
        return SumLikelihood(game, panel) if panel.further_terms else SCHEMES[panel.sample.scheme](game, panel)
    return (MixtureLikelihood if is_mixture(game, panel.unseen) else FilterLikelihood)(game, panel)
