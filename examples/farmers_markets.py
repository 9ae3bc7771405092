"""Ask whether farmers' markets opened faster from 2012 to 2014, in the smaller US counties.

    python examples/farmers_markets.py [--out FOLDER]

The records are the US Department of Agriculture's, as compiled by Jerry Shannon. docs/study_farmers_markets.md explains
the code, the warnings that it gives, and the results.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import ctnpl_sm as ct

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--out", type=Path, default=Path(), help="the folder for the pictures")
folder = parser.parse_args().out
folder.mkdir(parents=True, exist_ok=True)

records = ct.datasets.load("farmers_markets")
small = records.counties.query("population < 250_000")
new_years_days = pd.date_range("2005", "2018", freq="YS")
panel = ct.counts_from_dates(records.data, new_years_days, market="county", markets=small)

sizes = (np.log(small[["population"]] / 25_000) * 4).round() / 4
years = pd.DataFrame({"time": range(2005, 2019)})
years["trend"] = (years["time"] - 2012) / 10
years["grants"] = years["time"].between(2012, 2014)
calendar = ct.Calendar(years, known="never")


def fit(entry):
    game = ct.anonymous_entry_game(
        {"n": 20}, profit="population + log_rivals", entry=entry, reentry=False, markets=sizes, calendar=calendar
    )
    return ct.NPL(ct.SnapshotModel(panel, game, market="county")).fit(cov_type="cluster")


fits = {
    "No trend": fit("grants"),
    "Linear": fit("grants + trend"),
    "Quadratic": fit("grants + trend + I(trend ** 2)"),
}
labels = {
    "entry.grants": "Entry: grant years",
    "entry.trend": "Entry: trend",
    "entry.I(trend ** 2)": "Entry: trend squared",
    "entry.Intercept": "Entry: intercept",
    "profit.Intercept": "Profit: intercept",
    "profit.population": "Profit: ln population",
    "profit.log_rivals": "Profit: ln(1 + rivals)",
}
print(ct.table(fits, labels, remarks=False))

results = fits["Quadratic"]
ct.plots.fit(results, by="year").figure.savefig(folder / "farmers_fit.png")

no_grants = results.counterfactual(calendar=ct.Calendar(years[["time"]].assign(grants=False)))
print(no_grants.paths([2012, 2015, 2018]).loc["n", ["before", "after", "percent", "percent_lower", "percent_upper"]])
ct.plots.counterfactual(no_grants, times=range(2010, 2019), show="percent").figure.savefig(
    folder / "farmers_policy.png"
)
