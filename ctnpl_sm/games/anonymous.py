"""Games whose state counts the firms at each level."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games import counts
from ctnpl_sm.games.compiler import Compiler, Rules
from ctnpl_sm.games.game import Game, checked_list, checked_names
from ctnpl_sm.games.links import ListedSeats
from ctnpl_sm.games.markets import Markets
from ctnpl_sm.games.spec import Action, DiscountRate, FirmJump, Jump, Kind, MoveRate, Payoff, PlayerFunction, Restricted
from ctnpl_sm.games.states import StateTable, check_size

OUT = "out"


def entrant_names(kinds: Sequence[Kind]) -> list[str]:
    """Name the player who stands for each kind's firms outside the market."""
    return ["entrant"] if len(kinds) == 1 else [f"{kind.name}_entrant" for kind in kinds]


class _CountCompiler(Compiler):
    """States run over the market's own, then each kind's placements. A kind's players are its levels and entrant."""

    def __init__(
        self,
        states: pd.DataFrame | None,
        kinds: Sequence[Kind],
        features: PlayerFunction | None,
        markets: pd.DataFrame | None,
    ) -> None:
        own = {} if states is None else StateTable.from_frame(states).columns
        players = [x for kind, last in zip(kinds, entrant_names(kinds), strict=True) for x in (*kind.levels, last)]
        checked_names([*own, *players, OUT], f"The state's columns, the levels, the entrants and {OUT!r}")
        sizes = [
            1 if states is None else len(states),
            *(counts.n_placements(len(k.levels), k.max_firms) for k in kinds),
        ]
        check_size(math.prod(sizes), len(players))
        self._kinds, self._placements = kinds, [counts.list_placements(len(k.levels), k.max_firms) for k in kinds]
        row, *ranks = np.unravel_index(np.arange(math.prod(sizes)), sizes)
        columns = {name: values[row] for name, values in own.items()}
        for kind, placements, position in zip(kinds, self._placements, ranks, strict=True):
            columns |= dict(zip(kind.levels, placements[:, position], strict=True))
        super().__init__(
            StateTable(columns, None if markets is None else Markets.from_frame(markets)), players, features
        )
        self._ranks = [np.tile(position, self.table.n_blocks) for position in ranks]
        self._strides = [math.prod(sizes[n + 2 :]) for n in range(len(kinds))]
        self._kind_of = np.repeat(np.arange(len(kinds)), [len(kind.levels) + 1 for kind in kinds])
        self._first = np.searchsorted(self._kind_of, np.arange(len(kinds)))
        firms, lasts = [], []
        for kind, placements, position in zip(kinds, self._placements, self._ranks, strict=True):
            room = kind.max_firms - placements.sum(axis=0)
            firms += list(np.vstack([placements, room if kind.reentry else room > 0]).astype(np.int32)[:, position])
            lasts += [*[True] * len(kind.levels), bool(kind.reentry)]
        held = np.column_stack(firms).ravel()
        place = np.flatnonzero(held)
        lasting = np.array(lasts)[place % len(players)]
        self.seats = ListedSeats(self.table.n_states, len(players), place, held[place], lasting)

    def _number(self, name: object, where: str) -> int:
        if name not in self.players:
            raise SpecificationError(f"to= of {where} names {name!r}, but the players are {listing(self.players, 30)}.")
        return self.players.index(name)

    def _destination(self, player: int, name: object, where: str) -> int:
        """Number the player that a firm becomes; out, it is its kind's entrant."""
        kind = self._kind_of[player]
        number = int(self._first[kind]) + len(self._kinds[kind].levels) if name == OUT else self._number(name, where)
        if self._kind_of[number] != kind:
            raise SpecificationError(
                f"to= of {where} takes {self.players[player]!r} to {name!r}, a level of another kind. A firm keeps "
                "its kind: put both levels in one."
            )
        return number

    def _step(self, moves: Mapping[int, int], together: bool = False) -> Array:
        """Give the change in each state's number when one firm, or each, goes from one player to another."""
        step = np.zeros(self.table.n_states, dtype=np.int64)
        for number in {self._kind_of[player] for player in moves}:
            kind, first, placements = self._kinds[number], self._first[number], self._placements[number]
            before = np.vstack([placements, kind.max_firms - placements.sum(axis=0)])
            after = before.copy()
            for old, new in ((old, new) for old, new in moves.items() if self._kind_of[old] == number):
                moved = before[old - first] if together else before[old - first] > 0
                after[old - first] -= moved
                after[new - first] += moved
            change = counts.rank(after[:-1], kind.max_firms) - np.arange(placements.shape[1])
            step += (change * self._strides[number])[self._ranks[number]]
        return step

    def _find(self, changes: Mapping[str, Array], where: str) -> Array:
        if counted := set(changes) & set(self.players):
            raise SpecificationError(
                f"to= of {where} changes the count {listing(counted)}, which does not say which firm moves. In an "
                "action give 'player', the mover's new level; for nature use FirmJump."
            )
        return super()._find(changes, where) if changes else np.arange(self.table.n_states)

    def _outcome(self, action: Action, where: str, player: int) -> tuple[Array, Array]:
        name, size = self.players[player], self.table.n_states
        if callable(action.to):
            changes = self._columns(action.to, f"to= of {where}", name)
            choice, levels = pd.factorize(changes.pop("player", np.full(size, name, dtype=object)))
        elif isinstance(action.to, Mapping):
            given = {self._number(old, where): new for old, new in action.to.items()}
            changes, choice, levels = {}, np.zeros(size, dtype=np.int8), [given[player]] if player in given else []
        else:
            raise SpecificationError(f"to= of {where} must be a mapping from level to level, or a function.")
        market, targets, becomes = self._find(changes, where), np.full(size, -1), np.full(size, -1, dtype=np.int32)
        for number, level in enumerate(levels):
            new, chosen = self._destination(player, level, where), (choice == number) & (market >= 0)
            targets = np.where(chosen, market + self._step({player: new}), targets)
            becomes[chosen] = new
        return targets, becomes

    def _jumps(self, jump: Jump | FirmJump, where: str) -> list[tuple[Array, ...]]:
        if isinstance(jump, Jump):
            return super()._jumps(jump, where)
        if not isinstance(jump.to, Mapping) or not jump.to:
            raise SpecificationError(f"to= of {where} must map levels to levels, as in {{'q2': 'q1'}}.")
        given = {self._number(old, where): new for old, new in jump.to.items()}
        moves = {old: self._destination(old, new, where) for old, new in given.items()}
        moves, states = {old: new for old, new in moves.items() if old != new}, np.arange(self.table.n_states)
        mover = {old: self.seats.find(states, np.array(old)) for old in moves}
        if not jump.together:
            targets = {old: np.where(mover[old] >= 0, states + self._step({old: moves[old]}), -1) for old in moves}
            return [self._rated(jump, where, targets[old], mover[old], new, 0) for old, new in moves.items()]
        if entrants := set(jump.to) & set(entrant_names(self._kinds)):
            raise SpecificationError(f"{where} moves {listing(entrants)}, but firms cannot enter together.")
        self._shifts.append(np.array([moves.get(player, player) for player in range(len(self.players))]))
        reached = np.where(np.any([seat >= 0 for seat in mover.values()], axis=0), states + self._step(moves, True), -1)
        return [self._rated(jump, where, reached, np.full(len(states), -1), -1, len(self._shifts) - 1)]


