"""Fit random games of 400 to 2,700 choice probabilities whose firms compete hard, and time the check of the branch.

    python benchmarks/strong_games.py [--games N] [--first SEED]

The games take turns: four to six named firms; two chains of up to 11 outlets; and three chains of up to 3. It exits
with status 1 if a fit ends below the truth with no warning, or a check that found nothing took over twice the rest.
"""

import argparse
import os
import sys
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd

import ctnpl_sm as ct
from ctnpl_sm.estimation.search import search

CHAIN = {"RO": "outlets", "RS": "outlets * size", "RN": "outlets * log_rivals", "R2": "outlets ** 2"}
SHORTFALL = 2  # log points: below the truth, a miss; and gained by a check, a find


def draw_game(rng, family):
    between = rng.uniform
    if family == 0:
        n_firms = int(rng.integers(4, 7))
        size = ct.Ladder(
            "size", np.linspace(-1, 1, rng.integers(*{4: (8, 25), 5: (4, 10), 6: (3, 6)}[n_firms])), 0.4, 0.4
        )
        game, loss = ct.entry_exit_game(list("abcdef"[:n_firms]), [size], "size + rivals", "1"), between(2, 8)
        return game, [loss / 2 + between(-0.5, 0.5), between(0.2, 0.8), -loss / (n_firms - 1), -between(1, 3)]
    if family == 1:
        cap, n_levels, loss = int(rng.integers(5, 12)), rng.integers(3, 6), between(0.15, 0.5)
        size = ct.Ladder("size", range(n_levels), 0.1, rng.choice([0, 0.1]))
        game = ct.entry_exit_game(["a", "b"], [size], CHAIN, {"EC": "1"}, max_outlets=cap)
        return game, [loss + between(0.05, 0.2), between(0.03, 0.1), -loss, -between(0.02, 0.04), -between(1.5, 2.5)]
    cap, n_levels, loss = int(rng.integers(2, 4)), rng.integers(4, 8), between(0.5, 1.6)
    size = ct.Ladder("size", np.linspace(0, 2, n_levels), 0.3, 0.3)
    game = ct.entry_exit_game(list("abc"), [size], CHAIN, {"EC": "1"}, max_outlets=cap)
    return game, [loss + between(-0.2, 0.3), between(0.1, 0.3), -loss, -between(0.02, 0.08), -between(1, 2.5)]


def draw_model(seed):
    """Give one game's model of a simulated sample, and its log likelihood at the truth."""
    rng = np.random.default_rng(seed)
    game, params = draw_game(rng, seed % 3)
    truth, n_markets, first = ct.solve(game, params), int(rng.choice([200, 1000])), None
    if rng.random() < 0.5:
        first = game.states.sample(n_markets, replace=True, random_state=seed).reset_index(drop=True)
    if rng.random() < 0.6:
        model = ct.SnapshotModel(truth.simulate_snapshots(n_markets, 5, seed=seed, initial=first), game)
    else:
        model = ct.EventModel(truth.simulate_events(n_markets, horizon=4, seed=seed, initial=first), game)
    return model, model.with_ccp(truth).loglike(params)


def timed_fit(build_model):
    """Fit by default, and record the time, the part of it that went on the check, and what the check gained."""
    check, row = search._check_branch_within_budget, {"check": 0.0, "gain": 0.0}  # noqa: SLF001

    def timed_check(outcome, *args):
        began, before = time.perf_counter(), outcome.best.llf
        check(outcome, *args)
        row["check"] += time.perf_counter() - began
        row["gain"] = max(outcome.best.llf, outcome.peak.llf if outcome.peak else before) - before

    with (
        mock.patch.object(search, "_check_branch_within_budget", timed_check),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The cap on outlets")  # here the cap is real
        began = time.perf_counter()
        results = ct.NPL(build_model()).fit(disp=False)
    row |= {"seconds": time.perf_counter() - began, "llf": results.llf, "warned": bool(caught)}
    return row | {"check / rest": row["check"] / (row["seconds"] - row["check"])}


def try_one(seed):
    try:
        model, truth = draw_model(seed)
        row = timed_fit(lambda: model)
    except (ct.ConvergenceError, ct.SpecificationError) as error:  # no equilibrium, or a sample with no variation
        return {"seed": seed, "refused": str(error)}
    return row | {"seed": seed, "probabilities": model.game.primitives.n_moves, "short": truth - row["llf"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--games", type=int, default=150)
    parser.add_argument("--first", type=int, default=1000)
    arguments = parser.parse_args()
    os.environ.setdefault("CTNPL_NO_NUMBA", "0")
    try_one(6)  # loads the kernels
    rows = pd.DataFrame([try_one(arguments.first + number) for number in range(arguments.games)]).set_index("seed")
    fits = rows.dropna(subset="llf").astype({"warned": bool})
    short, checked = fits[fits["short"] > SHORTFALL], fits[fits["check"] > 0]
    idle = checked[checked["gain"] <= SHORTFALL]
    dear, silent = idle[idle["check / rest"] > 2], short[~short["warned"]]
    print(pd.concat([short, dear]).dropna(axis=1, how="all").round(2).to_string())
    print(f"{len(fits)} fits, {len(rows) - len(fits)} refused; {fits['seconds'].max():.0f} s at most")
    print(f"Below the truth: {len(silent)} with no warning, and {len(short) - len(silent)} with one")
    print(f"{len(checked)} checks, of which {len(idle)} found nothing. Those took, against the rest of the fit:")
    print(f"{idle['check / rest'].median():.2f} at the median, and over 2 in {len(dear)}")
    sys.exit(1 if len(silent) or len(dear) else 0)


if __name__ == "__main__":
    main()
