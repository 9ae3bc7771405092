"""Sweep the size of four families of games, and show that a fit never gets much quicker as its game grows.

    python benchmarks/sizes.py [--only FAMILY ...]

Each fit is by NPL with default options, on 200 markets seen five times. It exits with status 1 if a fit takes less than
two thirds of the time of the one before it, or a check of the branch that found nothing over twice the rest of its fit.
"""

import argparse
import os
import sys

import numpy as np
import pandas as pd
from strong_games import timed_fit

import ctnpl_sm as ct

SIZE = ct.Ladder("size", range(5), up=0.2, down=0.2)


def chains(n_levels):
    profit = {
        "RO": "outlets",
        "RS": f"outlets * size / {n_levels}",
        "R2": "-outlets ** 2",
        "RN": "-outlets * log_rivals",
    }
    size = ct.Ladder("size", range(n_levels), up=0.1, down=0)
    game = ct.entry_exit_game(["a", "b"], [size], profit, {-4: "1"}, max_outlets=13, reversible=False)
    return game, [0.5, 0.3, 0.02, 0.15]


def named(n_firms):
    profit = {"FC": "1", "RS": "size", "RN": "-log_rivals"}
    return ct.entry_exit_game(list("abcdefghi"[:n_firms]), [SIZE], profit, {"EC": "-1"}), [0.0, 1.0, 2.5, 1.5]


def anonymous(n_firms):
    return ct.anonymous_entry_game({"n": n_firms}, [SIZE], "size + log_rivals", "1"), [1.0, 0.4, -1.0, -3.0]


def unstable(n_levels):
    """Let four firms compete so hard that their equilibrium is unstable, which is when a branch gets checked."""
    size = ct.Ladder("size", np.linspace(-1, 1, n_levels), up=0.5, down=0.5)
    return ct.entry_exit_game(list("abcd"), [size], "size + rivals", "1"), [3.0, 0.5, -2.0, -2.0]


FAMILIES = {
    "chains": (chains, [2, 3, 4, 6, 8, 10, 11, 14, 20]),
    "named": (named, range(2, 10)),
    "anonymous": (anonymous, [5, 10, 20, 30, 45, 60, 80, 110, 150]),
    "unstable": (unstable, [3, 6, 7, 15, 16, 30, 60]),
}


def measure(build, size):
    """Give the fastest of up to ten fits, and the part of it that went on the check of the branch."""
    game, params = build(size)
    first = game.states.head(len(game.states) // 2).sample(200, replace=True, random_state=0).reset_index(drop=True)
    panel = ct.solve(game, params).simulate_snapshots(200, 5, seed=0, initial=first if build is chains else None)
    runs = []
    while len(runs) < 2 or (len(runs) < 10 and runs[-1]["seconds"] < 1):
        runs.append(timed_fit(lambda: ct.SnapshotModel(panel, game)))
    return {"size": size, "probabilities": game.primitives.n_moves} | min(runs, key=lambda run: run["seconds"])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    os.environ.setdefault("CTNPL_NO_NUMBA", "0")
    met = []
    for name in parser.parse_args().only:
        build, sizes = FAMILIES[name]
        rows = pd.DataFrame([measure(build, size) for size in sizes]).set_index("size")
        rows["growth"] = rows["seconds"] / rows["seconds"].shift()
        rows["met"] = ~(rows["growth"] < 2 / 3) & ((rows["check / rest"] <= 2) | (rows["gain"] > 2))
        print(name, rows.round(3).to_string(), sep="\n", flush=True)
        met.append(rows["met"].all())
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
