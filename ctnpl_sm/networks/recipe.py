"""Compile a game with the outlets near each market as further variables."""

import dataclasses
import pickle
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Clock
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import (
    BaseGame,
    Compiled,
    ListedRecipe,
    Schedule,
    Spans,
    along_spans,
    number_rows,
    pickled_with_code,
    timeline_of,
)
from ctnpl_sm.networks.network import Network
from ctnpl_sm.networks.table import Neighbours, NetworkTable, nearby_name


class History(NamedTuple):
    """The outlets near some markets over time. Its entries are sorted by market and date.

    Attributes
    ----------
    labels : Index
        The markets' ids.
    market, date : ndarray
        Each entry's market, and the date from which it holds. A market's first entry has always held.
    nearby : ndarray, shape (entries, columns)
        The weighted sum of each firm's column over the market's neighbours.
    """

    labels: pd.Index
    market: Array
    date: Array
    nearby: Array

    @classmethod
    def constant(cls, labels: pd.Index, nearby: Array) -> "History":
        """Return a history in which nothing changes, given a row of `nearby` for each market."""
        return cls(labels, np.arange(len(labels)), np.full(len(labels), -np.inf), nearby)

    @classmethod
    def of(cls, schedule: Schedule) -> "History":
        """Return the history that a schedule holds."""
        assert schedule.labels is not None
        nearby = np.column_stack(list(schedule.columns.values()))[schedule.row]
        return cls(schedule.labels, schedule.owner, schedule.date, nearby)

    def schedule(self, labels: pd.Index, columns: Sequence[str], clock: Clock) -> Schedule:
        """Return the history as a schedule whose every change is a surprise, with a path for each market.

        `labels` begin with the history's own. Any further markets have no outlets nearby.
        """
        further = np.arange(len(self.labels), len(labels))
        nearby = np.pad(self.nearby, [(0, len(further)), (0, 0)])
        row, first = number_rows(*nearby.T)
        return Schedule(
            role="neighbours",
            labels=labels,
            path=np.arange(len(labels)),
            owner=np.append(self.market, further),
            date=np.append(self.date, np.full(len(further), -np.inf)),
            row=row,
            columns=dict(zip(map(nearby_name, columns), nearby[first].T, strict=True)),
            known=np.inf,
            unit=clock.unit if clock.has_dates else None,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkRecipe(ListedRecipe):
    """The recipe of a game whose markets see their neighbours.

    Attributes
    ----------
    network : Network
    columns : tuple of str
        The state's columns that count outlets.
    labels : Index
        The markets' ids, unless the covariates or a calendar list them.
    history : History or None
        It is None until the game meets a panel. No market then has any outlet nearby.
    """

    network: Network
    columns: tuple[str, ...]
    labels: pd.Index
    history: History | None = None

    is_pickled = True  # Each draw of a bootstrap has another history, so its workers need the code.

    @classmethod
    def of(cls, recipe: ListedRecipe, network: Network, columns: Sequence[str]) -> "NetworkRecipe":
        """Add a user's ``network=`` to a recipe."""
        if not isinstance(network, Network):
            raise SpecificationError(
                f"network= must be a Network(edges) or a Network.within(markets, km), not {type(network).__name__}."
            )
        # A game needs some market until a panel names the real ones.
        labels = network.markets if len(network.markets) else pd.RangeIndex(1, name="market")
        return cls(**vars(recipe), network=network, columns=tuple(columns), labels=labels)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (type(self), pickled_with_code(self.__getstate__()))

    @property
    def listed_markets(self) -> pd.Index | None:
        """The markets' ids according to the covariates or a calendar, or None if those name no markets."""
        if self.table.markets is not None:
            return self.table.markets.labels
        return next((schedule.labels for schedule in super().schedules() if schedule.labels is not None), None)

    def schedules(self) -> list[Schedule]:
        """Return the schedules of the game without its network, and last that of the outlets nearby."""
        labels = self.listed_markets
        if labels is None:
            labels = self.labels
        history = self.history or History.constant(labels, np.zeros((len(labels), len(self.columns))))
        return [*super().schedules(), history.schedule(labels, self.columns, self.specification.conventions.clock)]

    def compile_game(self, without: Collection[str] = ()) -> tuple[Compiled, "NetworkRecipe"]:
        """Compile the game, and refuse a term whose meaning would change with the neighbours' history."""
        compiled, recipe = super().compile_game(without)
        for term, code in (compiled.about.learned or {}).items():
            if "_nearby" in term + code:
                raise SpecificationError(
                    f"The term {term!r} takes its centre, scale or levels from the outlets nearby, which differ in "
                    f"every simulation. Write the numbers out, as in 'I(own_nearby - 2)' or 'I(own_nearby > 0)'."
                )
        assert isinstance(recipe, NetworkRecipe)
        return compiled, recipe

    def _laid_along(self, compiled: Compiled, spans: Spans) -> Compiled:
        assert spans.labels is not None
        dated = along_spans(compiled, spans)
        neighbours = Neighbours(self.network.among(spans.labels), self.columns)
        return dated._replace(table=NetworkTable(dated.table.given_columns, timeline_of(dated.table), neighbours))

    def along(self, history: History) -> tuple[Compiled, ListedRecipe]:
        """Compile the game along another history, with the formulas' centres and levels as they were."""
        return dataclasses.replace(self, history=history, keeps_designs=bool(self.designs)).compile_game()

    def reproduces(self, saved: Compiled, made: Compiled) -> bool:
        """Tell whether the game that the recipe has made equals a saved game, in its network too."""
        assert isinstance(saved.table, NetworkTable) and isinstance(made.table, NetworkTable)
        return saved.table.neighbours.are_like(made.table.neighbours) and super().reproduces(saved, made)


def _unpickled(kind: type[NetworkRecipe], fields: bytes) -> NetworkRecipe:
    return kind(**pickle.loads(fields))


def recipe_of(game: BaseGame) -> NetworkRecipe:
    """Return the recipe of a game that has a network, or say why it is gone."""
    if not isinstance(game.recipe, NetworkRecipe):
        raise SpecificationError(
            "With network=, this solves the game for other neighbours than the sample's, and a saved game keeps its "
            "arrays but not its code. Build the game as it was fitted, and pass it to load as game=."
        )
    return game.recipe
