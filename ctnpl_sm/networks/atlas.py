"""The game in every neighbourhood that could arise on a map.

A *group* is the markets that share their covariates and calendars. A *neighbourhood* is a group together with a number
of outlets nearby for each firm. An *atlas* lists all the neighbourhoods, and makes each a market of an ordinary game
with no network. A simulation then only has to look up where each real market is.

The outlets nearby lie on a grid. It is exact if the weights are multiples of one unit, as equal weights are. Otherwise
the hazards are interpolated between its points.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import spatial

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, solver_of
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import MAX_STATES, BaseGame, ListedRecipe, Schedule, number_rows, timeline_of
from ctnpl_sm.markov import Neighbourhoods, expand_ranges
from ctnpl_sm.networks.recipe import History, recipe_of
from ctnpl_sm.networks.table import network_table

# The most steps of the grid that an edge's mean weight may span. A finer common unit gives way to interpolation.
_STEPS_PER_WEIGHT = 8
# Weights are compared as whole multiples of this share of the smallest, which any usual fraction is.
_SMALLEST_SHARE = 1 / 5040


@dataclass(frozen=True, eq=False, kw_only=True)
class _AtlasRecipe(ListedRecipe):
    """The recipe of a game whose markets are neighbourhoods, and whose schedules are given."""

    given: tuple[Schedule, ...]

    def all_schedules(self) -> list[Schedule]:
        """Return the schedules that were given."""
        return list(self.given)


class Atlas:
    """The neighbourhoods of one or more games that have the same network.

    Attributes
    ----------
    unit : float
        The step of the grid, in weighted outlets.
    is_exact : bool
        Whether every sum of weights lies on the grid.
    group : ndarray, shape (markets,)
        The group of each market.
    top, stride : ndarray, shape (groups, columns)
        The last point of the grid for each firm, and how far one step of it moves the neighbourhood's number.
    first : ndarray, shape (groups,)
        The number of each group's first neighbourhood, in which no outlet is nearby.
    neighbourhoods : Neighbourhoods
        The last three again, by market.
    """

    def __init__(self, games: Sequence[BaseGame]) -> None:
        self.table = table = network_table(games[-1])
        weights = table.neighbours.weights
        self.unit, self.is_exact = _grid_step(weights.data)
        schedules = [schedule for game in games for schedule in game.table.schedules[:-1]]
        paths = [schedule.paths_of(table.labels) for schedule in schedules]
        self.group, self._example = number_rows(np.zeros(len(table.labels)), *paths)

        most = np.outer(weights.sum(axis=1), table.outlets.max(axis=0))
        self.top = np.ceil(pd.DataFrame(most).groupby(self.group).max().to_numpy() / self.unit - 1e-6).astype(np.int64)
        n_states = np.prod(self.top + 1.0, axis=1).sum() * table.n_local
        if n_states > MAX_STATES:
            raise SpecificationError(
                f"To simulate the map, the game is solved for every number of outlets that each market could have "
                f"nearby. That makes {n_states:,.0f} states, and the limit is {MAX_STATES:,}. Round the covariates, so "
                "that more markets share them; or use fewer neighbours, firms or outlets."
            )
        running = np.cumprod(self.top + 1, axis=1)
        self.stride = running // (self.top + 1)
        self._sizes = running[:, -1]
        self.first = np.cumsum(self._sizes) - self._sizes
        self.neighbourhoods = Neighbourhoods(self.first[self.group], self.top[self.group], self.stride[self.group])

    def game_of(self, game: BaseGame) -> BaseGame:
        """Return one of the games with the neighbourhoods as its markets."""
        recipe = recipe_of(game)
        group, number = expand_ranges(0 * self._sizes, self._sizes)
        labels = pd.RangeIndex(len(group), name="neighbourhood")
        nearby = self.unit * (number[:, None] // self.stride[group] % (self.top[group] + 1))
        history = History.constant(labels, nearby.round(9))

        def of_neighbourhoods(schedule: Schedule) -> Schedule:
            if schedule.labels is None:
                return schedule
            path = schedule.paths_of(self.table.labels)[self._example[group]]
            return dataclasses.replace(schedule, labels=labels, path=path)

        clock = recipe.specification.conventions.clock
        own = map(of_neighbourhoods, recipe.all_schedules()[:-1])
        fields = {field.name: getattr(recipe, field.name) for field in dataclasses.fields(ListedRecipe)}
        fields["keeps_designs"] = bool(recipe.designs)
        atlas_recipe = _AtlasRecipe(**fields, given=(*own, history.schedule(labels, recipe.columns, clock)))
        return game.of(*atlas_recipe.compile_game()).at_level(game.table.level)

    def solved(self, equilibrium: BaseEquilibrium) -> BaseEquilibrium:
        """Return an equilibrium in every neighbourhood, starting each from the nearest that `equilibrium` covers."""
        known, game = equilibrium.game, self.game_of(equilibrium.game)
        _, nearest = spatial.KDTree(self._places(known)).query(self._places(game))
        block_of_setting = np.unique(timeline_of(known.table).setting, return_index=True)[1]
        block = block_of_setting[nearest[timeline_of(game.table).setting]]

        p = game.primitives
        by_state = known.by_state(equilibrium.index).reshape(known.table.n_blocks, known.n_states, p.n_players, -1)
        start = by_state[block[p.move_block], p.move_origin % game.n_states, p.move_player, p.move_action]
        solver = solver_of(game)
        return solver.equilibrium_type(
            game, equilibrium.theta, solver.fixed_point(equilibrium.theta, start).beliefs.index
        )

    def _places(self, game: BaseGame) -> Array:
        """Return a point for each setting of a game. Settings are near only if they differ in the neighbours alone."""
        spans = timeline_of(game.table).spans
        far = self.unit * (self.top.sum(axis=1).max() + 1)
        nearby = [spans.columns[name] for name in spans.schedules[-1].columns]
        return np.column_stack([far * spans.settings[:, :-1], *nearby])

    def draw_dither(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Return the `dither` for some markets. On an exact grid it only rounds to the nearest point."""
        shape = (*shape, self.top.shape[1])
        return np.full(shape, 0.5) if self.is_exact else rng.random(shape)


def _grid_step(weights: Array) -> tuple[float, bool]:
    """Return the step of the grid, and whether every weight is a whole number of steps."""
    if not len(weights):
        return 1.0, True
    tiny = weights.min() * _SMALLEST_SHARE
    finest = float(weights.mean()) / _STEPS_PER_WEIGHT
    multiples = np.minimum(weights / tiny, 1e15)
    if np.abs(multiples - multiples.round()).max() < 1e-6:
        unit = tiny * np.gcd.reduce(multiples.round().astype(np.int64))
        if unit >= finest:
            return float(unit), True
    return 2 * finest, False
