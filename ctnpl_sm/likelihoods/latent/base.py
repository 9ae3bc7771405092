"""What the likelihoods of partly seen markets share.

Each is built on an ordinary likelihood of *arcs*: the fully seen transitions that the rows allow. The derivative of
a sum over paths is the posterior mean of the arcs' own, so one weighted pass of that likelihood gives the gradient.
"""

import dataclasses
import itertools
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._reading import MISSING
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities, EdgeRates, link_of, timing_of
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import BaseGame
from ctnpl_sm.likelihoods.base import Likelihood, SeenLikelihood
from ctnpl_sm.likelihoods.latent.first_rows import FirstRows
from ctnpl_sm.likelihoods.latent.simulation import hide_again
from ctnpl_sm.likelihoods.seen.further import SCHEMES
from ctnpl_sm.likelihoods.terms import Parameters, Term
from ctnpl_sm.markov import RowSampler, expand_ranges, log_shares
from ctnpl_sm.panels import Panel, can_follow, state_groups

_BYTES_AN_ARC = 400
_EMPTY = 0.5  # the expected number of markets below which a type has none
_ALIKE = 1e-3  # the relative difference in their rates below which two types are one
_LOWEST = -1e4  # the log weight of an arc whose chance has underflowed


class Arcs(NamedTuple):
    """Pairs of candidates at the two ends of some steps: their positions among the candidates, and their states."""

    step: Array
    source: Array
    sink: Array
    before: Array
    after: Array

    def take(self, which: Array) -> "Arcs":
        """Keep some."""
        return Arcs(*(part[which] for part in self))


def pair_up(first: tuple[Array, Array], second: tuple[Array, Array]) -> Arcs:
    """Pair each step's candidates before with its candidates after. Each comes as (step, state), sorted by step."""
    starts = np.searchsorted(second[0], np.arange(first[0][-1] + 2))
    count = float(np.diff(starts)[first[0]].sum())
    check_memory(
        _BYTES_AN_ARC * count,
        f"Summing over the {count:,.0f} transitions that the rows allow",
        "Hide less, or count the firms with an anonymous game.",
        DataError,
    )
    source, sink = expand_ranges(starts[first[0]], starts[first[0] + 1])
    return Arcs(first[0][source], source, sink, first[1][source], second[1][sink])


class Posterior(NamedTuple):
    """The chance of each arc, and of each candidate at the end of each observation, given its market's rows."""

    arcs: Array
    observation: Array
    state: Array
    chance: Array
    first: Array  # of each candidate of the first rows, in the order of `first_states`

    def at_the_end(self, panel: Panel) -> tuple[Array, Array, Array]:
        """List each market's last candidates: the market, the state and its chance."""
        last = panel.last[self.observation]
        return panel.market[self.observation[last]], self.state[last], self.chance[last]


