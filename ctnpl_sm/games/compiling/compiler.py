"""Run a specification's functions and formulas once, check what they give, and keep only arrays."""

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.compiled import About, Compiled
from ctnpl_sm.games.arrays.payoffs import Payoffs
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.seats import Causes, ListedSeats, Seats, link_seats
from ctnpl_sm.games.compiling.expressions import Rows, evaluate
from ctnpl_sm.games.compiling.formulas import Designs, Learned, term_of
from ctnpl_sm.games.compiling.functions import Caller
from ctnpl_sm.games.compiling.terms import Terms
from ctnpl_sm.games.specification import (
    Action,
    DiscountRate,
    FirmJump,
    Jump,
    MoveRate,
    NatureRate,
    PlayerFunction,
    Rate,
    Restricted,
    Specification,
)
from ctnpl_sm.games.states.schedule import ENDED
from ctnpl_sm.games.states.table import StateTable, check_size


class Compiler:
    """Builds the primitives of one game of named players, and collects its parameters' names on the way."""

    causes: Causes  # once compiled, unless every player simply follows a listed market

    def __init__(self, specification: Specification, table: StateTable, designs: Designs | None) -> None:
        players, features, absent = specification.players, specification.features, specification.absent
        check_size(table.n_local, len(players), table.n_blocks)
        if taken := {"player", "np"} & set(table.names):
            raise SpecificationError(f"Payoffs give {listing(taken)} a meaning; rename that state column.")
        self.rules, self.table, self.players = specification, table, players
        self.payoff_names: list[str] = []
        self.rate_starts: dict[str, float] = {}
        self.learned = Learned({}, dict(designs or {}), designs is not None)
        self._learned_features: set[str] = set()
        self.caller = Caller(table)
        self._is_over = table.variable(ENDED) > 0 if ENDED in table.covariates else np.zeros(table.n_states, bool)
        self._features = {} if features is None else self._compile_features(features)
        self.seats = Seats(table.n_states, len(players))
        self.kind_of: Array = np.arange(len(players))
        self.shifts = [np.arange(len(players))]
        if absent is not None:
            lasts = ~np.column_stack([self.caller.mask(absent, "absent=", player) for player in players]).ravel()
            self.seats = ListedSeats(table.n_states, len(players), np.arange(len(lasts)), 1 + 0 * lasts, lasts)

    def compile(self) -> Compiled:
        """Compile the moves, the payoffs and the rates."""
        rules = self.rules
        outcomes = zip(*map(self._action_outcomes, rules.actions), strict=True)
        targets, becomes = (np.column_stack(part) for part in outcomes)
        seat, action = np.nonzero(targets >= 0)
        if rules.errors == "probit" and (np.diff(seat) == 0).any():
            place = self._rows(seat).describe(int(np.diff(seat).argmin()))
            raise SpecificationError(
                f"Probit shocks allow one action besides staying, but there are more in {place}. "
                "Use errors='logit', or restrict the actions with when=."
            )
        payoffs = self._payoffs(seat, action)
        known_move_rate, move_rate_param = self._move_rates(rules.move_rate)
        known_move_rate[self._is_over[self.seats.state]], move_rate_param[self._is_over[self.seats.state]] = 0.0, -1
        none = np.empty(0, dtype=np.int64)
        jumps = [(np.empty(0), *[none] * 6)]
        jumps += [part for number, jump in enumerate(rules.nature) for part in self._jumps(jump, f"nature[{number}]")]
        rate, rate_param, *natures = map(np.concatenate, zip(*jumps, strict=True))
        discount, discount_param = self._discount_rates(rules.discount_rate)
        if not self.payoff_names and not self.rate_starts:
            raise SpecificationError("The game has no parameter. Give one payoff term a name in place of its number.")
        seats, target = self.seats, targets[seat, action]
        if isinstance(seats, ListedSeats) or not self.table.is_whole:
            moves = (seats.state[seat], target, seat, becomes[seat, action], 0 * seat)
            self.causes = Causes(*map(np.append, moves, natures))
        if isinstance(seats, ListedSeats) and self.table.is_whole:
            seats = link_seats(seats, self.causes, len(seat), np.array(self.shifts))
        primitives = Primitives(
            seats=seats,
            payoffs=payoffs,
            errors=rules.errors,
            n_blocks=self.table.n_blocks,
            discount=discount,
            discount_param=discount_param,
            move_seat=seat,
            move_action=action,
            move_target=target,
            rate_starts=np.array(list(self.rate_starts.values()), dtype=float),
            move_rate=known_move_rate,
            move_rate_param=move_rate_param,
            jump_origin=natures[0],
            jump_target=natures[1],
            jump_rate=rate,
            jump_rate_param=rate_param,
        )
        names = self.players, [action.name for action in rules.actions], [*self.payoff_names, *self.rate_starts]
        kinds = {level: kind.name for kind in rules.kinds for level in kind.levels}
        return Compiled(self.table, primitives, names, About(self.learned.terms, rules.capped, kinds))

    def _compile_features(self, features: PlayerFunction) -> dict[str, Array]:
        given = [self.caller.columns(features, "features=", player) for player in self.players]
        if any(set(own) != set(given[0]) for own in given):
            raise SpecificationError("features= must give the same names for every player.")
        if taken := set(given[0]) & {*self.table.names, *self.table.covariates, "player", "np"}:
            raise SpecificationError(f"The feature {listing(taken)} hides a variable of that name; rename one.")
        if self.table.is_whole or not self.learned.is_reused:
            self._learned_features = self.caller.learned(features, given[0], self.players[0])
        return {name: np.column_stack([own[name] for own in given]) for name in given[0]}

    def _rows(self, seats: Array) -> Rows:
        state, player = self.seats.state[seats], self.seats.player[seats]
        return Rows(self.table, state, player, self.players, self._features, self._learned_features)

    def _find(self, changes: Mapping[str, Array], where: str) -> Array:
        """Find the state that some changes make of each state; -1 where there is none."""
        if unknown := set(changes) - set(self.table.names):
            raise SpecificationError(
                f"to= of {where} changes {listing(unknown)}, but the state's columns are {listing(self.table.names)}."
            )
        return self.table.after({name: self.table.encode(name, x) for name, x in changes.items()})

    def _outcome(self, action: Action, where: str, player: int) -> tuple[Array, Array]:
        """Give the state that a player's action leads to from each state, and the player that it becomes."""
        if not callable(action.to):
            raise SpecificationError(f"to= of {where} must be a function of (states, player), not {action.to!r}.")
        targets = self._find(self.caller.columns(action.to, f"to= of {where}", self.players[player]), where)
        return targets, np.full(len(targets), player, dtype=np.int32)

    def _action_outcomes(self, action: Action) -> tuple[Array, Array]:
        """Do as `_outcome` for each seat, with target -1 where the action is unavailable."""
        where, parts = f"action {action.name!r}", []
        for number, player in enumerate(self.players):
            targets, becomes = self._outcome(action, where, number)
            if action.when is not None:
                targets = np.where(self.caller.mask(action.when, f"when= of {where}", player), targets, -1)
            parts.append((targets, becomes))
        targets, becomes = (np.array(part)[self.seats.player, self.seats.state] for part in zip(*parts, strict=True))
        if targets.max() < 0:
            raise _nowhere(where)
        return targets, becomes

    def _payoffs(self, seat: Array, action: Array) -> Payoffs:
        rules, seats, flow = self.rules, self.seats, self.rules.flow
        owner, earning = np.append(np.arange(seats.size), seat), np.flatnonzero(seats.lasts)
        terms = Terms(seats.player[owner], seats.size, self.kind_of, rules.parameters, self.learned)
        if isinstance(flow, Restricted):
            masks = np.array([self.caller.mask(flow.when, flow.prefix, player) for player in self.players])
            earning = np.flatnonzero(masks[seats.player, seats.state] & seats.lasts)
        is_over = self._is_over[seats.state[earning]]
        payoff, prefix = (flow.payoff, flow.prefix) if isinstance(flow, Restricted) else (flow, "flow")
        parts = [(payoff, prefix, earning[~is_over])]
        parts += [(a.payoff, a.name, seats.size + np.flatnonzero(action == j)) for j, a in enumerate(rules.actions)]
        parts += [] if rules.deadline is None else [(rules.deadline.payoff, "deadline", earning[is_over])]
        for payoff, prefix, positions in parts:
            terms.add(payoff, prefix, positions, self._rows(owner[positions]))
        self.payoff_names = terms.names
        return terms.payoffs()

    def _rate(self, rate: NatureRate | PlayerFunction, rows: Rows, where: str, *player: str) -> tuple[Array, Array]:
        """Give a rate's known value on each row, and its parameter's number (-1 if it is known)."""
        if isinstance(rate, Rate):
            return np.zeros(len(rows.state)), self._rate_params(rate, rows)
        if not callable(rate) and not isinstance(rate, numbers.Real):
            raise SpecificationError(f"{where} must be a number, a function or a Rate, not {rate!r}.")
        known = (
            self.caller.column(rate, where, *player)[rows.state] if callable(rate) else np.full(len(rows.state), rate)
        )
        valid = np.zeros(len(known), bool) if known.dtype.kind == "O" else np.isfinite(known) & (known >= 0)
        if not valid.all():
            row = int(valid.argmin())
            raise SpecificationError(
                f"{where} is {known[row]} in {rows.describe(row)}; a rate must be finite and not negative."
            )
        return known.astype(float), np.full(len(known), -1)

    def _rate_params(self, rate: Rate, rows: Rows) -> Array:
        group, names = np.zeros(len(rows.state), dtype=np.int64), [rate.name]
        if rate.by is not None:
            group, labels = pd.factorize(
                evaluate(rate.by, rows, f"by= of Rate {rate.name!r}", self.learned.terms, term_of(rate.name)), sort=True
            )
            if group.min() < 0:
                place = rows.describe(int(group.argmin()))
                raise SpecificationError(f"by= of Rate {rate.name!r} has no value in {place}.")
            names = [f"{rate.name}[{label}]" for label in labels]

        for name in names:
            if name in self.payoff_names:
                raise SpecificationError(f"{name!r} names both a payoff parameter and a rate; rename one.")
            if self.rate_starts.setdefault(name, rate.start) != rate.start:
                raise SpecificationError(
                    f"Rate {name!r} is one parameter, but starts at both {self.rate_starts[name]} and "
                    f"{rate.start}. Give it one start, or use two names."
                )
        return len(self.payoff_names) + np.array([list(self.rate_starts).index(name) for name in names])[group]

    def _by_player(self, given: MoveRate, where: str) -> list[float | Rate | PlayerFunction]:
        if not isinstance(given, Mapping | pd.Series):
            return [given] * len(self.players)
        if set(given.keys()) != set(self.players):
            raise SpecificationError(
                f"{where} names {listing(given.keys())}, but must name each player: {listing(self.players)}."
            )
        return [given[player] for player in self.players]

    def _move_rates(self, move_rate: MoveRate) -> tuple[Array, Array]:
        if isinstance(move_rate, Rate):  # at once, so that its groups come in order
            return self._rate(move_rate, self._rows(np.arange(self.seats.size)), "move_rate")
        known, param = np.zeros(self.seats.size), np.full(self.seats.size, -1)
        for i, rate in enumerate(self._by_player(move_rate, "move_rate")):
            own = np.flatnonzero(self.seats.player == i)
            known[own], param[own] = self._rate(rate, self._rows(own), "move_rate", self.players[i])
        if not known.any() and param.max() < 0:
            raise SpecificationError("move_rate is 0 everywhere, so no player ever moves; make it positive.")
        return known, param

    def _jumps(self, jump: Jump | FirmJump, where: str) -> list[tuple[Array, ...]]:
        """List the known rates and the parameters of a jump in the states where it happens, and its `Causes`."""
        assert isinstance(jump, Jump)
        targets = self._find(self.caller.columns(jump.to, f"to= of {where}"), where)
        targets[targets == self.table.numbers] = -1
        return [self._rated(jump, where, targets, np.full(len(targets), -1), -1, 0)]

    def _rated(
        self, jump: Jump | FirmJump, where: str, targets: Array, mover: Array, becomes: int, shift: int
    ) -> tuple[Array, ...]:
        allowed = True if jump.when is None else self.caller.mask(jump.when, f"when= of {where}")
        if not len(origin := np.flatnonzero((targets >= 0) & allowed & ~self._is_over)):
            raise _nowhere(where)
        known, param = self._rate(jump.rate, Rows(self.table, origin), f"The rate of {where}")
        happens = (known > 0) | (param >= 0)
        origin = origin[happens]
        same = (np.full(len(origin), value) for value in (becomes, shift))
        return known[happens], param[happens], origin, targets[origin], mover[origin], *same

    def _discount_rates(self, discount_rate: DiscountRate) -> tuple[Array, Array]:
        known, param = np.zeros(len(self.players)), np.full(len(self.players), -1)
        for i, rate in enumerate(self._by_player(discount_rate, "discount_rate")):
            if isinstance(rate, Rate) and rate.by is None:
                param[i] = self._rate_params(rate, Rows(self.table, np.zeros(1, int)))[0]
            elif isinstance(rate, numbers.Real) and 0 < float(rate) < np.inf:
                known[i] = rate
            else:
                raise SpecificationError(
                    "discount_rate must be a positive number or a Rate with no by=, or one for each player, not "
                    f"{discount_rate!r}."
                )
        return known, param


def _nowhere(where: str) -> SpecificationError:
    return SpecificationError(
        f"The move of {where} is available in no state: everywhere, its when= is false or its to= leads "
        "to no other row of the state table. Correct them, or add the missing states."
    )
