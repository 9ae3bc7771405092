"""Where markets start in a counterfactual, as distributions over the rows of the fitted game's tables."""

from collections.abc import Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._reading import as_frame
from ctnpl_sm._typing import Array, Initial, Sparse
from ctnpl_sm.equilibrium import (
    BaseEquilibrium,
    ChoiceProbabilities,
    Group,
    as_rows,
    by_added_columns,
    carry_distribution,
    read_distribution,
)
from ctnpl_sm.estimation import market_weights
from ctnpl_sm.exceptions import DataError, check_option
from ctnpl_sm.forecasts.change import Change
from ctnpl_sm.forecasts.starting.grouping import Grouping
from ctnpl_sm.forecasts.starting.starts import needs_posterior, row_starts
from ctnpl_sm.games import BaseGame
from ctnpl_sm.markov import long_run_distribution

StartsGiven: TypeAlias = Initial | str  # a user's states, or the name of a choice such as "sample"


class Origins:
    """The starts that a fit offers, and the reading of a user's own.

    Attributes
    ----------
    known : Observations
        Their likelihood is kept, in a pickle too, only if the starts need it.
    """

    def __init__(self, change: Change, needs_rows: bool = False) -> None:
        self._change = change
        self._fitted = change.fitted
        self._estimate = change.estimate
        self._new_table = change.game.table
        observations = change.observations
        self.market_key = observations.market_key
        keeps_data = needs_rows or needs_posterior(observations)
        self.known = observations if keeps_data else observations._replace(likelihood=None)

    def require_sample(self) -> None:
        """Refuse to start from the sample, if its last states were removed."""
        if not self._estimate.sample.has_starts:
            raise DataError(
                "This starts from the sample's last rows, which were removed with the data. Say where markets start "
                "with initial=, or use results that were saved with remove_data=False."
            )

    def groups(self, initial: StartsGiven) -> list[Group]:
        """Split a user's starts by their levels in the columns that the new game adds."""
        old, new = self._fitted.game.table, self._new_table
        return by_added_columns(initial, {name: new.levels[name] for name in new.names if name not in old.names})

    def last_states(self, params: Array) -> Array:
        """Return the distribution of the sample's last rows. Hidden columns make it move with the estimates."""
        kept = self._estimate.sample
        if kept.last_slopes is None:
            return kept.last_states
        return kept.last_states + kept.last_slopes @ (params - self._estimate.params)

    def shares(self, before: BaseEquilibrium, params: Array, initial: StartsGiven, by: Grouping) -> Sparse:
        """Return the distribution of the starts, given the equilibrium before the change and its estimates.

        The result has a row for each group of markets, and a column for each row of the fitted game's tables. All its
        entries together add up to 1.
        """
        if not isinstance(initial, str):
            return self._of_user_by_group(before, params, initial, by)
        check_option("initial", initial, ("sample", "steady"))
        if initial == "sample":
            self.require_sample()
        last_states = self._last_states_by_group(before, params, by)
        return last_states if initial == "sample" else self._steady_states(before, last_states)

    def _split(self, shares: Array, by: Grouping) -> Sparse:
        """Split a distribution over the rows of the fitted game's tables, by the groups of those rows' markets."""
        table = self._fitted.game.table
        rows = np.flatnonzero(shares)
        group = np.zeros(len(rows), np.int64)
        if table.markets is not None:
            present, market = np.unique(rows // table.n_local, return_inverse=True)
            group = by.of_markets(table.markets.labels[present])[market]
        return sparse.csr_array((shares[rows], (group, rows)), shape=(by.n_groups, len(shares)))

    def _tells_markets_apart(self, by: Grouping) -> bool:
        """Tell whether a distribution over the rows of the fitted game's tables is enough to form some groups."""
        return not by.needs_ids or self._fitted.game.table.markets is not None

    def _last_states_by_group(self, before: BaseEquilibrium, params: Array, by: Grouping) -> Sparse:
        if self._tells_markets_apart(by):
            return self._split(self.last_states(params), by)
        likelihood = self._change.observations.require()
        market, state, chance = likelihood.last_states(params, before.choices)
        present, position = np.unique(market, return_inverse=True)
        group = by.of_markets(likelihood.panel.traits.labels[present])[position]
        mass = chance * market_weights(likelihood.panel)[market]
        return sparse.csr_array((mass / mass.sum(), (group, state)), shape=(by.n_groups, before.game.table.n_states))

    def _steady_states(self, before: BaseEquilibrium, last_states: Sparse) -> Sparse:
        """Return where each group's markets end up."""
        table = before.game.table
        # Without traits, a market's long run does not depend on where it is now.
        common = None if before.has_traits else self.long_run(before, last_states.sum(axis=0))
        rows = []
        for group in range(last_states.shape[0]):
            now = last_states[[group]].toarray()[0]
            later = now
            if now.any():
                long_run = self.long_run(before, now) if common is None else common
                by_market = long_run[table.rows].reshape(-1, table.n_local)
                mass = now.reshape(by_market.shape).sum(axis=1) / np.maximum(by_market.sum(axis=1), 1e-300)
                later = (by_market * mass[:, None]).ravel()
            rows.append(sparse.csr_array(later[None]))
        return sparse.vstack(rows, format="csr")

    def _of_user_by_group(self, before: BaseEquilibrium, params: Array, initial: Initial, by: Grouping) -> Sparse:
        if self._tells_markets_apart(by):
            return self._split(self._of_user(before, params, initial), by)
        rows = as_frame(initial)
        if rows is None:
            raise DataError("by= needs to know each start's market. Give initial= as rows that name their markets.")
        group = by.of_rows(rows, self.market_key)
        shares = np.zeros((by.n_groups, before.game.table.n_states))
        for number in np.unique(group):
            is_in_group = group == number
            shares[number] = is_in_group.mean() * self._of_user(before, params, rows[is_in_group])
        return sparse.csr_array(shares)

    def _of_user(self, before: BaseEquilibrium, params: Array, initial: Initial) -> Array:
        """Return the distribution of a user's starts, with any hidden columns that they lack at their posterior."""
        table = before.game.table
        rows = as_frame(initial)
        may_lack_columns = needs_posterior(self.known)
        if isinstance(initial, Mapping) and may_lack_columns and table.markets is None:
            rows = as_rows(initial)
        if rows is None:
            return read_distribution(table, initial, self.market_key)
        if not may_lack_columns:
            return read_distribution(table, self.known.trimmed(rows), self.market_key)
        choices = ChoiceProbabilities(before.game.primitives, before.index)
        starts = row_starts(self.known, rows, params, choices, before.game)
        row = starts.market * table.n_local + starts.state % table.n_local
        shares = np.bincount(row, starts.chance, len(table.rows))
        return shares / shares.sum()

    def carried(self, shares: Array, game: BaseGame, levels: Mapping[str, int] | None = None) -> Array:
        """Move a distribution to the states of a game, with some levels in the columns that it adds."""
        return carry_distribution(shares, self._fitted.game.table, game.table, levels)

    def long_run(self, equilibrium: BaseEquilibrium, shares: Array | None = None) -> Array:
        """Return the steady state of a panel's rows, with closed classes mixed as in some shares, or in the sample."""
        if equilibrium.has_traits:  # The mix of markets alone does not settle the steady state then.
            self.require_sample()
        start = None
        if equilibrium.n_closed_classes > 1:
            start = self.carried(self._estimate.sample.last_states if shares is None else shares, equilibrium.game)
        return equilibrium.as_recorded(long_run_distribution(equilibrium.generator, start))

    @property
    def _in_sample(self) -> Array:
        return self.carried(self._estimate.sample.last_states, self._fitted.game)

    @cached_property
    def is_absorbing(self) -> bool:
        """Whether the players have stopped moving in the fitted steady state, though they still move in the sample."""
        fitted = self._fitted
        if not self._estimate.sample.has_starts and fitted.has_traits:
            return False
        p = fitted.game.primitives
        hazards = fitted.move_hazards * p.move_firms * (p.edges.of_move >= 0)
        rate_of_moves = np.bincount(p.move_origin, hazards, p.n_states)
        return bool(self.long_run(fitted) @ rate_of_moves <= 1e-9 * (self._in_sample @ rate_of_moves))

    def caveat(self, statistics: pd.DataFrame) -> str | None:
        """Say why the fitted steady state tells little of the sample's markets, judging by some statistics by state."""
        if self.is_absorbing:
            return (
                "The steady state is absorbing: every market ends where no firm moves again, whatever the parameters."
            )
        if not self._estimate.sample.has_starts:
            return None
        in_sample = self._in_sample
        in_long_run = self.long_run(self._fitted)
        now = in_sample @ statistics
        then = in_long_run @ statistics
        # The last states of a few markets have little spread of their own, so three standard errors count too.
        sampling_variance = in_long_run @ (statistics - then) ** 2 * 9 / self.known.sample.n_markets
        spread = np.sqrt(in_sample @ (statistics - now) ** 2 + sampling_variance)
        is_far = (then - now).abs() > spread + 1e-9
        if not is_far.any():
            return None
        name = is_far.idxmax()
        return (
            f"The steady state is far from the sample: the mean of {name!r} is {then[name]:.3g} there, and "
            f"{now[name]:.3g} in the sample's last rows."
        )
