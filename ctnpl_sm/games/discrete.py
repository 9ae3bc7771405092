"""The simultaneous-move, discrete-time reading of a game (Aguirregabiria and Mira, 2007).

A period starts with nature's columns as they are now and the players' as they were last period.
All players choose at once. Each gets its lump sum, and the flow payoff of the state that the
choices make together. Then nature moves.
"""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import SpecificationError, check_count, listing
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.arrays.events import Events, Jumps
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.rates import RateParams, Rates
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.compiling.recipe import ListedRecipe
from ctnpl_sm.games.shocks import Shocks
from ctnpl_sm.games.states.table import StateTable
from ctnpl_sm.games.states.tasks import Task
from ctnpl_sm.markov import Plan, expand_ranges, indicator

MAX_PROFILES = 6_000_000
_YEARLY_FACTOR = 0.95  # the default discount factor
_BYTES_AN_ENTRY = 80  # of the period's transition matrix, with the copies that a solve holds


class JointChoices(NamedTuple):
    """Every combination of the players' choices in every state.

    A choice is numbered as its move is, or as ``n_moves + seat`` if it is to stay.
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
        recipe = dataclasses.replace(game.recipe, finish=finish) if isinstance(game.recipe, ListedRecipe) else None
        about = dataclasses.replace(game.about, year=1.0)  # until a panel tells otherwise, a period counts as a year
        if recipe is not None:
            conventions = dataclasses.replace(recipe.specification.conventions, year=1.0)
            recipe = dataclasses.replace(recipe, specification=recipe.specification.under(conventions))
        super().__init__(finish(game.compiled._replace(about=about)), recipe)
        _ = self.nature_step  # it refuses what is too large, or leads out of the states

    @cached_property
    def profiles(self) -> JointChoices:
        """The players' joint choices."""
        return _list_profiles(self)

    @cached_property
    def nature_step(self) -> Sparse:
        """Nature's transition matrix over the whole state."""
        nature, outcomes = sparse.eye_array(self.table.n_states, format="csr"), np.ones(self.table.n_states)
        for name, matrix in self.transitions.items():
            outcomes *= np.count_nonzero(matrix, axis=1)[self.table.codes[name]]
        check_memory(
            _BYTES_AN_ENTRY * outcomes[self.profiles.target].sum(),
            "The transition matrix of this discrete-time game",
            "Use fewer levels, set nature's tiny probabilities to 0, or use continuous time.",
            SpecificationError,
        )
        for name, matrix in self.transitions.items():
            nature = nature @ _column_step(self.table, name, matrix)
        return nature

    @cached_property
    def plan(self) -> Plan:
        """How to solve with the period's transition matrices."""
        origin, _, target = self.profiles
        choices = sparse.csr_array((np.ones(len(origin)), (origin, target)), shape=self.nature_step.shape)
        return Plan((self.nature_step @ choices + sparse.eye_array(choices.shape[0])).tocsr(), self.table.n_blocks)


def _in_periods(game: Compiled, factors: Array | None, transitions: dict[str, Array], max_repeats: int) -> Compiled:
    """Give each player one turn a period, and put nature's matrices in place of its jumps."""
    players, actions, params = game.names
    p, actions = _with_repeats(game.primitives, actions, max_repeats)
    about = dataclasses.replace(game.about, ladders={}, depends_on_unit=factors is None)
    if factors is None:
        factors = np.full(p.n_players, _YEARLY_FACTOR ** (1 / about.year))
    primitives = dataclasses.replace(
        p,
        discount=Rates.given(1 / factors - 1),
        turns=Rates.given(np.ones(p.n_seats)),
        jumps=Jumps.none(),
        rate_params=RateParams(np.empty(0), np.empty(0, np.int64)),
    )
    return Compiled(game.table, primitives, (players, actions, params[: primitives.n_params]), about, transitions)


def _with_repeats(p: Primitives, names: Sequence[str], most: int) -> tuple[Primitives, Sequence[str]]:
    """Add the moves that take an action several times over, the others standing still."""
    if most == 1:
        return p, names
    if p.shocks.kinds != {"logit"} or p.shocks.are_separate:
        raise SpecificationError("max_repeats gives a player several actions, which needs errors='logit'.")
    keys = pd.Index(p.move_seat * len(names) + p.move_action)
    following = keys.get_indexer(p.seats.find(p.move_target, p.move_player) * len(names) + p.move_action)
    following[p.move_target == p.move_origin] = -1
    first = last = np.arange(p.n_moves)
    steps, parts = indicator(first, p.n_moves).T.tocsr(), []
    for times in range(most):
        parts.append((p.move_seat[first], p.move_action[first] + times * len(names), p.move_target[last], steps))
        going = np.flatnonzero((following[last] >= 0) & (p.move_target[following[last]] != p.move_target[last]))
        first, last = first[going], following[last[going]]
        steps = steps[going] + indicator(last, p.n_moves).T.tocsr()
    seat, action, target = (np.concatenate([part[n] for part in parts]) for n in range(3))
    order, (used, action) = np.lexsort((action, seat)), np.unique(action, return_inverse=True)
    payoffs = p.payoffs.combined(sparse.vstack([part[3] for part in parts], format="csr")[order])
    labels = [names[j % len(names)] + (f" x{j // len(names) + 1}" if j >= len(names) else "") for j in used]
    shocks = Shocks(p.shocks.errors, labels, labels)
    return dataclasses.replace(
        p,
        move_seat=seat[order],
        move_action=action[order],
        events=Events(target[order]),
        payoffs=payoffs,
        shocks=shocks,
    ), labels


