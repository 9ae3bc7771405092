"""Forbid some moves. They are taken out of the game, so the players choose among what is left."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.amending.choosing import Expression, MovesOfAction, check_action, check_levels
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.arrays.selecting import with_only_moves
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.copying import copied
from ctnpl_sm.games.specification import PlayerFunction

Forbidden: TypeAlias = str | Sequence[str] | Mapping[str, Expression]


@dataclass(frozen=True, eq=False)
class Ban:
    """An amendment that removes each of some actions wherever its condition holds.

    Attributes
    ----------
    conditions : mapping
        By action, an expression, a function of (states, player), or True.
    features : callable or None
        The game's ``features=``, which the expressions may use.
    own_columns : dict
        The columns that each player moves without the ban. They still count its firms, even if it never moves again.
    """

    conditions: Mapping[str, Expression]
    features: PlayerFunction | None
    own_columns: dict[str, list[str]]

    @classmethod
    def read(cls, forbid: Forbidden, game: BaseGame) -> "Ban":
        """Check a user's ``forbid=`` against a game."""
        if isinstance(forbid, str):
            forbid = [forbid]
        if not isinstance(forbid, Mapping | list | tuple | set) or not forbid:
            raise SpecificationError(
                "forbid= must be an action's name, a list of them, or a mapping from actions to conditions, as in "
                f"{{'entry': 'size < 3'}}; got {forbid!r}."
            )
        for action in forbid:
            check_action(action, game.action_names, "forbid=")
        conditions = dict(forbid) if isinstance(forbid, Mapping) else dict.fromkeys(forbid, True)
        ban = cls(copied(conditions), game.features, game.own_columns)
        for action, condition in conditions.items():
            check_levels(condition, [game.compiled], "forbid=")
            is_forbidden = dataclasses.replace(ban, conditions={action: condition}).forbids(game.compiled)
            if not is_forbidden.any() and game.primitives.seats.cover_every_state:
                raise SpecificationError(
                    f"In forbid=, {condition!r} holds nowhere that {action!r} is available, so it forbids nothing. "
                    "Check the condition, which is read in the state before the move."
                )
        return ban

    def forbids(self, game: Compiled) -> Array:
        """Return whether each of a game's moves is forbidden."""
        is_forbidden = np.zeros(game.primitives.n_moves, bool)
        for action, condition in self.conditions.items():
            moves = MovesOfAction(game, action, self.features)
            is_forbidden[moves.numbers[moves.meeting(condition, "forbid=")]] = True
        return is_forbidden

    def __call__(self, game: Compiled, in_force: Array | None = None) -> Compiled:
        """Return a game without the forbidden moves: in every block, or in those where the ban is `in_force`."""
        is_forbidden = self.forbids(game)
        if in_force is not None:
            is_forbidden &= in_force[game.primitives.move_block]
        about = dataclasses.replace(game.about, own_columns=self.own_columns)
        return game._replace(primitives=with_only_moves(game.primitives, ~is_forbidden), about=about)

    def describe(self) -> str:
        """Say in a sentence what is forbidden."""
        parts = []
        for action, condition in self.conditions.items():
            if isinstance(condition, str):
                parts.append(f"{action} where {condition}")
            else:
                parts.append(f"{action} where a function says" if callable(condition) else action)
        return f"Forbidden: {'; '.join(parts)}."
