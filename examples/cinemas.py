"""Estimate the entry of cinemas in 573 small US cities, 2000-09, and announce a five-year subsidy.

    python examples/cinemas.py [--out FOLDER]

The data were assembled by Abbring, Campbell, Tilly and Yang. docs/study_cinemas.md explains the code and the results.
"""

import argparse
from pathlib import Path

import numpy as np

import ctnpl_sm as ct

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--out", type=Path, default=Path(), help="the folder for the pictures")
folder = parser.parse_args().out
folder.mkdir(parents=True, exist_ok=True)

cities = ct.datasets.load("cinemas").data
panel = cities[["market", "year", "n"]]
cities["population"] = np.log(cities["population"] / 50_000)
cities["income"] = np.log(cities["income"] / 35_000)


def fit(markets, calendar=None):
    profit = "population + income + log_rivals"
    game = ct.anonymous_entry_game(
        {"n": 10}, profit=profit, entry="1", reentry=False, markets=markets, calendar=calendar
    )
    return ct.NPL(ct.SnapshotModel(panel, game, time="year")).fit()


means = cities.groupby("market")[["population", "income"]].mean()
populations = ct.Calendar(cities[["market", "year", "population"]], time="year", market="market")
fits = {"Mean population": fit(means), "Yearly population": fit(means[["income"]], populations)}

labels = {
    "profit.Intercept": "Intercept",
    "profit.population": "ln population",
    "profit.income": "ln income",
    "profit.log_rivals": "ln(1 + rivals)",
    "entry.Intercept": "Payoff on entry",
}
print(ct.table(fits, labels))

results = fits["Yearly population"]
ct.plots.fit(results, by="year").figure.savefig(folder / "cinemas_fit.png")

subsidy = results.counterfactual(
    lambda params: {"profit.Intercept": params["profit.Intercept"] + 0.05}, known=2009, start=2011, until=2016
)
print(subsidy.paths([2011, 2015, 2016, 2021]).loc["n", ["after", "percent", "percent_lower", "percent_upper"]])
ct.plots.counterfactual(subsidy).figure.savefig(folder / "cinemas_policy.png")
