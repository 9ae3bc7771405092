"""Time the package against its targets.

    python benchmarks/speed.py [--data FOLDER] [--skip-large] [--only GROUP ...]

Every case runs in a new process, from the DataFrame to standard errors. FOLDER holds the public data sets;
without it the demand game's sample is simulated, and the rows on real data are left out. Unix only, for peak memory.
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

sys.path.append(str(Path(__file__).parents[1]))  # for the examples' games

THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
SMALL = {
    "demand": ("Demand game, NPL", 8),
    "demand_mle": ("Demand game, MLE", 40),
    "snapshots": ("Experiment 2, 400 markets, snapshots", 12),
    "events": ("Experiment 2, 400 markets, events", 4),
}
LARGE = {
    "firms10": ("10 firms, 10,000 snapshot transitions", 15, 2),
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
    with Path(file).open("rb") as stream:
        case = pickle.load(stream)
    out = {}

    def fit():
        out["params"] = case()

    def recipe():
        from baseline import paper_recipe

        out["params"] = paper_recipe(case.args[2]).tolist()

    if mode == "first":
        return {"import": time.perf_counter() - began, "seconds": timed(fit), "peak": np.nan}
    import ctnpl_sm as ct

    os.environ.setdefault("CTNPL_NO_NUMBA", "0")  # as in a warm process
    small_game, params = ct.catalog.five_firm(2)
    ct.NPL(ct.SnapshotModel(ct.solve(small_game, params).simulate_snapshots(400, 2, seed=1), small_game)).fit()
    yardstick, work = make_yardstick(), recipe if mode == "recipe" else fit
    # Other load on the machine can only add time, so the fastest run of each is the measurement.
    pairs = [(timed(work), min(timed(yardstick) for _ in range(3))) for _ in range(repeats)]
    out["seconds"], out["yardstick"] = np.min(pairs, axis=0)
    out["median"] = np.median([seconds / stick for seconds, stick in pairs])
    out["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    if mode == "bootstrap":
        from cases import bootstrap_clubs

        out["draws"] = timed(bootstrap_clubs(*case.args))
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


def in_yardsticks(run, name, label, target, repeats=40, gigabytes=np.inf):
    fit = run(name, repeats)
    ratio = f"{sticks(fit):.1f} yardsticks of {1e3 * fit['yardstick']:.1f} ms"
    goal = f"<= {target:,}" + (f", {gigabytes} GB" if np.isfinite(gigabytes) else "")
    return show(label, fit, ratio, goal, bool(sticks(fit) <= target and fit["peak"] <= gigabytes))


def against(run, names, labels, target, repeats=2):
    base, fit = (run(name, repeats) for name in names)
    ratio = fit["seconds"] / base["seconds"]
    show(labels[0], base, "")
    return show(labels[1], fit, f"{ratio:.2f}x time", f"<= {target}", ratio <= target)


def in_seconds(run, name, label, seconds, gigabytes=np.inf, threads=2):
    fit = run(name, repeats=1, threads=threads)
    target = f"<= {seconds} s" + (f", {gigabytes} GB" if np.isfinite(gigabytes) else "")
    return show(label, fit, f"{threads} thread(s)", target, fit["seconds"] <= seconds and fit["peak"] <= gigabytes)


def tenfold(run, names, labels, repeats, gigabytes=np.inf):
    base, fit = (run(name, repeats, mode="allocations") for name in names)
    ratios = fit["seconds"] / base["seconds"], fit["allocated"] / base["allocated"]
    show(labels[0], base, "")
    met = show(labels[1], fit, "{:.1f}x time, {:.1f}x allocated".format(*ratios), "<= 12", max(ratios) <= 12)
    if np.isfinite(gigabytes):
        return show("Its memory", fit, "", f"<= {gigabytes} GB", fit["peak"] <= gigabytes) and met
    return met


def small(run):
    return [in_yardsticks(run, name, *row) for name, row in SMALL.items()]


def large(run):
    return [in_seconds(run, name, *row) for name, row in LARGE.items()]


def covariates(run):
    if run.data is None:
        return []
    return [
        in_yardsticks(run, "burgers", "UK burgers, 422 blocks of 256 states", 200, 3),
        in_yardsticks(run, "covariate", "Clubs with a covariate, 1,610 blocks", 100, 4),
        tenfold(run, ("covariate1610", "covariate16100"), ("That design, simulated", "With 16,100 markets"), 2, 1),
    ]


def hidden(run):
    met = [
        in_yardsticks(run, "blanks400", "Experiment 2, 400 x 10, a fifth blank", 500, 3),
        tenfold(run, ("blanks400", "blanks4000"), ("The same again", "With 4,000 markets"), 2),
    ]
    if run.data is not None:
        met += [
            in_yardsticks(run, "types", "Clubs with two types", 300, 4),
            tenfold(run, ("types1", "types10"), ("That design, simulated", "With 16,100 markets"), 2),
            in_seconds(run, "typed_burgers", "UK burgers with two types", 120, threads=1),
        ]
    return met


def anonymous(run):
    return [
        in_yardsticks(run, "ladder_4_snapshots", "Ladder, 4 firms, 10,000 snapshot pairs", 40, 8),
        in_seconds(run, "ladder_8_events", "Ladder, 8 firms, 10,000 events", 15),
        in_yardsticks(run, "ladder_12_solve", "Solve the ladder, 12 firms", 1500, 2),
        in_seconds(run, "hundred", "100 anonymous firms, 10,000 transitions", 10),
    ]


def large_anonymous(run):
    return [
        in_seconds(run, "ladder_8_snapshots", "Ladder, 8 firms, 10,000 snapshot pairs", 20, 2),
        in_seconds(run, "ladder_14_events", "Ladder, 14 firms, 1,000,000 events", 300, 6),
        in_seconds(run, "ladder_20_solve", "Solve the ladder, 20 firms", 600, 16),
    ]


def calendar(run):
    met = [
        tenfold(
            run, ("calendar_300_10", "calendar_3000_10"), ("The tax design, 300 markets x 10", "With 3,000 markets"), 2
        ),
        tenfold(run, ("calendar_300_10", "calendar_300_100"), ("The same again", "With 100 years"), 2),
    ]
    if run.data is not None:
        met += [
            in_yardsticks(run, "calendar", "The tax sample, 1,000 paths", 500, 3),
            in_seconds(run, "cinemas", "Cinemas, with population by year", 20),
        ]
    return met


def large_unlisted(run):
    met = [in_seconds(run, "unlisted_ladder", "Ladder, 30 firms, 20,000 events", 60, 2)] if run.data else []
    return [
        *met,
        in_seconds(run, "unlisted_solve", "Solve that game, and simulate the sample", 120),
        in_seconds(run, "unlisted_firms", "30 named firms, 100,000 events", 120, 4),
        in_seconds(run, "unlisted_chains", "7 chains of 20, 2,000 x 10 snapshots", 300, 4),
    ]


def moves(run):
    return [in_yardsticks(run, "research", "The research sample, with its profiles", 200, 4)] if run.data else []


def policies(run):
    met = [
        in_yardsticks(run, "policy", "A policy in 2,000 markets", 60, 4, gigabytes=0.5),
        in_yardsticks(run, "policy_dummies", "The same with 150 dummies", 200, 2, gigabytes=0.6),
        in_yardsticks(run, "announced", "An announced tax, 1,000 paths", 400, 2, gigabytes=0.8),
    ]
    if run.data is not None:
        labels = "Dollar stores with a trend", "A barrier to entry from 2012"
        met.append(against(run, ("dollar_trend", "dollar_barrier"), labels, 1))
    return met


def national(run):
    return [
        in_yardsticks(run, "national", "Two chains, 3,000 paths of 32 years", 350, 2, gigabytes=0.7),
        in_yardsticks(run, "national_types", "The same with two types", 1000, 1, gigabytes=1),
    ]


def real_chains(run):
    if run.data is None:
        return []
    policy = run("walmart_subsidy", repeats=1, threads=2)
    change, _, monte_carlo_se = policy["params"][-1]
    is_met = policy["seconds"] <= 30 and policy["peak"] <= 1 and monte_carlo_se < 0.02 * change
    noise = f"simulation error {monte_carlo_se / change:.1%}"
    return [
        in_seconds(run, "dollar", "Dollar stores and their fringe", 3),
        in_yardsticks(run, "two_towns", "Dollar stores in two sizes of town", 1500, 1, gigabytes=1),
        in_seconds(run, "walmart", "Walmart, 3,020 neighbouring counties", 5),
        show("Its subsidy over 20 years", policy, noise, "<= 30 s, 1 GB, 2%", is_met),
    ]


def outcomes(run):
    labels = "Two types, without their sales", "The same with sales"
    return [against(run, ("no_sales", "sales"), labels, 2, repeats=5)] if run.data else []


def from_scratch(run):
    if run.data is None:
        return []
    fit = run("demand_built")
    return [
        show(
            "Demand game, built and fitted",
            fit,
            f"{fit['median']:.1f} yardsticks at the median",
            "<= 6",
            fit["median"] <= 6,
        )
    ]


def first_fit(run):
    first = run("demand", threads=2, mode="first", NUMBA_CACHE_DIR=str(run.scratch / "cache"))
    first["yardstick"] = run("demand", 5)["yardstick"]
    ratio = f"{sticks(first):.0f} yardsticks; {first['import']:.1f} s to import"
    return [show("The very first fit, of the demand game", first, ratio, "<= 200", sticks(first) <= 200)]


def large_bootstrap(run):
    if run.data is None:
        return []
    fit = run("covariate", 3, mode="bootstrap")
    ratio = fit["draws"] / fit["seconds"]
    fit["seconds"] = fit["draws"]
    return [show("200 draws of the clubs with a covariate", fit, f"{ratio:.0f}x one fit", "<= 40", ratio <= 40)]


def rest(run):
    met = [tenfold(run, ("rows1m", "rows10m"), ("Experiment 2, 1,000,000 rows", "Experiment 2, 10,000,000 rows"), 3)]
    base, fit = run("equal"), run("unequal")
    ratio = fit["seconds"] / base["seconds"]
    show("10,000 transitions, equal gaps", base, "")
    met.append(show("10,000 transitions, every gap different", fit, f"{ratio:.2f}x time", "<= 2", ratio <= 2))

    recipe, ours = run("snapshots", repeats=1, mode="recipe"), run("snapshots")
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
    return met


GROUPS = {
    group.__name__: group
    for group in (
        small,
        large,
        covariates,
        hidden,
        anonymous,
        large_anonymous,
        calendar,
        large_unlisted,
        moves,
        policies,
        national,
        real_chains,
        outcomes,
        from_scratch,
        first_fit,
        large_bootstrap,
        rest,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("CTNPL_DATA"))
    parser.add_argument("--skip-large", action="store_true", help="leave out the games that take minutes")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--build", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.data:
        os.environ["CTNPL_DATA"] = str(arguments.data)  # for the cases that load a public data set
    if arguments.build:
        from cases import build

        name, file = arguments.build
        Path(file).write_bytes(pickle.dumps(build(name, arguments.data)))
    elif arguments.measure:
        file, repeats, mode = arguments.measure
        print(json.dumps(measure(file, int(repeats), mode)))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            print(f"{'Fit':<44}{'Time':>11}{'Peak':>10}  {'Ratio':<34}Target")
            run = Runner(scratch, arguments.data)
            met = [all(GROUPS[name](run)) for name in arguments.only if not (arguments.skip_large and "large" in name)]
            sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