def _check_columns(game: BaseGame, transitions: Mapping[str, ArrayLike]) -> None:
    p = game.primitives
    if unknown := set(transitions) - set(game.table.names):
        raise SpecificationError(
            f"transitions names {listing(unknown)}, but the state's columns are {listing(game.table.names)}."
        )
    natural = game.table.changed(p.jumps.origin, p.jumps.target)
    mover = dict.fromkeys([*natural, *transitions], "nature")
    for player, columns in game.own_columns.items():
        for name in columns:
            if name in mover:
                raise SpecificationError(
                    f"Both {mover[name]} and player {player!r} move column {name!r}, so simultaneous moves "
                    "have no clear outcome. Discrete time needs each column to have one mover."
                )
            mover[name] = f"player {player!r}"
    if lacking := [name for name in natural if name not in transitions]:
        raise SpecificationError(
            f"Nature moves {listing(lacking)}, and rates do not carry over to discrete time. Give its "
            f"one-period matrix, as in transitions={{{lacking[0]!r}: matrix}}."
        )


def _discount_factors(given: float | Mapping[str, float], players: list[str]) -> Array:
    by_player = given if isinstance(given, Mapping) else dict.fromkeys(players, given)
    valid = all(isinstance(beta, numbers.Real) and 0 < beta < 1 for beta in by_player.values())
    if not valid or set(by_player) != set(players):
        raise SpecificationError(
            f"discount_factor must lie strictly between 0 and 1, for all players or each, not {given!r}."
        )
    return np.array([by_player[player] for player in players], dtype=float)


def _checked_matrix(table: StateTable, name: str, given: ArrayLike | pd.DataFrame) -> Array:
    levels = table.levels[name]
    if isinstance(given, pd.DataFrame):
        text, labelled = [str(level) for level in levels], given.rename(index=str, columns=str)
        if set(labelled.index) == set(labelled.columns) == set(text):
            given = labelled.loc[text, text]
        elif not isinstance(given.index, pd.RangeIndex):
            raise SpecificationError(f"Label the transition matrix of {name!r} by its levels, {listing(levels)}.")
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
    """Spread one column's transition matrix over the whole state table."""
    steps = sparse.csr_array(matrix)[table.codes[name]].tocoo()
    target = table.find({other: codes[steps.row] for other, codes in table.codes.items()} | {name: steps.col})
    if target.min() < 0:
        raise SpecificationError(
            f"The transition matrix of {name!r} leads out of the state table from "
            f"({table.describe(steps.row[target.argmin()])}). Add the missing states."
        )
    return sparse.csr_array((steps.data, (steps.row, target)), shape=(table.n_states, table.n_states))


def _list_profiles(game: DiscreteTimeGame) -> JointChoices:
    p, table = game.primitives, game.table
    starts = np.searchsorted(p.move_seat, np.arange(p.n_seats + 1))
    total = (np.diff(starts) + 1.0).reshape(p.n_states, -1).prod(axis=1).sum()
    if total > MAX_PROFILES * (2 if p.n_blocks > 1 else 1):
        raise SpecificationError(
            f"Simultaneous moves make {total:,.0f} combinations of states and choices; the limit is "
            f"{MAX_PROFILES:,}, or twice that over all markets. Use fewer players, or continuous time, where "
            "one player moves at a time."
        )
    origin, choices = np.arange(p.n_states), np.empty((p.n_states, 0), dtype=np.int64)
    for player in range(p.n_players):
        seat = origin * p.n_players + player
        parent, move = expand_ranges(starts[seat], starts[seat + 1] + 1)
        choice = np.where(move == starts[seat + 1][parent], p.n_moves + seat[parent], move)
        origin, choices = origin[parent], np.column_stack([choices[parent], choice])
    alone = np.concatenate([p.move_target, p.seats.state])
    codes = {name: levels[origin] for name, levels in table.codes.items()}
    for own, columns in zip(choices.T, game.own_columns.values(), strict=True):
        codes |= {name: table.codes[name][alone[own]] for name in columns}
    target = table.find(codes)
    if target.min() < 0:
        raise SpecificationError(
            f"From state ({table.describe(origin[target.argmin()])}), simultaneous moves lead out of the "
            "state table. Discrete time needs every combination of the players' choices to be a state."
        )
    return JointChoices(origin, choices, target)
