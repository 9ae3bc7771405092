"""Small fits of one entry game, each with another feature, on which policies are tried."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct

N_MARKETS = 300
MARKETS = pd.DataFrame({"x": np.arange(N_MARKETS) % 3 - 1.0}).rename_axis("market")
REGION = pd.Series(np.where(np.arange(N_MARKETS) % 5 < 2, "north", "south"), name="region")
TAX = ct.Calendar(pd.DataFrame({"time": [0, 3], "tax": [0, 1]}))
PROFIT = {"FC": "1", "RS": "size", "RN": "rivals"}
TRUTH = {"FC": -0.3, "RS": 0.3, "RN": -0.4, "EC": 2.0, "RX": 0.3, "RT": -0.3}
LISTED = ["plain", "covariates", "hidden", "anonymous", "short-lived", "outlets", "calendar", "discrete"]
FEATURES = [*LISTED, "unlisted"]
QUICK_FEATURES = [*LISTED, pytest.param("unlisted", marks=pytest.mark.slow)]


def game(feature, scrap=0.0, barred="0", **options):
    """Build the game. Where `barred` holds, entry costs so much more that it never happens."""
    ladders = [ct.Ladder("size", [1, 2, 3], up=0.2, down=0.2)]
    options |= {"entry": {"EC": "-1", -60: barred}, "exit": {1: scrap}}
    profit = dict(PROFIT)
    if feature == "covariates":
        options["markets"], profit["RX"] = MARKETS, "x"
    elif feature == "hidden":
        ladders, profit["RK"] = [*ladders, ct.Ladder("kind", [0, 1])], "kind"
    elif feature == "calendar":
        options["calendar"], profit["RT"] = TAX, "tax"
    elif feature == "outlets":
        options["max_outlets"], profit = 2, {name: f"outlets * {term}" for name, term in profit.items()}
    options |= {"reentry": feature != "short-lived", "approximate": feature == "unlisted"}
    if feature == "anonymous":
        return ct.anonymous_entry_game({"a": 3}, ladders, profit, **options)
    built = ct.entry_exit_game(["a", "b"], ladders, profit, **options)
    if feature == "discrete":
        return ct.DiscreteTimeGame(built, 0.95, {"size": [[0.8, 0.2, 0], [0.2, 0.6, 0.2], [0, 0.2, 0.8]]})
    return built


@cache
def panel(feature):
    built = game("plain" if feature == "unlisted" else feature)
    values = TRUTH | ({"FC": -1.2, "RK": 2.0} if feature == "hidden" else {})
    truth = ct.solve(built, {name: values[name] for name in built.param_names})
    starts = built.states.sample(N_MARKETS, replace=True, random_state=0).reset_index(drop=True)
    data = truth.simulate_snapshots(N_MARKETS, 7, initial=starts.assign(market=MARKETS.index), seed=0)
    return data.drop(columns="kind", errors="ignore")


def refit(feature, **options):
    model = ct.DiscreteTimeModel if feature == "discrete" else ct.SnapshotModel
    hidden = ["kind"] if feature == "hidden" else []
    return ct.NPL(model(panel(feature), game(feature, **options), hidden=hidden)).fit()


fit = cache(refit)


def subsidy(params):
    return {"EC": params["EC"] - 0.5}


def cut(params):
    return {"EC": 0.8 * params["EC"]}


def changes(counterfactual, times=(2, 5), **options):
    """Follow the sample's markets from their last rows, which are at time 6."""
    has_calendar = "RT" in counterfactual.before.game.param_names
    return counterfactual.paths(np.add(times, 6 * has_calendar), "sample", **options)
