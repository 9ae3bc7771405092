"""Estimate the effect of dollar stores on food stores in 2,042 small US towns, and ban new ones from 2012.

    python examples/dollar_stores.py [--out FOLDER]

The counts are of stores that take food stamps. docs/study_dollar_stores.md explains the code and the results.
"""

import argparse
from pathlib import Path

import pandas as pd

import ctnpl_sm as ct

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--out", type=Path, default=Path(), help="the folder for the pictures")
folder = parser.parse_args().out
folder.mkdir(parents=True, exist_ok=True)

towns = ct.datasets.load("dollar_towns").data.query("year <= 2020")
kinds = ["dg", "super", "grocer"]
panel = towns[["market", "year"]].join(towns[kinds].clip(upper=3))
sizes = pd.DataFrame({"large": towns.groupby("market")["population"].first() >= 5000})
trend = ct.Calendar(pd.DataFrame({"time": range(2008, 2021)}).eval("trend = (time - 2014) / 10"), known="never")

terms = {"Constant": "1", "Large town": "large", "Decade": "trend", "Good type": "type"}
terms |= {"Dollar stores": "dg - (player == 'dg')", "Food stores": "super + grocer - (player != 'dg')"}
profit = {f"{name}, {kind}": f"(player == '{kind}') * outlets * ({terms[name]})" for kind in kinds for name in terms}
entry = {f"Entry cost, {kind}": f"-1 * (player == '{kind}')" for kind in kinds}
options = {"max_outlets": 3, "fringe": {"super": 3, "grocer": 3}, "markets": sizes, "calendar": trend}
game = ct.entry_exit_game(["dg"], [ct.Ladder("type", [0, 1])], profit, entry, **options)
results = ct.NPL(ct.SnapshotModel(panel, game, time="year", hidden=["type"])).fit()
print(ct.table(results))

ct.plots.fit(results, by="year").figure.savefig(folder / "dollar_stores_fit.png")

ban = results.counterfactual(forbid={"entry": "player == 'dg'"}, start=2012)
effects = ban.paths([2020], by="large").query("statistic in @kinds")
print(effects[["before", "change", "lower", "upper"]])
ct.plots.counterfactual(ban, "super", observed=True).figure.savefig(folder / "dollar_stores_policy.png")

check = ban.sensitivity("super", time=2020, discount_rate=[0.1], progress=False)
print(check)
