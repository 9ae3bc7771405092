"""What games share, whatever their timing: names for states, players, actions and parameters."""

import dataclasses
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
from ctnpl_sm.games.arrays.scales import CHANCE, PLAIN
from ctnpl_sm.games.compiling.unlisted import Rules
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.schedule import Schedule
from ctnpl_sm.games.states.space import PartialTable
from ctnpl_sm.games.states.table import MAX_DECISIONS, StateTable
from ctnpl_sm.games.states.timeline import Timeline

AnyGame = TypeVar("AnyGame", bound="BaseGame")
Recipe: TypeAlias = Callable[[StateTable, Sequence[Schedule]], Compiled]  # compiles a copy of the specification


class BaseGame:
    """An immutable game: what was compiled and, unless it came from a file or a pickle, how to compile it again."""

    table: StateTable
    primitives: Primitives
    names: tuple[Sequence[str], Sequence[str], Sequence[str]]
    about: About
    transitions: dict[str, Array] | None
    recipe: Recipe | Rules | None

    def __init__(self, compiled: Compiled, recipe: Recipe | Rules | None = None) -> None:
        self.__dict__.update(compiled._asdict(), recipe=recipe)

    @classmethod
    def of(cls: type[AnyGame], compiled: Compiled, recipe: Recipe | Rules | None = None) -> AnyGame:
        """Wrap what is already compiled."""
        game = cls.__new__(cls)
        BaseGame.__init__(game, compiled, recipe)
        return game

    @property
    def compiled(self) -> Compiled:
        """The arrays and their names."""
        return Compiled(self.table, self.primitives, self.names, self.about, self.transitions)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | ({} if isinstance(self.recipe, Rules) else {"recipe": None})  # it may hold lambdas

    def __copy__(self: AnyGame) -> AnyGame:
        return self

    def __deepcopy__(self: AnyGame, memo: object) -> AnyGame:
        return self  # it is immutable, and a copy by way of pickling would lose its code

    @property
    def rules(self) -> Rules:
        """What compiles a game that is not listed on further states."""
        if not isinstance(self.recipe, Rules):
            raise SpecificationError(
                "This needs states that the fit did not meet, and a saved file keeps a game's arrays but not its code. "
                "Build the game again, and pass it to load as game=."
            )
        return self.recipe

    def require_listed(self, what: str, instead: str) -> None:
        """Refuse what needs every state, if they are not listed."""
        if not self.table.is_whole:
            raise SpecificationError(f"{what} is not available with approximate=True. {instead}")

    def _rebuilt(self: AnyGame, markets: Markets | None, calendars: Sequence[Schedule]) -> AnyGame:
        if calendars:
            self.require_listed("A calendar", "Change the parameters, or markets=, once and for all.")
        if not self.table.is_whole:
            return self.of((rules := self.rules.with_markets(markets)).bare(), rules)
        if not callable(self.recipe):
            raise SpecificationError(
                "A saved or pickled game keeps its arrays but not its code, so it cannot be rebuilt on other markets "
                "or calendars. Build the game again with the new markets= or calendar=, and pass that as game=; or "
                "give load the old one."
            )
        again = self.recipe(self.table.with_markets(self._fixed_markets), self._calendars)
        if not again.primitives.agrees_with(self.at_level(0).primitives):
            raise SpecificationError(
                "The game's functions no longer give what they gave when it was built: something that they read, "
                "such as a file or a module's attribute, has changed. Restore it, or build the new game and pass game=."
            )
        return self.of(self.recipe(self.table.with_markets(markets), calendars), self.recipe)

    def with_code_of(self: AnyGame, other: "BaseGame") -> AnyGame:
        """Give a game from a file the code of the same game, built again."""
        is_same = isinstance(other, BaseGame) and type(other) is type(self) and other.recipe is not None
        is_same = (
            is_same
            and [*map(list, other.names)] == [*map(list, self.names)]
            and other.table.is_whole == self.table.is_whole
        )
        if is_same and isinstance(table := self.table, PartialTable):
            is_same = other.rules.made(table, self.primitives)
        elif is_same:
            is_same = other.table.index.equals(self.table.index) and other.primitives.agrees_with(
                self.at_level(0).primitives
            )
        if not is_same:
            raise SpecificationError("game= is not the game that was saved. Build it with the very same arguments.")
        return self.of(self.compiled, other.recipe)

    @property
    def _fixed_markets(self) -> Markets | None:
        for one in self.compiled.schedules:
            if one.role == "markets" and one.labels is not None:
                return Markets(one.labels, one.path, one.columns, one.categories)
        return None

    @property
    def _calendars(self) -> list[Schedule]:
        return [one for one in self.compiled.schedules if one.role == "calendar"]

    def with_markets(self: AnyGame, changes: pd.DataFrame) -> AnyGame:
        """Build the same game with some markets' covariates changed, and any new markets added."""
        if (markets := self._fixed_markets) is None:
            raise SpecificationError("This game was built without markets=, so it has no covariates to change.")
        return self._rebuilt(markets.updated(changes), self._calendars)

    def with_calendars(self: AnyGame, new: Sequence[Schedule]) -> AnyGame:
        """Build the same game with some of its calendars' variables, or of its covariates, on other paths."""
        names, markets = {name for one in new for name in one.columns}, self._fixed_markets
        if unknown := names - set(self.table.covariates):
            raise SpecificationError(
                f"calendar= has {listing(unknown)}, and the game's calendars and markets= have "
                f"{listing(self.table.covariates) or 'nothing'}. To change a parameter for a time, give params= "
                "and start=."
            )

        def rest(columns: dict[str, Array]) -> dict[str, Array]:
            return {name: values for name, values in columns.items() if name not in names}

        kept = [dataclasses.replace(one, columns=rest(one.columns)) for one in self._calendars if rest(one.columns)]
        markets = markets and dataclasses.replace(markets, covariates=rest(markets.covariates))
        return self._rebuilt(markets, [*kept, *new])

    def with_scaled_jumps(self: AnyGame, factors: Mapping[str, Array]) -> AnyGame:
        """Multiply the known rates of the jumps in some columns by a matrix, from level to level."""
        p, rates = self.primitives, self.primitives.jump_rate
        for name in (x for x in factors if x in self.about.refitted and len(factors[x]) == len(self.table.levels[x])):
            rates = rates * factors[name][self.table.codes[name][p.jump_origin], self.table.codes[name][p.jump_target]]
        if rates is p.jump_rate:
            return self
        return self.of(self.compiled._replace(primitives=dataclasses.replace(p, jump_rate=rates)), self.recipe)

    @property
    def level(self) -> int:
        """The number of times that a calendar's time steps have been halved."""
        return 0 if self.table.timeline is None else self.table.timeline.level

    def at_level(self: AnyGame, level: int) -> AnyGame:
        """Give the same game on a calendar's first time steps, halved so many times."""
        if (timeline := self.table.timeline) is None or level == timeline.level:
            return self
        return self.of(self.compiled.along(Timeline(timeline.spans, timeline.step, level)), self.recipe)

    @property
    def top_level(self) -> int:
        """The highest level at which the game stays within the limit on its size."""
        if (timeline := self.table.timeline) is None or not (steps := np.count_nonzero(timeline.following >= 0)):
            return self.level
        room = MAX_DECISIONS // (self.n_states * len(self.players)) - (timeline.n_blocks - steps)
        return self.level + int(np.log2(room / steps))

    @cached_property
    def stationary_part(self) -> "BaseGame":
        """The games in which a calendar's paths end."""
        assert self.table.timeline is not None
        return self.of(self.compiled.take_blocks(self.table.timeline.stationary))

    @property
    def markets(self) -> pd.DataFrame | None:
        """A copy of the table of covariates, if there is one."""
        return None if (markets := self._fixed_markets) is None else markets.frame()

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A game is immutable, so {name!r} cannot be set. Build a new one.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A game is immutable, so {name!r} cannot be deleted. Build a new one.")

    def __repr__(self) -> str:
        markets = "" if self.table.markets is None else f" in each of {len(self.table.markets.labels):,} markets"
        markets += "" if self.table.timeline is None else ", in calendar time"
        markets += "" if self.table.is_whole else ", not listed"
        return (
            f"<{type(self).__name__}: {self.n_states:,} states{markets}; players {listing(self.players)}; "
            f"actions {listing(self.action_names)}; parameters {listing(self.param_names)}>"
        )

    @property
    def states(self) -> pd.DataFrame:
        """A copy of the state table. With `approximate`, it holds only the states of a fit or of a solution."""
        return pd.DataFrame(self.table.local, copy=True)

    @property
    def n_states(self) -> int:
        """The number of states of one market, listed or not."""
        return self.table.size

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
        """The parameters in order: flow payoffs, lump sums, `parameters`, costs and chances, and rates.

        The rates are the move rates, nature's and the discount rates, each followed by its terms.
        """
        return list(self.names[2])

    @cached_property
    def own_columns(self) -> dict[str, list[str]]:
        """The columns that each player's moves change."""
        p = self.primitives
        origin, player = p.move_origin[p.of_outcome], p.move_player[p.of_outcome]
        return {
            who: self.table.changed(origin[player == n], p.targets[player == n]) for n, who in enumerate(self.players)
        }

    @cached_property
    def player_columns(self) -> list[str]:
        """The columns that some player moves."""
        return list(dict.fromkeys(name for columns in self.own_columns.values() for name in columns))

    @cached_property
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
        return ordered_params(self.param_names, self.primitives.scales, params, base, may_vanish=~is_discount)

    def check_defined(self, params: Array) -> None:
        """Refuse parameters at which a nonlinear term has no value, or a cost or a chance is out of its range."""
        self.compiled.check_moves(params)
        payoffs = self.primitives.payoffs
        for curve in payoffs.curves:
            if np.isnan(curve.at(params[payoffs.shape])[0]).any():
                values = zip(self.param_names[payoffs.shape], params[payoffs.shape], strict=True)
                used = ", ".join(f"{name}={value:g}" for name, value in values if name in names_in(curve.code))
                raise SpecificationError(
                    f"The term {curve.code!r}, or its derivative, is undefined in some states at {used}. Use a value "
                    "at which it is finite."
                )

    def by_state(self, by_move: Array) -> Array:
        """Lay a value for each move out by state and (player, action), with 0 where unavailable."""
        p = self.primitives
        out = np.zeros((p.seats.n_inner, p.n_players, len(self.action_names)))
        out[p.move_origin, p.move_player, p.move_action] = by_move
        return out.reshape(len(out), -1)

    def move_table(self, by_move: Array) -> pd.DataFrame:
        """Do as `by_state`, with labels."""
        return self.table.label(self.by_state(by_move), self.move_columns)

    @property
    def move_columns(self) -> pd.MultiIndex:
        """Every (player, action), as the columns of a table."""
        return pd.MultiIndex.from_product([self.players, self.action_names], names=["player", "action"])


def is_first_row_param(name: object) -> bool:
    """Tell whether a name is that of a coefficient in a model's ``initial=``, which no game has."""
    return str(name).startswith("initial.")


def ordered_params(
    names: list[str], scales: Array, params: Params, base: Array | None, may_vanish: Array | bool = False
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
    valid = np.isfinite(vector) & ((scales == PLAIN) | (vector > 0) | (may_vanish & (vector == 0)))
    valid &= (scales != CHANCE) | (vector <= 1)
    if not valid.all():
        bad = int(valid.argmin())
        raise SpecificationError(
            f"Parameter {names[bad]!r} is {vector[bad]}; payoffs must be finite, and rates positive."
            + (" A chance lies between 0 and 1." if scales[bad] == CHANCE else "")
            + (" To fit a game without a move, build it without that rate." if vector[bad] == 0 else "")
        )
    return vector
