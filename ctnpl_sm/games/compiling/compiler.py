"""Compile a specification into arrays.

The compiler runs the specification's functions and formulas once on a table of states, checks what they return, and
keeps only the arrays. Throughout this module, `where` is the name that an error message uses for the argument at hand.

An action has one or more *outcomes*. An outcome at one seat is an event. A firm that moves *becomes* a player: a named
player always remains itself, but an anonymous firm may become the player of another level (see `counts`).
"""

import numbers
from collections.abc import Mapping
from functools import cached_property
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
from ctnpl_sm.games.compiling.outcomes import OutcomeTerms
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
    checked_names,
)
from ctnpl_sm.games.states.schedule import ENDED
from ctnpl_sm.games.states.table import StateTable, check_size
from ctnpl_sm.markov import expand_ranges


class _Action(NamedTuple):
    """One action, at the seats where it is available.

    Attributes
    ----------
    seat : ndarray, shape (seats,)
        The seats where the action is available.
    target, becomes : ndarray, shape (seats, outcomes)
        The state that each outcome leads to, and the player that the mover becomes.
    chance : Rated
        The chance of the first outcome at every seat, then that of the second outcome, and so on.
    scale : Rated
        By seat, the scale of the action's shock, or the cost of an effort.
    """

    seat: Array
    target: Array
    becomes: Array
    chance: Rated
    scale: Rated


