"""How time passes in a game: continuously, by periods or along a calendar. Nothing else asks if it is discrete."""

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Sparse, Times
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.operator.dynamics import (
    CalendarDynamics,
    CalendarSeatDynamics,
    ContinuousDynamics,
    DiscreteDynamics,
    Dynamics,
    SeatDynamics,
    options_against_staying,
)
from ctnpl_sm.equilibrium.operator.edge_rates import EdgeRates
from ctnpl_sm.equilibrium.operator.projection import ProjectedDynamics
from ctnpl_sm.games.arrays.primitives import rows_matrix
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.dated.calendar import describe_schedule
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.states.schedule import number_rows
from ctnpl_sm.markov.graph import Graph, indicator
from ctnpl_sm.markov.piecewise import PiecewiseProbabilities
from ctnpl_sm.markov.sampling import RowSampler


class PeriodChain:
    """A discrete-time game as a continuous chain, on the states before the choices and then those after."""

    def __init__(self, game: DiscreteTimeGame, choices: ChoiceProbabilities) -> None:
        size, (origin, options, target), nature = game.table.n_states, game.profiles, game.nature_step.tocoo()
        ends = np.append(origin, size + nature.row), np.append(size + target, nature.col)
        self.graph, self._choices = Graph(2 * size, *ends), choices
        edge, joint = self.graph.find(*ends), np.exp(choices.log_options[options].sum(axis=1))
        self.rates = np.bincount(edge, np.append(joint, nature.data))
        by_option = rows_matrix(
            joint[:, None] * np.exp(-choices.log_options[options]), options, len(choices.log_options)
        )
        self._slopes = (
            indicator(edge[: len(joint)], self.graph.n_edges) @ by_option @ options_against_staying(game.primitives).T
        )

    def forward(self, d_params: Array, d_index: Array) -> Array:
        """Carry columns of changes in the index to changes in the rates."""
        return self._slopes @ self._choices.slope(d_index)

    def reverse(self, gradient: Array) -> tuple[Array, Array]:
        """Carry a gradient in the rates back to the parameters and the index."""
        return np.zeros(self._choices.primitives.n_params), self._choices.slope((self._slopes.T @ gradient)[:, None])[
            :, 0
        ]


class Timing:
    """Continuous time, in which one player, or nature, moves at a time.

    Attributes
    ----------
    kind : str
        The class of games that have this timing, for messages.
    transitions : dict
        Nature's matrices over one period, by column.
    samplings : tuple of str
        The ways in which an equilibrium can be simulated.
    rates_blend : bool
        Whether a weighted mean of two games' payoffs and rates is again a game.
    shows_stays : bool
        Whether data show the turns at which a player stays.
    notes : tuple of str
        What a summary has to say of the timing.
    """

    kind, rates_blend, shows_stays = "Game", True, False
    samplings: tuple[str, ...] = ("snapshots", "events")
    notes: tuple[str, ...] = ()

    def __init__(self, game: BaseGame) -> None:
        self.game, self.transitions = game, game.transitions or {}

    def dynamics(self, params: Array, choices: ChoiceProbabilities) -> Dynamics:
        """Set up the valuation at some beliefs."""
        kind = ContinuousDynamics if self.game.primitives.linked is None else SeatDynamics
        return kind(self.game, params, choices)

    def chain(self, params: Array, choices: ChoiceProbabilities) -> EdgeRates | PeriodChain:
        """Give a continuous-time chain whose steady state is the game's."""
        return EdgeRates(params, choices)

    def chain_nodes(self, state: Array, has_chosen: Array) -> tuple[Array, float]:
        """Find some rows' states in that chain; also give the log of the factor on its shares."""
        return state, 0.0

    def pattern(self) -> Sparse:
        """Give a generator that is positive wherever the state can change."""
        return self.game.primitives.graph.generator(np.ones(self.game.primitives.graph.n_edges))

    def stepped_columns(self) -> list[str]:
        """Name the columns that nature sets before the players' choices, from one row to the next."""
        return []

    def natures_step(self, state: Array, rng: np.random.Generator) -> Array:
        """Draw that step from some states."""
        return state

    def lengths(self, gap: Array) -> Array:
        """Give the time for which the players act in some observations."""
        return gap

    @property
    def playing(self) -> Array | slice:
        """The seats in which the game is still going on."""
        return slice(None)

    def reachable(self, graph: Graph, origin: Array, target: Array, times: Times) -> Array:
        """Tell which pairs of a panel's states some of the game's edges can join, between their two times."""
        return graph.reachable(origin, target)

    def describe_blocks(self) -> list[str]:
        """Say what differs by market or by date, for a summary."""
        table = self.game.table
        if table.markets is None:
            return []
        names = ", ".join(table.covariates)
        return [f"Covariates: {names}; {len(table.markets.sizes):,} distinct markets, each with its own equilibrium."]

    def describe_known(self) -> str:
        """Say what is taken as known, for a summary."""
        p = self.game.primitives
        parts = [f"discount rate {_span(p.discount[known])}"] if (known := p.discount_param < 0).any() else []
        if (known := p.move_rate_param[self.playing] < 0).any() and len(p.efforts) < p.n_moves:
            parts.append(f"move rate {_span(p.move_rate[self.playing][known])}")
        if len(rates := pd.unique(p.jump_rate[p.jump_rate_param < 0])):
            parts.append("nature " + (", ".join(f"{rate:g}" for rate in rates) if len(rates) <= 6 else _span(rates)))
        text = f"Known rates: {'; '.join(parts) or 'none'}."
        for name, error in self.game.about.ladders.items():
            allowing = "only bootstrap() allows" if error is None else "the standard errors allow"
            text += f" Those of {name!r} were estimated beforehand, which {allowing} for."
        for name, centre in self.game.about.centres.items():
            text += f" The term of {name!r} is measured from {centre:.10g}, where its rate or chance is the one shown."
        return text


