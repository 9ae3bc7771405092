"""What games share, whatever their timing: names for states, players, actions and parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ctnpl_sm._names import by_plain_name
from ctnpl_sm._typing import Array, Params
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.compiled import About, Compiled
from ctnpl_sm.games.arrays.nonlinear import names_in
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.states.table import StateTable

AnyGame = TypeVar("AnyGame", bound="BaseGame")
Recipe: TypeAlias = Callable[[StateTable], Compiled]  # compiles a copy of the specification on any table


class BaseGame:
    """An immutable game: what was compiled and, unless it came from a file or a pickle, how to compile it again."""

    table: StateTable
    primitives: Primitives
    names: tuple[Sequence[str], Sequence[str], Sequence[str]]
    about: About
    transitions: dict[str, Array] | None
    recipe: Recipe | None

    def __init__(self, compiled: Compiled, recipe: Recipe | None = None) -> None:
        self.__dict__.update(compiled._asdict(), recipe=recipe)

    @classmethod
    def of(cls: type[AnyGame], compiled: Compiled, recipe: Recipe | None = None) -> AnyGame:
        """Wrap what is already compiled."""
        game = cls.__new__(cls)
        BaseGame.__init__(game, compiled, recipe)
        return game

    @property
    def compiled(self) -> Compiled:
        """The arrays and their names."""
        return Compiled(self.table, self.primitives, self.names, self.about, self.transitions)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"recipe": None}  # it may hold lambdas

    def with_markets(self: AnyGame, changes: pd.DataFrame) -> AnyGame:
        """Build the same game with some markets' covariates changed, and any new markets added."""
        if self.table.markets is None:
            raise SpecificationError("This game was built without markets=, so it has no covariates to change.")
        if self.recipe is None:
            raise SpecificationError(
                "A saved or pickled game keeps its arrays but not its code, so it cannot be rebuilt on other markets. "
                "Build the game again with the new markets=, and pass that as game=."
            )
        if not self.recipe(self.table).primitives.agrees_with(self.primitives):
            raise SpecificationError(
                "The game's functions no longer give what they gave when it was built: something that they read, "
                "such as a file or a module's attribute, has changed. Restore it, or build the new game and pass game=."
            )
        return self.of(self.recipe(self.table.with_markets(self.table.markets.updated(changes))), self.recipe)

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
        return list(self.names[0])

    @property
    def action_names(self) -> list[str]:
        """The actions' names, staying left out."""
        return list(self.names[1])

    @property
    def param_names(self) -> list[str]:
        """The parameters in order: flow payoffs, lump sums, `parameters`, move rates, nature's, discount rates."""
        return list(self.names[2])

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
        """Put parameters in order. Those not named come from `base`, if it is given. A move may have rate 0."""
        is_discount = np.isin(np.arange(self.primitives.n_params), self.primitives.discount_param)
        return ordered_params(self.param_names, self.primitives.is_rate, params, base, may_vanish=~is_discount)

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


def is_first_row_param(name: object) -> bool:
    """Tell whether a name is that of a coefficient in a model's ``initial=``, which no game has."""
    return str(name).startswith("initial.")


def ordered_params(
    names: list[str], is_rate: Array, params: Params, base: Array | None, may_vanish: Array | bool = False
) -> Array:
    """Check parameters that are given by name or in order, and put them in order."""
    values: object = params
    if isinstance(params, Mapping | pd.Series):
        given = by_plain_name(params)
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
    valid = np.isfinite(vector) & (~is_rate | (vector > 0) | (may_vanish & (vector == 0)))
    if not valid.all():
        bad = int(valid.argmin())
        raise SpecificationError(
            f"Parameter {names[bad]!r} is {vector[bad]}; payoffs must be finite, and rates positive."
            + (" To fit a game without a move, build it without that rate." if vector[bad] == 0 else "")
        )
    return vector
