"""Compile a game of anonymous firms, whose state counts the firms at each level.

The players of such a game are not single firms. Each kind of firm has one player for each of its levels, followed by
one player, the *entrant*, who stands for the kind's firms outside the market. A player has a seat in a state only if
the state has at least one such firm. When a firm changes its level, enters or exits, it *becomes* another player.

Named players may come before the kinds, as chains do before a fringe. Each is one firm, and always remains itself.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.seats import Causes, ListedSeats, Seats
from ctnpl_sm.games.compiling.compiler import Compiler
from ctnpl_sm.games.compiling.formulas import Designs
from ctnpl_sm.games.compiling.rates import Rated
from ctnpl_sm.games.specification import OUT, FirmJump, Jump, Kind, Specification, Target, entrant_names
from ctnpl_sm.games.states.table import StateTable


def _list_seats(kinds: Sequence[Kind], table: StateTable, named: Seats, n_named: int) -> ListedSeats:
    """Return a seat for each pair of a state and a player that has at least one firm.

    The first `n_named` players keep the seats that they have in `named`, where every player has one in every state.
    """
    firms_by_player = list(named.firms.reshape(table.n_states, -1).T[:n_named])
    has_future = list(named.lasts.reshape(table.n_states, -1).T[:n_named])
    for kind in kinds:
        counts = [table.columns[level] for level in kind.levels]
        firms_by_player.extend(counts)
        has_future.extend(np.broadcast_to(True, table.n_states) for _ in kind.levels)

        # With reentry, every firm that is out waits to enter. Otherwise short-lived entrants come while there is room.
        room = kind.max_firms - np.sum(counts, axis=0)
        firms_by_player.append(room if kind.reentry else kind.entrants * (room > 0))
        has_future.append(np.broadcast_to(bool(kind.reentry), table.n_states))

    n_players = len(has_future)
    firms = np.column_stack(firms_by_player).astype(np.int32).ravel()  # at state * n_players + player
    place = np.flatnonzero(firms)
    return ListedSeats(table.n_states, n_players, place, firms[place], np.column_stack(has_future).ravel()[place])


class CountCompiler(Compiler):
    """The compiler of a game whose state counts the firms at each level."""

    def __init__(self, specification: Specification, table: StateTable, designs: Designs | None) -> None:
        super().__init__(specification, table, designs)
        self._kinds = specification.kinds
        players_per_kind = [len(kind.levels) + 1 for kind in self._kinds]
        self._n_named = len(self.players) - sum(players_per_kind)
        sizes = [1] * self._n_named + players_per_kind  # A named player is a kind of its own.
        self.kind_of = np.repeat(np.arange(len(sizes)), sizes)
        self._last_player_of_kind = np.cumsum(sizes) - 1
        self.seats = _list_seats(self._kinds, table, self.seats, self._n_named)

    def _player_number(self, name: object, where: str) -> int:
        """Return the number of a player that ``to=`` names, and refuse a name that is no player's."""
        if name not in self.players:
            raise SpecificationError(f"to= of {where} names {name!r}, but the players are {listing(self.players, 30)}.")
        return self.players.index(name)

    def _destination(self, player: int, name: object, where: str) -> int:
        """Return the number of the player that a firm of `player` becomes when it moves to the level `name`.

        A firm that moves "out" becomes the entrant of its kind.
        """
        kind = self.kind_of[player]
        entrant = int(self._last_player_of_kind[kind])
        destination = entrant if name == OUT else self._player_number(name, where)
        if self.kind_of[destination] != kind:
            raise SpecificationError(
                f"to= of {where} takes {self.players[player]!r} to {name!r}, a level of another kind. A firm keeps "
                "its kind: put both levels in one."
            )
        return destination

    def _find(
        self, changes: Mapping[str, Array], where: str, moves: Mapping[int, int] | None = None, together: bool = False
    ) -> Array:
        """Return the state that a move leads to from each state, or -1 if the game has no such state.

        Parameters
        ----------
        changes : mapping
            For each of the market's own columns that the move changes, the new value in each state.
        where : str
            The move's name in messages.
        moves : mapping, optional
            For each player that a firm leaves, the player that the firm becomes. Players are given by number.
        together : bool, default False
            Whether all the firms of each such player move, and not just one.
        """
        changed_counts = set(changes) & set(self.players[self._n_named :])
        if changed_counts:
            raise SpecificationError(
                f"to= of {where} changes the count {listing(changed_counts)}, which does not say which firm moves. In "
                "an action give 'player', the mover's new level; for nature use FirmJump."
            )
        columns = self.table.columns
        new_values = dict(changes)
        for old, new in (moves or {}).items():
            n_movers = columns[self.players[old]] if together else 1
            for name, step in ((self.players[old], -n_movers), (self.players[new], n_movers)):
                if name in columns:  # the state does not count entrants
                    new_values[name] = new_values.get(name, columns[name]) + step
        return super()._find(new_values, where)

    def _outcome(self, to: Target, where: str, player: int) -> tuple[Array, Array]:
        """Return the state that a move by a firm of `player` leads to, and the player that the firm becomes.

        Both arrays have an entry for each state, and hold -1 where `to` gives the firm no new level. The first also
        holds -1 where the move would lead to a state that the game lacks.
        """
        if player < self._n_named:
            return super()._outcome(to, where, player)
        n_states = self.table.n_states

        # In each state, `choice` holds the position of the mover's new level in `new_levels`.
        if callable(to):
            name = self.players[player]
            changes = self.caller.columns(to, f"to= of {where}", name)
            level_by_state = changes.pop("player", np.full(n_states, name, dtype=object))
            choice, new_levels = pd.factorize(level_by_state)
        elif isinstance(to, Mapping):
            level_by_player = {self._player_number(old, where): new for old, new in to.items()}
            changes = {}
            choice = np.zeros(n_states, dtype=np.int8)
            new_levels = [level_by_player[player]] if player in level_by_player else []
        else:
            raise SpecificationError(f"to= of {where} must be a mapping from level to level, or a function.")

        targets = np.full(n_states, -1)
        becomes = np.full(n_states, -1, dtype=np.int32)
        for position, level in enumerate(new_levels):
            destination = self._destination(player, level, where)
            is_chosen = choice == position
            targets[is_chosen] = self._find(changes, where, {player: destination})[is_chosen]
            becomes[is_chosen] = destination
        return targets, becomes

    def _jumps(self, jump: Jump | FirmJump, where: str) -> list[tuple[Rated, Causes]]:
        """Return a jump's rates in the states where it happens, paired with what it does in those states.

        A `FirmJump` that strikes one firm at a time has a pair for each level that it strikes. Any other jump has one.
        """
        if isinstance(jump, Jump):
            return super()._jumps(jump, where)
        if not isinstance(jump.to, Mapping) or not jump.to:
            raise SpecificationError(f"to= of {where} must map levels to levels, as in {{'q2': 'q1'}}.")
        level_by_player = {self._player_number(old, where): new for old, new in jump.to.items()}
        destinations = {old: self._destination(old, level, where) for old, level in level_by_player.items()}
        moves = {old: new for old, new in destinations.items() if old != new}

        states = np.arange(self.table.n_states)
        mover_seats = {old: self.seats.find(states, np.array(old)) for old in moves}
        if jump.together:
            return [self._jump_of_all_firms(jump, where, moves, mover_seats)]
        targets = {
            old: np.where(mover_seats[old] >= 0, self._find({}, where, {old: new}), -1) for old, new in moves.items()
        }
        return [
            self._rated(jump, where, targets[old], mover=mover_seats[old], becomes=new, shift=0)
            for old, new in moves.items()
        ]

    def _jump_of_all_firms(
        self, jump: FirmJump, where: str, moves: Mapping[int, int], mover_seats: Mapping[int, Array]
    ) -> tuple[Rated, Causes]:
        """Return the rates and the effects of a jump that moves all the firms at some levels at once.

        For each player that the jump strikes, `moves` holds the player that its firms become, and `mover_seats` holds
        its seat in each state, or -1 where it has no firms.
        """
        entrants = set(jump.to) & set(entrant_names(self._kinds))
        if entrants:
            raise SpecificationError(f"{where} moves {listing(entrants)}, but firms cannot enter together.")

        # No single firm is the mover. Instead, a new row of `shifts` says which player every firm becomes.
        self.shifts.append(np.array([moves.get(player, player) for player in range(len(self.players))]))
        no_mover = np.full(self.table.n_states, -1)
        strikes_a_firm = np.any([seats >= 0 for seats in mover_seats.values()], axis=0)
        targets = np.where(strikes_a_firm, self._find({}, where, moves, together=True), -1)
        return self._rated(jump, where, targets, mover=no_mover, becomes=-1, shift=len(self.shifts) - 1)
