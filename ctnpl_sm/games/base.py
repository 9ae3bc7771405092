"""What games share, whatever their timing: names for states, players, actions and parameters."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Params
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.curves import names_in
from ctnpl_sm.games.markets import Markets
from ctnpl_sm.games.primitives import Primitives
from ctnpl_sm.games.states import StateTable

AnyGame = TypeVar("AnyGame", bound="BaseGame")


@dataclass(frozen=True)
class About:
    """What the specification says of a game that its arrays do not.

    Attributes
    ----------
    learned : dict or None
        The terms whose values depend on the whole table; None if that is not known.
    capped : tuple of str
        The columns that count a chain's outlets, whose top level is only a computing limit.
    kinds : dict
        For each column that counts anonymous firms, their kind.
    """

    learned: dict[str, str] | None = None
    capped: tuple[str, ...] = ()
    kinds: dict[str, str] = field(default_factory=dict)


class BaseGame:
    """An immutable game: arrays, and the labels that go with them."""

    table: StateTable
    primitives: Primitives
    transitions: dict[str, Array] | None = None  # nature's matrices over one period, where time is discrete
    about: About
    _builder: Callable[..., "BaseGame"] | None = None
    _names: dict[str, tuple[str, ...]]

    def assemble(
        self,
        table: StateTable,
        primitives: Primitives,
        players: Sequence[str],
        actions: Sequence[str],
        params: Sequence[str],
        about: About,
    ) -> None:
        """Freeze the arrays and attach their names, which completes a game."""
        for value in (*vars(primitives).values(), *vars(primitives.payoffs).values(), *vars(primitives.seats).values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        names = {"players": tuple(players), "actions": tuple(actions), "params": tuple(params)}
        self.__dict__.update(table=table, primitives=primitives, about=about, _names=names)

    @classmethod
    def from_arrays(
        cls: type[AnyGame],
        table: StateTable,
        primitives: Primitives,
        players: Sequence[str],
        actions: Sequence[str],
        params: Sequence[str],
        about: About,
    ) -> AnyGame:
        """Label arrays that are already compiled."""
        game = cls.__new__(cls)
        game.assemble(table, primitives, players, actions, params, about)
        return game

    def set_transitions(self, transitions: dict[str, Array] | None) -> None:
        """Finish a game that was built from arrays. Only discrete time has matrices to take."""

    def remember(self, builder: Callable[..., "BaseGame"]) -> None:
        """Keep the call that builds this game from ``markets=``."""
        self.__dict__["_builder"] = builder

    def mark_capped(self, columns: Sequence[str]) -> None:
        """Record the columns that count outlets, as a builder's last step."""
        self.__dict__["about"] = dataclasses.replace(self.about, capped=tuple(columns))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_builder"}  # it may hold lambdas

    def with_markets(self: AnyGame, changes: pd.DataFrame | Markets) -> AnyGame:
        """Build the same game with some markets' covariates changed, and any new markets added."""
        if self.table.markets is None:
            raise SpecificationError("This game was built without markets=, so it has no covariates to change.")
        if self._builder is None:
            raise SpecificationError(
                "A saved or pickled game keeps its arrays but not its code, so it cannot be rebuilt on other markets. "
                "Build the game again with the new markets=, and pass that as game=."
            )
        markets = changes if isinstance(changes, Markets) else self.table.markets.updated(changes)
        game = cast(AnyGame, self._builder(markets=markets))
        game.mark_capped(self.about.capped)
        return game

    @property
    def markets(self) -> pd.DataFrame | None:
        """A copy of the table of covariates, if there is one."""
        return None if self.table.markets is None else self.table.markets.frame()

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A game is immutable, so {name!r} cannot be set. Build a new one.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A game is immutable, so {name!r} cannot be deleted. Build a new one.")

    def __repr__(self) -> str:
        markets = "" if self.table.markets is None else f" in each of {len(self.table.markets.labels):,} markets"
        return (
            f"<{type(self).__name__}: {self.n_states:,} states{markets}; players {listing(self.players)}; "
            f"actions {listing(self.action_names)}; parameters {listing(self.param_names)}>"
        )

    @property
    def states(self) -> pd.DataFrame:
        """A copy of the state table."""
        return pd.DataFrame(self.table.local, copy=True)

    @property
    def n_states(self) -> int:
        """The number of states of one market."""
        return self.table.n_local

    @property
    def players(self) -> list[str]:
        """The players' names."""
        return list(self._names["players"])

    @property
    def action_names(self) -> list[str]:
        """The actions' names, staying left out."""
        return list(self._names["actions"])

    @property
    def param_names(self) -> list[str]:
        """The parameters in order: flow payoffs, lump sums, `parameters`, move rates, nature's, discount rates."""
        return list(self._names["params"])

    @cached_property
    def own_columns(self) -> dict[str, list[str]]:
        """The columns that each player's moves change."""
        p = self.primitives
        moves = {player: p.move_player == i for i, player in enumerate(self.players)}
        return {who: self.table.changed(p.move_origin[own], p.move_target[own]) for who, own in moves.items()}

    @cached_property
    def player_columns(self) -> list[str]:
        """The columns that some player moves."""
        return list(dict.fromkeys(name for columns in self.own_columns.values() for name in columns))

    @property
    def activity(self) -> Array:
        """How active the market is in each state: the sum of the ranks of the columns that players change."""
        return sum((self.table.codes[name] for name in self.player_columns), np.zeros(self.table.n_states))

    @cached_property
    def fixed_columns(self) -> list[str]:
        """The columns that neither players nor nature ever change."""
        graph = self.primitives.graph
        moved = self.table.changed(graph.origin, graph.target)
        moved += [name for name, matrix in (self.transitions or {}).items() if np.diag(matrix).min() < 1]
        return [name for name in self.table.names if name not in moved]

    def param_vector(self, params: Params, base: Array | None = None) -> Array:
        """Put parameters in order. Those not named come from `base`, if it is given."""
        return ordered_params(self.param_names, self.primitives.is_rate, params, base)

    def check_defined(self, params: Array) -> None:
        """Refuse parameters at which a nonlinear term has no value."""
        payoffs = self.primitives.payoffs
        for curve in payoffs.curves:
            if np.isnan(curve.at(params[payoffs.shape])[0]).any():
                values = zip(self.param_names[payoffs.shape], params[payoffs.shape], strict=True)
                used = ", ".join(f"{name}={value:g}" for name, value in values if name in names_in(curve.code))
                raise SpecificationError(
                    f"The term {curve.code!r}, or its derivative, is undefined in some states at {used}. Use a value "
                    "at which it is finite."
                )

    def move_table(self, by_move: Array) -> pd.DataFrame:
        """Label a value for each move by state and (player, action), with 0 where unavailable."""
        p = self.primitives
        out = np.zeros((p.n_states, p.n_players, len(self.action_names)))
        out[p.move_origin, p.move_player, p.move_action] = by_move
        return self.table.label(out.reshape(p.n_states, -1), self.move_columns)

    @property
    def move_columns(self) -> pd.MultiIndex:
        """Every (player, action), as the columns of a table."""
        return pd.MultiIndex.from_product([self.players, self.action_names], names=["player", "action"])

    def describe_known(self) -> str:
        """Say which rates are taken as known, for a summary."""
        p = self.primitives
        parts = [f"discount rate {span(p.discount[known])}"] if (known := p.discount_param < 0).any() else []
        if (known := p.move_rate_param < 0).any():
            parts.append(f"move rate {span(p.move_rate[known])}")
        if len(rates := pd.unique(p.jump_rate[p.jump_rate_param < 0])):
            parts.append("nature " + (", ".join(f"{rate:g}" for rate in rates) if len(rates) <= 6 else span(rates)))
        return f"Known rates: {'; '.join(parts) or 'none'}."


