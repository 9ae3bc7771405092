"""Ask whether farmers' markets opened faster in the years of a grant programme, in the smaller US counties.

    python examples/farmers_markets.py farmers_markets.csv us_counties.csv [--out FOLDER]

docs/studies.md says where the files are, and reads the results.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.iolib.summary2 import summary_col

import ctnpl_sm as ct

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("stalls")
parser.add_argument("counties")
parser.add_argument("--out", type=Path, default=Path(), help="the folder for the pictures")
arguments = parser.parse_args()
stalls, counties = pd.read_csv(arguments.stalls), pd.read_csv(arguments.counties)

small = counties.query("population < 250_000").set_index("county")
panel = ct.counts_from_dates(stalls, pd.date_range("2005", "2018", freq="YS"), market="county", markets=small)
sizes = (np.log(small[["population"]] / 25_000) * 4).round() / 4  # counties of one size share a solution
years = pd.DataFrame({"time": range(2005, 2019)}).eval("trend = (time - 2012) / 10")
calendar = ct.Calendar(years.eval("grants = 2012 <= time <= 2014"), known="never")


def fit(entry):
    rules = {"profit": "population + log_rivals", "entry": entry, "reentry": False}
    game = ct.anonymous_entry_game({"n": 20}, **rules, markets=sizes, calendar=calendar)
    return ct.NPL(ct.SnapshotModel(panel, game, market="county")).fit(cov_type="cluster")


fits = {entry: fit(entry) for entry in ("grants", "grants + trend", "grants + trend + I(trend ** 2)")}
print(summary_col(list(fits.values()), model_names=["No trend", "Linear", "Quadratic"]))
results = fits["grants + trend + I(trend ** 2)"]
ct.plots.fit(results, by="year").figure.savefig(arguments.out / "farmers_fit.png")

no_grants = results.counterfactual(calendar=ct.Calendar(years.assign(grants=False)[["time", "grants"]]))
print(no_grants.paths([2012, 2015, 2018]).loc["n", ["before", "after", "percent", "percent_lower", "percent_upper"]])
ct.plots.counterfactual(no_grants).figure.savefig(arguments.out / "farmers_policy.png")