class DiscreteTiming(Timing):
    """Discrete time, in which nature moves, and then all the players at once."""

    game: DiscreteTimeGame
    kind, rates_blend, shows_stays = "DiscreteTimeGame", False, True
    samplings = ("snapshots",)
    notes = (
        "The log likelihood, AIC and BIC count the players' choices alone, and leave nature out. To compare "
        "with a continuous-time fit, use compare_vuong.",
    )

    def dynamics(self, params: Array, choices: ChoiceProbabilities) -> Dynamics:
        """Set up the valuation at some beliefs."""
        return DiscreteDynamics(self.game, params, choices)

    def chain(self, params: Array, choices: ChoiceProbabilities) -> PeriodChain:
        """Give the chain that alternates between the players and nature."""
        return PeriodChain(self.game, choices)

    def chain_nodes(self, state: Array, has_chosen: Array) -> tuple[Array, float]:
        """Place a row after the choices, unless it is the lag of a first row. The chain is there half the time."""
        return state + self.game.table.n_states * has_chosen, float(np.log(2))

    def pattern(self) -> Sparse:
        """Add nature's steps to the players' moves."""
        return super().pattern() + self.game.nature_step

    def stepped_columns(self) -> list[str]:
        """Name every column that no player moves."""
        return [name for name in self.game.table.names if name not in self.game.player_columns]

    def natures_step(self, state: Array, rng: np.random.Generator) -> Array:
        """Draw that step from some states."""
        return RowSampler(self.game.nature_step).draw(state, rng)

    def lengths(self, gap: Array) -> Array:
        """Give one period each."""
        return np.ones(len(gap))

    def describe_known(self) -> str:
        """Say what is taken as known, for a summary."""
        return f"Known: discount factor {_span(1 / (1 + self.game.primitives.discount))}; nature's transition matrices."


class CalendarTiming(Timing):
    """Continuous time along a calendar, cut into steps."""

    def __init__(self, game: BaseGame) -> None:
        super().__init__(game)
        assert game.table.timeline is not None
        self.timeline = game.table.timeline

    def dynamics(self, params: Array, choices: ChoiceProbabilities) -> Dynamics:
        """Set up the valuation at some beliefs."""
        kind = CalendarDynamics if self.game.primitives.linked is None else CalendarSeatDynamics
        return kind(self.game, params, choices)

    @property
    def playing(self) -> Array:
        """The seats before any deadline."""
        return np.repeat(~self.timeline.is_ended, self.game.primitives.n_seats // self.timeline.n_blocks)

    def reachable(self, graph: Graph, origin: Array, target: Array, times: Times) -> Array:
        """Allow for moves that are open only at some dates."""
        size, timeline = self.game.n_states, self.timeline
        counts = np.bincount(graph.origin // size, minlength=timeline.n_blocks)[~timeline.is_ended]
        possible = graph.overlaid.reachable(origin % size, target % size)
        if times is not None and counts.min() < graph.overlaid.n_edges and possible.any():
            start, end = (timeline.dates(x[possible]) for x in times)
            stretch, first = number_rows(origin[possible] // size, start, end)
            pieces = timeline.pieces(origin[possible][first] // size, start[first], end[first])
            rates = np.full(graph.n_edges, 1 / max(np.diff(graph.starts).max(), 1))
            pieces = pieces._replace(length=np.ones(len(pieces.length)))
            pairs = PiecewiseProbabilities(graph, origin[possible], target[possible], stretch, pieces)
            possible[possible] = np.isfinite(pairs.log_probabilities(rates))
        return possible

    def describe_blocks(self) -> list[str]:
        """Repeat what firms foresee of each calendar."""
        return [text for one in self.timeline.spans.schedules if (text := describe_schedule(one))]


class ProjectedTiming(Timing):
    """Continuous time, on only some of a game's states."""

    def dynamics(self, params: Array, choices: ChoiceProbabilities) -> Dynamics:
        """Set up the valuation at some beliefs."""
        return ProjectedDynamics(self.game, params, choices)

    def reachable(self, graph: Graph, origin: Array, target: Array, times: Times) -> Array:
        """Tell which pairs have a corridor."""
        assert self.game.table.corridors is not None
        return self.game.table.corridors.find(origin, target) >= 0


def timing_of(game: BaseGame) -> Timing:
    """Give a game's timing."""
    if isinstance(game, DiscreteTimeGame):
        return DiscreteTiming(game)
    if not game.table.is_whole:
        return ProjectedTiming(game)
    return Timing(game) if game.table.timeline is None else CalendarTiming(game)


def _span(values: Array) -> str:
    """Write the range of some numbers."""
    low, high = np.min(values), np.max(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"
