"""Regenerate every table and figure of Blevins and Kim's paper.

    python examples/replicate_paper.py [--quick] [--out FOLDER] [--jobs N]

Tables are printed and written as CSV, and figures as PNG. The Monte Carlo studies are checkpointed in
the folder, so an interrupted run resumes. It needs the plot extra, and for speed the fast extra.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ctnpl_sm as ct

EXPERIMENTS = range(1, 7)
SHOWN = ["FC1", "RS", "EC", "RN"]
GAME = ct.catalog.five_firm()[0]
SIZE_MATRIX = np.diag([0.8, 0.6, 0.6, 0.6, 0.8]) + 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1))
DISCRETE = ct.DiscreteTimeGame(GAME, discount_factor=0.95, transitions={"size": SIZE_MATRIX})
TRUTH = {number: ct.catalog.five_firm(number)[1] for number in EXPERIMENTS}
ESTIMATORS = {
    "2S-True": {"start": "true", "steps": 1},
    "2S-Freq": {"start": "frequency", "steps": 1},
    "2S-Logit": {"start": "logit", "steps": 1},
    "2S-Random": {"start": "random", "steps": 1},
    "CTNPL": {},
}
SNAPSHOTS = {"sampling": "snapshots", "n_markets": 400, "n_periods": 2}


class Replication:
    def __init__(self, out, quick, jobs):
        self.out, self.quick, self.jobs = out, quick, jobs
        self.large = 4_000 if quick else 50_000  # markets in a sample that stands in for the population
        out.mkdir(parents=True, exist_ok=True)

    def table(self, name, table):
        table.to_csv(self.out / f"{name}.csv")
        print(f"\n{name}\n{table.to_string(float_format='%.4f')}", flush=True)

    def figure(self, name, figure):
        figure.savefig(self.out / f"{name}.png", dpi=130)

    def studies(self, name, game, design, estimators):
        """Run one design in all six experiments."""
        return {
            number: ct.monte_carlo(
                ct.solve(game, TRUTH[number]),
                design,
                estimators,
                n_replications=2 if self.quick else 100,
                seed=number,
                n_jobs=self.jobs,
                checkpoint=self.out / "checkpoints" / f"{name}_{number}.jsonl",
                progress=not self.quick,
            )
            for number in EXPERIMENTS
        }

    def steady_state(self):
        columns = {number: ct.market_structure(ct.solve(GAME, TRUTH[number])) for number in EXPERIMENTS}
        self.table("steady_state", pd.DataFrame(columns).rename_axis(columns="experiment"))

    def monte_carlo(self):
        events = {"sampling": "events", "n_events": 1}
        for name, design in (
            ("events_400", events | {"n_markets": 400}),
            ("events_100", events | {"n_markets": 100}),
            ("snapshots_400", SNAPSHOTS),
        ):
            studies = self.studies(name, GAME, design, ESTIMATORS)
            self.table(f"{name}_estimates", moments(studies))
            ratios = {number: study.relative_rmse("2S-True")[SHOWN].iloc[1:] for number, study in studies.items()}
            self.table(f"{name}_relative_rmse", pd.concat(ratios, names=["experiment"]))

    def misspecification(self):
        studies = self.studies("ct_data", GAME, SNAPSHOTS, {"Correct": {}, "Misspecified": {"game": DISCRETE}})
        self.table("discrete_model_on_continuous_data", moments(studies, bias=True))
        figure = Figure((10, 6), layout="constrained")
        for ax, (number, study) in zip(figure.subplots(2, 3, sharey=True).flat, studies.items(), strict=True):
            wrong = study.summary().loc["Misspecified"]
            ax.errorbar(
                wrong.index,
                wrong["mean"],
                1.96 * wrong["std"],
                fmt="o",
                color="C3",
                capsize=3,
                label="discrete-time estimates",
            )
            ax.plot(wrong.index, wrong["truth"], "o", color="C0", label="truth")
            ax.set_title(f"Experiment {number}")
        figure.axes[0].legend(title="mean ± 1.96 sd", fontsize="small")
        self.figure("misspecification", figure)

        # The continuous-time model reads successive states; the discrete-time model, each period's choices.
        right = self.studies("dt_choices", DISCRETE, SNAPSHOTS, {"Correct": {}})
        wrong = self.studies("dt_states", DISCRETE, SNAPSHOTS | {"record": "states"}, {"Misspecified": {"game": GAME}})
        both = pd.concat([moments(right, bias=True), moments(wrong, bias=True)]).sort_index()
        self.table("continuous_model_on_discrete_data", both)

    def radii(self, game, values):
        """Raise the competition effect step by step, each equilibrium starting from the last."""
        equilibrium, rows = None, {}
        for rn in values:
            equilibrium = ct.solve(game, {**TRUTH[1], "RN": rn}, start=equilibrium)
            rows[rn] = {"r(Ψ)": equilibrium.spectral_radius, "active firms": ct.market_structure(equilibrium).iloc[0]}
            if game is GAME:
                events = equilibrium.simulate_events(self.large // 10, horizon=20, seed=0)
                rows[rn]["r(MΨ)"] = ct.NPL(ct.EventModel(events, game)).fit(equilibrium).npl_radius
        return pd.DataFrame(rows).T.rename_axis("RN")

    def spectral_radius(self):
        grid = np.linspace(0, 5, 6 if self.quick else 26).round(1)
        figure = Figure((10, 4), layout="constrained")
        for ax, name, game in zip(
            figure.subplots(1, 2, sharey=True), ("discrete", "continuous"), (DISCRETE, GAME), strict=True
        ):
            table = self.radii(game, grid)
            self.table(f"spectral_radius_{name}", table)
            lines = ax.plot(table.drop(columns="active firms"), label=list(table.columns.drop("active firms")))
            ax.axhline(1, color="0.7", linewidth=0.8)
            ax.set(title=f"{name.capitalize()} time", xlabel="RN", ylabel="spectral radius")
            right = ax.twinx()
            lines += right.plot(table["active firms"], "--", color="0.4", label="active firms (right)")
            right.set(ylim=(0, 5), ylabel="active firms")
            ax.legend(handles=lines, loc="upper center", fontsize="small")
        self.figure("spectral_radius", figure)

    def best_fit(self):
        rows = {}
        for rn in (0, 2, 5) if self.quick else range(12):
            truth = ct.solve(DISCRETE, {**TRUTH[1], "RN": rn})
            panel = truth.simulate_snapshots(self.large, 2, seed=0, record="states")
            fit = ct.NPL(ct.SnapshotModel(panel, GAME)).fit()
            rows[rn] = {"discrete time, r(Ψ)": truth.spectral_radius}
            if fit.converged:
                rows[rn] |= {"best continuous-time fit, r(Ψ)": fit.spectral_radius, "the same, r(MΨ)": fit.npl_radius}
                rows[rn] |= {"fitted RN": fit.params["RN"]}
        table = pd.DataFrame(rows).T.rename_axis("RN")
        self.table("spectral_radius_best_fit", table)
        figure = Figure((8, 4), layout="constrained")
        ax = figure.subplots()
        ax.plot(table.iloc[:, :3], "o-", label=list(table.columns[:3]))
        ax.axhline(1, color="0.7", linewidth=0.8)
        ax.set_xticks(table.index, [f"{rn}\n({fitted:.1f})" for rn, fitted in table["fitted RN"].items()])
        ax.set(xlabel="RN in the discrete-time game (and as fitted in continuous time)", ylabel="spectral radius")
        ax.legend()
        self.figure("spectral_radius_best_fit", figure)

    def subsidy(self):
        def subsidize(params):
            return params.filter(like="FC") + 0.2 * params["EC"]

        rows = {}
        for number in (1, 2, 3, 5, 6):  # Experiment 4 has no entry cost to take a share of
            before = ct.solve(GAME, TRUTH[number])
            panel = before.simulate_snapshots(self.large, 2, seed=number)
            wrong = ct.NPL(ct.DiscreteTimeModel(panel, DISCRETE)).fit().counterfactual(subsidize).after
            right = ct.solve(GAME, {**TRUTH[number], **subsidize(TRUTH[number])}, start=before)
            firms = {"before": before, "correct": right, "misspecified": wrong}
            row = pd.concat(
                {name: ct.market_structure(e).iloc[:2].set_axis(["mean", "sd"]) for name, e in firms.items()}
            )
            for name in ("correct", "misspecified"):
                row[name, "change %"] = 100 * (row[name, "mean"] / row["before", "mean"] - 1)
            rows[number] = row[list(firms)]
        self.table("subsidy", pd.DataFrame(rows).T.rename_axis("experiment"))

    def two_firms(self):
        rows = {}
        for specification in (1, 2):
            found = ct.find_equilibria(*ct.catalog.two_firm(specification), n_starts=30 if self.quick else 1000, seed=0)
            for number, equilibrium in enumerate(found, start=1):
                for firm in equilibrium.game.players:
                    rows[specification, number, firm] = [
                        *equilibrium.ccp[firm].sum(axis=1),
                        equilibrium.spectral_radius,
                    ]
        table = pd.DataFrame(rows, ["(0, 0)", "(0, 1)", "(1, 0)", "(1, 1)", "r(Ψ)"]).T
        self.table("two_firm_equilibria", table.rename_axis(["specification", "equilibrium", "switches"]))


def moments(studies, bias=False):
    """Stack the experiments' means and standard deviations, with the number of failed fits."""
    tables = {}
    for number, study in studies.items():
        parts = {"mean": study.mean(), "sd": study.std()} | ({"bias": study.bias()} if bias else {})
        table = pd.concat({name: part.reindex(columns=SHOWN) for name, part in parts.items()}, axis=1)
        table["failed", ""] = study.n_failed
        tables[number] = table
    return pd.concat(tables, names=["experiment"])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="2 replications and coarse grids")
    parser.add_argument("--out", type=Path, default=Path("replication"))
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    sys.stdout.reconfigure(errors="replace")  # not every console has Greek letters
    warnings.filterwarnings("ignore", r"\d+ of \d+ fits failed")  # the tables count them
    run = Replication(arguments.out, arguments.quick, arguments.jobs)
    parts = (
        run.steady_state,
        run.monte_carlo,
        run.spectral_radius,
        run.best_fit,
        run.misspecification,
        run.subsidy,
        run.two_firms,
    )
    for part in parts:
        part()
    print(f"\nThe tables and figures are in {arguments.out}")


if __name__ == "__main__":
    main()
