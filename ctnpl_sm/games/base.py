"""The base class of all games.

It holds what games share, whatever their timing: the names of the states, players, actions and parameters, and the
ways to compile the same game again on other markets, dates or clocks.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock
from ctnpl_sm._typing import Array, Params
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games.arrays.compiled import About, Amendment, Compiled
from ctnpl_sm.games.arrays.ladder_rates import Factors, jump_factors
from ctnpl_sm.games.arrays.nonlinear import names_in
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.scales import CHANCE, PLAIN
from ctnpl_sm.games.compiling.recipe import ListedRecipe, Recipe
from ctnpl_sm.games.dated.calendar import Calendar
from ctnpl_sm.games.dated.revision import as_revision
from ctnpl_sm.games.dated.stacking import at_level
from ctnpl_sm.games.specification import Conventions, PlayerFunction
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.table import StateTable
from ctnpl_sm.games.states.tasks import Task

AnyGame = TypeVar("AnyGame", bound="BaseGame")


class BaseGame:
    """An immutable game.

    It has the fields of a `Compiled` game, and the `recipe` that can compile it again. The recipe is None if the game
    came from a file, or from a pickle that did not keep its code.
    """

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
        """Return a game of this class from arrays that are already compiled."""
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
        return self  # A game is immutable, and a copy by way of pickling would lose its code.

    def require(self, task: Task) -> None:
        """Refuse a task that this kind of game cannot do."""
        self.table.require(task)

    # The same game, compiled again

    @property
    def clock(self) -> Clock:
        """The clock on which the game's rates and dates were read."""
        return self.about.clock

    def conventions(self, clock: Clock) -> Conventions:
        """Return the conventions that a fit of this game, on a sample's clock, passes to other games and calendars."""
        calendars = [schedule for schedule in self.table.schedules if schedule.role == "calendar"]
        foresight = {name: calendar.known for calendar in calendars for name in calendar.columns}
        return Conventions(clock, self.about.year, self.primitives.shocks, foresight)

    def on_clock(self: AnyGame, clock: Clock) -> AnyGame:
        """Return the game as it is read on a panel's clock."""
        current = Conventions() if self.recipe is None else self.recipe.specification.conventions
        return self.under(dataclasses.replace(current, clock=clock, year=clock.year))

    def under(self: AnyGame, conventions: Conventions) -> AnyGame:
        """Return the game with `conventions` supplying whatever its specification leaves unsaid."""
        if self.recipe is not None:
            recipe = self.recipe.under(conventions)
            return self if recipe is self.recipe else self._from_recipe(recipe)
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

    def _from_recipe(self: AnyGame, recipe: Recipe) -> AnyGame:
        return self.of(*recipe.checked())

    def on_markets(self: AnyGame, markets: Markets) -> AnyGame:
        """Build the same game on another table of markets."""
        return self._from_recipe(self._require_recipe().on_markets(markets, self.compiled))

    def amended(self: AnyGame, amendment: Amendment) -> AnyGame:
        """Return the game with a change made to its arrays, now and whenever it is compiled again."""
        return self.of(amendment(self.compiled), None if self.recipe is None else self.recipe.amended(amendment))

    def respecified(self: AnyGame, **arguments: Any) -> AnyGame:
        """Build the game again on the same states, with other values for some fields of its specification."""
        recipe = self._require_recipe()
        return self.of(*recipe.respecified(dataclasses.replace(recipe.specification, **arguments), self.compiled))

    @property
    def features(self) -> PlayerFunction | None:
        """The function that computes the game's features, if it has one and its code is at hand."""
        return None if self.recipe is None else self.recipe.specification.features

    def _require_recipe(self) -> Recipe:
        """Return the recipe, and refuse to go on if the game has lost it."""
        if self.recipe is None:
            raise SpecificationError(
                "A saved or pickled game keeps its arrays but not its code, so it cannot be rebuilt on other markets "
                "or calendars. Build the game again with the new markets= or calendar=, and pass that as game=; or "
                "give load the old one."
            )
        return self.recipe

    def with_code_of(self: AnyGame, other: "BaseGame") -> AnyGame:
        """Return this game, which came from a file, with the code of `other`, which is the same game built again."""
        if not self.is_built_again_by(other):
            raise SpecificationError(
                "game= is not the game that was saved. Build it with the very same arguments. If the file is from an "
                "earlier release, see the changelog: centred terms and covariates that are codes may be read otherwise."
            )
        # A user's subclass of Shock is code too.
        primitives = dataclasses.replace(self.primitives, shocks=other.primitives.shocks)
        return self.of(self.compiled._replace(primitives=primitives), other.recipe)

    def is_built_again_by(self, other: "BaseGame") -> bool:
        """Tell whether another game has code, and has this one's names, states, payoffs, rates, shocks and dates."""
        if type(other) is not type(self) or type(other.table) is not type(self.table) or other.recipe is None:
            return False
        has_same_names = [list(names) for names in other.names] == [list(names) for names in self.names]
        return has_same_names and other.recipe.reproduces(self.compiled, other.compiled)

    @property
    def _fixed_markets(self) -> Markets | None:
        """The covariates that were given as ``markets=``, without any calendar's variables, or None."""
        for schedule in self.table.schedules:
            if schedule.role == "markets" and schedule.labels is not None:
                return Markets(schedule.labels, schedule.path, schedule.columns, schedule.categories)
        return None

    def with_markets(self: AnyGame, changes: pd.DataFrame) -> AnyGame:
        """Build the same game with some markets' covariates changed, and any new markets added."""
        markets = self._fixed_markets
        if markets is None:
            raise SpecificationError("This game was built without markets=, so it has no covariates to change.")
        deadline = None if self.recipe is None else self.recipe.specification.deadline
        deadline_date = None if deadline is None else deadline.date
        return self.on_markets(markets.updated(changes, deadline_date))

    def with_calendars(self: AnyGame, new: Sequence[Calendar], clock: Clock, sampled: pd.Index | None) -> AnyGame:
        """Build the same game with other paths for some variables, where and when some new calendars give them.

        `sampled` holds the ids of the sample's markets.
        """
        self.table.require(Task.NEW_CALENDAR)
        conventions = self.conventions(clock)
        for calendar in new:
            if calendar.time_unit not in (None, clock.unit):
                raise DataError(f"The fit's unit of time is the {clock.unit}. Leave time_unit= out of the Calendar.")
        revisions = [
            as_revision(calendar.schedule(clock, conventions.foresight), self.table, clock, sampled) for calendar in new
        ]
        recipe = self._require_recipe()
        assert isinstance(recipe, ListedRecipe)
        recipe = recipe.for_changes(self.compiled)
        return self._from_recipe(dataclasses.replace(recipe, revisions=(*recipe.revisions, *revisions)))

    def with_scaled_jumps(self: AnyGame, factors: Factors) -> AnyGame:
        """Return the game with the rates of the ladders that were fitted beforehand multiplied by some factors."""
        if not factors:
            return self
        p = self.primitives
        rate = dataclasses.replace(p.jumps.rate, known=p.jumps.rate.known * jump_factors(self.compiled, factors))
        primitives = dataclasses.replace(p, jumps=dataclasses.replace(p.jumps, rate=rate))
        vars(primitives)["graph"] = p.graph  # The graph is unchanged, and costly to list again.
        return self.of(self.compiled._replace(primitives=primitives), self.recipe)

    def at_level(self: AnyGame, level: int) -> AnyGame:
        """Return the same game with its calendar's initial time steps halved `level` times."""
        compiled = at_level(self.compiled, level)
        return self if compiled.table is self.table else self.rearranged(compiled, self.recipe)

    def rearranged(self: AnyGame, compiled: Compiled, recipe: Recipe | None = None) -> AnyGame:
        """Return this game with its blocks repeated or selected, keeping what is known of who moves each column."""
        game = self.of(compiled, recipe)
        vars(game).update({name: x for name, x in vars(self).items() if name in ("own_columns", "fixed_columns")})
        return game

    def on_blocks(self: AnyGame, blocks: Array) -> AnyGame:
        """Return the stationary games of some blocks, with their covariates built in."""
        return self.of(self.compiled.take_blocks(blocks))

    @property
    def markets(self) -> pd.DataFrame | None:
        """A copy of the table of covariates, if there is one."""
        markets = self._fixed_markets
        return None if markets is None else markets.frame()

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
        """The columns that each player's moves change, or would change but for a ban."""
        if self.about.own_columns is not None:
            return self.about.own_columns
        p = self.primitives
        origin = p.move_origin[p.events.move]
        mover = p.move_player[p.events.move]
        return {
            player: self.table.changed(origin[mover == number], p.events.target[mover == number])
            for number, player in enumerate(self.players)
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
        """Check parameters that are given by name or in order, and return them as a vector.

        Those that are not named come from `base`, if it is given. Any rate but a discount rate may be 0.
        """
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
        """Return a value for each move as a matrix by state and (player, action), with 0 where there is no move."""
        p = self.primitives
        values = np.zeros((p.seats.n_inner, p.n_players, len(self.action_names)))
        values[p.move_origin, p.move_player, p.move_action] = by_move
        return values.reshape(len(values), -1)

    def move_table(self, by_move: Array) -> pd.DataFrame:
        """Return a value for each move as a DataFrame by state and (player, action), with 0 where there is no move."""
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
    """Check parameters that are given by name or in order, and return them as a vector in order.

    Parameters
    ----------
    names : list of str
        The parameters' names, in order.
    scales : ndarray
        The scale of each parameter. A rate must be positive, and a chance must also be at most 1.
    params : mapping, Series or sequence
        What the user gave.
    base : ndarray or None
        The values of any parameters that `params` does not name. With None, it must name them all.
    may_vanish : ndarray or bool, default False
        Which rates and chances may also be exactly 0.
    """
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
    _check_ranges(vector, names, scales, may_vanish)
    return vector


def _check_ranges(vector: Array, names: list[str], scales: Array, may_vanish: Array | bool) -> None:
    """Refuse the first parameter that is not finite, or that lies outside the range of its scale."""
    has_valid_sign = (scales == PLAIN) | (vector > 0) | (may_vanish & (vector == 0))
    is_small_enough = (scales != CHANCE) | (vector <= 1)
    is_valid = np.isfinite(vector) & has_valid_sign & is_small_enough
    if is_valid.all():
        return
    bad = int(is_valid.argmin())
    message = f"Parameter {names[bad]!r} is {vector[bad]}; payoffs must be finite, and rates positive."
    if scales[bad] == CHANCE:
        message += " A chance lies between 0 and 1."
    if vector[bad] == 0:
        message += " To fit a game without a move, build it without that rate."
    raise SpecificationError(message)
