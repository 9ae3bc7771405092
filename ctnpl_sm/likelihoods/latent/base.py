"""What the likelihoods of partly seen markets share.

A *candidate* is here a state that a row of the data allows. A *step* leads from one row to the next, or is a part of
that interval. An *arc* joins a candidate at the start of a step to a candidate at its end, so it is a fully seen
transition that the rows allow. A market's likelihood sums, over all paths, the product of their arcs' probabilities.

Those probabilities come from an ordinary likelihood that has an observation for each arc. The derivative of the log of
the sum is the posterior mean of the paths' own log derivatives. One pass of the ordinary likelihood, with the arcs
weighted by their posterior probabilities, therefore gives the gradient.

A *type* is a level of a hidden column that no player moves and no measurement shows, so that it is only a label.
"""

import dataclasses
import itertools
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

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

_BYTES_PER_ARC = 400  # the memory budgeted for one arc, so that too many are refused before they are listed
_FEWEST_MARKETS_IN_A_TYPE = 0.5  # a type whose expected number of markets is lower counts as empty
_LEAST_RATE_DIFFERENCE = 1e-3  # as a share of the largest exit rate; two types that differ by less are duplicates
_LOWEST_LOG_WEIGHT = -1e4  # the log weight of an arc whose probability has underflowed
_NEGLIGIBLE_POSTERIOR = 1e-9  # an arc with no more posterior probability is left out of a completed panel


class Arcs(NamedTuple):
    """A list of arcs. Each field has an entry for each arc.

    Attributes
    ----------
    step : ndarray
        The step that the arc crosses.
    source, sink : ndarray
        The positions, among the candidates, of the arc's start and of its end.
    before, after : ndarray
        The states at the arc's start and at its end.
    """

    step: Array
    source: Array
    sink: Array
    before: Array
    after: Array

    def take(self, which: Array) -> "Arcs":
        """Return the arcs that a mask or an array of positions selects."""
        return Arcs(*(part[which] for part in self))


def pair_up(first: tuple[Array, Array], second: tuple[Array, Array]) -> Arcs:
    """Return an arc from each candidate at the start of a step to each candidate at the end of that step.

    Parameters
    ----------
    first, second : tuple of ndarray
        The candidates at the starts of the steps, and those at their ends. Each is (step, state), sorted by step.
    """
    start_step, start_state = first
    end_step, end_state = second
    # The candidates at the end of step s are at the positions from bounds[s] up to bounds[s + 1].
    bounds = np.searchsorted(end_step, np.arange(start_step[-1] + 2))
    n_arcs = float(np.diff(bounds)[start_step].sum())
    check_memory(
        _BYTES_PER_ARC * n_arcs,
        f"Summing over the {n_arcs:,.0f} transitions that the rows allow",
        "Hide less, or count the firms with an anonymous game.",
        DataError,
    )
    source, sink = expand_ranges(bounds[start_step], bounds[start_step + 1])
    return Arcs(step=start_step[source], source=source, sink=sink, before=start_state[source], after=end_state[sink])


class Posterior(NamedTuple):
    """The probabilities of what is unseen, given all the rows of each market.

    Attributes
    ----------
    arcs : ndarray
        The probability of each arc, in the order of `LatentLikelihood.steps`.
    observation, state, chance : ndarray
        For each candidate at the end of an observation: that observation, the state and its probability.
    first : ndarray
        The probability of each candidate of the first rows, in the order of `LatentLikelihood.first_states`.
    """

    arcs: Array
    observation: Array
    state: Array
    chance: Array
    first: Array

    def at_the_end(self, panel: Panel) -> tuple[Array, Array, Array]:
        """Return the market, the state and the probability of each candidate of each market's last row."""
        last = panel.last[self.observation]
        return panel.market[self.observation[last]], self.state[last], self.chance[last]


