"""What a counterfactual compares: functions of the state, and firms' values."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import firm_columns
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import BaseGame, Caller, Rows, StateFunction, StateTable, checked_term, evaluate

Statistics: TypeAlias = Mapping[str, str | StateFunction]


def by_state(table: StateTable, given: Statistics, where: str) -> pd.DataFrame:
    """Evaluate a user's expressions, or functions of the state table, in each state."""
    if not isinstance(given, Mapping) or not given:
        raise SpecificationError(f"{where} must map names to expressions, as in {{'firms': 'a + b'}}, not {given!r}.")
    rows, out = Rows.every(table), {}
    for name, code in given.items():
        values = Caller(table).column(code, f"In {where}, {name!r}") if callable(code) else evaluate(code, rows, where)
        out[name] = values if values.dtype.kind == "f" else checked_term(values, name, rows, where)
    return pd.DataFrame(out, dtype=float)


def usual_statistics(game: BaseGame, table: StateTable) -> pd.DataFrame:
    """Give the number of active firms, and each column, in each state."""
    firms = firm_columns(game)
    total = {"active firms": sum(table.columns[name] for name in firms)} if firms else {}
    if game.about.capped:
        active = sum(1 * (table.columns[name] > 0) for name in firms)
        total = {"all outlets": total["active firms"], "active firms": active}
    return pd.DataFrame(total | table.numeric(), dtype=float)


def firm_values(game: BaseGame, mass: Array, values: Array) -> pd.Series:
    """Give each player's mean value for one firm, and a market's total.

    A row of `mass` is a part of the markets, over one market's states, and that of `values` holds its seats' values.
    """
    seats, players, own = game.primitives.seats, game.players, slice(values.shape[1])
    weight = mass[:, seats.state[own]] * seats.firms[own] * seats.lasts[own]
    firms, totals = (np.bincount(seats.player[own], (weight * x).sum(axis=0), len(players)) for x in (1, values))
    means = pd.Series(totals[firms > 0] / firms[firms > 0], np.array(players)[firms > 0])
    return pd.concat([means, pd.Series({"all firms": totals.sum()})])


def tabulate(game: BaseGame, statistics: Statistics | None, table: StateTable | None = None) -> pd.DataFrame:
    """Give a user's statistics, or else the usual ones, in each state of the game's table or of another."""
    table = table or game.table
    return usual_statistics(game, table) if statistics is None else by_state(table, statistics, "statistics=")
