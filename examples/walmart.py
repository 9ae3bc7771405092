"""Estimate Walmart's spread over 3,020 US counties, 1970-2006, and tax it with and without the feedback.

    python examples/walmart.py [--out FOLDER]

The openings were compiled by Thomas Holmes. docs/study_walmart.md explains the code and the results.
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

walmart = ct.datasets.load("walmart")
counties = walmart.counties
first = walmart.data.groupby("county", as_index=False)["opened"].min().assign(firm="walmart")
dates = {"start": "1970-01-01", "end": "2006-02-01"}
events = ct.events_from_dates(first, market="county", closed=None, markets=counties.index, **dates)
sizes = pd.DataFrame({"pop": (2 * np.log(counties["population"] / 25_000)).round() / 2})
eras = ct.Calendar(pd.DataFrame({"time": range(1970, 2006, 5)}).eval("era = time"), known="never")


def fit(profit, network=None):
    game = ct.entry_exit_game(["walmart"], [], profit, reversible=False, markets=sizes, calendar=eras, network=network)
    return ct.NPL(ct.EventModel(events, game, market="county")).fit()


results = fit("pop + C(era) + np.log1p(own_nearby)", ct.Network.within(counties, km=100))
fits = {"Counties apart": fit("pop + C(era)"), "With neighbours": results}
print(ct.table(fits))

ct.plots.fit(results, by="year").figure.savefig(folder / "walmart_fit.png")


def taxed(params):
    return {"profit.Intercept": params["profit.Intercept"] - 0.02}


tax, direct = (results.counterfactual(taxed, start=1970, feedback=feedback) for feedback in (True, False))
effects = pd.concat({"With feedback": tax.paths([1990]), "Without": direct.paths([1990])}).xs("walmart", level=1)
print(effects[["before", "change", "se", "monte_carlo_se", "percent"]].round(4).to_string())
ct.plots.counterfactual(tax, "walmart", observed=True).figure.savefig(folder / "walmart_policy.png")

check = tax.sensitivity("walmart", time=1990, move_rate=[2], discount_rate=[0.1], progress=False)
print(check)