class LatentLikelihood(Likelihood):
    """A likelihood that sums over what the rows leave unseen. θ ends with the coefficients of `initial=`."""

    sees_moves = False
    sums_series = True
    inner: Term  # the log likelihood of each arc
    first_rows: FirstRows
    first_states: tuple[Array, Array]  # (market, state) for each candidate of each market's first row
    steps: Panel  # an observation for each arc, as the ordinary likelihood reads it

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        self.unseen, self.hidden = panel.patterns[0], panel.sample.hidden
        self.seen_type = SCHEMES[panel.sample.scheme]
        self.types = self._find_types()
        self.is_multimodal = bool(self.types)

    @cached_property
    def parameters(self) -> Parameters:
        """The game's parameters, then those of any further terms, and last the logit of the first rows."""
        jumps = self.game.primitives.jumps
        is_unseen = np.zeros(len(jumps), dtype=bool)
        for name in self.hidden:
            level = self.game.table.codes[name]
            is_unseen |= level[jumps.origin] != level[jumps.target]
        return Parameters.of_game(self.game, is_unseen) + self.inner.own_parameters + self.first_rows.own_parameters

    def _find_types(self) -> list[str]:
        """Name the hidden columns whose levels are only labels: no player moves them, and no measurement shows them."""
        table = self.game.table
        measures = self.unseen.measures
        types = []
        for name in self.hidden:
            alike_otherwise = state_groups(table, set(table.names) - {name})[: measures.shape[1]]
            is_unmeasured = pd.DataFrame(measures.T).groupby(alike_otherwise).nunique().max().max() == 1
            if is_unmeasured and name not in self.game.player_columns:
                types.append(name)
        return types

    def type_shares(self, params: Array, choices: ChoiceProbabilities) -> dict[str, Array]:
        """Return, for each type column, each market's posterior chance of each level, averaged over its rows."""
        table = self.game.table
        posterior = self.posterior(params, choices)
        market = self.panel.market[posterior.observation]
        n_markets = len(self.panel.traits.labels)
        shares = {}
        for name in self.types:
            n_levels = len(table.levels[name])
            cell = market * n_levels + table.codes[name][posterior.state]
            sums = np.bincount(cell, posterior.chance, n_markets * n_levels).reshape(n_markets, n_levels)
            shares[name] = sums / np.maximum(sums.sum(axis=1, keepdims=True), 1e-300)
        return shares

    def flaw(self, params: Array, choices: ChoiceProbabilities) -> str | None:
        """Name a type that is empty, or two that behave alike."""
        if not self.types:
            return None
        table = self.game.table
        leaving = self.game.primitives.graph.leaving @ EdgeRates(params, choices).rates
        for name, shares in self.type_shares(params, choices).items():
            levels = table.levels[name]
            sizes = shares.sum(axis=0)
            if sizes.min() < _EMPTY:
                return f"Type {name}={levels[sizes.argmin()]} is empty: no market belongs to it."
            alike_otherwise = state_groups(table, set(table.names) - {name})
            rates = pd.Series(leaving, [alike_otherwise, table.codes[name]]).unstack().to_numpy()
            for one, other in itertools.combinations(range(len(levels)), 2):
                if np.nanmax(np.abs(rates[:, one] - rates[:, other])) < _ALIKE * np.nanmax(rates):
                    return f"Types {name}={levels[one]} and {name}={levels[other]} are duplicates: they behave alike."
        return None

    def seen_steps(self, arcs: Arcs, observation: Array, gap: Array) -> tuple[Arcs, Panel, Array]:
        """Keep the arcs that the game can make; give them as observations, with the log chance of nature's part."""
        table, timing, origin = self.game.table, timing_of(self.game), arcs.before
        if stepped := timing.stepped_columns():
            origin = table.find(
                {name: x[arcs.after if name in stepped else arcs.before] for name, x in table.codes.items()}
            )
        known = self._natures_step(arcs, observation[arcs.step], stepped)
        kept = np.flatnonzero((origin >= 0) & np.isfinite(known))
        plain: dict[str, Any] = {"origin_pattern": None, "target_pattern": None, "unseen": None}
        arcs, steps = arcs.take(kept), self.panel.take(observation[arcs.step[kept]])
        steps = dataclasses.replace(steps, origin=origin[kept], target=arcs.after, gap=gap[arcs.step], **plain)
        possible = self._are_possible(steps)
        steps = dataclasses.replace(steps, gap=timing.lengths(steps.gap))
        return arcs.take(possible), steps.take(possible), known[kept[possible]]

    def _are_possible(self, steps: Panel) -> Array:
        return can_follow(
            self.game, steps.sample.scheme, steps.origin, steps.target, self.unseen.allows_ties, steps.times
        )

    def _natures_step(self, arcs: Arcs, observation: Array, names: list[str]) -> Array:
        """Count nature's discrete step in the columns that either row hides. In the rest it is left out, as ever."""
        (unseen, first, second), table, known = self.panel.patterns, self.game.table, np.zeros(len(observation))
        for name in names:
            before, after = table.codes[name][arcs.before], table.codes[name][arcs.after]
            matrix = timing_of(self.game).transitions.get(name, np.eye(len(table.levels[name])))
            chance = np.where(self.panel.gap[observation] > 0, matrix[before, after], before == after)
            if name in unseen.names:
                shows = unseen.patterns[:, unseen.names.index(name)] != MISSING
                possible = (before == after) | (name not in self.game.fixed_columns)
                chance = np.where(shows[first[observation]] & shows[second[observation]], possible, chance)
            with np.errstate(divide="ignore"):
                known += np.log(chance)
        return known

    @abstractmethod
    def posterior(self, params: Array, choices: ChoiceProbabilities) -> Posterior:
        """Weigh the candidates by the market's whole history."""

    def _as_seen(self, chances: Array) -> Panel:
        """Give the arcs as a weighted panel of fully seen transitions."""
        return self.steps.weighted(np.where(chances > 1e-9, chances, 0.0))

    def completed(self, params: Array, choices: ChoiceProbabilities) -> SeenLikelihood:
        """Weight each fully seen transition by its posterior chance."""
        return self.seen_type(self.game, self._as_seen(self.posterior(params, choices).arcs))

    @cached_property
    def _plain_guess(self) -> Panel:
        """The transitions, as if every move were rather rare."""
        p = self.game.primitives
        choices = ChoiceProbabilities(p, link_of(p).rare_index())
        return self._as_seen(self.posterior(self.parameters.starts, choices).arcs)

    @cached_property
    def imputed(self) -> SeenLikelihood:
        """Fully seen transitions from which to take frequencies, before anything is estimated."""
        return self.seen_type(self.game, self._plain_guess)

    @property
    def approximation(self) -> tuple[Likelihood, Array | slice] | None:
        """That of the imputed transitions, if it has the same parameters."""
        has_more = len(self.parameters) > self.game.primitives.n_params
        return None if has_more else self.imputed.approximation or (self.imputed, slice(None))

    @cached_property
    def _one_type(self) -> Panel:
        """The same, with each transition once, whatever its types."""
        panel, table = self._plain_guess, self.game.table
        key = state_groups(table, [name for name in table.names if name not in self.types])
        frame = pd.DataFrame(
            {
                "market": panel.market,
                "time": panel.ends,
                "origin": key[panel.origin],
                "target": key[panel.target],
                "gap": panel.gap,
            }
        )
        same = frame.groupby(list(frame), sort=False).ngroup().to_numpy()
        return dataclasses.replace(
            panel.take(np.unique(same, return_index=True)[1]), weight=np.bincount(same, panel.weight)
        )

    def assigned(self, shares: Mapping[str, Array]) -> SeenLikelihood:
        """Give fully seen transitions in which each market is split among the levels of each type column."""
        panel = self._one_type
        for name, by_level in shares.items():
            observation, level = np.divmod(np.arange(len(panel.gap) * by_level.shape[1]), by_level.shape[1])
            panel = panel.take(observation)
            panel = self._recoded(panel, {name: level}, {name: level}, by_level[panel.market, level])
        return self.seen_type(self.game, panel)

    def relabelled(self, params: Array, choices: ChoiceProbabilities, orders: Mapping[str, Array]) -> SeenLikelihood:
        """Do as `completed`, with level ``orders[name][n]`` of each column renamed n."""
        panel, codes = self._as_seen(self.posterior(params, choices).arcs), self.game.table.codes
        before, after = (
            {name: np.argsort(x)[codes[name][end]] for name, x in orders.items()}
            for end in (panel.origin, panel.target)
        )
        return self.seen_type(self.game, self._recoded(panel, before, after, np.ones(len(panel.gap))))

    def _recoded(self, panel: Panel, before: dict[str, Array], after: dict[str, Array], weight: Array) -> Panel:
        """Put other levels in some columns, and keep the transitions that the game can still make."""
        table, ends = self.game.table, ((panel.origin, before), (panel.target, after))
        origin, target = (table.find({name: x[end] for name, x in table.codes.items()} | new) for end, new in ends)
        panel = dataclasses.replace(panel, origin=origin, target=target).weighted(
            weight * (np.minimum(origin, target) >= 0)
        )
        return panel.take(LatentLikelihood._are_possible(self, panel))

    def last_states(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """List each market's last candidates, with their posterior chances."""
        return self.posterior(params, choices).at_the_end(self.panel)

    def opening_states(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """List each market's first candidates, with their posterior chances."""
        return *self.first_states, self.posterior(params, choices).first

    def states_seen(self, params: Array, choices: ChoiceProbabilities, values: Array) -> tuple[Array, Array]:
        """Give the value's posterior mean at the two ends of each observation."""
        found, (market, state) = self.posterior(params, choices), self.first_states
        table, panel = self.game.table, self.panel
        first = values[table.at_times(state, panel.starts[np.searchsorted(panel.market, market)])]
        ends = np.bincount(
            found.observation, found.chance * values[table.at_times(found.state, panel.ends[found.observation])]
        )
        return np.where(panel.first, np.bincount(market, found.first * first)[panel.market], np.roll(ends, 1)), ends

    def simulated_panel(
        self, equilibrium: BaseEquilibrium, params: Array, rng: np.random.Generator, copies: int
    ) -> Panel:
        """Draw the unseen part of each first row, simulate on, and show what the sample showed."""
        panel, (market, state) = self.panel.repeated(copies), self.first_states
        logs = self.first_logs(params, equilibrium.response.beliefs)
        row = np.unique(market, return_inverse=True)[1]
        chances = sparse.csr_array(
            (log_shares(logs, row)[1], (row, state)), shape=(row.max() + 1, self.game.table.n_states)
        )
        starts = RowSampler(chances).draw(np.tile(np.arange(row.max() + 1), copies), rng)
        return hide_again(panel, equilibrium, starts, self.seen_type, rng)

    @abstractmethod
    def first_logs(self, params: Array, choices: ChoiceProbabilities) -> Array:
        """Give the prior log chance of each of `first_states`."""


def arc_logs(cells: Array) -> Array:
    """Keep a chance that has underflowed from making its market impossible."""
    return np.maximum(cells, _LOWEST) if np.isfinite(cells).any() else np.full(len(cells), np.nan)
