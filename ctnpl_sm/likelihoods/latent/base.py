"""What the likelihoods of partly seen markets share.

Each is built on an ordinary likelihood of *arcs*: the fully seen transitions that the rows allow. The derivative of
a sum over paths is the posterior mean of the arcs' own, so one weighted pass of that likelihood gives the gradient.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from ctnpl_sm._reading.levels import MISSING
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities, to_index
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games.arrays.scales import PLAIN
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.likelihoods.base import Likelihood, SeenLikelihood
from ctnpl_sm.likelihoods.latent.first_rows import FirstRows
from ctnpl_sm.likelihoods.latent.simulation import hide_again
from ctnpl_sm.likelihoods.seen.choices import ChoiceLikelihood
from ctnpl_sm.likelihoods.seen.events import EventLikelihood
from ctnpl_sm.likelihoods.seen.snapshots import SnapshotLikelihood
from ctnpl_sm.markov.graph import expand_ranges
from ctnpl_sm.markov.sampling import RowSampler
from ctnpl_sm.markov.trellis import log_shares
from ctnpl_sm.panels.measurements import state_groups
from ctnpl_sm.panels.observations import can_follow
from ctnpl_sm.panels.panel import Panel

SCHEMES: dict[str, type[SeenLikelihood]] = {
    "snapshots": SnapshotLikelihood,
    "events": EventLikelihood,
    "discrete time": ChoiceLikelihood,
}
_BYTES_AN_ARC = 400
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
    first_rows: FirstRows
    first_states: tuple[Array, Array]  # (market, state) for each candidate of each market's first row
    steps: Panel  # an observation for each arc, as the ordinary likelihood reads it

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        super().__init__(game, panel)
        self.unseen, self.hidden = panel.patterns[0], panel.sample.hidden
        self.seen_type = SCHEMES[panel.sample.scheme]

    @property
    def param_names(self) -> list[str]:
        """The game's, then those of the first rows' logit."""
        return [*self.game.param_names, *self.panel.sample.initial_names]

    def _padded(self, values: Array, fill: float) -> Array:
        return np.append(values, np.full(len(self.unseen.terms), fill, dtype=values.dtype))

    @cached_property
    def default_params(self) -> Array:
        """The game's starts, and even odds."""
        return self._padded(self.game.primitives.default_params, 0)

    @cached_property
    def scales(self) -> Array:
        """The game's, and plain log odds."""
        return self._padded(self.game.primitives.scales, PLAIN)

    @property
    def is_seen_directly(self) -> Array:
        """Nature's rates, and the logit's coefficients."""
        return self._padded(super().is_seen_directly, True)

    @cached_property
    def is_unseen_rate(self) -> Array:
        """The rates of jumps that change a hidden column, of which no count of the data tells."""
        p, moved = self.game.primitives, np.zeros(len(self.game.primitives.jump_origin), dtype=bool)
        for name in self.hidden:
            moved |= self.game.table.codes[name][p.jump_origin] != self.game.table.codes[name][p.jump_target]
        return self._padded(p.params_in(p.jump_rate_param, p.jump_rate_terms, moved), False)

    @cached_property
    def side_metric(self) -> Array:
        """The mean square effect of the logit's coefficients on the log odds."""
        return block_diag(np.zeros((self.game.primitives.n_params,) * 2), self.first_rows.metric)

    @cached_property
    def types(self) -> list[str]:
        """The hidden columns whose levels are only labels: no player moves them, and no measurement depends on them."""
        table, measures, own = self.game.table, self.unseen.measures, self.game.player_columns
        others = [state_groups(table, set(table.names) - {name})[: measures.shape[1]] for name in self.hidden]
        blind = [pd.DataFrame(measures.T).groupby(group).nunique().max().max() == 1 for group in others]
        return [name for name, is_blind in zip(self.hidden, blind, strict=True) if is_blind and name not in own]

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
        p, index = self.game.primitives, np.full(self.game.primitives.n_moves, -2.0)
        index[p.efforts] = to_index(p, np.full(p.n_moves, 0.1))[p.efforts]
        choices = ChoiceProbabilities(p, index)
        return self._as_seen(self.posterior(self.default_params, choices).arcs)

    @cached_property
    def imputed(self) -> SeenLikelihood:
        """Fully seen transitions from which to take frequencies, before anything is estimated."""
        return self.seen_type(self.game, self._plain_guess)

    @property
    def approximation(self) -> tuple[Likelihood, Array | slice] | None:
        """That of the imputed transitions, if it has the same parameters."""
        return None if len(self.unseen.terms) else self.imputed.approximation or (self.imputed, slice(None))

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

    def simulated(
        self, equilibrium: BaseEquilibrium, params: Array, rng: np.random.Generator, copies: int = 1
    ) -> Likelihood:
        """Draw the unseen part of each first row, simulate on, and show what the sample showed."""
        self.require_simulation()
        panel, (market, state) = self.panel.repeated(copies), self.first_states
        logs = self.first_logs(params, equilibrium.response.beliefs)
        row = np.unique(market, return_inverse=True)[1]
        chances = sparse.csr_array(
            (log_shares(logs, row)[1], (row, state)), shape=(row.max() + 1, self.game.table.n_states)
        )
        starts = RowSampler(chances).draw(np.tile(np.arange(row.max() + 1), copies), rng)
        return type(self)(self.game, hide_again(panel, equilibrium, starts, self.seen_type, rng))

    @abstractmethod
    def first_logs(self, params: Array, choices: ChoiceProbabilities) -> Array:
        """Give the prior log chance of each of `first_states`."""


def arc_logs(cells: Array) -> Array:
    """Keep a chance that has underflowed from making its market impossible."""
    return np.maximum(cells, _LOWEST) if np.isfinite(cells).any() else np.full(len(cells), np.nan)
