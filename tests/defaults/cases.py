"""The small games and panels on which the default settings are tested."""

import functools

import numpy as np
import pandas as pd

import ctnpl_sm as ct

SIZE = ct.Ladder("size", [1, 2, 3], up=0.2, down=0.2)
TRUTH = [-1.0, 0.8, 1.2, 2.0]
TAX = pd.DataFrame({"time": [2010, 2015], "tax": [0, 1]})
REPEAL = ct.Calendar(TAX.assign(tax=0))


def chains(firms="abc", ladder=SIZE, **options):
    profit = {"FC": "1", "RS": "size", "RN": "-log_rivals"}
    return ct.entry_exit_game(list(firms), [ladder], profit, {"EC": "-1"}, **options)


def duopoly(profit="rivals", exogenous=(), **options):
    return ct.entry_exit_game(["a", "b"], list(exogenous), profit, entry="1", **options)


def taxed(table=TAX, profit="rivals + tax", **options):
    return duopoly(profit, calendar=ct.Calendar(table, **options))


def fit(panel, game, **options):
    return ct.NPL(ct.SnapshotModel(panel, game, **options)).fit()


@functools.cache
def chains_panel():
    return ct.solve(chains(), TRUTH).simulate_snapshots(500, 6, seed=0)


@functools.cache
def chains_fit():
    return fit(chains_panel(), chains())


@functools.cache
def tax_panel():
    """300 markets, from 2010 to 2019."""
    return ct.solve(taxed(), [0.4, -0.6, -0.6, -2.5]).simulate_snapshots(300, 10, seed=1).drop(columns="tax")


@functools.cache
def tax_fit():
    return fit(tax_panel(), taxed())


@functools.cache
def plain_fit():
    return fit(tax_panel(), duopoly())


def on_dates(table):
    return table.assign(time=pd.to_datetime(table["time"].astype(int).astype(str)))


def change(counterfactual, time, **options):
    return counterfactual.paths([time], **options).loc["active firms", "change"].iloc[0]


def drifting(seed, n_periods=12, n_markets=300):
    """A column x that follows an autoregression in each market."""
    x = np.random.default_rng(seed).normal(size=(n_periods, n_markets))
    for period in range(1, n_periods):
        x[period] = 0.9 * x[period - 1] + 0.44 * x[period]
    return pd.DataFrame(x).rename_axis(index="time", columns="market").stack().rename("x").reset_index()
