"""The simultaneous-move, discrete-time reading of a game (Aguirregabiria and Mira, 2007).

A period starts with nature's columns as they are now and the players' as they were last period.
All players choose at once. Each gets its lump sum, and the flow payoff of the state that the
choices make together. Then nature moves.
"""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import SpecificationError, check_count, check_positive, listing
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.arrays.events import Events, Jumps
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.rates import RateParams, Rates
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.compiling.recipe import ListedRecipe
from ctnpl_sm.games.ladder import in_order_of_levels
from ctnpl_sm.games.shocks import Shocks
from ctnpl_sm.games.states.table import StateTable
from ctnpl_sm.games.states.tasks import Task
from ctnpl_sm.markov import Plan, expand_ranges, indicator

# The most combinations of a state and the players' choices, all of which are held in memory. A game with several
# blocks may have twice as many.
MAX_PROFILES = 6_000_000

# The default discount factor over one year.
_YEARLY_DISCOUNT_FACTOR = 0.95

# The bytes for each entry of a period's transition matrix, with the copies that a solve holds.
_BYTES_PER_ENTRY = 80


class JointChoices(NamedTuple):
    """Every *profile*, which is a state together with one choice by each player.

    Attributes
    ----------
    origin : ndarray, shape (profiles,)
        The state in which the players choose.
    choices : ndarray, shape (profiles, players)
        Each player's choice. That is the number of its move, or ``n_moves + seat`` if the player stays.
    target : ndarray, shape (profiles,)
        The state that the choices make together, before nature moves.
    """

    origin: Array
    choices: Array
    target: Array


