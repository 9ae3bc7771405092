"""Run a specification's functions and formulas once, check what they give, and keep only arrays."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._runtime import give_memory_back
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.compiled import About, Compiled
from ctnpl_sm.games.arrays.events import REST, ChanceEvents, Efforts, Events, Jumps, Windfalls
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.seats import Causes, ListedSeats, Seats, link_seats
from ctnpl_sm.games.compiling.expressions import Rows
from ctnpl_sm.games.compiling.formulas import CENTRE, Designs, Learned
from ctnpl_sm.games.compiling.functions import Caller
from ctnpl_sm.games.compiling.rates import Rated, RateParameters
from ctnpl_sm.games.compiling.terms import Terms
from ctnpl_sm.games.parameters import Chance, Rate
from ctnpl_sm.games.specification import (
    Action,
    DiscountRate,
    Effort,
    FirmJump,
    FittedJump,
    Jump,
    MoveRate,
    PlayerFunction,
    Restricted,
    Specification,
    Target,
)
from ctnpl_sm.games.states.schedule import ENDED
from ctnpl_sm.games.states.table import StateTable, check_size
from ctnpl_sm.markov import expand_ranges


class _Action(NamedTuple):
    """An action on the seats where it is available, with a row for each seat and a column for each outcome."""

    seat: Array
    target: Array
    becomes: Array
    chance: Rated  # outcome after outcome
    scale: Rated


class _Moves(NamedTuple):
    """The moves, sorted by seat; then their events, whose `move` and `chance` are None if all are sure."""

    seat: Array
    action: Array
    scale: Rated | None
    move: Array | None
    target: Array
    becomes: Array
    chance: Rated | None

    def events(self, n_payoff_params: int, n_rate_params: int) -> Events:
        """Return the table of events, once the numbers of parameters are known."""
        if self.move is None or self.chance is None:
            return Events(self.target)
        return ChanceEvents(self.target, self.move, self.chance.laid_out(n_payoff_params, n_rate_params))


class Compiler:
    """Builds the primitives of one game of named players, and collects its parameters' names on the way."""

    causes: Causes  # once compiled, unless every player simply follows a listed market

    def __init__(self, specification: Specification, table: StateTable, designs: Designs | None) -> None:
        players, features, absent = specification.players, specification.features, specification.absent
        check_size(table.n_local, len(players), table.n_blocks)
        if taken := {"player", "np"} & set(table.names):
            raise SpecificationError(f"Payoffs give {listing(taken)} a meaning; rename that state column.")
        self.rules, self.table, self.players = specification, table, players
        self.shocks = specification.shocks
        self.learned = Learned({}, dict(designs or {}), designs is not None)
        self._rates = RateParameters(self.learned)
        self._learned_features: set[str] = set()
        self.caller = Caller(table)
        self._is_over = table.variable(ENDED) > 0 if ENDED in table.covariates else np.zeros(table.n_states, bool)
        self._features = {} if features is None else self._compile_features(features)
        self.seats = Seats(table.n_states, len(players))
        self.kind_of: Array = np.arange(len(players))
        self.shifts = [np.arange(len(players))]
        if absent is not None:
            lasts = ~np.column_stack([self.caller.mask(absent, "absent=", player) for player in players]).ravel()
            self.seats = ListedSeats(
                table.n_states, len(players), np.arange(len(lasts)), np.where(lasts, 1, specification.entrants), lasts
            )

    def compile(self) -> Compiled:
        """Compile the moves, the rates and the payoffs."""
        rules = self.rules
        seats = self.seats
        powers = np.array([getattr(action, "power", 0.0) for action in rules.actions], float)
        moves = self._moves(powers)
        turns = self._turns(has_choices=powers.min() == 0)
        jump_number, jump_rates, jumps = self._nature()
        if isinstance(seats, ListedSeats) or not self.table.is_whole:
            mover = moves.seat if moves.move is None else moves.seat[moves.move]
            events = Causes(seats.state[mover], moves.target, mover, moves.becomes, 0 * mover)
            self.causes = Causes(*map(np.append, events, jumps))
            del events
        jump_origin, jump_target = jumps.origin, jumps.target
        discount = self._discount_rates(rules.discount)

        # The payoffs need the most room, so what is no longer needed goes first.
        del jumps
        moves = moves._replace(becomes=np.empty(0))
        give_memory_back(len(moves.seat))
        terms, windfalls = self._payoffs(moves.seat, moves.action, jump_origin, jump_number)
        self._features = {}
        give_memory_back(len(moves.seat))
        names = self._param_names(terms)
        sizes = len(terms.names), len(self._rates.starts)

        if isinstance(seats, ListedSeats) and self.table.is_whole:
            seats = link_seats(seats, self.causes, len(moves.target), np.array(self.shifts))
        efforts = Efforts()
        if powers.any():
            efforts = Efforts(power=powers[moves.action], pace=1.0 * ~self._is_over[seats.state[moves.seat]])
        primitives = Primitives(
            seats=seats,
            move_seat=moves.seat,
            move_action=moves.action,
            events=moves.events(*sizes),
            efforts=efforts,
            jumps=Jumps(jump_origin, jump_target, jump_rates.laid_out(*sizes), windfalls),
            turns=turns.laid_out(*sizes),
            discount=discount.laid_out(*sizes),
            payoffs=terms.payoffs(),
            shocks=self.shocks,
            index_scale=None if moves.scale is None else moves.scale.laid_out(*sizes).terms,
            rate_params=self._rates.gathered,
            n_blocks=self.table.n_blocks,
        )
        action_names = [action.name for action in rules.actions]
        compiled = Compiled(self.table, primitives, (self.players, action_names, names), self._about())
        compiled.check_moves(primitives.default_params)
        return compiled

    def _turns(self, has_choices: bool) -> Rated:
        """Return the rate of turns at each seat. It is 0 once the game has ended, and in a game of efforts alone."""
        turns = self._move_rates(self.rules.turn_rate) if has_choices else Rated.constant(self.seats.size, 0.0)
        if not self._is_over.any():
            return turns
        is_over = self._is_over[self.seats.state]
        return turns._replace(known=np.where(is_over, 0.0, turns.known), param=np.where(is_over, -1, turns.param))

    def _param_names(self, terms: Terms) -> list[str]:
        """Return the names in θ, and refuse a game that has none, or that uses one name for two things."""
        if clash := set(terms.names) & set(self._rates.starts):
            raise SpecificationError(
                f"{listing(clash)} names both a payoff parameter and a rate, a chance or a cost; rename one."
            )
        if not terms.names and not self._rates.starts:
            raise SpecificationError("The game has no parameter. Give one payoff term a name in place of its number.")
        return [*terms.names, *self._rates.starts]

    def _about(self) -> About:
        rules = self.rules
        return About(
            learned=self.learned.terms,
            capped=rules.capped,
            kinds={level: kind.name for kind in rules.kinds for level in kind.levels},
            ladders={jump.column: jump.error for jump in rules.nature if isinstance(jump, FittedJump)},
            centres={name: centre for (kind, name), centre in self.learned.designs.items() if kind == CENTRE},
            clock=rules.conventions.clock,
            year=rules.conventions.year,
            depends_on_unit=rules.depends_on_unit,
        )

    def _moves(self, powers: Array) -> _Moves:
        actions = [self._action(action) for action in self.rules.actions]
        seat, counts = np.concatenate([x.seat for x in actions]), [len(x.seat) for x in actions]
        order = np.argsort(seat, kind="stable")
        seat, action = seat[order], np.repeat(np.arange(len(actions)), counts)[order]
        is_choice = powers[action] == 0
        self._check_shocks(seat[is_choice], action[is_choice])
        move, chance, outcomes = None, None, order
        if any(getattr(x, "chance", None) is not None for x in self.rules.actions):
            rank = np.split(np.argsort(order), np.cumsum(counts)[:-1])
            move = np.concatenate([np.tile(own, x.target.shape[1]) for own, x in zip(rank, actions, strict=True)])
            move = move[outcomes := np.argsort(move, kind="stable")]
            chance = Rated.joined([x.chance for x in actions]).take(outcomes)
        target, becomes = (
            np.concatenate([getattr(x, name).T.ravel() for x in actions])[outcomes] for name in ("target", "becomes")
        )
        is_scaled = powers.any() or self.shocks.are_scaled
        scale = Rated.joined([x.scale for x in actions]).take(order) if is_scaled else None
        return _Moves(seat, action, scale, move, target, becomes, chance)

    def _nature(self) -> tuple[Array, Rated, Causes]:
        """List nature's jumps: each one's place in `nature`, its rate, and what it does."""
        jumps = [(n, *part) for n, jump in enumerate(self.rules.nature) for part in self._jumps(jump, f"nature[{n}]")]
        causes = Causes(*map(np.concatenate, zip([np.empty(0, np.int64)] * 5, *(x[2] for x in jumps), strict=True)))
        number = np.repeat([x[0] for x in jumps], [len(x[2].origin) for x in jumps]).astype(np.int64)
        return number, Rated.joined([x[1] for x in jumps]), causes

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

    def _outcome(self, to: Target, where: str, player: int) -> tuple[Array, Array]:
        """Give the state that a player's move leads to from each state, and the player that it becomes."""
        if not callable(to):
            raise SpecificationError(f"to= of {where} must be a function of (states, player), not {to!r}.")
        targets = self._find(self.caller.columns(to, f"to= of {where}", self.players[player]), where)
        return targets, np.full(len(targets), player, dtype=np.int32)

    def _action(self, action: Action | Effort) -> _Action:
        """Compile one action. It is available where some outcome is; the others are failures there."""
        where, seats, everyone = f"action {action.name!r}", self.seats, range(len(self.players))
        found = [[self._outcome(to, where, player) for player in everyone] for to, _ in action.outcomes]
        target, becomes = (
            np.array([[x[n] for x in row] for row in found])[:, seats.player, seats.state].T for n in (0, 1)
        )
        is_available = target.max(axis=1) >= 0
        if action.when is not None:
            masks = np.array([self.caller.mask(action.when, f"when= of {where}", player) for player in self.players])
            is_available &= masks[seats.player, seats.state]
        if not len(seat := np.flatnonzero(is_available)):
            raise _nowhere(where)
        target, becomes, sure = target[seat], becomes[seat], Rated.constant(len(seat), 1.0)
        if isinstance(action, Effort):
            return _Action(seat, target, becomes, sure, self._rates.cost(action, self._rows(seat)))
        scale = self._shock_scale(action.name, seat)
        if action.chance is None:
            return _Action(seat, target, becomes, sure, scale)
        rows, where = self._rows(np.arange(seats.size)), f"chance= of {where}"
        chances = [
            Rated.constant(len(seat), REST) if x is None else self._rate(x, rows, seat, where, Chance)
            for _, x in action.outcomes
        ]
        fails = (target < 0) | np.column_stack([(x.known == 0) & (x.param < 0) for x in chances])
        target = np.where(fails, self.table.numbers[seats.state[seat], None], target)
        return _Action(seat, target, np.where(fails, seats.player[seat, None], becomes), Rated.joined(chances), scale)

    def _shock_scale(self, action: str, seat: Array) -> Rated:
        """Give the scale of an action's shock at some seats, as terms."""
        scale, nothing = self.shocks.by_action[action].scale, Rated.constant(len(seat), 0.0)
        if not isinstance(scale, Rate):
            return nothing._replace(terms={-1: Rated.constant(len(seat), scale).known})
        param = self._rates.estimated(scale, self._rows(np.arange(self.seats.size)), seat).param
        return nothing._replace(terms={int(number): 1.0 * (param == number) for number in np.unique(param)})

    def _check_shocks(self, seat: Array, action: Array) -> None:
        """Check that the shocks suit the actions that each seat chooses among."""
        self.shocks.check(seat, action)
        if not self.shocks.allow_several_actions and (np.diff(seat) == 0).any():
            place = self._rows(seat).describe(int(np.diff(seat).argmin()))
            raise SpecificationError(
                f"{str(*self.shocks.kinds).capitalize()} shocks allow one action besides staying, but there are more "
                f"in {place}. Use errors='logit', map each action to a shock of its own, or restrict the actions "
                "with when=."
            )

    def _payoffs(self, seat: Array, action: Array, origin: Array, number: Array) -> tuple[Terms, Windfalls | None]:
        """Gather the payoffs' terms, and list the windfalls, given each jump's state and its place in `nature`."""
        rules, seats, flow, earning = self.rules, self.seats, self.rules.flow, np.flatnonzero(self.seats.lasts)
        if isinstance(flow, Restricted):
            masks = np.array([self.caller.mask(flow.when, flow.prefix, player) for player in self.players])
            earning = np.flatnonzero(masks[seats.player, seats.state] & seats.lasts)
        paying = {
            n: jump.payoff for n, jump in enumerate(rules.nature) if isinstance(jump, Jump) and jump.payoff is not None
        }
        jumps = np.flatnonzero(np.isin(number, list(paying)))
        jump, place = expand_ranges(
            *(np.searchsorted(seats.state[earning], origin[jumps], x) for x in ("left", "right"))
        )
        owner, is_over = (
            np.concatenate([np.arange(seats.size), seat, earning[place]]),
            self._is_over[seats.state[earning]],
        )
        terms = Terms(seats.player[owner], seats.size, self.kind_of, rules.parameters, self.learned)
        payoff, prefix = (flow.payoff, flow.prefix) if isinstance(flow, Restricted) else (flow, "flow")
        parts = [(payoff, prefix, earning[~is_over])]
        parts += [
            (x.payoff, x.name, seats.size + np.flatnonzero(action == j))
            for j, x in enumerate(rules.actions)
            if isinstance(x, Action)
        ]
        parts += [
            (x, f"jump{n}", seats.size + len(seat) + np.flatnonzero(number[jumps[jump]] == n))
            for n, x in paying.items()
        ]
        parts += [] if rules.deadline is None else [(rules.deadline.payoff, "deadline", earning[is_over])]
        for payoff, prefix, positions in parts:
            terms.add(payoff, prefix, positions, self._rows(owner[positions]))
        return terms, Windfalls(jumps[jump], earning[place]) if paying else None

    def _rate(self, rate: Any, everywhere: Rows, used: Array, where: str, kind: type[Rate | Chance] = Rate) -> Rated:
        """Give a rate, or a chance, on some of all the seats or of all the states."""
        if isinstance(rate, kind):
            return self._rates.estimated(rate, everywhere, used)
        if not callable(rate) and not isinstance(rate, numbers.Real):
            raise SpecificationError(f"{where} must be a number, a function or a {kind.__name__}, not {rate!r}.")
        rows = everywhere.take(used)
        if not callable(rate):
            known = np.full(len(used), rate)
        elif rows.player is None:
            known = self.caller.column(rate, where)[rows.state]
        else:
            present, player = np.unique(rows.player, return_inverse=True)
            known = np.array([self.caller.column(rate, where, self.players[n]) for n in present])[player, rows.state]
        top, rule = (
            (np.inf, "a rate must be finite and not negative")
            if kind is Rate
            else (1, "a chance must lie between 0 and 1")
        )
        valid = (
            np.zeros(len(known), bool)
            if known.dtype.kind == "O"
            else np.isfinite(known) & (known >= 0) & (known <= top)
        )
        if not valid.all():
            raise SpecificationError(
                f"{where} is {known[valid.argmin()]} in {rows.describe(int(valid.argmin()))}; {rule}."
            )
        return Rated.constant(len(known), known)

    def _by_player(self, given: MoveRate, where: str) -> list[float | Rate | PlayerFunction]:
        if not isinstance(given, Mapping | pd.Series):
            return [given] * len(self.players)
        if set(given.keys()) != set(self.players):
            raise SpecificationError(
                f"{where} names {listing(given.keys())}, but must name each player: {listing(self.players)}."
            )
        return [given[player] for player in self.players]

    def _move_rates(self, move_rate: MoveRate) -> Rated:
        every, player = np.arange(self.seats.size), self.seats.player
        if not isinstance(move_rate, Mapping | pd.Series):  # at once, so that a Rate's groups come in order
            rated = self._rate(move_rate, self._rows(every), every, "move_rate")
        else:
            rates, rows = self._by_player(move_rate, "move_rate"), self._rows(every)
            parts = [self._rate(rate, rows, np.flatnonzero(player == n), "move_rate") for n, rate in enumerate(rates)]
            rated = Rated.joined(parts).take(np.argsort(np.argsort(player, kind="stable")))
        if not rated.known.any() and rated.param.max() < 0:
            raise SpecificationError("move_rate is 0 everywhere, so no player ever moves; make it positive.")
        return rated

    def _jumps(self, jump: Jump | FirmJump, where: str) -> list[tuple[Rated, Causes]]:
        """List a jump's rates in the states where it happens, and what it does there."""
        assert isinstance(jump, Jump)
        targets = self._find(self.caller.columns(jump.to, f"to= of {where}"), where)
        targets[(targets == self.table.numbers) & (jump.payoff is None)] = -1
        return [self._rated(jump, where, targets, np.full(len(targets), -1), -1, 0)]

    def _rated(
        self, jump: Jump | FirmJump, where: str, targets: Array, mover: Array, becomes: int, shift: int
    ) -> tuple[Rated, Causes]:
        allowed = True if jump.when is None else self.caller.mask(jump.when, f"when= of {where}")
        if not len(origin := np.flatnonzero((targets >= 0) & allowed & ~self._is_over)):
            raise _nowhere(where)
        rated = self._rate(jump.rate, Rows.every(self.table), origin, f"The rate of {where}")
        if isinstance(jump, FittedJump):
            rated = rated._replace(known=rated.known * jump.factor_for(self.rules.conventions.clock.unit))
        origin = origin[happens := (rated.known > 0) | (rated.param >= 0)]
        same = (np.full(len(origin), value) for value in (becomes, shift))
        return rated.take(happens), Causes(origin, targets[origin], mover[origin], *same)

    def _discount_rates(self, discount_rate: DiscountRate) -> Rated:
        parts = []
        for rate in self._by_player(discount_rate, "discount_rate"):
            if isinstance(rate, Rate) and rate.by is None and rate.terms is None:
                parts.append(self._rates.estimated(rate, Rows.every(self.table), np.zeros(1, np.int64)))
            elif isinstance(rate, numbers.Real) and 0 < float(rate) < np.inf:
                parts.append(Rated.constant(1, float(rate)))
            else:
                raise SpecificationError(
                    "discount_rate must be a positive number or a Rate with no by= or terms=, or one for each player, "
                    f"not {discount_rate!r}."
                )
        return Rated.joined(parts)


def _nowhere(where: str) -> SpecificationError:
    return SpecificationError(
        f"The move of {where} is available in no state: everywhere, its when= is false or its to= leads "
        "to no other row of the state table. Correct them, or add the missing states."
    )