class AnonymousGame(Game):
    """A game among firms that differ only by kind and level, whose state counts the firms at each level.

    A firm's level is its `player` in payoffs, features, rates and tables. Firms outside the market are the player
    "entrant", or "<kind>_entrant" if there are several kinds. Probabilities, hazards and values are one firm's.

    Parameters
    ----------
    states : DataFrame or None
        The market's own variables, as from `state_space`. The kinds' counts are added to them.
    kinds : list of Kind
    flow : str or mapping, optional
        As for `Game`. Only firms in the market earn it.
    actions : list of Action
        Each one's `to` says which level a firm goes to; "out" leaves the market.
    nature : list of Jump and FirmJump, optional
        A `Jump` changes the market's own variables, and a `FirmJump` the firms' levels.
    move_rate, discount_rate, errors, features, markets, parameters
        As for `Game`.

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> game = ct.AnonymousGame(
    ...     states=None,
    ...     kinds=[ct.Kind("shop", ["small", "large"], max_firms=10, reentry=False)],
    ...     flow="C(player) + I(small + 2 * large)",
    ...     actions=[
    ...         ct.Action("entry", {"entrant": "small"}, payoff="1"),
    ...         ct.Action("grow", {"small": "large"}, payoff="1"),
    ...         ct.Action("exit", {"small": "out", "large": "out"}),
    ...     ],
    ...     nature=[ct.FirmJump({"large": "small"}, rate=0.1)],
    ... )
    >>> game.n_states, game.players
    (66, ['small', 'large', 'entrant'])
    """

    def __init__(
        self,
        states: pd.DataFrame | None,
        kinds: Sequence[Kind],
        flow: Payoff | Restricted = None,
        actions: Sequence[Action] = (),
        nature: Sequence[Jump | FirmJump] = (),
        move_rate: MoveRate = 1.0,
        discount_rate: DiscountRate = 0.05,
        errors: str = "logit",
        features: PlayerFunction | None = None,
        markets: pd.DataFrame | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        kinds, actions = checked_list(kinds, Kind, "kinds"), checked_list(actions, Action, "actions")
        checked_names([kind.name for kind in kinds], "The kinds' names")
        of_level = {x: kind.name for kind in kinds for x in checked_names(kind.levels, f"The levels of {kind.name!r}")}
        if not isinstance(nature, Sequence) or not all(isinstance(jump, Jump | FirmJump) for jump in nature):
            raise SpecificationError(f"nature must be a list of Jump and FirmJump, not {nature!r}.")
        earned = flow if isinstance(flow, Restricted) else Restricted(flow, lambda s, who: who in of_level, "flow")
        compiler = _CountCompiler(states, kinds, features, markets)
        self._compile(compiler, Rules(earned, actions, nature, move_rate, discount_rate, errors, parameters), of_level)
        own = None if states is None else StateTable.from_frame(states).frame()
        arguments = (own, kinds, flow, actions, list(nature), move_rate, discount_rate, errors, features)
        self.remember(partial(AnonymousGame, *arguments, parameters=parameters))