class DiscreteTimeGame(BaseGame):
    """The discrete-time, simultaneous-move game with the states and payoffs of a `Game`.

    The game's rates play no part, so its parameters are the payoff parameters alone.

    Parameters
    ----------
    game : Game
        No two players, nor a player and nature, may move the same column.
    discount_factor : float or mapping by player, optional
        For one period. The default is 0.95 a year, where a panel's dates tell the period's length; or else 0.95.
    transitions : mapping, optional
        For each column that nature moves, its transition matrix over one period. Rows and columns
        run over the levels in ascending order (strings: in the state table's order), or are labelled
        by them in a DataFrame. Columns move independently.
    max_repeats : int, default 1
        How often a player may take one action in a period, as a chain may open several outlets. Each
        number of times is a choice of its own, named like "entry x2", whose lump sums add up.

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> game = ct.entry_exit_game(["a"], [ct.Ladder("size", [1, 2], 0.1, 0.1)], "size", "1")
    >>> ct.DiscreteTimeGame(game, 0.95, {"size": [[0.9, 0.1], [0.1, 0.9]]}).n_states
    4
    """

    transitions: dict[str, Array]

    def __init__(
        self,
        game: BaseGame,
        discount_factor: float | Mapping[str, float] | None = None,
        transitions: Mapping[str, ArrayLike] | None = None,
        max_repeats: int = 1,
    ) -> None:
        if not isinstance(game, BaseGame) or isinstance(game, DiscreteTimeGame):
            raise SpecificationError(f"DiscreteTimeGame is built from a Game, not from {type(game).__name__}.")
        game.table.require(Task.DISCRETE_TIME)
        if not game.primitives.is_plain:
            raise SpecificationError(
                "Discrete time takes no Effort, chance= or Jump(payoff=), which are rates and events in continuous "
                "time, and no Shock(scale=). Use SnapshotModel with the continuous-time game."
            )
        if game.primitives.outcomes:
            raise SpecificationError(
                "Discrete time takes no outcomes=. Use SnapshotModel with the continuous-time game."
            )
        if game.primitives.stakes is not None:
            self.require(Task.COMMON_OWNERS)
        if game.primitives.shocks.are_separate and not game.primitives.has_one_choice_a_seat:
            raise SpecificationError(
                "In discrete time a player makes one choice a period, so its actions in one state cannot have turns "
                "of their own. Give errors= one shock for all of them."
            )
        if game.primitives.seats.pattern is not None:
            raise SpecificationError(
                "Discrete time takes only named, long-lived firms: like firms that move at once have too many "
                "joint outcomes. Use SnapshotModel with the continuous-time game, or name the firms and let them "
                "re-enter."
            )
        check_count("max_repeats", max_repeats)
        _check_columns(game, transitions or {})
        matrices = {name: _checked_matrix(game.table, name, given) for name, given in (transitions or {}).items()}
        factors = None if discount_factor is None else _discount_factors(discount_factor, game.players)
        finish = partial(_in_periods, factors=factors, transitions=matrices, max_repeats=max_repeats)

        # Until a panel tells otherwise, a period counts as a year.
        about = dataclasses.replace(game.about, year=1.0)
        recipe = None
        if isinstance(game.recipe, ListedRecipe):
            specification = game.recipe.specification
            conventions = dataclasses.replace(specification.conventions, year=1.0)
            recipe = dataclasses.replace(game.recipe, specification=specification.under(conventions), finish=finish)
        super().__init__(finish(game.compiled._replace(about=about)), recipe)

        # Building this matrix refuses a game that is too large, or whose moves lead out of the state table.
        _ = self.nature_step

    def respecified(self, **arguments: Any) -> "DiscreteTimeGame":
        """Build the game again with other arguments. A discount rate r makes the discount factor 1 / (1 + r)."""
        if "move_rate" in arguments:
            raise SpecificationError("In discrete time each player moves once a period, so there is no move_rate.")
        rate = arguments.pop("discount_rate", None)
        game = super().respecified(**arguments)
        if rate is None:
            return game
        check_positive("discount_rate", rate)
        return game.amended(partial(_discounted, rate=rate))

    def require(self, task: Task) -> None:
        """Refuse a task that this kind of game cannot do."""
        if task is Task.COMMON_OWNERS:
            raise SpecificationError("Discrete time takes no owners=. Use SnapshotModel with the continuous-time game.")
        super().require(task)

    @cached_property
    def profiles(self) -> JointChoices:
        """The players' joint choices."""
        return _list_profiles(self)

    @cached_property
    def nature_step(self) -> Sparse:
        """Nature's transition matrix over the whole state."""
        nature = sparse.eye_array(self.table.n_states, format="csr")
        n_outcomes = np.ones(self.table.n_states)  # the number of states that nature can reach from each state
        for name, matrix in self.transitions.items():
            n_outcomes *= np.count_nonzero(matrix, axis=1)[self.table.codes[name]]
        check_memory(
            _BYTES_PER_ENTRY * n_outcomes[self.profiles.target].sum(),
            "The transition matrix of this discrete-time game",
            "Use fewer levels, set nature's tiny probabilities to 0, or use continuous time.",
            SpecificationError,
        )
        for name, matrix in self.transitions.items():
            nature = nature @ _column_step(self.table, name, matrix)
        return nature

    @cached_property
    def plan(self) -> Plan:
        """The plan for solving linear systems that have the pattern of a period's transition matrix."""
        origin, _, target = self.profiles
        choices = sparse.csr_array((np.ones(len(origin)), (origin, target)), shape=self.nature_step.shape)
        pattern = (self.nature_step @ choices + sparse.eye_array(choices.shape[0])).tocsr()
        return Plan(pattern, self.table.n_blocks)


def _in_periods(game: Compiled, factors: Array | None, transitions: dict[str, Array], max_repeats: int) -> Compiled:
    """Return the discrete-time form of a compiled game.

    Each player gets one turn a period, and nature's `transitions` take the place of its jumps. `factors` holds each
    player's discount factor β, or is None for the default. The primitives store β as the discount rate 1 / β − 1.
    """
    players, actions, params = game.names
    p, actions = _with_repeats(game.primitives, actions, max_repeats)
    about = dataclasses.replace(game.about, ladders={}, depends_on_unit=factors is None)
    if factors is None:
        factors = np.full(p.n_players, _YEARLY_DISCOUNT_FACTOR ** (1 / about.year))
    primitives = dataclasses.replace(
        p,
        discount=Rates.given(1 / factors - 1),
        turns=Rates.given(np.ones(p.n_seats)),
        jumps=Jumps.none(),
        rate_params=RateParams(np.empty(0), np.empty(0, np.int64)),
    )
    return Compiled(game.table, primitives, (players, actions, params[: primitives.n_params]), about, transitions)


