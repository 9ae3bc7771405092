"""Pick out some of a game's moves, by their action and by a condition that a user has written."""

import copy
import re
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.compiling.expressions import Rows, checked_term, evaluate
from ctnpl_sm.games.compiling.functions import Caller
from ctnpl_sm.games.specification import PlayerFunction

Expression: TypeAlias = str | float | PlayerFunction
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")
_VARIABLE = re.compile(r"(?<![\w.])[^\W\d]\w*")  # a name that does not follow a dot
# A variable, and the text or the list with which it is compared, as in player == 'a' or player.isin(['a', 'b'])
_COMPARISON = re.compile(rf"(\w+)\s*(?:[=!]=|\.isin\(|(?:not\s+)?\bin\b)\s*({_QUOTED.pattern}|[\[(][^\])]*)")


def check_action(action: object, names: Collection[str], where: str) -> None:
    """Refuse a name that is not among some actions' names."""
    if not isinstance(action, str) or action not in names:
        raise SpecificationError(f"{where} names the action {action!r}, but the game's actions are {listing(names)}.")


def check_levels(expression: object, games: Sequence[Compiled], where: str) -> None:
    """Refuse a condition that compares `player`, or a text variable, with a value that it takes in none of the games.

    A mistyped name would otherwise make the comparison False everywhere, and go unnoticed.
    """
    if not isinstance(expression, str):
        return
    for name, compared in _COMPARISON.findall(expression):
        levels: list[str] = []
        for game in games:
            if name == "player":
                levels += game.roles
            elif name in game.table.categories:
                levels += map(str, game.table.categories[name].categories)
        unknown = [text[1:-1] for text in _QUOTED.findall(compared) if text[1:-1] not in levels]
        if levels and unknown:
            raise SpecificationError(
                f"In {where}, {name} is compared with {listing(unknown)}, but it is one of "
                f"{listing(dict.fromkeys(levels), 30)}."
            )


def times_taken(action: str, names: Sequence[str]) -> Array:
    """Return how many times each of a game's actions takes one action. In discrete time, "entry x2" takes it twice."""
    matches = [re.fullmatch(rf"{re.escape(action)}(?: x(\d+))?", name) for name in names]
    return np.array([0 if match is None else int(match[1] or 1) for match in matches])


class MovesOfAction:
    """The moves at which one action is taken.

    Parameters
    ----------
    game : Compiled
    action : str
    features : callable or None
        The game's ``features=``, if its code is at hand.

    Attributes
    ----------
    numbers, times : ndarray
        The moves' numbers, and how many times each takes the action.
    """

    def __init__(self, game: Compiled, action: str, features: PlayerFunction | None = None) -> None:
        p = game.primitives
        self._table = game.table
        self._players, actions, _ = game.names
        self._roles = game.roles
        self._features = features
        times = times_taken(action, actions)[p.move_action]
        self.numbers = np.flatnonzero(times)
        self.times = times[self.numbers]
        self._state = p.move_origin[self.numbers]
        self._player = p.move_player[self.numbers]

    def take(self, is_kept: Array) -> "MovesOfAction":
        """Return those of the moves that are marked."""
        kept = copy.copy(self)
        kept.numbers, kept.times = self.numbers[is_kept], self.times[is_kept]
        kept._state, kept._player = self._state[is_kept], self._player[is_kept]  # noqa: SLF001
        return kept

    @cached_property
    def _caller(self) -> Caller:
        return Caller(self._table)

    @cached_property
    def _feature_values(self) -> dict[str, Array]:
        """Each feature, by state and player."""
        if self._features is None:
            return {}
        return self._caller.features(self._features, self._players)

    def _rows(self, expression: Expression) -> Rows:
        """Return a row for each move. Features are costly, so they come only if the expression may need them."""
        without_text = _QUOTED.sub("", str(expression))
        words = set(_VARIABLE.findall(without_text))
        ids = ["market"] if self._table.markets is None else ["market", *self._table.markets.labels.names]
        known = {*self._table.names, *self._table.covariates, "player", "np"}
        named_ids = words.intersection(ids) - known
        if named_ids and not named_ids <= set(self._feature_values):
            raise SpecificationError(
                f"{expression!r} names the markets' ids, which a game does not see, since like markets share their "
                "play. Give the game's markets= a column that marks those markets, and use that column."
            )
        is_plain = words <= known
        return Rows(self._table, self._state, self._player, self._roles, {} if is_plain else self._feature_values)

    def amounts(self, expression: Expression, where: str) -> Array:
        """Return a number for each move, from an expression or a function of (states, player), before the move."""
        if not len(self.numbers):
            return np.empty(0)
        if callable(expression):
            by_player = [self._caller.column(expression, where, role) for role in self._roles]
            values = np.array(by_player)[self._player, self._state]
            rows = self._rows("")
        else:
            rows = self._rows(expression)
            values = evaluate(expression, rows, where)
        return checked_term(values, str(expression), rows, where).astype(float)

    def meeting(self, condition: Expression, where: str) -> Array:
        """Return whether each move meets a condition."""
        values = self.amounts(condition, where)
        if not np.isin(values, (0, 1)).all():
            raise SpecificationError(
                f"In {where}, {condition!r} must be True or False at each move. Write a comparison, as in 'size < 3'."
            )
        return values == 1
