"""Show that input past a stated limit is refused within seconds, and that input just within one is answered.

    python benchmarks/limits.py [--only CASE ...]

Each case runs in a new process, which may use 3 GB and 20 seconds. Unix only. It exits with status 1 if any case needs
more, or ends in another way than it should.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import ctnpl_sm as ct

GIGABYTES, SECONDS = 3, 20
CUT = {"profit.rivals": -0.3}


def game(profit="rivals", **options):
    return ct.entry_exit_game(["a", "b"], [], profit, "1", **options)


def panel(n_markets=300):
    return ct.solve(game(), [0.6, -0.7, -2.0]).simulate_snapshots(n_markets, 10, seed=1, start=1990)


def fit(rules, n_markets=300):
    return ct.NPL(ct.SnapshotModel(panel(n_markets), rules)).fit(disp=False)


def ramp(n_rows, **options):
    rows = pd.DataFrame({"time": np.linspace(1990, 2000, n_rows), "tax": np.linspace(0, 2, n_rows)})
    return game("rivals + tax", calendar=ct.Calendar(rows, **options))


def paths(n_markets):
    rows = pd.MultiIndex.from_product([range(n_markets), range(1990, 2000)], names=["market", "time"]).to_frame(
        index=False
    )
    rows["tax"] = np.random.default_rng(0).random(len(rows))
    return game("rivals + tax", calendar=ct.Calendar(rows, market="market"))


def dummies(n_markets, n_levels):
    return game("C(k)", markets=pd.DataFrame({"k": np.arange(n_markets) % n_levels}))


def huge_header():
    with tempfile.TemporaryDirectory() as folder:
        with zipfile.ZipFile(file := Path(folder) / "huge.npz", "w") as archive:
            archive.writestr("header.npy", b"")
            archive.filelist[0].file_size = 3 * 10**9
        ct.load(file)


REFUSED = {
    "horizon": lambda: fit(game(approximate=True)).predict(horizon=1e9),
    "simulated_path": lambda: fit(game(approximate=True)).counterfactual(CUT).paths([1e7]),
    "million_times": lambda: fit(game()).counterfactual(CUT).paths(np.linspace(0, 20, 10**6)),
    "covariance": lambda: fit(game()).counterfactual(CUT).cov(np.linspace(0, 20, 10_000)),
    "surprises": lambda: ramp(30_000, known="never"),
    "changes": lambda: ramp(100_000),
    "paths": lambda: ct.solve(paths(20_000), [0.6, -0.7, -0.3, -2.0]),
    "dummies": lambda: dummies(4200, 4200),
    "most_dummies": lambda: dummies(400_000, 400_000),
    "header": huge_header,
}
ANSWERED = {
    "times": lambda: fit(game()).counterfactual(CUT).paths(np.linspace(0, 20, 10_000)),
    "most_times": lambda: fit(game()).counterfactual(CUT).paths(np.linspace(0, 20, 100_000)),
    "dated_times": lambda: fit(game()).counterfactual(CUT, start=2).paths(np.linspace(0, 20, 10_000)),
    "daily_surprises": lambda: fit(ramp(3650, known="never")),
    "daily_changes": lambda: fit(ramp(3650)),
    "most_changes": lambda: ramp(20_000),
    "many_paths": lambda: ct.solve(paths(1000), [0.6, -0.7, -0.3, -2.0]),
    "many_dummies": lambda: fit(dummies(3000, 300), 3000),
}


def run(name):
    """Run one case in this process, and print how it ended."""
    resource.setrlimit(resource.RLIMIT_AS, (GIGABYTES * 2**30,) * 2)
    began, outcome = time.perf_counter(), "answered"
    try:
        (REFUSED | ANSWERED)[name]()
    except ValueError as error:
        outcome = f"refused: {error}"
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{name:16}{seconds:5.1f} s {peak:5.2f} GB  {outcome[:110]}", flush=True)
    return seconds <= SECONDS and (outcome == "answered") == (name in ANSWERED)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=REFUSED | ANSWERED, default=list(REFUSED | ANSWERED))
    parser.add_argument("--run", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run:
        sys.exit(0 if run(arguments.run) else 1)
    missed, variables = [], os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    for name in arguments.only:
        try:
            subprocess.run([sys.executable, __file__, "--run", name], env=variables, timeout=3 * SECONDS, check=True)
        except subprocess.SubprocessError:
            missed.append(name)
    print(f"Missed: {', '.join(missed) or 'none'}.")
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main()