def _discounted(game: Compiled, rate: float) -> Compiled:
    """Give every player one discount rate."""
    discount = Rates.given(np.full(game.primitives.n_players, float(rate)))
    return game._replace(primitives=dataclasses.replace(game.primitives, discount=discount))


def _with_repeats(p: Primitives, names: Sequence[str], max_repeats: int) -> tuple[Primitives, Sequence[str]]:
    """Add the moves that take one action up to `max_repeats` times in a row, while the other players stand still.

    `names` holds the actions' names. Return the new primitives, and then the names of their actions.
    """
    if max_repeats == 1:
        return p, names
    if p.shocks.kinds != {"logit"} or p.shocks.are_separate:
        raise SpecificationError("max_repeats gives a player several actions, which needs errors='logit'.")
    n_actions = len(names)
    following = _following_moves(p, n_actions)

    # A run is a sequence of moves with one action, from its `first` move to its `last`. The matrix `steps` has a row
    # for each run, which counts the moves in it. Each pass records the runs, and extends those that can go on.
    first = last = np.arange(p.n_moves)
    steps = indicator(first, p.n_moves).T.tocsr()
    run_seats, run_actions, run_targets, run_steps = [], [], [], []
    for n_earlier in range(max_repeats):
        run_seats.append(p.move_seat[first])
        run_actions.append(p.move_action[first] + n_earlier * n_actions)
        run_targets.append(p.move_target[last])
        run_steps.append(steps)
        going_on = np.flatnonzero((following[last] >= 0) & (p.move_target[following[last]] != p.move_target[last]))
        first = first[going_on]
        last = following[last[going_on]]
        steps = steps[going_on] + indicator(last, p.n_moves).T.tocsr()

    # Each run becomes a move, whose lump sum is the total of its steps' lump sums.
    seat = np.concatenate(run_seats)
    action = np.concatenate(run_actions)
    target = np.concatenate(run_targets)
    order = np.lexsort((action, seat))
    used_actions, action = np.unique(action, return_inverse=True)
    payoffs = p.payoffs.combined(sparse.vstack(run_steps, format="csr")[order])
    labels = [_repeated_name(names[number % n_actions], number // n_actions + 1) for number in used_actions]
    primitives = dataclasses.replace(
        p,
        move_seat=seat[order],
        move_action=action[order],
        events=Events(target[order]),
        payoffs=payoffs,
        shocks=Shocks(p.shocks.errors, labels, labels),
    )
    return primitives, labels


def _following_moves(p: Primitives, n_actions: int) -> Array:
    """Return, for each move, the same player's move with the same action in the state that it leads to.

    The result is -1 if the action is not available there, or if the move leaves the state as it is.
    """
    keys = pd.Index(p.move_seat * n_actions + p.move_action)
    following = keys.get_indexer(p.seats.find(p.move_target, p.move_player) * n_actions + p.move_action)
    following[p.move_target == p.move_origin] = -1
    return following


def _repeated_name(name: str, times: int) -> str:
    """Return the name of the choice to take an action some number of times, such as "entry x2"."""
    return name if times == 1 else f"{name} x{times}"


def _check_columns(game: BaseGame, transitions: Mapping[str, ArrayLike]) -> None:
    """Check that no state column has two movers, and that `transitions` covers each column that nature moves."""
    p = game.primitives
    if unknown := set(transitions) - set(game.table.names):
        raise SpecificationError(
            f"transitions names {listing(unknown)}, but the state's columns are {listing(game.table.names)}."
        )
    moved_by_nature = game.table.changed(p.jumps.origin, p.jumps.target)
    mover = dict.fromkeys([*moved_by_nature, *transitions], "nature")
    for player, columns in game.own_columns.items():
        for name in columns:
            if name in mover:
                raise SpecificationError(
                    f"Both {mover[name]} and player {player!r} move column {name!r}, so simultaneous moves "
                    "have no clear outcome. Discrete time needs each column to have one mover."
                )
            mover[name] = f"player {player!r}"
    if lacking := [name for name in moved_by_nature if name not in transitions]:
        raise SpecificationError(
            f"Nature moves {listing(lacking)}, and rates do not carry over to discrete time. Give its "
            f"one-period matrix, as in transitions={{{lacking[0]!r}: matrix}}."
        )


def _discount_factors(given: float | Mapping[str, float], players: list[str]) -> Array:
    """Check the argument ``discount_factor=``, and return each player's factor."""
    by_player = given if isinstance(given, Mapping) else dict.fromkeys(players, given)
    valid = all(isinstance(beta, numbers.Real) and 0 < beta < 1 for beta in by_player.values())
    if not valid or set(by_player) != set(players):
        raise SpecificationError(
            f"discount_factor must lie strictly between 0 and 1, for all players or each, not {given!r}."
        )
    return np.array([by_player[player] for player in players], dtype=float)


def _checked_matrix(table: StateTable, name: str, given: ArrayLike | pd.DataFrame) -> Array:
    """Check a user's transition matrix for the column `name`, and return it in the order of that column's levels."""
    levels = table.levels[name]
    if isinstance(given, pd.DataFrame):
        given = in_order_of_levels(given, levels, f"the transition matrix of {name!r}")
    matrix = np.array(given, dtype=float)
    if matrix.shape != (len(levels), len(levels)):
        raise SpecificationError(
            f"The transition matrix of {name!r} has shape {matrix.shape}, but the column has {len(levels)} levels."
        )
    valid = (matrix >= 0).all(axis=1) & (np.abs(matrix.sum(axis=1) - 1) < 1e-6)
    if not valid.all():
        raise SpecificationError(
            f"In the transition matrix of {name!r}, the row for level {levels[valid.argmin()]} is not a set "
            "of probabilities that sum to 1. Divide counts by their row totals."
        )
    return matrix / matrix.sum(axis=1, keepdims=True)


def _column_step(table: StateTable, name: str, matrix: Array) -> Sparse:
    """Return the transition matrix over all the states when only the column `name` moves, as `matrix` says."""
    steps = sparse.csr_array(matrix)[table.codes[name]].tocoo()  # from each state to each new level of the column
    target = table.find({other: codes[steps.row] for other, codes in table.codes.items()} | {name: steps.col})
    if target.min() < 0:
        raise SpecificationError(
            f"The transition matrix of {name!r} leads out of the state table from "
            f"({table.describe(steps.row[target.argmin()])}). Add the missing states."
        )
    return sparse.csr_array((steps.data, (steps.row, target)), shape=(table.n_states, table.n_states))


def _list_profiles(game: DiscreteTimeGame) -> JointChoices:
    """Return every combination of the players' choices in every state, and the state that each one leads to."""
    p = game.primitives
    table = game.table
    starts = np.searchsorted(p.move_seat, np.arange(p.n_seats + 1))  # the first move of each seat
    total = (np.diff(starts) + 1.0).reshape(p.n_states, -1).prod(axis=1).sum()  # Staying is one more choice.
    if total > MAX_PROFILES * (2 if p.n_blocks > 1 else 1):
        raise SpecificationError(
            f"Simultaneous moves make {total:,.0f} combinations of states and choices; the limit is "
            f"{MAX_PROFILES:,}, or twice that over all markets. Use fewer players, or continuous time, where "
            "one player moves at a time."
        )

    # The players are added one at a time. Each profile so far is the parent of one profile for each of the next
    # player's choices. The number just past a seat's last move stands for staying.
    origin = np.arange(p.n_states)
    choices = np.empty((p.n_states, 0), dtype=np.int64)
    for player in range(p.n_players):
        seat = origin * p.n_players + player
        parent, move = expand_ranges(starts[seat], starts[seat + 1] + 1)
        choice = np.where(move == starts[seat + 1][parent], p.n_moves + seat[parent], move)
        origin = origin[parent]
        choices = np.column_stack([choices[parent], choice])

    # Each player's own columns take the values that they would have if that player alone made its choice.
    target_if_alone = np.concatenate([p.move_target, p.seats.state])
    codes = {name: levels[origin] for name, levels in table.codes.items()}
    for player_choice, columns in zip(choices.T, game.own_columns.values(), strict=True):
        codes |= {name: table.codes[name][target_if_alone[player_choice]] for name in columns}
    target = table.find(codes)
    if target.min() < 0:
        raise SpecificationError(
            f"From state ({table.describe(origin[target.argmin()])}), simultaneous moves lead out of the "
            "state table. Discrete time needs every combination of the players' choices to be a state."
        )
    return JointChoices(origin, choices, target)
