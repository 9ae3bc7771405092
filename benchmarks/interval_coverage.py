"""Measure how often 95% intervals hold the truth, in a duopoly with strong competition.

    python benchmarks/interval_coverage.py [--replications N] [--jobs N]

It exits with status 1 if a row that should hold lies outside 92-98%.
"""

import argparse
import sys

import pandas as pd

import ctnpl_sm as ct

TRUTH = {"FC1": -0.5, "FC2": -0.3, "RS": 1.0, "RN": 2.5, "EC": 1.0}
N_MARKETS = 4000
VALID = {
    "two-step": {"steps": 1},
    "two-step, cluster": {"steps": 1, "cov_type": "cluster"},
    "three steps": {"steps": 3},
    "converged": {},
    "converged, cluster": {"cov_type": "cluster"},
    "MLE": {"estimator": ct.MLE},
}
TWINS = {
    "two-step, doubled, cluster": {"steps": 1, "cov_type": "cluster", "groups": "pair"},
    "converged, doubled, cluster": {"cov_type": "cluster", "groups": "pair"},
}
# Formulas that ignore something, to show that the study can tell.
CONTRAST = {"two-step, prop3": {"steps": 1, "cov_type": "prop3"}, "two-step, prop2": {"steps": 1, "cov_type": "prop2"}}
TWIN_CONTRAST = {"converged, doubled, sandwich": {}}


def draw_events(equilibrium, rng):
    return equilibrium.simulate_events(N_MARKETS, horizon=3, seed=rng)


def draw_snapshots(equilibrium, rng):
    return equilibrium.simulate_snapshots(N_MARKETS, 4, seed=rng)


def doubled(draw):
    """Make every market appear twice, under one cluster id."""

    def design(equilibrium, rng):
        panel = draw(equilibrium, rng).assign(pair=lambda rows: rows["market"])
        return pd.concat([panel, panel.assign(market=panel["market"] + N_MARKETS)])

    return design


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    game = ct.entry_exit_game(
        ["firm1", "firm2"],
        [ct.Ladder("size", [1, 2], up=0.3, down=0.3)],
        profit={"FC1": "player == 'firm1'", "FC2": "player == 'firm2'", "RS": "size", "RN": "-log_rivals"},
        entry={"EC": "-1"},
    )
    equilibrium, tables = ct.solve(game, TRUTH), {}
    print(f"Radius {equilibrium.spectral_radius:.3f}; {arguments.replications} replications of {N_MARKETS} markets")
    for scheme, model, draw in (
        ("events", ct.EventModel, draw_events),
        ("snapshots", ct.SnapshotModel, draw_snapshots),
    ):
        parts = []
        for design, estimators in ((draw, VALID | CONTRAST), (doubled(draw), TWINS | TWIN_CONTRAST)):
            estimators = {name: options | {"model": model} for name, options in estimators.items()}
            study = ct.monte_carlo(
                equilibrium, design, estimators, arguments.replications, seed=0, n_jobs=arguments.jobs
            )
            parts.append((100 * study.coverage()).assign(failed=study.n_failed))
        tables[scheme] = pd.concat(parts).loc[[*VALID, *TWINS, *CONTRAST, *TWIN_CONTRAST]]
    table = pd.concat(tables)
    print(table.to_string(float_format="%.1f"))
    held = table.drop(index=[*CONTRAST, *TWIN_CONTRAST], level=1)[list(TRUTH)].to_numpy()
    print(f"The rows that should hold run from {held.min():.1f}% to {held.max():.1f}%.")
    sys.exit(0 if 92 <= held.min() <= held.max() <= 98 else 1)


if __name__ == "__main__":
    main()
