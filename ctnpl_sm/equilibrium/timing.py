"""How time passes in a game, and what follows from that for its values, its data and its search.

`Timing` is for a listed, stationary game in continuous time. Any other kind of game overrides what differs.
"""

from functools import singledispatch

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Sparse, Times
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.operator.discrete_dynamics import DiscreteDynamics, options_against_staying
from ctnpl_sm.equilibrium.operator.dynamics import ContinuousDynamics, Dynamics, SeatDynamics
from ctnpl_sm.equilibrium.operator.edge_rates import EdgeRates
from ctnpl_sm.equilibrium.operator.listed import ListedSystem
from ctnpl_sm.equilibrium.operator.system import ValueSystem
from ctnpl_sm.games import BaseGame, DiscreteTimeGame, StateTable
from ctnpl_sm.markov import (
    Graph,
    Probabilities,
    Resolvent,
    RowSampler,
    distinct_pairs,
    indicator,
    max_rate_gap,
    rows_matrix,
)

# The most distinct rates of nature that a summary lists one by one. For more, it gives their range.
_MAX_RATES_LISTED = 6


class PeriodChain:
    """A discrete-time game as a continuous-time chain that has the same steady state, up to a factor.

    The chain has two nodes for each state: first come the states before the players' choices, and then those after. The
    players' joint choices lead from the first half to the second, and nature's step leads back. Each edge's rate is the
    probability of its step. The class stands in for `EdgeRates`.
    """

    def __init__(self, game: DiscreteTimeGame, choices: ChoiceProbabilities) -> None:
        n_states = game.table.n_states
        origin, options, target = game.profiles
        nature = game.nature_step.tocoo()
        self._choices = choices

        # The steps are the players' joint choices, followed by the entries of nature's matrix.
        step_origin = np.append(origin, n_states + nature.row)
        step_target = np.append(n_states + target, nature.col)
        self.graph = Graph(2 * n_states, step_origin, step_target)
        step_edge = self.graph.find(step_origin, step_target)
        joint = np.exp(choices.log_options[options].sum(axis=1))
        self.rates = np.bincount(step_edge, np.append(joint, nature.data))

        # A joint choice's derivative in one player's option is its probability over that option's.
        n_options = len(choices.log_options)
        by_option = rows_matrix(joint[:, None] * np.exp(-choices.log_options[options]), options, n_options)
        sum_by_edge = indicator(step_edge[: len(joint)], self.graph.n_edges)
        self._slopes = sum_by_edge @ by_option @ options_against_staying(game.primitives).T  # by edge and move

    def forward(self, d_params: Array, d_index: Array) -> Array:
        """Return the changes in the rates that follow from changes in the index. `d_params` has no effect."""
        return self._slopes @ self._choices.slope(d_index)

    def reverse(self, gradient: Array) -> tuple[Array, Array]:
        """Return the gradients in the parameters, which is 0, and in the index, given a gradient in the rates."""
        by_param = np.zeros(self._choices.primitives.n_params)
        by_probability = self._slopes.T @ gradient
        return by_param, self._choices.slope(by_probability[:, None])[:, 0]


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
    drift_advice : str
        What to tell a user whose data have too many moves in some periods and too few in others.
    impossible : str
        How to say that the game cannot make an observation.
    has_constant_hazards : bool
        Whether a market's hazards stay the same until its state changes.
    shares_sweeps : bool
        Whether all the snapshots that leave one state share one series for their probabilities.
    has_sparse_values : bool
        Whether a large game's valuation is sparse work, on the kernels' own threads and not on those of BLAS.
    wrong_branch_shows : bool
        Whether a fit on a wrong branch of equilibria can be expected to show some sign of that.
    most_moves_checked : int
        The size of the largest game whose fit checks its branch of equilibria unasked.
    """

    kind = "Game"
    rates_blend = True
    shows_stays = False
    samplings: tuple[str, ...] = ("snapshots", "events")
    notes: tuple[str, ...] = ()
    drift_advice = "A stationary game is biased where markets grow or rules change: give what changes in a Calendar."
    impossible = "which the game makes impossible"
    has_constant_hazards = True
    shares_sweeps = True
    has_sparse_values = True
    wrong_branch_shows = True
    most_moves_checked = 50_000

    def __init__(self, game: BaseGame) -> None:
        self.game = game
        self.transitions = game.transitions or {}

    def dynamics(self, params: Array, choices: ChoiceProbabilities) -> Dynamics:
        """Return the pieces of the valuation equation at some beliefs."""
        kind = ContinuousDynamics if self.game.primitives.seats.pattern is None else SeatDynamics
        return kind(self.game, params, choices)

    def value_system(self, dynamics: Dynamics, discount: Array) -> ValueSystem:
        """Return the linear system for the values, given the dynamics and each player's discount rate."""
        return ListedSystem(dynamics, discount)

    def require_values(self) -> None:
        """Refuse a game that cannot be valued as it stands."""

    @property
    def independent_blocks(self) -> tuple[Array, int]:
        """Each move's part of the game, and the number of parts. No part's equilibrium depends on another's."""
        return self.game.primitives.move_block, self.game.primitives.n_blocks

    @property
    def needs_present_values(self) -> bool:
        """Whether a first stage needs the payoffs' present values, since the payoffs next to a move say too little."""
        return False

    def discounted_chance(self, is_marked: Array, start: Array, params: Array, choices: ChoiceProbabilities) -> float:
        """Return E exp(−ρ τ), where τ is the time until a marked state is reached, and ρ is the lowest discount rate.

        `is_marked` is a mask of the states, and `start` is the markets' distribution over the table's rows.
        """
        p = self.game.primitives
        table = self.game.table
        discount = float(p.discount_rates(params).min())
        # With the marked states made absorbing, that is their discounted share of all time.
        rates = EdgeRates(params, choices).rates * ~is_marked[p.graph.origin]
        resolvent = Resolvent(p.graph.generator(rates), discount, p.graph.plan)
        at_the_end = table.at_times(table.rows, np.full(len(table.rows), np.inf))
        return float(start @ resolvent.solve(discount * is_marked[:, None])[at_the_end, 0])

    def chain(self, params: Array, choices: ChoiceProbabilities) -> EdgeRates | PeriodChain:
        """Return a continuous-time chain whose steady state is the game's."""
        return EdgeRates(params, choices)

    def chain_nodes(self, state: Array, has_chosen: Array) -> tuple[Array, float]:
        """Return the node of `chain` for the state of each of some rows, and the log of a factor.

        The factor turns the chain's steady state at a node into the game's. `has_chosen` marks the rows that hold the
        players' choices of their period, which matters only in discrete time.
        """
        return state, 0.0

    def pattern(self) -> Sparse:
        """Return a generator that is positive wherever the state can change."""
        return self.game.primitives.graph.generator(np.ones(self.game.primitives.graph.n_edges))

    def stepped_columns(self) -> list[str]:
        """Name the columns that nature sets before the players' choices, from one row to the next."""
        return []

    def natures_step(self, state: Array, rng: np.random.Generator) -> Array:
        """Return the states after nature's step between two rows. Continuous time has no such step."""
        return state

    def lengths(self, gap: Array) -> Array:
        """Return the time for which the players act in some observations, given the observations' gaps."""
        return gap

    @property
    def playing(self) -> Array | slice:
        """The seats in which the game is still going on."""
        return slice(None)

    def reachable(self, graph: Graph, origin: Array, target: Array, times: Times) -> Array:
        """Tell which pairs of a panel's states some of the game's edges can join, between their two times."""
        return graph.reachable(origin, target)

    @property
    def longest_series(self) -> float:
        """The largest product of a rate and a gap for which a snapshot's probability can be computed."""
        return max_rate_gap(self.game.n_states)

    def pairs_on(
        self, graph: Graph, origin: Array, target: Array, gap: Array, times: Times
    ) -> tuple[Probabilities, Array]:
        """Return the distinct transitions of a chain that has the game's blocks, and each observation's among them."""
        return distinct_pairs(graph, origin, target, gap)

    def snapshot_pairs(self, origin: Array, target: Array, gap: Array, times: Times) -> tuple[Probabilities, Array]:
        """Return the distinct transitions between the game's own states, and each observation's among them."""
        return self.pairs_on(self.game.primitives.graph, origin, target, gap, times)

    def at_events(self, origin: Array, target: Array, times: Times) -> tuple[Array, Array]:
        """Return the states just before and just after the events that end some spells."""
        return origin, target

    def time_at_risk(self, origin: Array, gap: Array, times: Times) -> tuple[Array, Array, Array] | None:
        """Return the spells' time in each state as the arrays of a CSR matrix, or None if each has only its origin."""
        return None

    def describe_blocks(self) -> list[str]:
        """Say what differs by market or by date, for a summary."""
        table = self.game.table
        if table.markets is None:
            return []
        names = ", ".join(table.covariates)
        return [f"Covariates: {names}; {len(table.markets.sizes):,} distinct markets, each with its own equilibrium."]

    def describe_known(self) -> str:
        """Say what is taken as known, for a summary."""
        text = f"Known rates: {'; '.join(self._known_rates()) or 'none'}."
        for name, error in self.game.about.ladders.items():
            allowing = "only bootstrap() allows" if error is None else "the standard errors allow"
            text += f" Those of {name!r} were estimated beforehand, which {allowing} for."
        for name, centre in self.game.about.centres.items():
            text += f" The term of {name!r} is measured from {centre:.10g}, where its rate or chance is the one shown."
        return text

    def _known_rates(self) -> list[str]:
        """Return a phrase for each kind of rate that is known: the discount rate, the move rate and nature's rates."""
        p = self.game.primitives
        phrases = []
        is_known_discount = p.discount.param < 0
        if is_known_discount.any():
            phrases.append(f"discount rate {_span(p.discount.known[is_known_discount])}")
        is_known_turn = p.turns.param[self.playing] < 0
        if is_known_turn.any() and p.shocks.by_action:
            phrases.append(f"move rate {_span(p.turns.known[self.playing][is_known_turn])}")
        natures_rates = pd.unique(p.jumps.rate.known[p.jumps.rate.param < 0])
        if len(natures_rates) > _MAX_RATES_LISTED:
            phrases.append(f"nature {_span(natures_rates)}")
        elif len(natures_rates):
            phrases.append("nature " + ", ".join(f"{rate:g}" for rate in natures_rates))
        return phrases