def is_first_row_param(name: object) -> bool:
    """Tell whether a name is that of a coefficient in a model's ``initial=``, which no game has."""
    return str(name).startswith("initial.")


def span(values: Array) -> str:
    """Write the range of some numbers."""
    low, high = np.min(values), np.max(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def ordered_params(names: list[str], is_rate: Array, params: Params, base: Array | None) -> Array:
    """Check parameters that are given by name or in order, and put them in order."""
    values: object = params
    if isinstance(params, Mapping | pd.Series):
        given = dict(params.items())
        if unknown := [name for name in given if name not in names]:
            raise SpecificationError(
                f"The game has no parameter {listing(unknown)}; its parameters are {listing(names, 40)}."
            )
        if base is not None:
            given = dict(zip(names, base, strict=True)) | given
        if lacking := [name for name in names if name not in given]:
            raise SpecificationError(f"No value was given for {listing(lacking)}; give every parameter.")
        values = [given[name] for name in names]
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"Parameters must be numbers: {error}.") from error
    if vector.shape != (len(names),):
        raise SpecificationError(
            f"Expected {len(names)} parameters, in the order {listing(names, 40)}; got shape {vector.shape}."
        )
    valid = np.isfinite(vector) & (~is_rate | (vector > 0))
    if not valid.all():
        bad = int(valid.argmin())
        raise SpecificationError(
            f"Parameter {names[bad]!r} is {vector[bad]}; payoffs must be finite, and rates positive."
        )
    return vector
