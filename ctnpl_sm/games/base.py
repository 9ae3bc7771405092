"""What games share, whatever their timing: names for states, players, actions and parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock
from ctnpl_sm._typing import Array, Params
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.arrays.compiled import About, Compiled
from ctnpl_sm.games.arrays.ladder_rates import Factors, jump_factors
from ctnpl_sm.games.arrays.nonlinear import names_in
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.scales import CHANCE, PLAIN
from ctnpl_sm.games.compiling.recipe import ListedRecipe, Recipe
from ctnpl_sm.games.dated.calendar import Calendar
from ctnpl_sm.games.dated.revision import as_revision
from ctnpl_sm.games.dated.stacking import at_level
from ctnpl_sm.games.specification import Conventions
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.table import StateTable
from ctnpl_sm.games.states.tasks import Task

AnyGame = TypeVar("AnyGame", bound="BaseGame")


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
        keeps_recipe = self.recipe is not None and self.recipe.is_pickled
        return self.__dict__ if keeps_recipe else self.__dict__ | {"recipe": None}

    def __copy__(self: AnyGame) -> AnyGame:
        return self

    def __deepcopy__(self: AnyGame, memo: object) -> AnyGame:
        return self  # it is immutable, and a copy by way of pickling would lose its code

    # The same game, compiled again

    @property
    def clock(self) -> Clock:
        """The clock on which the game's rates and dates were read."""
        return self.about.clock

    def conventions(self, clock: Clock) -> Conventions:
        """Give what a fit of this game, on a sample's clock, supplies to other games and calendars."""
        calendars = [one for one in self.table.schedules if one.role == "calendar"]
        foresight = {name: one.known for one in calendars for name in one.columns}
        return Conventions(clock, self.about.year, self.primitives.shocks, foresight)

    def on_clock(self: AnyGame, clock: Clock) -> AnyGame:
        """Give the game as it is read on a panel's clock."""
        own = Conventions() if self.recipe is None else self.recipe.specification.conventions
        return self.under(dataclasses.replace(own, clock=clock, year=clock.year))

    def under(self: AnyGame, conventions: Conventions) -> AnyGame:
        """Give the game with all that it leaves unsaid settled by some conventions."""
        if self.recipe is not None:
            recipe = self.recipe.under(conventions)
            return self if recipe is self.recipe else self._from(recipe)
        if (self.clock.unit, self.about.year) == (conventions.clock.unit, conventions.year):
            return self
        if self.about.depends_on_unit:
            raise DataError(
                "The game's rates were set for another unit of time, or another period, than the "
                f"{conventions.clock.unit} that is used here, and a saved or pickled game cannot be compiled again. "
                "Build it again; or before pickling it, state its time_unit= or its discount_factor=."
            )
        about = dataclasses.replace(self.about, clock=conventions.clock, year=conventions.year)
        return self.of(self.compiled._replace(about=about))

    def _from(self: AnyGame, recipe: Recipe) -> AnyGame:
        return self.of(*recipe.checked())

    def on_markets(self: AnyGame, markets: Markets) -> AnyGame:
        """Build the same game on another table of markets."""
        return self._from(self._require_recipe().on_markets(markets, self.compiled))

    def _require_recipe(self) -> Recipe:
        if self.recipe is None:
            raise SpecificationError(
                "A saved or pickled game keeps its arrays but not its code, so it cannot be rebuilt on other markets "
                "or calendars. Build the game again with the new markets= or calendar=, and pass that as game=; or "
                "give load the old one."
            )
        return self.recipe

    def with_code_of(self: AnyGame, other: "BaseGame") -> AnyGame:
        """Give a game from a file the code of the same game, built again."""
        if not self.is_built_again_by(other):
            raise SpecificationError(
                "game= is not the game that was saved. Build it with the very same arguments. If the file is from an "
                "earlier release, see the changelog: centred terms and covariates that are codes may be read otherwise."
            )
        primitives = dataclasses.replace(self.primitives, shocks=other.primitives.shocks)  # a subclass is code too
        return self.of(self.compiled._replace(primitives=primitives), other.recipe)

    def is_built_again_by(self, other: "BaseGame") -> bool:
        """Tell whether another game has code, and has this one's names, states, payoffs, rates, shocks and dates."""
        if type(other) is not type(self) or type(other.table) is not type(self.table) or other.recipe is None:
            return False
        has_same_names = [*map(list, other.names)] == [*map(list, self.names)]
        return has_same_names and other.recipe.reproduces(self.compiled, other.compiled)

    @property
    def _fixed_markets(self) -> Markets | None:
        for one in self.table.schedules:
            if one.role == "markets" and one.labels is not None:
                return Markets(one.labels, one.path, one.columns, one.categories)
        return None

    def with_markets(self: AnyGame, changes: pd.DataFrame) -> AnyGame:
        """Build the same game with some markets' covariates changed, and any new markets added."""
        if (markets := self._fixed_markets) is None:
            raise SpecificationError("This game was built without markets=, so it has no covariates to change.")
        deadline = None if self.recipe is None else self.recipe.specification.deadline
        return self.on_markets(markets.updated(changes, deadline and deadline.date))

    def with_calendars(self: AnyGame, new: Sequence[Calendar], clock: Clock, sampled: pd.Index | None) -> AnyGame:
        """Build the same game with other paths for some variables, where and when some new calendars give them.

        `sampled` holds the ids of the sample's markets.
        """
        self.table.require(Task.NEW_CALENDAR)
        conventions = self.conventions(clock)
        for one in new:
            if one.time_unit not in (None, clock.unit):
                raise DataError(f"The fit's unit of time is the {clock.unit}. Leave time_unit= out of the Calendar.")
        revisions = [as_revision(one.schedule(clock, conventions.foresight), self.table, clock, sampled) for one in new]
        recipe = self._require_recipe()
        assert isinstance(recipe, ListedRecipe)
        recipe = recipe.for_changes(self.compiled)
        return self._from(dataclasses.replace(recipe, revisions=(*recipe.revisions, *revisions)))

    def with_scaled_jumps(self: AnyGame, factors: Factors) -> AnyGame:
        """Multiply the rates of the ladders that were fitted beforehand by some factors."""
        if not factors:
            return self
        p = self.primitives
        rate = dataclasses.replace(p.jumps.rate, known=p.jumps.rate.known * jump_factors(self.compiled, factors))
        primitives = dataclasses.replace(p, jumps=dataclasses.replace(p.jumps, rate=rate))
        vars(primitives)["graph"] = p.graph  # it is costly to list, and the same
        return self.of(self.compiled._replace(primitives=primitives), self.recipe)

    def at_level(self: AnyGame, level: int) -> AnyGame:
        """Return the same game on a calendar's first time steps, halved so many times."""
        compiled = at_level(self.compiled, level)
        return self if compiled.table is self.table else self.of(compiled, self.recipe)

    def on_blocks(self: AnyGame, blocks: Array) -> AnyGame:
        """Return the stationary games of some blocks, with their covariates built in."""
        return self.of(self.compiled.take_blocks(blocks))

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
        markets += self.table.qualifier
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
        origin, player = p.move_origin[p.events.move], p.move_player[p.events.move]
        return {
            who: self.table.changed(origin[player == n], p.events.target[player == n])
            for n, who in enumerate(self.players)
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
        is_discount = np.isin(np.arange(self.primitives.n_params), self.primitives.discount.param)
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
