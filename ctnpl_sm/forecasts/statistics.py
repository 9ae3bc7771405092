"""What a counterfactual compares: functions of the state, counts of moves, and firms' values."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, firm_columns
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.forecasts.counts import Count
from ctnpl_sm.forecasts.outcomes import OutcomeStatistic, outcomes_in, usual_outcome_statistics
from ctnpl_sm.games import (
    BaseGame,
    Caller,
    PlayerFunction,
    Rows,
    StateFunction,
    StateTable,
    check_action,
    check_levels,
    checked_term,
    evaluate,
)

Statistics: TypeAlias = Mapping[str, str | StateFunction | Count]


def check_statistics(given: Statistics, games: Sequence[BaseGame], where: str) -> None:
    """Refuse statistics that are not a mapping, or that count an action which none of some games has."""
    if not isinstance(given, Mapping) or not given:
        raise SpecificationError(f"{where} must map names to expressions, as in {{'firms': 'a + b'}}, not {given!r}.")
    actions = list(dict.fromkeys(action for game in games for action in game.action_names))
    for name, count in counts_among(given).items():
        check_action(count.action, actions, f"In {where}, {name!r}")
        for expression in (count.when, count.amount):
            check_levels(expression, [game.compiled for game in games], f"{name!r} in {where}")


def counts_among(given: Statistics | None) -> dict[str, Count]:
    """Return those of some statistics that count moves."""
    return {name: statistic for name, statistic in (given or {}).items() if isinstance(statistic, Count)}


def by_state(game: BaseGame, table: StateTable, given: Statistics | None, where: str) -> pd.DataFrame:
    """Evaluate a user's statistics, or else the usual ones, in each state of a table.

    One that counts moves or uses an outcome is 0 here, since it depends on the parameters.
    """
    if given is None:
        return _usual_statistics(game, table)
    rows = Rows.every(table)
    columns = {}
    for name, statistic in given.items():
        if isinstance(statistic, Count) or outcomes_in(statistic, game):
            values = np.zeros(table.n_states)
        elif callable(statistic):
            values = Caller(table).column(statistic, f"In {where}, {name!r}")
        else:
            values = evaluate(statistic, rows, where)
        columns[name] = values if values.dtype.kind == "f" else checked_term(values, name, rows, where)
    return pd.DataFrame(columns, dtype=float)


def _usual_statistics(game: BaseGame, table: StateTable) -> pd.DataFrame:
    """Return the number of active firms, and each column, in each state."""
    firms = firm_columns(game)
    totals = {"active firms": sum(table.columns[name] for name in firms)} if firms else {}
    if game.about.capped:
        # A chain is one firm, however many outlets it has.
        active = sum(table.columns[name] > 0 if name in game.about.capped else table.columns[name] for name in firms)
        totals = {"all outlets": totals["active firms"], "active firms": active}
    of_outcomes = dict.fromkeys(usual_outcome_statistics(game), np.zeros(table.n_states))
    return pd.DataFrame(totals | table.numeric(without=game.about.label_columns) | of_outcomes, dtype=float)


class Tabulated:
    """Some statistics, laid out on one game's states and moves.

    Parameters
    ----------
    game : Game or DiscreteTimeGame
    given : mapping or None
        The user's statistics. None stands for the usual ones.
    features : callable or None
        The game's ``features=``, which a count may use.
    where : str
        The argument that held the statistics, for messages.

    Attributes
    ----------
    levels : DataFrame
        Each statistic in each state. One that is not `is_fixed` is 0 here.
    is_count : ndarray of bool
        Which of the statistics count moves.
    is_fixed : ndarray of bool
        Which are functions of the state alone, and so neither count moves nor use an outcome.
    weights : ndarray, shape (moves, counts)
        What each move adds to each count.
    """

    def __init__(
        self, game: BaseGame, given: Statistics | None, features: PlayerFunction | None, where: str = "statistics="
    ) -> None:
        self.levels = by_state(game, game.table, given, where)
        counts = counts_among(given)
        self.is_count = self.names.isin(list(counts))
        expressions = usual_outcome_statistics(game) if given is None else given
        self._of_outcomes = {
            self.names.get_loc(name): OutcomeStatistic(str(code), game, features, where)
            for name, code in expressions.items()
            if outcomes_in(code, game)
        }
        self.is_fixed = ~self.is_count & ~np.isin(np.arange(len(self.names)), list(self._of_outcomes))
        self.weights = np.zeros((game.primitives.n_moves, len(counts)))
        for column, (name, count) in enumerate(counts.items()):
            self.weights[:, column] = count.weights(game.compiled, features, f"{name!r} in {where}")

    @property
    def names(self) -> pd.Index:
        """The statistics' names."""
        return self.levels.columns

    @property
    def lowest(self) -> pd.Series:
        """For each statistic, a number that is negative only if the statistic can be."""
        lowest = self.levels.min()
        lowest[~self.is_fixed] = -1.0
        lowest[self.is_count] = self.weights.min(axis=0, initial=0.0)
        return lowest

    def under(self, equilibrium: BaseEquilibrium, discount_rate: float = 0.0) -> Array:
        """Return each statistic in each state, with a count as the rate at which it grows under some play."""
        if self.is_fixed.all():
            return self.levels.to_numpy()
        values = self.levels.to_numpy(copy=True)
        if self.is_count.any():
            values[:, self.is_count] = equilibrium.rate_of_moves(self.weights, discount_rate)
        for column, statistic in self._of_outcomes.items():
            values[:, column] = statistic.at(equilibrium.theta)
        return values


def firm_values(
    game: BaseGame, mass: Array, values: Array, holdings: Mapping[str, Mapping[str, float]] | None = None
) -> pd.Series:
    """Return each player's mean value for one firm, then each owner's in a market, and last the total in a market.

    Each row of `mass` is a part of the markets, with a column for each state of one market. The same row of `values`
    holds the values of that part's seats. `holdings` gives each owner's weight on each of its firms.
    """
    seats = game.primitives.seats
    first_seats = slice(values.shape[1])
    player = seats.player[first_seats]
    n_firms = mass[:, seats.state[first_seats]] * seats.firms[first_seats] * seats.lasts[first_seats]
    firms = np.bincount(player, n_firms.sum(axis=0), len(game.players))
    totals = np.bincount(player, (n_firms * values).sum(axis=0), len(game.players))
    means = pd.Series(totals[firms > 0] / firms[firms > 0], np.array(game.players)[firms > 0])
    sums = {
        owner: totals @ [weights.get(name, 0.0) for name in game.players] for owner, weights in (holdings or {}).items()
    }
    return pd.concat([means, pd.Series(sums | {"all firms": totals.sum()})])
