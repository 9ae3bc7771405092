"""Estimate the entry of cinemas in 573 small US cities, 2000-09, and announce a five-year subsidy.

    python examples/cinemas.py cinemas.csv [--out FOLDER]

The data were assembled by Abbring, Campbell, Tilly and Yang. docs/studies.md says where they are.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import ctnpl_sm as ct

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("panel")
parser.add_argument("--out", type=Path, default=Path(), help="the folder for the pictures")
arguments = parser.parse_args()
cities = pd.read_csv(arguments.panel)

panel = cities.assign(population=np.log(cities["population"] / 50_000), income=np.log(cities["income"] / 35_000))
game = ct.anonymous_entry_game(
    {"n": 10},
    profit="population + income + log_rivals",
    entry="1",
    reentry=False,
    markets=panel.groupby("market")[["income"]].mean(),
    calendar=ct.Calendar(panel[["market", "year", "population"]], time="year", market="market"),
)
results = ct.NPL(ct.SnapshotModel(panel[["market", "year", "n"]], game, time="year")).fit()
print(results.summary())
ct.plots.fit(results, by="year").figure.savefig(arguments.out / "cinemas_fit.png")

subsidy = results.counterfactual(
    lambda p: {"profit.Intercept": p["profit.Intercept"] + 0.05}, known=2009, start=2011, until=2016
)
print(subsidy.paths([2011, 2016, 2021]).loc["n", ["before", "after", "percent", "percent_lower", "percent_upper"]])
ct.plots.counterfactual(subsidy).figure.savefig(arguments.out / "cinemas_policy.png")