class LatentLikelihood(Likelihood):
    """A likelihood that sums over what the rows leave unseen. θ ends with the coefficients of `initial=`.

    Attributes
    ----------
    seen_type : type
        The class of likelihood that the same sampling scheme would have if the rows showed the whole state.
    types : list of str
        The hidden columns whose levels are types.
    """

    sees_moves = False
    sums_series = True
    inner: Term  # the log likelihood of each arc
    first_rows: FirstRows
    first_states: tuple[Array, Array]  # (market, state) for each candidate of each market's first row
    steps: Panel  # an observation for each arc, as the ordinary likelihood reads it

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        self.unseen = panel.patterns[0]
        self.hidden = panel.sample.hidden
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
        of_game = self.inner.informed(Parameters.of_game(self.game, is_unseen))
        return of_game + self.inner.own_parameters + self.first_rows.own_parameters

    def _find_types(self) -> list[str]:
        """Name the hidden columns whose levels are only labels: no player moves them, and no measurement shows them."""
        table = self.game.table
        measures = self.unseen.measures
        types = []
        for name in self.hidden:
            alike_otherwise = state_groups(table, set(table.names) - {name})[: measures.shape[1]]
            # Among states that differ only in this column, every measurement must take a single value.
            _, first, group = np.unique(alike_otherwise, return_index=True, return_inverse=True)
            is_unmeasured = np.array_equal(measures, measures[:, first[group]])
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
        """Return a message that names an empty type, or two types that behave alike. Return None if there is none."""
        if not self.types:
            return None
        table = self.game.table
        exit_rates = self.game.primitives.graph.leaving @ EdgeRates(params, choices).rates
        for name, shares in self.type_shares(params, choices).items():
            levels = table.levels[name]
            sizes = shares.sum(axis=0)
            if sizes.min() < _FEWEST_MARKETS_IN_A_TYPE:
                return f"Type {name}={levels[sizes.argmin()]} is empty: no market belongs to it."
            alike_otherwise = state_groups(table, set(table.names) - {name})
            # The exit rates, with a column for each type and a row for each value of the rest of the state.
            rates = pd.Series(exit_rates, [alike_otherwise, table.codes[name]]).unstack().to_numpy()
            for one, other in itertools.combinations(range(len(levels)), 2):
                if np.nanmax(np.abs(rates[:, one] - rates[:, other])) < _LEAST_RATE_DIFFERENCE * np.nanmax(rates):
                    return f"Types {name}={levels[one]} and {name}={levels[other]} are duplicates: they behave alike."
        return None

    def seen_steps(self, arcs: Arcs, observation: Array, gap: Array) -> tuple[Arcs, Panel, Array]:
        """Keep the arcs that the game can make, and write them as fully seen observations.

        Parameters
        ----------
        arcs : Arcs
        observation, gap : ndarray, shape (n_steps,)
            The observation that each step belongs to, and the step's length.

        Returns
        -------
        arcs : Arcs
            The arcs that are kept.
        steps : Panel
            A fully seen observation for each of them.
        known : ndarray
            The log probability of nature's discrete step in each of them. It is 0 in continuous time.
        """
        table = self.game.table
        timing = timing_of(self.game)
        origin = arcs.before
        stepped = timing.stepped_columns()
        if stepped:  # Nature has already set these columns when the players choose.
            origin = table.find(
                {name: codes[arcs.after if name in stepped else arcs.before] for name, codes in table.codes.items()}
            )
        known = self._natures_step(arcs, observation[arcs.step], stepped)
        kept = np.flatnonzero((origin >= 0) & np.isfinite(known))
        arcs = arcs.take(kept)
        steps = dataclasses.replace(
            self.panel.take(observation[arcs.step]),
            origin=origin[kept],
            target=arcs.after,
            gap=gap[arcs.step],
            origin_pattern=None,
            target_pattern=None,
            unseen=None,
        )
        possible = self._are_possible(steps)
        steps = dataclasses.replace(steps, gap=timing.lengths(steps.gap))
        return arcs.take(possible), steps.take(possible), known[kept[possible]]

    def _are_possible(self, steps: Panel) -> Array:
        """Mark the fully seen steps that the game can make."""
        return can_follow(
            self.game, steps.sample.scheme, steps.origin, steps.target, self.unseen.allows_ties, steps.times
        )

    def _natures_step(self, arcs: Arcs, observation: Array, names: list[str]) -> Array:
        """Return each arc's log probability of nature's discrete step in the columns `names`.

        A column counts only where one of the two rows hides it. Where both show it, its probability is left out, as
        it is for a fully seen panel. `observation` holds each arc's observation.
        """
        unseen, origin_pattern, target_pattern = self.panel.patterns
        table = self.game.table
        log_chance = np.zeros(len(observation))
        for name in names:
            before, after = table.codes[name][arcs.before], table.codes[name][arcs.after]
            matrix = timing_of(self.game).transitions.get(name, np.eye(len(table.levels[name])))
            # Nature takes no step in an observation whose gap is 0.
            chance = np.where(self.panel.gap[observation] > 0, matrix[before, after], before == after)
            if name in unseen.names:
                shows = unseen.patterns[:, unseen.names.index(name)] != MISSING
                both_show = shows[origin_pattern[observation]] & shows[target_pattern[observation]]
                possible = (before == after) | (name not in self.game.fixed_columns)
                chance = np.where(both_show, possible, chance)
            with np.errstate(divide="ignore"):
                log_chance += np.log(chance)
        return log_chance

    @abstractmethod
    def posterior(self, params: Array, choices: ChoiceProbabilities) -> Posterior:
        """Return the probabilities of the arcs and of the candidates, given each market's whole history."""

    def _as_seen(self, chances: Array) -> Panel:
        """Return the arcs as a panel of fully seen transitions, weighted by `chances`."""
        return self.steps.weighted(np.where(chances > _NEGLIGIBLE_POSTERIOR, chances, 0.0))

    def completed(self, params: Array, choices: ChoiceProbabilities) -> SeenLikelihood:
        """Return the ordinary likelihood of the arcs, each weighted by its posterior probability."""
        return self.seen_type(self.game, self._as_seen(self.posterior(params, choices).arcs))

    @cached_property
    def _plain_guess(self) -> Panel:
        """The arcs, weighted by their posterior at the starting values and with every move rather rare."""
        p = self.game.primitives
        choices = ChoiceProbabilities(p, link_of(p).rare_index())
        return self._as_seen(self.posterior(self.parameters.starts, choices).arcs)

    @cached_property
    def imputed(self) -> SeenLikelihood:
        """Fully seen transitions from which to take frequencies, before anything is estimated."""
        return self.seen_type(self.game, self._plain_guess)

    @property
    def approximation(self) -> tuple[Likelihood, Array | slice] | None:
        """The approximation of `imputed`, or else `imputed` itself. It is None if that leaves out some terms."""
        if len(self.parameters) > self.game.primitives.n_params or self.panel.further_terms:
            return None
        return self.imputed.approximation or (self.imputed, slice(None))

    @cached_property
    def _one_type(self) -> Panel:
        """The transitions of `_plain_guess`, where those that differ only in their types are merged into one."""
        panel = self._plain_guess
        table = self.game.table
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
        group = frame.groupby(list(frame), sort=False).ngroup().to_numpy()
        first_of_group = np.unique(group, return_index=True)[1]
        return dataclasses.replace(panel.take(first_of_group), weight=np.bincount(group, panel.weight))

    def assigned(self, shares: Mapping[str, Array]) -> SeenLikelihood:
        """Return the likelihood of fully seen transitions in which each market is split among the types.

        `shares` maps each type column to an array of weights, with a row for each market and a column for each level.
        """
        panel = self._one_type
        for name, by_level in shares.items():
            n_levels = by_level.shape[1]
            observation, level = np.divmod(np.arange(len(panel.gap) * n_levels), n_levels)
            panel = panel.take(observation)
            panel = self._recoded(panel, {name: level}, {name: level}, by_level[panel.market, level])
        return self.seen_type(self.game, panel)

    def relabelled(self, params: Array, choices: ChoiceProbabilities, orders: Mapping[str, Array]) -> SeenLikelihood:
        """Return the likelihood of the arcs at their posterior weights, with level ``orders[name][n]`` renamed n."""
        panel = self._as_seen(self.posterior(params, choices).arcs)
        codes = self.game.table.codes
        new_level = {name: np.argsort(order) for name, order in orders.items()}
        before = {name: new_level[name][codes[name][panel.origin]] for name in orders}
        after = {name: new_level[name][codes[name][panel.target]] for name in orders}
        return self.seen_type(self.game, self._recoded(panel, before, after, np.ones(len(panel.gap))))

    def _recoded(self, panel: Panel, before: dict[str, Array], after: dict[str, Array], weight: Array) -> Panel:
        """Return a panel with other levels in some columns, less the transitions that the game can then not make.

        `before` and `after` hold the new levels at the origins and at the targets. `weight` multiplies the weights.
        """
        table = self.game.table
        origin = table.find({name: codes[panel.origin] for name, codes in table.codes.items()} | before)
        target = table.find({name: codes[panel.target] for name, codes in table.codes.items()} | after)
        both_exist = np.minimum(origin, target) >= 0
        panel = dataclasses.replace(panel, origin=origin, target=target).weighted(weight * both_exist)
        # These transitions are fully seen, so a subclass's rule for partly seen steps does not apply.
        return panel.take(LatentLikelihood._are_possible(self, panel))

    def last_states(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """List each market's last candidates, with their posterior chances."""
        return self.posterior(params, choices).at_the_end(self.panel)

    def opening_states(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """List each market's first candidates, with their posterior chances."""
        return *self.first_states, self.posterior(params, choices).first

    def states_seen(self, params: Array, choices: ChoiceProbabilities, values: Array) -> tuple[Array, Array]:
        """Return the posterior mean of `values`, a value by state, at the start and at the end of each observation."""
        posterior = self.posterior(params, choices)
        table = self.game.table
        panel = self.panel

        market, state = self.first_states
        first_times = panel.starts[np.searchsorted(panel.market, market)]
        at_first_rows = np.bincount(market, posterior.first * values[table.at_times(state, first_times)])

        end_values = values[table.at_times(posterior.state, panel.ends[posterior.observation])]
        at_ends = np.bincount(posterior.observation, posterior.chance * end_values)
        at_starts = np.where(panel.first, at_first_rows[panel.market], np.roll(at_ends, 1))
        return at_starts, at_ends

    def simulated_panel(
        self, equilibrium: BaseEquilibrium, params: Array, rng: np.random.Generator, copies: int
    ) -> Panel:
        """Draw the unseen part of each first row, simulate the history from there, and hide what the sample hid."""
        panel = self.panel.repeated(copies)
        market, state = self.first_states
        log_priors = self.first_logs(params, equilibrium.response.beliefs)
        row = np.unique(market, return_inverse=True)[1]
        n_rows = row.max() + 1
        priors = log_shares(log_priors, row)[1]
        chances = sparse.csr_array((priors, (row, state)), shape=(n_rows, self.game.table.n_states))
        starts = RowSampler(chances).draw(np.tile(np.arange(n_rows), copies), rng)
        return hide_again(panel, equilibrium, starts, self.seen_type, rng)

    @abstractmethod
    def first_logs(self, params: Array, choices: ChoiceProbabilities) -> Array:
        """Return the log prior probability of each of `first_states`."""


def arc_logs(cells: Array) -> Array:
    """Return the cells with a floor, so that a probability that has underflowed does not make its market impossible.

    If no cell is finite, every entry of the result is NaN.
    """
    if not np.isfinite(cells).any():
        return np.full(len(cells), np.nan)
    return np.where(np.isneginf(cells), _LOWEST_LOG_WEIGHT, cells)