class DiscreteTiming(Timing):
    """Discrete time, in which nature moves, and then all the players at once."""

    game: DiscreteTimeGame
    kind = "DiscreteTimeGame"
    rates_blend = False
    shows_stays = True
    samplings = ("snapshots",)
    notes = (
        "The log likelihood, AIC and BIC count the players' choices alone, and leave nature out. To compare "
        "with a continuous-time fit, use compare_vuong.",
    )

    def dynamics(self, params: Array, choices: ChoiceProbabilities) -> Dynamics:
        """Return the pieces of the valuation equation at some beliefs."""
        return DiscreteDynamics(self.game, params, choices)

    def chain(self, params: Array, choices: ChoiceProbabilities) -> PeriodChain:
        """Return the chain that alternates between the players and nature."""
        return PeriodChain(self.game, choices)

    def chain_nodes(self, state: Array, has_chosen: Array) -> tuple[Array, float]:
        """Return the node of `chain` for the state of each of some rows, and log 2.

        A row lies after the choices, unless it is the lag of a first row. The chain spends half its time on each side
        of the choices, so its shares must be doubled.
        """
        return state + self.game.table.n_states * has_chosen, float(np.log(2))

    def pattern(self) -> Sparse:
        """Return a matrix that is positive wherever a player's move or nature's step can change the state."""
        return super().pattern() + self.game.nature_step

    def stepped_columns(self) -> list[str]:
        """Name every column that no player moves."""
        return [name for name in self.game.table.names if name not in self.game.player_columns]

    def natures_step(self, state: Array, rng: np.random.Generator) -> Array:
        """Draw the state that nature's step leads to, from each of some states."""
        return RowSampler(self.game.nature_step).draw(state, rng)

    def lengths(self, gap: Array) -> Array:
        """Return a length of one period for each observation, whatever its gap."""
        return np.ones(len(gap))

    def describe_known(self) -> str:
        """Say what is taken as known, for a summary."""
        factors = 1 / (1 + self.game.primitives.discount.known)
        return f"Known: discount factor {_span(factors)}; nature's transition matrices."


@singledispatch
def timing_for(table: StateTable, game: BaseGame) -> Timing:
    """Return the timing of a continuous-time game. Each further kind of table registers its own."""
    return Timing(game)


def timing_of(game: BaseGame) -> Timing:
    """Return a game's timing."""
    return DiscreteTiming(game) if isinstance(game, DiscreteTimeGame) else timing_for(game.table, game)


def _span(values: Array) -> str:
    """Write the range of some numbers."""
    low, high = np.min(values), np.max(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"
