"""Compile a game whose state counts the firms at each level."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.seats import Causes, ListedSeats
from ctnpl_sm.games.compiling.compiler import Compiler
from ctnpl_sm.games.compiling.formulas import Designs
from ctnpl_sm.games.compiling.rates import Rated
from ctnpl_sm.games.specification import OUT, FirmJump, Jump, Specification, Target, entrant_names
from ctnpl_sm.games.states.table import StateTable


class CountCompiler(Compiler):
    """A kind's players are its levels and its entrant, and a seat is a player of which the state has some firms."""

    def __init__(self, specification: Specification, table: StateTable, designs: Designs | None) -> None:
        super().__init__(specification, table, designs)
        kinds = self._kinds = specification.kinds
        self.kind_of = np.repeat(np.arange(len(kinds)), [len(kind.levels) + 1 for kind in kinds])
        self._first = np.searchsorted(self.kind_of, np.arange(len(kinds)))
        firms, lasts = [], []
        for kind in kinds:
            counts = [table.columns[level] for level in kind.levels]
            room = kind.max_firms - np.sum(counts, axis=0)
            firms += [*counts, room if kind.reentry else kind.entrants * (room > 0)]
            lasts += [*[True] * len(kind.levels), bool(kind.reentry)]
        held = np.column_stack(firms).astype(np.int32).ravel()
        place = np.flatnonzero(held)
        self.seats = ListedSeats(table.n_states, len(lasts), place, held[place], np.array(lasts)[place % len(lasts)])

    def _number(self, name: object, where: str) -> int:
        if name not in self.players:
            raise SpecificationError(f"to= of {where} names {name!r}, but the players are {listing(self.players, 30)}.")
        return self.players.index(name)

    def _destination(self, player: int, name: object, where: str) -> int:
        """Number the player that a firm becomes; out, it is its kind's entrant."""
        kind = self.kind_of[player]
        number = int(self._first[kind]) + len(self._kinds[kind].levels) if name == OUT else self._number(name, where)
        if self.kind_of[number] != kind:
            raise SpecificationError(
                f"to= of {where} takes {self.players[player]!r} to {name!r}, a level of another kind. A firm keeps "
                "its kind: put both levels in one."
            )
        return number

    def _find(
        self, changes: Mapping[str, Array], where: str, moves: Mapping[int, int] | None = None, together: bool = False
    ) -> Array:
        """Do the same, when also one firm, or each, goes from one player to another."""
        if counted := set(changes) & set(self.players):
            raise SpecificationError(
                f"to= of {where} changes the count {listing(counted)}, which does not say which firm moves. In an "
                "action give 'player', the mover's new level; for nature use FirmJump."
            )
        after, columns = dict(changes), self.table.columns
        for old, new in (moves or {}).items():
            moved = columns[self.players[old]] if together else 1
            for name, step in ((self.players[old], -moved), (self.players[new], moved)):
                if name in columns:  # entrants are not counted
                    after[name] = after.get(name, columns[name]) + step
        return super()._find(after, where)

    def _outcome(self, to: Target, where: str, player: int) -> tuple[Array, Array]:
        name, size = self.players[player], self.table.n_states
        if callable(to):
            changes = self.caller.columns(to, f"to= of {where}", name)
            choice, levels = pd.factorize(changes.pop("player", np.full(size, name, dtype=object)))
        elif isinstance(to, Mapping):
            given = {self._number(old, where): new for old, new in to.items()}
            changes, choice, levels = {}, np.zeros(size, dtype=np.int8), [given[player]] if player in given else []
        else:
            raise SpecificationError(f"to= of {where} must be a mapping from level to level, or a function.")
        targets, becomes = np.full(size, -1), np.full(size, -1, dtype=np.int32)
        for number, level in enumerate(levels):
            new, chosen = self._destination(player, level, where), choice == number
            targets[chosen], becomes[chosen] = self._find(changes, where, {player: new})[chosen], new
        return targets, becomes

    def _jumps(self, jump: Jump | FirmJump, where: str) -> list[tuple[Rated, Causes]]:
        if isinstance(jump, Jump):
            return super()._jumps(jump, where)
        if not isinstance(jump.to, Mapping) or not jump.to:
            raise SpecificationError(f"to= of {where} must map levels to levels, as in {{'q2': 'q1'}}.")
        given = {self._number(old, where): new for old, new in jump.to.items()}
        moves = {old: self._destination(old, new, where) for old, new in given.items()}
        moves, states = {old: new for old, new in moves.items() if old != new}, np.arange(self.table.n_states)
        mover = {old: self.seats.find(states, np.array(old)) for old in moves}
        if not jump.together:
            targets = {old: np.where(mover[old] >= 0, self._find({}, where, {old: moves[old]}), -1) for old in moves}
            return [self._rated(jump, where, targets[old], mover[old], new, 0) for old, new in moves.items()]
        if entrants := set(jump.to) & set(entrant_names(self._kinds)):
            raise SpecificationError(f"{where} moves {listing(entrants)}, but firms cannot enter together.")
        self.shifts.append(np.array([moves.get(player, player) for player in range(len(self.players))]))
        struck = np.any([seat >= 0 for seat in mover.values()], axis=0)
        reached = np.where(struck, self._find({}, where, moves, together=True), -1)
        return [self._rated(jump, where, reached, np.full(len(states), -1), -1, len(self.shifts) - 1)]
