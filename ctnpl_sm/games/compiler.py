"""Run a specification's functions and formulas once, check what they give, and keep only arrays."""

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.formulas import Rows, differs, evaluate, payoff_columns, term_of
from ctnpl_sm.games.payoffs import Payoffs
from ctnpl_sm.games.primitives import Primitives
from ctnpl_sm.games.seats import Seats
from ctnpl_sm.games.spec import Action, Jump, MoveRate, NatureRate, Payoff, PlayerFunction, Rate, Restricted
from ctnpl_sm.games.states import StateTable, plain


class Compiler:
    """Builds the primitives of one game, and collects its parameters' names on the way."""

    def __init__(self, table: StateTable, players: Sequence[str], features: PlayerFunction | None) -> None:
        self.table, self.players = table, players
        self.payoff_names: list[str] = []
        self.rate_starts: dict[str, float] = {}
        self.learned: dict[str, str] = {}
        self._learned_features: set[str] = set()
        self._frame = table.frame()
        self._features = {} if features is None else self._compile_features(features)

    def compile(
        self,
        flow: Payoff | Restricted,
        actions: Sequence[Action],
        nature: Sequence[Jump],
        move_rate: MoveRate,
        discount_rate: float | Mapping[str, float],
        errors: str,
    ) -> Primitives:
        """Compile the rest of the specification."""
        targets = np.stack([self._action_targets(action) for action in actions], axis=1)
        seat, action = np.nonzero(targets >= 0)
        if errors == "probit" and (np.diff(seat) == 0).any():
            place = self._rows(seat).describe(int(np.diff(seat).argmin()))
            raise SpecificationError(
                f"Probit shocks allow one action besides staying, but there are more in {place}. "
                "Use errors='logit', or restrict the actions with when=."
            )
        payoffs = self._payoffs(flow, actions, seat, action)
        known_move_rate, move_rate_param = self._move_rates(move_rate)
        jumps = [self._jump(jump, f"nature[{number}]") for number, jump in enumerate(nature)]
        empty = (np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0, int))
        origin, target, rate, rate_param = (np.concatenate(part) for part in zip(empty, *jumps, strict=True))
        return Primitives(
            seats=Seats(self.table.n_states, len(self.players)),
            payoffs=payoffs,
            errors=errors,
            n_blocks=self.table.n_blocks,
            discount=self._discount_rates(discount_rate),
            move_seat=seat,
            move_action=action,
            move_target=targets[seat, action],
            rate_starts=np.array(list(self.rate_starts.values()), dtype=float),
            move_rate=known_move_rate,
            move_rate_param=move_rate_param,
            jump_origin=origin,
            jump_target=target,
            jump_rate=rate,
            jump_rate_param=rate_param,
        )

    def _call(self, function: Callable[..., ArrayLike], where: str, *player: str) -> ArrayLike:
        try:
            with np.errstate(all="ignore"):
                return function(self._frame.copy(), *player)
        except Exception as error:
            arguments = "(states, player)" if player else "(states)"
            raise SpecificationError(
                f"{where} failed with {type(error).__name__}: {error}. It is called with {arguments}, "
                f"where states is the whole table, with columns {listing(self._frame.columns)}."
            ) from error

    def _column(self, values: ArrayLike, where: str) -> Array:
        column = plain(values)
        if column.shape not in ((), (self.table.n_states,)):
            raise SpecificationError(
                f"{where} gave shape {column.shape}; it must give one value, or one for each of the "
                f"{self.table.n_states} states."
            )
        if isinstance(values, pd.Series) and not values.index.equals(self._frame.index):
            raise SpecificationError(f"{where} gave a Series in another order than the state table's.")
        return np.broadcast_to(column, self.table.n_states)

    def _columns(self, function: Callable[..., ArrayLike], where: str, *player: str) -> dict[str, Array]:
        given = self._call(function, where, *player)
        if not isinstance(given, Mapping | pd.DataFrame):
            raise SpecificationError(f"{where} must return a mapping from names to values, as in {{'x': s.x + 1}}.")
        return {name: self._column(values, f"{where}, for {name!r},") for name, values in given.items()}

    def _mask(self, function: Callable[..., ArrayLike], where: str, *player: str) -> Array:
        mask = self._column(self._call(function, where, *player), where)
        if not np.isin(mask, (0, 1)).all():
            raise SpecificationError(f"{where} must give True or False for each state.")
        return mask == 1

    def _compile_features(self, features: PlayerFunction) -> dict[str, Array]:
        given = [self._columns(features, "features=", player) for player in self.players]
        if any(set(own) != set(given[0]) for own in given):
            raise SpecificationError("features= must give the same names for every player.")
        if taken := set(given[0]) & {*self._frame.columns, "player", "np"}:
            raise SpecificationError(f"The feature {listing(taken)} hides a variable of that name; rename one.")
        for row in (0, len(self._frame) - 1):
            with suppress(Exception), warnings.catch_warnings(), np.errstate(all="ignore"):  # it may need every row
                warnings.simplefilter("ignore")
                alone = {
                    name: plain(x) for name, x in features(self._frame.iloc[[row]].copy(), self.players[0]).items()
                }
                self._learned_features |= {name for name, x in alone.items() if differs(x, given[0][name][row])}
        return {name: np.column_stack([own[name] for own in given]) for name in given[0]}

    def _rows(self, seats: Array) -> Rows:
        state, player = np.divmod(seats, len(self.players))
        return Rows(self.table, state, player, self.players, self._features, self._learned_features)

    def _targets(self, move: Action | Jump, where: str, *player: str) -> Array:
        """Find the state that a move leads to from each state; -1 where it is unavailable."""
        changes = self._columns(move.to, f"to= of {where}", *player)
        if unknown := set(changes) - set(self.table.names):
            raise SpecificationError(
                f"to= of {where} changes {listing(unknown)}, but the state's columns are {listing(self.table.names)}."
            )
        targets = self.table.find(self.table.codes | {c: self.table.encode(c, x) for c, x in changes.items()})
        if move.when is not None:
            targets[~self._mask(move.when, f"when= of {where}", *player)] = -1
        return targets

    def _action_targets(self, action: Action) -> Array:
        where = f"action {action.name!r}"
        targets = np.column_stack([self._targets(action, where, player) for player in self.players]).ravel()
        if targets.max() < 0:
            raise _nowhere(where)
        return targets

    def _payoffs(self, flow: Payoff | Restricted, actions: Sequence[Action], seat: Array, action: Array) -> Payoffs:
        """Lay out the flow and lump-sum designs by each player's own parameters."""
        n_players = len(self.players)
        earning = np.arange(self.table.n_states * n_players)
        n_seats = len(earning)
        if isinstance(flow, Restricted):
            masks = [self._mask(flow.when, flow.prefix, player) for player in self.players]
            parts = [(flow.payoff, flow.prefix, earning[np.column_stack(masks).ravel()])]
        else:
            parts = [(flow, "flow", earning)]
        # Flows and lump sums are stacked in one design: first the seats, then the moves.
        parts += [(a.payoff, a.name, n_seats + np.flatnonzero(action == j)) for j, a in enumerate(actions)]
        owner = np.concatenate([earning, seat])
        entries = []
        for payoff, prefix, rows in parts:
            for name, values in payoff_columns(payoff, self._rows(owner[rows]), prefix, self.learned):
                if name not in self.payoff_names:
                    self.payoff_names.append(name)
                entries.append((self.payoff_names.index(name), rows[values != 0], values[values != 0]))
        if not self.payoff_names:
            raise SpecificationError("The game has no payoffs: give flow=, or a payoff to an action.")
        used = np.zeros((n_players, len(self.payoff_names)), dtype=bool)
        for param, rows, _ in entries:
            used[owner[rows] % n_players, param] = True
        place = np.cumsum(used, axis=1) - 1
        own_params = np.zeros((n_players, max(place.max() + 1, 1)), dtype=np.int64)
        own_params[used.nonzero()[0], place[used]] = used.nonzero()[1]
        design = np.zeros((len(owner), own_params.shape[1]))
        for param, rows, values in entries:
            design[rows, place[owner[rows] % n_players, param]] = values
        return Payoffs(len(self.payoff_names), own_params, design[:n_seats], design[n_seats:])

    def _rate(self, rate: NatureRate | PlayerFunction, rows: Rows, where: str, *player: str) -> tuple[Array, Array]:
        """Give a rate's known value on each row, and its parameter's number (-1 if it is known)."""
        if isinstance(rate, Rate):
            return np.zeros(len(rows.state)), self._rate_params(rate, rows)
        if not callable(rate) and not isinstance(rate, numbers.Real):
            raise SpecificationError(f"{where} must be a number, a function or a Rate, not {rate!r}.")
        known = self._column(self._call(rate, where, *player) if callable(rate) else rate, where)[rows.state]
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
            group, labels = pd.factorize(evaluate(rate.by, rows, f"by= of Rate {rate.name!r}"), sort=True)
            if group.min() < 0:
                place = rows.describe(int(group.argmin()))
                raise SpecificationError(f"by= of Rate {rate.name!r} has no value in {place}.")
            names = [f"{rate.name}[{label}]" for label in labels]
            if rows.is_learned(rate.by, lambda some: evaluate(str(rate.by), some, "by=")):
                self.learned[term_of(rate.name)] = rate.by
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
        n_players = len(self.players)
        seats = np.arange(self.table.n_states * n_players)
        if isinstance(move_rate, Rate):  # at once, so that its groups come in order
            return self._rate(move_rate, self._rows(seats), "move_rate")
        rates = [
            self._rate(rate, self._rows(seats[i::n_players]), "move_rate", self.players[i])
            for i, rate in enumerate(self._by_player(move_rate, "move_rate"))
        ]
        known, param = (np.column_stack(part).ravel() for part in zip(*rates, strict=True))
        if not known.any() and param.max() < 0:
            raise SpecificationError("move_rate is 0 everywhere, so no player ever moves; make it positive.")
        return known, param

    def _jump(self, jump: Jump, where: str) -> tuple[Array, Array, Array, Array]:
        targets = self._targets(jump, where)
        origin = np.flatnonzero((targets >= 0) & (targets != np.arange(len(targets))))
        if not len(origin):
            raise _nowhere(where)
        known, param = self._rate(jump.rate, Rows(self.table, origin), f"The rate of {where}")
        happens = (known > 0) | (param >= 0)
        return origin[happens], targets[origin][happens], known[happens], param[happens]

    def _discount_rates(self, discount_rate: float | Mapping[str, float]) -> Array:
        rates = self._by_player(discount_rate, "discount_rate")
        if not all(isinstance(rate, numbers.Real) and 0 < float(rate) < np.inf for rate in rates):
            raise SpecificationError(
                f"discount_rate must be a positive number, or one for each player, not {discount_rate!r}."
            )
        return np.array(rates, dtype=float)


def _nowhere(where: str) -> SpecificationError:
    return SpecificationError(
        f"The move of {where} is available in no state: everywhere, its when= is false or its to= leads "
        "to no other row of the state table. Correct them, or add the missing states."
    )
