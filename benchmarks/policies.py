"""Check the two things that a policy's answer can silently rest on: the scrap value, and a single equilibrium.

    python -m benchmarks.policies normalization --samples 200
    python -m benchmarks.policies equilibria --samples 200

The first compares `depends_on_normalization` with a refit at another scrap value, for random policies in random games.
The second measures coverage with ``equilibria=2``, and how often a fit without it says that it has pooled equilibria.
"""

import argparse
import warnings
from functools import cache
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd

import ctnpl_sm as ct

GAME = ct.entry_exit_game(["a", "b"], profit="rivals", entry="1")
TRUTH = pd.Series([1.8, -4.0, -1.0], GAME.param_names)
N_MARKETS = 300  # in a random game


class Trial(NamedTuple):
    """One policy in one game: whether it was flagged, and how far a refit moved the play after it."""

    seed: int
    policy: str
    is_flagged: bool
    gap: float

    @property
    def differs(self):
        """Whether the refit's play differs by more than two fits of one model can."""
        return self.gap > 2e-5


def random_game(rng):
    """Return a function that builds a random entry game with any scrap value, and then its true parameters."""
    features = {
        name
        for name in ("anonymous", "short-lived", "covariate", "calendar", "outlets", "probit")
        if rng.random() < 0.3
    }
    profit = {"FC": "1", "RS": "size", "RN": "rivals"}
    options = {"reentry": "short-lived" not in features, "discount_rate": rng.uniform(0.03, 0.2)}
    if "covariate" in features:
        options["markets"], profit["RX"] = pd.DataFrame({"x": rng.integers(3, size=N_MARKETS)}), "x"
    if "calendar" in features:
        options["calendar"], profit["RT"] = ct.Calendar(pd.DataFrame({"time": [0, 3], "tax": [0, 1]})), "tax"
    if "outlets" in features and "anonymous" not in features:
        options["max_outlets"], profit = 2, {name: f"outlets * {term}" for name, term in profit.items()}
    elif "probit" in features:
        options["errors"] = "probit"
    n_firms = int(rng.integers(2, 4))
    ladders = [ct.Ladder("size", range(rng.integers(2, 4)), *rng.uniform(0.1, 0.4, 2))]
    builder, firms = ct.entry_exit_game, list("abc"[:n_firms])
    if "anonymous" in features:
        builder, firms = ct.anonymous_entry_game, {"n": n_firms + 1}

    def build(scrap, **changes):
        return builder(firms, ladders, profit, {"EC": "-1"}, {1: scrap}, **(options | changes))

    truth = {name: rng.normal(0, 0.15) for name in profit} | {"RN": -rng.uniform(0, 0.3), "EC": rng.uniform(1, 2.5)}
    return build, truth


def random_policy(rng, build, names, has_calendar):
    """Return a policy's description, and a function from the scrap value to the arguments of `counterfactual`."""
    name, amount = rng.choice(names), rng.uniform(0.1, 0.4)
    by_parameters = {
        f"add to {name}": lambda p: {name: p[name] + amount},
        f"scale {name}": lambda p: {name: p[name] * (1 - amount)},
        f"set {name}": {name: amount},
        "tax profits": lambda p: (1 - amount) * p.drop("EC"),
    }
    by_game = {"discount_rate": amount + 0.15, "move_rate": 1 + amount}
    kind = rng.choice([*by_parameters, *by_parameters, *by_game, "ban"])
    if kind in by_game:
        return kind, lambda scrap: {"game": build(scrap, **{kind: by_game[kind]})}
    arguments = {"params": by_parameters.get(kind)}
    if kind == "ban" or rng.random() < 0.2:
        arguments["forbid"] = {rng.choice(["entry", "exit"]): rng.choice(["size == 0", "rivals > 0"])}
    if rng.random() < 0.3:
        arguments |= {"known": 6 * has_calendar, "start": 1 + 6 * has_calendar, "until": 3 + 6 * has_calendar}
    return f"{kind}, with {', '.join(arguments)}", lambda scrap: arguments


def normalization_trials(seed, n_policies=4):
    """Fit a random game at two scrap values, and try some random policies on both fits.

    A game whose sample does not identify it, as when no firm ever leaves, gives no trials.
    """
    rng = np.random.default_rng(seed)
    build, truth = random_game(rng)
    scrap = rng.uniform(1, 4)
    trials = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.InferenceWarning)
        data = ct.solve(build(0.0), truth).simulate_snapshots(N_MARKETS, 6, seed=rng)
        try:
            fit, refit = (ct.NPL(ct.SnapshotModel(data, build(x))).fit(tol=1e-10, disp=False) for x in (0.0, scrap))
        except ct.SpecificationError:
            return []
        if not (fit.converged and refit.converged):
            return []
        for _ in range(n_policies):
            description, arguments = random_policy(rng, build, list(truth), "RT" in truth)
            change, other = fit.counterfactual(**arguments(0.0)), refit.counterfactual(**arguments(scrap))
            times = np.arange(6, 10) if "RT" in truth else np.arange(1, 5)
            gap = (change.paths(times, "sample")["change"] - other.paths(times, "sample")["change"]).abs().max()
            trials.append(Trial(seed, description, change.depends_on_normalization, gap))
    return trials


@cache
def mirror_equilibria():
    """Return the two stable equilibria of `GAME`."""
    return [
        equilibrium for equilibrium in ct.find_equilibria(GAME, TRUTH, 30, seed=0) if equilibrium.spectral_radius < 1
    ]


def split_sample(sizes, seed):
    """Simulate 12 snapshots of so many markets in each of those equilibria."""
    rng = np.random.default_rng(seed)
    parts = []
    for equilibrium, size, first in zip(mirror_equilibria(), sizes, (0, sizes[0]), strict=True):
        if size:
            part = equilibrium.simulate_snapshots(size, 12, seed=rng)
            parts.append(part.assign(market=part["market"] + first))
    return pd.concat(parts, ignore_index=True)


def equilibria_trial(seed):
    """Fit a split sample with two equilibria and with one, and then a sample of one equilibrium."""

    def fit(data, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ct.NPL(ct.SnapshotModel(data, GAME, **options)).fit(disp=False)

    def has_note(results):
        return any("equilibria=2" in note for note in results.notes)

    split = split_sample([500, 500], seed)
    results = fit(split, equilibria=2)
    limits = results.conf_int().loc[TRUTH.index]
    covers = TRUTH.between(limits[0], limits[1]).add_prefix("covers ")
    notes = {"note if pooled": has_note(fit(split)), "note if one": has_note(fit(split_sample([1000, 0], seed)))}
    return {"converged": results.converged, **covers, **notes}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["normalization", "equilibria"])
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    trial = normalization_trials if options.study == "normalization" else equilibria_trial
    outcomes = joblib.Parallel(options.jobs)(joblib.delayed(trial)(seed) for seed in range(options.samples))
    if options.study == "equilibria":
        print(pd.DataFrame(outcomes).mean().to_string())
    else:
        trials = [trial for of_game in outcomes for trial in of_game]
        print(f"{sum(map(bool, outcomes))} of {len(outcomes)} games had estimates.")
        print(pd.DataFrame(trials).groupby("is_flagged")["gap"].agg(["size", "min", "max"]))
        print("Disagreements:", [trial for trial in trials if trial.is_flagged != trial.differs])
