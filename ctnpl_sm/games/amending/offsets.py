"""Add known amounts to a game's payoffs, such as another scrap value."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games.amending.choosing import times_taken
from ctnpl_sm.games.arrays.compiled import Compiled


class KnownPayoff(NamedTuple):
    """A payoff of one unit, which may depend on who the firm is and on its own level.

    Attributes
    ----------
    action : str or None
        The action whose lump sum it is. None stands for the flow payoff.
    player : str or None
        The only player who gets it, if there is one.
    level : int or None
        The only own level at which it is paid, if there is one.
    highest : float
        A flow is proportional to the firm's own level, counted up to this one.
    """

    action: str | None
    player: str | None = None
    level: int | None = None
    highest: float = np.inf


@dataclass(frozen=True, eq=False)
class Offset:
    """An amendment that adds some known payoffs. Those of an action that the game lacks are left out.

    Attributes
    ----------
    amounts : mapping
        The amount of each `KnownPayoff`.
    own_column : mapping
        For each named player that has one, the column that holds its own level.
    """

    amounts: Mapping[KnownPayoff, float]
    own_column: Mapping[str, str]

    def own_levels(self, game: Compiled) -> Array:
        """Return the own level of the firm in each seat, counted from 0 for a firm that is out."""
        seats = game.primitives.seats
        named_players = game.named_players
        kinds = game.about.kinds
        levels = np.zeros(seats.size, np.int64)
        for number, player in enumerate(game.names[0]):
            is_own = seats.player == number
            if player in kinds:
                levels[is_own] = 1 + [name for name in kinds if kinds[name] == kinds[player]].index(player)
            elif player in named_players and self.own_column.get(player) in game.table.codes:
                levels[is_own] = game.table.codes[self.own_column[player]][seats.state[is_own]]
        return levels

    def payoffs(self, game: Compiled) -> tuple[Array, Array]:
        """Return what is added to the flow of each seat, and to the lump sum of each move."""
        p = game.primitives
        players, actions, _ = game.names
        levels = self.own_levels(game)
        flow, lump = np.zeros(p.n_seats), np.zeros(p.n_moves)
        for payoff, amount in self.amounts.items():
            is_paid = np.array([payoff.player in (None, name) for name in players])[p.seats.player]
            if payoff.level is not None:
                is_paid &= levels == payoff.level
            if payoff.action is None:
                flow += amount * is_paid * np.minimum(levels, payoff.highest)
            else:
                lump += amount * is_paid[p.move_seat] * times_taken(payoff.action, actions)[p.move_action]
        return flow, lump

    def __call__(self, game: Compiled) -> Compiled:
        """Return a game with the payoffs added."""
        payoffs = game.primitives.payoffs
        flow, lump = self.payoffs(game)
        lump = np.pad(lump, (0, len(payoffs.lump) - len(lump)))  # What nature's jumps pay comes after the moves.
        payoffs = dataclasses.replace(
            payoffs,
            known_flow=flow if payoffs.known_flow is None else flow + payoffs.known_flow,
            known_lump=lump if payoffs.known_lump is None else lump + payoffs.known_lump,
        )
        return game._replace(primitives=dataclasses.replace(game.primitives, payoffs=payoffs))