class _Moves(NamedTuple):
    """All the moves of a game, sorted by seat, and their events, sorted by move.

    Attributes
    ----------
    seat, action : ndarray
        By move, the seat where it is made and the number of its action.
    scale : Rated or None
        By move, the scale of its shock or the cost of an effort. It is None if every scale is 1.
    move : ndarray or None
        By event, the move that it belongs to. It is None if every move is sure.
    target, becomes : ndarray
        By event, the state that it leads to and the player that the mover becomes.
    chance : Rated or None
        By event, its chance. It is None if every move is sure.
    """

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
    """The compiler of a game of named players. It builds the primitives, and collects the parameters' names on the way.

    Parameters
    ----------
    specification : Specification
    table : StateTable
    designs : dict or None
        The centres and levels that the formulas learned on an earlier table. With None, they learn from this table.

    Attributes
    ----------
    kind_of : ndarray
        The kind of each player. Every named player is a kind of its own.
    shifts : list of ndarray
        Each array says which player the firms of each player become. The first array leaves every firm as it is.
    causes : Causes
        The events and the jumps. `compile` sets it, unless every player simply follows the chain of a listed market.
    """

    causes: Causes

    def __init__(self, specification: Specification, table: StateTable, designs: Designs | None) -> None:
        n_players = len(specification.players)
        check_size(table.n_local, n_players, table.n_blocks)
        if taken := {"player", "np"} & set(table.names):
            raise SpecificationError(f"Payoffs give {listing(taken)} a meaning; rename that state column.")
        self.specification = specification
        self.table = table
        self.players = specification.players
        self._roles = [specification.aliases.get(player, player) for player in self.players]
        self.shocks = specification.shocks
        self.learned = Learned(terms={}, designs=dict(designs or {}), is_reused=designs is not None)
        self._rates = RateParameters(self.learned)
        self._learned_features: set[str] = set()
        self.caller = Caller(table)
        # By state, whether the deadline has passed.
        self._is_over = table.variable(ENDED) > 0 if ENDED in table.covariates else np.zeros(table.n_states, bool)
        self._features = {} if specification.features is None else self._compile_features(specification.features)
        self.kind_of: Array = np.arange(n_players)
        self.shifts = [np.arange(n_players)]
        self.seats = Seats(table.n_states, n_players)
        if specification.absent is not None:
            self.seats = self._seats_with_vacancies(specification.absent)

    def _seats_with_vacancies(self, absent: PlayerFunction) -> ListedSeats:
        """Return a seat for every player in every state, with short-lived entrants in those that `absent` marks."""
        lasts = ~np.column_stack([self.caller.mask(absent, "absent=", player) for player in self.players]).ravel()
        return ListedSeats(
            n_states=self.table.n_states,
            n_players=len(self.players),
            place=np.arange(len(lasts)),
            count=np.where(lasts, 1, self.specification.entrants),
            is_lasting=lasts,
        )

    def compile(self) -> Compiled:
        """Compile the moves, the rates and the payoffs."""
        specification = self.specification
        seats = self.seats
        # Only an effort has a power, so 0 marks the actions that are taken at turns.
        powers = np.array([getattr(action, "power", 0.0) for action in specification.actions], float)
        moves = self._moves(powers)
        turns = self._turns(has_choices=powers.min() == 0)
        jump_number, jump_rates, jumps = self._nature()
        if isinstance(seats, ListedSeats) or not self.table.is_whole:
            self.causes = self._causes(moves, jumps)
        jump_origin, jump_target = jumps.origin, jumps.target
        discount = self._discount_rates(specification.discount)

        # The payoffs need the most room, so what is no longer needed goes first.
        del jumps
        moves = moves._replace(becomes=np.empty(0))
        give_memory_back(len(moves.seat))
        outcomes = self._outcomes()
        terms, windfalls = self._payoffs(moves.seat, moves.action, jump_origin, jump_number, outcomes)
        self._features = {}
        give_memory_back(len(moves.seat))
        names = self._param_names(terms)
        param_counts = len(terms.names), len(self._rates.starts)  # of the payoffs, and of the rates

        if isinstance(seats, ListedSeats) and self.table.is_whole:
            seats = link_seats(seats, self.causes, len(moves.target), np.array(self.shifts))
        efforts = Efforts()
        if powers.any():
            efforts = Efforts(power=powers[moves.action], pace=1.0 * ~self._is_over[seats.state[moves.seat]])
        primitives = Primitives(
            seats=seats,
            move_seat=moves.seat,
            move_action=moves.action,
            events=moves.events(*param_counts),
            efforts=efforts,
            jumps=Jumps(jump_origin, jump_target, jump_rates.laid_out(*param_counts), windfalls),
            turns=turns.laid_out(*param_counts),
            discount=discount.laid_out(*param_counts),
            payoffs=terms.payoffs(),
            shocks=self.shocks,
            index_scale=None if moves.scale is None else moves.scale.laid_out(*param_counts).terms,
            rate_params=self._rates.gathered,
            n_blocks=self.table.n_blocks,
            outcomes=tuple(outcome.laid_out(names) for outcome in outcomes),
        )
        action_names = [action.name for action in specification.actions]
        compiled = Compiled(self.table, primitives, (self.players, action_names, names), self._about())
        compiled.check_moves(primitives.default_params)
        return compiled

    def _causes(self, moves: _Moves, jumps: Causes) -> Causes:
        """Return the events of the moves, followed by nature's jumps, in one list."""
        mover = moves.seat if moves.move is None else moves.seat[moves.move]
        events = Causes(
            origin=self.seats.state[mover], target=moves.target, mover=mover, becomes=moves.becomes, shift=0 * mover
        )
        return Causes(*map(np.append, events, jumps))

    def _turns(self, has_choices: bool) -> Rated:
        """Return the rate of turns at each seat. It is 0 once the game has ended, and in a game of efforts alone."""
        turns = self._move_rates(self.specification.turn_rate) if has_choices else Rated.constant(self.seats.size, 0.0)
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
        """Return what the specification says of the game that the arrays do not."""
        specification = self.specification
        return About(
            learned=self.learned.terms,
            capped=specification.capped,
            kinds={level: kind.name for kind in specification.kinds for level in kind.levels},
            aliases=dict(specification.aliases),
            ladders={jump.column: jump.error for jump in specification.nature if isinstance(jump, FittedJump)},
            centres={name: centre for (kind, name), centre in self.learned.designs.items() if kind == CENTRE},
            clock=specification.conventions.clock,
            year=specification.conventions.year,
            depends_on_unit=specification.depends_on_unit,
        )

    def _moves(self, powers: Array) -> _Moves:
        """Compile every action, and sort the moves by seat. `powers` is 0 for each action that is not an effort."""
        actions = [self._action(action) for action in self.specification.actions]
        n_moves_by_action = [len(action.seat) for action in actions]
        seat = np.concatenate([action.seat for action in actions])
        move_order = np.argsort(seat, kind="stable")
        seat = seat[move_order]
        action_number = np.repeat(np.arange(len(actions)), n_moves_by_action)[move_order]
        is_choice = powers[action_number] == 0
        self._check_shocks(seat[is_choice], action_number[is_choice])

        # Until they are sorted, the events come action by action, and within an action outcome by outcome.
        move: Array | None = None
        chance: Rated | None = None
        event_order = move_order  # Where every move is sure, the events are the moves.
        if any(getattr(action, "chance", None) is not None for action in self.specification.actions):
            moves_by_action = np.split(np.argsort(move_order), np.cumsum(n_moves_by_action)[:-1])
            n_outcomes = [action.target.shape[1] for action in actions]
            move = np.concatenate([np.tile(moves, n) for moves, n in zip(moves_by_action, n_outcomes, strict=True)])
            event_order = np.argsort(move, kind="stable")
            move = move[event_order]
            chance = Rated.joined([action.chance for action in actions]).take(event_order)
        target = np.concatenate([action.target.T.ravel() for action in actions])[event_order]
        becomes = np.concatenate([action.becomes.T.ravel() for action in actions])[event_order]

        is_scaled = powers.any() or self.shocks.are_scaled
        scale = Rated.joined([action.scale for action in actions]).take(move_order) if is_scaled else None
        return _Moves(
            seat=seat, action=action_number, scale=scale, move=move, target=target, becomes=becomes, chance=chance
        )

    def _nature(self) -> tuple[Array, Rated, Causes]:
        """List nature's jumps in all the states.

        Return each jump's position in the specification's `nature`, then its rate, and then what it does.
        """
        positions: list[int] = []
        rates: list[Rated] = []
        effects: list[Causes] = []
        for position, jump in enumerate(self.specification.nature):
            for rate, effect in self._jumps(jump, f"nature[{position}]"):
                positions.append(position)
                rates.append(rate)
                effects.append(effect)
        no_causes = [np.empty(0, np.int64)] * len(Causes._fields)  # for a game in which nature never jumps
        causes = Causes(*map(np.concatenate, zip(no_causes, *effects, strict=True)))
        number = np.repeat(positions, [len(effect.origin) for effect in effects]).astype(np.int64)
        return number, Rated.joined(rates), causes

    def _compile_features(self, features: PlayerFunction) -> dict[str, Array]:
        """Return each feature as a matrix by state and player, and note which ones depend on the whole table."""
        matrices = self.caller.features(features, self.players)
        first = {name: matrix[:, 0] for name, matrix in matrices.items()}
        if taken := set(first) & {*self.table.names, *self.table.covariates, "player", "np"}:
            raise SpecificationError(f"The feature {listing(taken)} hides a variable of that name; rename one.")
        if self.table.is_whole or not self.learned.is_reused:
            self._learned_features = self.caller.learned(features, first, self.players[0])
        return matrices

    def _rows(self, seats: Array) -> Rows:
        """Return the variables that an expression can use at some seats."""
        state = self.seats.state[seats]
        player = self.seats.player[seats]
        return Rows(self.table, state, player, self._roles, self._features, self._learned_features)

    def _holds_at_seats(self, condition: PlayerFunction, where: str) -> Array:
        """Return whether a user's condition on the state and the player is true at each seat."""
        by_player = np.array([self.caller.mask(condition, where, player) for player in self.players])
        return by_player[self.seats.player, self.seats.state]

    def _find(self, changes: Mapping[str, Array], where: str) -> Array:
        """Return the state that each state turns into when some columns take new values, or -1 if there is none."""
        if unknown := set(changes) - set(self.table.names):
            raise SpecificationError(
                f"to= of {where} changes {listing(unknown)}, but the state's columns are {listing(self.table.names)}."
            )
        return self.table.after({name: self.table.encode(name, values) for name, values in changes.items()})

    def _outcome(self, to: Target, where: str, player: int) -> tuple[Array, Array]:
        """Return the state that a player's move leads to from each state, and the player that the mover becomes."""
        if not callable(to):
            raise SpecificationError(f"to= of {where} must be a function of (states, player), not {to!r}.")
        targets = self._find(self.caller.columns(to, f"to= of {where}", self.players[player]), where)
        return targets, np.full(len(targets), player, dtype=np.int32)

    def _outcomes_at_seats(self, action: Action | Effort, where: str) -> tuple[Array, Array]:
        """Return the state that each of an action's outcomes leads to, and the player that the mover becomes.

        Both arrays have a row for every seat and a column for each outcome. The state is -1 if there is none.
        """
        players = range(len(self.players))
        by_outcome = [[self._outcome(to, where, player) for player in players] for to, _ in action.outcomes]
        player, state = self.seats.player, self.seats.state
        target = np.array([[states for states, _ in by_player] for by_player in by_outcome])[:, player, state]
        becomes = np.array([[movers for _, movers in by_player] for by_player in by_outcome])[:, player, state]
        return target.T, becomes.T

    def _action(self, action: Action | Effort) -> _Action:
        """Compile one action. It is available wherever its ``when`` holds and some outcome leads to a state."""
        where = f"action {action.name!r}"
        target, becomes = self._outcomes_at_seats(action, where)
        is_available = target.max(axis=1) >= 0
        if action.when is not None:
            is_available &= self._holds_at_seats(action.when, f"when= of {where}")
        seat = np.flatnonzero(is_available)
        if not len(seat):
            raise _nowhere(where)
        target = target[seat]
        becomes = becomes[seat]

        sure = Rated.constant(len(seat), 1.0)
        if isinstance(action, Effort):
            return _Action(seat, target, becomes, sure, self._rates.cost(action, self._rows(seat)))
        scale = self._shock_scale(action.name, seat)
        if action.chance is None:
            return _Action(seat, target, becomes, sure, scale)

        # An outcome that leads to no state, or whose chance is known to be 0, is a failure: nothing changes.
        chances = self._chances(action, seat, f"chance= of {where}")
        fails = (target < 0) | np.column_stack([(chance.known == 0) & (chance.param < 0) for chance in chances])
        target = np.where(fails, self.table.numbers[self.seats.state[seat], None], target)
        becomes = np.where(fails, self.seats.player[seat, None], becomes)
        return _Action(seat, target, becomes, Rated.joined(chances), scale)

    def _chances(self, action: Action, seat: Array, where: str) -> list[Rated]:
        """Return the chance of each of an action's outcomes at some seats. An outcome with none takes the rest."""
        everywhere = self._rows(np.arange(self.seats.size))
        chances = []
        for _, chance in action.outcomes:
            if chance is None:
                chances.append(Rated.constant(len(seat), REST))
            else:
                chances.append(self._rate(chance, everywhere, seat, where, Chance))
        return chances

    def _shock_scale(self, action: str, seat: Array) -> Rated:
        """Return the scale of an action's shock at some seats. Like an effort's cost, it is held as a sum of terms."""
        scale = self.shocks.by_action[action].scale
        zero = Rated.constant(len(seat), 0.0)
        if not isinstance(scale, Rate):
            return zero._replace(terms={-1: Rated.constant(len(seat), scale).known})
        param = self._rates.estimated(scale, self._rows(np.arange(self.seats.size)), seat).param
        return zero._replace(terms={int(number): 1.0 * (param == number) for number in np.unique(param)})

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

    @cached_property
    def _earning(self) -> Array:
        """The seats that earn the flow payoff, which are those of the active firms."""
        flow = self.specification.flow
        is_active = self._holds_at_seats(flow.when, flow.prefix) if isinstance(flow, Restricted) else True
        return np.flatnonzero(is_active & self.seats.lasts)

    def _outcomes(self) -> list[OutcomeTerms]:
        """Evaluate the means of the measured outcomes, and record their standard deviations among the parameters."""
        outcomes = []
        for outcome in self.specification.outcomes:
            rows = self._rows(self._earning)
            outcomes.append(OutcomeTerms.of(outcome, self.seats, self._earning, rows, self.players, self.learned))
            self._rates.estimated(outcomes[-1].sd, rows, np.zeros(1, np.int64))
        columns = [column for outcome in outcomes for column in outcome.columns]
        checked_names([*self.table.names, *self.table.covariates, *columns], "The variables and the outcomes' columns")
        return outcomes

    def _payoffs(
        self, move_seat: Array, move_action: Array, jump_origin: Array, jump_number: Array, outcomes: list[OutcomeTerms]
    ) -> tuple[Terms, Windfalls | None]:
        """Return the terms of all the payoffs, and the windfalls, which are None if no jump pays anything.

        Parameters
        ----------
        move_seat, move_action : ndarray
            By move, its seat and the number of its action.
        jump_origin, jump_number : ndarray
            By jump, the state in which it happens and its position in the specification's `nature`.
        outcomes : list of OutcomeTerms
        """
        specification = self.specification
        seats = self.seats
        flow = specification.flow
        flow_payoff, flow_prefix = (flow.payoff, flow.prefix) if isinstance(flow, Restricted) else (flow, "flow")
        earning = self._earning
        jump_payoffs = {
            number: jump.payoff
            for number, jump in enumerate(specification.nature)
            if isinstance(jump, Jump) and jump.payoff is not None
        }
        windfalls = self._windfalls(np.flatnonzero(np.isin(jump_number, list(jump_payoffs))), jump_origin, earning)

        # The terms have a row for each seat, then one for each move, and then one for each windfall.
        seat_of_row = np.concatenate([np.arange(seats.size), move_seat, windfalls.seat])
        first_move_row = seats.size
        first_windfall_row = seats.size + len(move_seat)
        is_over = self._is_over[seats.state[earning]]
        terms = Terms(
            seats.player[seat_of_row], seats.size, self.kind_of, specification.parameters, self.learned, outcomes
        )

        # Each payoff comes with the prefix of its parameters' names, and the rows in which it is paid.
        payoffs = [(flow_payoff, flow_prefix, earning[~is_over])]
        for number, action in enumerate(specification.actions):
            if isinstance(action, Action):
                payoffs.append((action.payoff, action.name, first_move_row + np.flatnonzero(move_action == number)))
        for number, jump_payoff in jump_payoffs.items():
            rows = first_windfall_row + np.flatnonzero(jump_number[windfalls.jump] == number)
            payoffs.append((jump_payoff, f"jump{number}", rows))
        if specification.deadline is not None:
            payoffs.append((specification.deadline.payoff, "deadline", earning[is_over]))
        for payoff, prefix, rows in payoffs:
            terms.add(payoff, prefix, rows, self._rows(seat_of_row[rows]), seat_of_row[rows])
        return terms, windfalls if jump_payoffs else None

    def _windfalls(self, paying_jumps: Array, jump_origin: Array, earning: Array) -> Windfalls:
        """Pair each of the jumps that pay with each seat in its state that is among the `earning` seats."""
        earning_state = self.seats.state[earning]
        origin = jump_origin[paying_jumps]
        first = np.searchsorted(earning_state, origin, "left")
        last = np.searchsorted(earning_state, origin, "right")
        jump, position = expand_ranges(first, last)
        return Windfalls(paying_jumps[jump], earning[position])

    def _rate(self, rate: Any, everywhere: Rows, used: Array, where: str, kind: type[Rate | Chance] = Rate) -> Rated:
        """Compile a rate or a chance on the rows where it applies.

        Parameters
        ----------
        rate : float, callable, Rate or Chance
            What the user gave.
        everywhere : Rows
            All the seats or, for one of nature's rates, all the states.
        used : ndarray
            The positions in `everywhere` of the rows to return.
        where : str
        kind : type
            `Rate` or `Chance`, whichever is expected.
        """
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
            # The function is called only for the players who appear in the rows.
            present, player = np.unique(rows.player, return_inverse=True)
            known = np.array([self.caller.column(rate, where, self._roles[n]) for n in present])[player, rows.state]
        _check_range(known, kind, rows, where)
        return Rated.constant(len(known), known)

    def _by_player(self, given: MoveRate, where: str) -> list[float | Rate | PlayerFunction]:
        """Return a rate for each player, from either one rate for all or a mapping by player."""
        if not isinstance(given, Mapping | pd.Series):
            return [given] * len(self.players)
        if set(given.keys()) == set(self._roles):
            return [given[role] for role in self._roles]
        if set(given.keys()) != set(self.players):
            raise SpecificationError(
                f"{where} names {listing(given.keys())}, but must name each player: {listing(self.players)}."
            )
        return [given[player] for player in self.players]

    def _move_rates(self, move_rate: MoveRate) -> Rated:
        """Return the rate of turns at each seat, and refuse a game in which no player ever has a turn."""
        every_seat = np.arange(self.seats.size)
        player = self.seats.player
        if not isinstance(move_rate, Mapping | pd.Series):
            # All the players are compiled at once, so that the groups of a Rate's by= come in sorted order.
            rated = self._rate(move_rate, self._rows(every_seat), every_seat, "move_rate")
        else:
            rates = self._by_player(move_rate, "move_rate")
            everywhere = self._rows(every_seat)
            by_player = [
                self._rate(rate, everywhere, np.flatnonzero(player == number), "move_rate")
                for number, rate in enumerate(rates)
            ]
            row_of_seat = np.argsort(np.argsort(player, kind="stable"))
            rated = Rated.joined(by_player).take(row_of_seat)
        if not rated.known.any() and rated.param.max() < 0:
            raise SpecificationError("move_rate is 0 everywhere, so no player ever moves; make it positive.")
        return rated

    def _jumps(self, jump: Jump | FirmJump, where: str) -> list[tuple[Rated, Causes]]:
        """Return a jump's rates in the states where it happens, paired with what it does in those states.

        The list has one pair here. In a game of anonymous firms it may have several.
        """
        assert isinstance(jump, Jump)
        targets = self._find(self.caller.columns(jump.to, f"to= of {where}"), where)
        # A jump that leaves the state as it is matters only if it pays something.
        targets[(targets == self.table.numbers) & (jump.payoff is None)] = -1
        return [self._rated(jump, where, targets, mover=np.full(len(targets), -1), becomes=-1, shift=0)]

    def _rated(
        self, jump: Jump | FirmJump, where: str, targets: Array, mover: Array, becomes: int, shift: int
    ) -> tuple[Rated, Causes]:
        """Return a jump's rates, and then what it does, in the states where it can happen.

        Parameters
        ----------
        jump : Jump or FirmJump
        where : str
        targets : ndarray
            By state, the state that the jump leads to, or -1 for none.
        mover : ndarray
            By state, the seat of the one firm that the jump strikes, or -1 for none.
        becomes : int
            The player that this firm becomes, or -1 if there is no such firm.
        shift : int
            The position in `shifts` of the array that says which player each other firm becomes.
        """
        is_allowed = True if jump.when is None else self.caller.mask(jump.when, f"when= of {where}")
        origin = np.flatnonzero((targets >= 0) & is_allowed & ~self._is_over)
        if not len(origin):
            raise _nowhere(where)
        rated = self._rate(jump.rate, Rows.every(self.table), origin, f"The rate of {where}")
        if isinstance(jump, FittedJump):  # Its rates may have been fitted in another unit of time.
            rated = rated._replace(known=rated.known * jump.factor_for(self.specification.conventions.clock.unit))
        happens = (rated.known > 0) | (rated.param >= 0)
        origin = origin[happens]
        causes = Causes(
            origin=origin,
            target=targets[origin],
            mover=mover[origin],
            becomes=np.full(len(origin), becomes),
            shift=np.full(len(origin), shift),
        )
        return rated.take(happens), causes

    def _discount_rates(self, discount_rate: DiscountRate) -> Rated:
        """Return each player's discount rate, which is either a known number or a parameter with no terms."""
        by_player = []
        for rate in self._by_player(discount_rate, "discount_rate"):
            if isinstance(rate, Rate) and rate.by is None and rate.terms is None:
                by_player.append(self._rates.estimated(rate, Rows.every(self.table), np.zeros(1, np.int64)))
            elif isinstance(rate, numbers.Real) and 0 < float(rate) < np.inf:
                by_player.append(Rated.constant(1, float(rate)))
            else:
                raise SpecificationError(
                    "discount_rate must be a positive number or a Rate with no by= or terms=, or one for each player, "
                    f"not {discount_rate!r}."
                )
        return Rated.joined(by_player)


def _check_range(known: Array, kind: type[Rate | Chance], rows: Rows, where: str) -> None:
    """Refuse known rates or chances, one for each of the `rows`, that are not numbers in the proper range."""
    if kind is Rate:
        largest = np.inf
        rule = "a rate must be finite and not negative"
    else:
        largest = 1
        rule = "a chance must lie between 0 and 1"
    if known.dtype.kind == "O":
        is_valid = np.zeros(len(known), bool)
    else:
        is_valid = np.isfinite(known) & (known >= 0) & (known <= largest)
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise SpecificationError(f"{where} is {known[row]} in {rows.describe(row)}; {rule}.")


def _nowhere(where: str) -> SpecificationError:
    """Return the error for an action or a jump that can happen in no state."""
    return SpecificationError(
        f"The move of {where} is available in no state: everywhere, its when= is false or its to= leads "
        "to no other row of the state table. Correct them, or add the missing states."
    )
