"""Time the package against its targets.

    python benchmarks/speed.py [--data FOLDER] [--skip-large]

Every case runs in a new process, from the DataFrame to standard errors. FOLDER holds
demand_game_sample.csv; without it a sample like that one is simulated. Unix only, for peak memory.
"""

import argparse
import json
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
SMALL = {
    "demand": ("Demand game, NPL", 16),
    "demand_mle": ("Demand game, MLE", 40),
    "snapshots": ("Experiment 2, 400 markets, snapshots", 12),
    "events": ("Experiment 2, 400 markets, events", 4),
}
LARGE = {
    "firms10": ("10 firms, 10,000 snapshot transitions", 180, 2),
    "firms15": ("15 firms, 1,000,000 events", 300, 4),
}


def timed(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def make_yardstick():
    from scipy import linalg

    import ctnpl_sm as ct

    q = ct.solve(*ct.catalog.five_firm(2)).intensity_matrix.toarray()
    return lambda: linalg.expm_frechet(q, q.T)


def measure(file, repeats, mode):
    """Time one saved case in this process. The yardstick alternates with it, so both meet the same load."""
    began = time.perf_counter()
    estimator, model, data, game = pickle.loads(Path(file).read_bytes())
    out = {}

    def fit():
        results = estimator(model(data, game)).fit(disp=False)
        if not results.converged or not np.isfinite(results.bse).all():
            raise RuntimeError(f"The fit failed: {results.notes}")
        out["params"] = results.params.tolist()

    def recipe():
        from baseline import paper_recipe

        out["params"] = paper_recipe(data).tolist()

    if mode == "first":
        return {"import": time.perf_counter() - began, "seconds": timed(fit)}
    import ctnpl_sm as ct

    small_game, params = ct.catalog.five_firm(2)
    ct.NPL(ct.SnapshotModel(ct.solve(small_game, params).simulate_snapshots(400, 2, seed=1), small_game)).fit()
    yardstick, work = make_yardstick(), recipe if mode == "recipe" else fit
    # Other load on the machine can only add time, so the fastest run of each is the measurement.
    pairs = [(timed(work), min(timed(yardstick) for _ in range(3))) for _ in range(repeats)]
    out["seconds"], out["yardstick"] = np.min(pairs, axis=0)
    out["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    if mode == "allocations":
        tracemalloc.start()
        fit()
        out["allocated"] = tracemalloc.get_traced_memory()[1] / 1e9
    return out


class Runner:
    """Builds each case once, and measures it in processes of its own."""

    def __init__(self, scratch, data):
        self.scratch, self.data = Path(scratch), data

    def __call__(self, name, repeats=40, threads=1, mode="fit", **variables):
        file = self.scratch / f"{name}.pickle"
        if not file.exists():
            folder = ["--data", str(self.data)] if self.data else []
            subprocess.run([sys.executable, __file__, "--build", name, str(file), *folder], check=True)
        environment = os.environ | dict.fromkeys(THREADS, str(threads)) | variables
        command = [sys.executable, __file__, "--measure", str(file), str(repeats), mode]
        return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def show(label, result, ratio, target="", met=None):
    verdict = "" if met is None else "met" if met else "MISSED"
    print(
        f"{label:<44}{result['seconds']:>9.3f} s{result['peak']:>7.2f} GB  {ratio:<34}{target:<18}{verdict}", flush=True
    )
    return met is not False


def sticks(result):
    return result["seconds"] / result["yardstick"]


def report(run, skip_large):
    print(f"{'Fit':<44}{'Time':>11}{'Peak':>10}  {'Ratio':<34}Target")
    met, fits = [], {}
    for name, (label, target) in SMALL.items():
        fit = fits[name] = run(name)
        ratio = f"{sticks(fit):.1f} yardsticks of {1e3 * fit['yardstick']:.1f} ms"
        met.append(show(label, fit, ratio, f"<= {target}", bool(sticks(fit) <= target)))
    for name, (label, seconds, gigabytes) in ({} if skip_large else LARGE).items():
        fit = run(name, repeats=1, threads=2)
        within = fit["seconds"] <= seconds and fit["peak"] <= gigabytes
        met.append(show(label, fit, "two threads", f"<= {seconds} s, {gigabytes} GB", within))
    base, fit = (run(name, repeats=3, mode="allocations") for name in ("rows1m", "rows10m"))
    ratios = fit["seconds"] / base["seconds"], fit["allocated"] / base["allocated"]
    show("Experiment 2, 1,000,000 rows", base, "")
    met.append(
        show(
            "Experiment 2, 10,000,000 rows",
            fit,
            "{:.1f}x time, {:.1f}x allocated".format(*ratios),
            "<= 12",
            max(ratios) <= 12,
        )
    )
    base, fit = run("equal"), run("unequal")
    ratio = fit["seconds"] / base["seconds"]
    show("10,000 transitions, equal gaps", base, "")
    met.append(show("10,000 transitions, every gap different", fit, f"{ratio:.2f}x time", "<= 2", ratio <= 2))

    recipe, ours = run("snapshots", repeats=1, mode="recipe"), fits["snapshots"]
    apart = np.abs(np.subtract(recipe["params"], ours["params"])).max()
    show(
        "The paper's recipe, Experiment 2 snapshots",
        recipe,
        f"{recipe['seconds'] / ours['seconds']:.0f}x ours; estimates {apart:.0e} apart",
    )
    print("\nWithout numba")
    for name, (label, _) in SMALL.items():
        fit = run(name, repeats=5, CTNPL_NO_NUMBA="1")
        show(label, fit, f"{sticks(fit):.1f} yardsticks")
    print("\nThe first fit in a new process (Experiment 2, snapshots)")
    for label in ("kernels not yet compiled", "kernels cached"):
        first = run("snapshots", mode="first", NUMBA_CACHE_DIR=str(run.scratch / "cache"))
        print(f"{label:<44}{first['seconds']:>9.3f} s, after {first['import']:.1f} s to import")
    return all(met)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("CTNPL_DATA"))
    parser.add_argument("--skip-large", action="store_true", help="leave out the 10- and 15-firm games")
    parser.add_argument("--build", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.build:
        from cases import build

        name, file = arguments.build
        Path(file).write_bytes(pickle.dumps(build(name, arguments.data)))
    elif arguments.measure:
        file, repeats, mode = arguments.measure
        print(json.dumps(measure(file, int(repeats), mode)))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            sys.exit(0 if report(Runner(scratch, arguments.data), arguments.skip_large) else 1)


if __name__ == "__main__":
    main()
