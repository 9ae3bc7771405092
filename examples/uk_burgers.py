"""Openings by McDonald's and Burger King in 422 UK districts, 1991-96.

    python examples/uk_burgers.py

The data were collected by Toivanen and Waterson (2005, RAND Journal of Economics). docs/study_burgers.md explains the
model and the results.
"""

import ctnpl_sm as ct

COVARIATES = ["pop", "density", "gdp", "rent", "tax"]
PROFIT = {
    "mcd": "outlets * (player == 'mcd')",
    "bk": "outlets * (player == 'bk')",
    "presence": "1",
    "squared": "outlets ** 2",
    "pop": "outlets * pop",
    "presence:pop": "pop",
    "rivals": "outlets * log_rivals",
} | {name: f"outlets * {name}" for name in COVARIATES[1:]}


def burger_game(panel, exogenous=(), profit=PROFIT, max_outlets=15):
    districts = panel.groupby("district")[COVARIATES].mean()
    return ct.entry_exit_game(
        ["mcd", "bk"], exogenous, profit, markets=districts, max_outlets=max_outlets, reversible=False
    )


def burger_model(panel):
    return ct.SnapshotModel(panel, burger_game(panel), market="district", time="year")


def main():
    results = ct.NPL(burger_model(ct.datasets.load("burgers").data)).fit()
    print(ct.table({"NPL": results}))
    print(results.fit_table(by="year").round(1))
    print("\nIf every district had a tenth more people:")
    growth = results.counterfactual(markets=1.1 * results.model.game.markets[["pop"]])
    print(ct.table({"Change": growth}, times=[5, 10]))


if __name__ == "__main__":
    main()
