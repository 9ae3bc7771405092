"""Fit random games with approximate=True, and compare each fit with the exact one on the same data.

    python benchmarks/unlisted_games.py [--games N] [--first SEED] [--jobs N] [--out FILE]

The games are as large as can quickly be listed, so that the anchors are only a part of most. They are of named firms,
of firms on a quality ladder and of growing chains; with events or slow snapshots; and with very strong competition too.
It exits with status 1 if a target is missed.
"""

import argparse
import sys
import time
import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd

import ctnpl_sm as ct


def named_firms(rng, strength, is_events):
    firms, size = (
        [f"f{n}" for n in range(rng.integers(7, 10) + 2 * is_events)],
        ct.Ladder("size", range(5), *rng.uniform(0.05, 0.2, 2)),
    )
    weights = dict(zip(firms, rng.uniform(-1, 1, len(firms)), strict=True))
    profit = {"FC": "1", "FX": "own", "RS": "size", "RN": "-log_rivals"}
    build = partial(ct.entry_exit_game, firms, [size], profit, {"EC": "-1"}, features=lambda s, p: {"own": weights[p]})
    slope = rng.uniform(0.1, 0.4)
    return build, {
        "FC": rng.uniform(-0.3, 0.3) + 1.5 * strength - 2 * slope,
        "FX": rng.uniform(0, 0.4),
        "RS": slope,
        "RN": strength,
        "EC": rng.uniform(2, 5),
    }


def ladder(rng, strength, is_events):
    build = partial(
        ct.catalog.quality_ladder, int(rng.integers(5, 8)) + 2 * is_events, rng.uniform(0.6, 1.0) * (0.7 + strength / 3)
    )
    params = build(approximate=True)[1] * np.append(rng.uniform(0.8, 1.2, 3), [1, 1, rng.uniform(0.7, 1.3)])
    return lambda **options: build(**options)[0], params.to_dict()


def chains(rng, strength, is_events):
    firms, most = [(list("abc"), 12), (list("abcd"), 6 + is_events), (list("abcde"), 4)][rng.integers(3)]
    profit = {"RO": "outlets", "RS": "outlets * size", "R2": "-outlets ** 2", "RN": "-outlets * log_rivals"}
    size, closes = ct.Ladder("size", range(3), up=0.05, down=0.02), rng.random() < 0.5
    build = partial(
        ct.entry_exit_game,
        firms,
        [size],
        profit,
        {"EC": "-1"} if closes else {-4: "1"},
        max_outlets=most,
        reversible=closes,
    )
    params = {
        "RO": rng.uniform(0.1, 0.25) + 0.07 * strength,
        "RS": rng.uniform(0.02, 0.08),
        "R2": rng.uniform(0.05, 0.1) / most,
        "RN": 0.04 * strength,
    }
    return build, params | ({"EC": rng.uniform(5, 7)} if closes else {})


def draw(seed):
    """Give a family's name, a builder of its game, the model, the data and any fixed parameters."""
    rng = np.random.default_rng(seed)
    family, strength = (named_firms, ladder, chains)[seed % 3], rng.choice([0.5, 1.0, 2.5]) * rng.uniform(0.8, 1.2)
    is_events = bool(rng.random() < 0.5)
    build, params = family(rng, strength, is_events)
    game, n_markets = build(), int(rng.choice([200, 600]))
    truth = ct.solve(game, params)
    first = None
    if family is chains:  # they have only begun to grow
        first = pd.DataFrame({name: rng.binomial(2, 0.4, n_markets) for name in truth.game.states})
    events = truth.simulate_events(n_markets, horizon=5, seed=rng, initial=first)
    fixed = {name: params[name] for name in params if name.startswith("lam")}
    if is_events:
        return family.__name__, strength, build, ct.EventModel, events, fixed
    gap = rng.uniform(0.2, 0.7) * 5 / (len(events) / n_markets - 2)  # so many changes between two snapshots
    panel = truth.simulate_snapshots(n_markets, 8, gap, seed=rng, initial=first)
    return family.__name__, strength, build, ct.SnapshotModel, panel, fixed


def try_one(seed):
    """Fit one game both ways."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        family, strength, build, model, data, fixed = draw(seed)
        exact = ct.NPL(model(data, game := build())).fit(fixed=fixed, disp=False, fallback=False, intervals="wald")
        row = {
            "seed": seed,
            "family": family,
            "scheme": model.scheme,
            "states": game.n_states,
            "is_strong": strength > 1.5,
        }
        if not exact.converged or exact.bse.isna().any():
            return row | {"outcome": "no exact fit"}
        began = time.perf_counter()
        try:
            found = ct.NPL(model(data, build(approximate=True))).fit(
                fixed=fixed, disp=False, fallback=False, intervals="wald"
            )
        except ct.DataError as error:
            return row | {"outcome": f"refused: {error}"}
    return row | compared(found, exact, time.perf_counter() - began)


def compared(found, exact, seconds):
    free = exact.bse > 0
    return {
        "outcome": "fitted" if found.converged else "not converged",
        "seconds": seconds,
        "warned": not found.approximation_error.max() <= 0.25,
        "distance": ((found.params - exact.params).abs() / exact.bse)[free].tolist(),
        "reported": found.approximation_error[free].tolist(),
        "error_ratio": (found.bse / exact.bse)[free].tolist(),
    }


def report(rows):
    """Print the shares of estimates that meet each test, and tell whether every target is met."""
    print(rows["outcome"].value_counts().to_string())
    each = rows.dropna(subset="distance").explode(["distance", "reported", "error_ratio"]).reset_index(drop=True)
    distance, reported, ratio = (each[name].astype(float) for name in ("distance", "reported", "error_ratio"))
    tests = pd.DataFrame({"within 0.25": distance <= 0.25, "error within 10%": (ratio - 1).abs() <= 0.1})
    tests = tests.assign(honest=distance < 3 * reported + 0.05, warned=each["warned"].astype(bool))
    for groups in (["family", "scheme"], ["is_strong"], [lambda _: "all"]):
        keys = [each[x] if isinstance(x, str) else x for x in groups]
        table = (100 * tests.groupby(keys).mean()).assign(games=each["seed"].groupby(keys).nunique())
        print(
            table.assign(median=distance.groupby(keys).median(), largest=distance.groupby(keys).max())
            .round(3)
            .to_string()
        )
    print(f"{rows['states'].min():,} to {rows['states'].max():,} states; {rows['seconds'].median():.1f} s a fit.")
    return bool((tests.mean().iloc[:3] >= [0.95, 0.95, 0.99]).all())


def main(try_one, description, games):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--games", type=int, default=games)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", help="a file for the record of each game, as lines of JSON")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.games)
    rows = pd.DataFrame(joblib.Parallel(arguments.jobs)(joblib.delayed(try_one)(seed) for seed in seeds))
    if arguments.out:
        rows.to_json(arguments.out, orient="records", lines=True)
    sys.exit(0 if report(rows) else 1)


if __name__ == "__main__":
    main(try_one, __doc__, games=114)
