"""Measure how often 95% intervals hold the truth.

    python benchmarks/interval_coverage.py [--replications N] [--jobs N] [--only DESIGN]

The designs are a duopoly with strong competition, a game with two types, the same with sales, a tax on a known date,
the percentage changes of a counterfactual, an estimated move rate, snapshots that are far apart, and a ladder fitted
from the data.

It exits with status 1 if a row that should hold lies outside 92-98%.
"""

import argparse
import sys
from functools import partial

import cases
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ctnpl_sm as ct
from ctnpl_sm.exceptions import muted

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


def draw_types(equilibrium, rng, n_markets=2000, n_snapshots=8):
    """Draw markets' snapshots from the steady state, 40% of them of the high type."""
    states = equilibrium.game.states
    start = pd.Series(np.where(states["type"] == 1, 0.4, 0.6), equilibrium.ccp.index)
    weights = (start @ equilibrium.transition_matrix(300)).to_numpy()
    first = states.sample(n_markets, replace=True, weights=weights, random_state=rng).reset_index(drop=True)
    return equilibrium.simulate_snapshots(n_markets, n_snapshots, seed=rng, initial=first).drop(columns="type")


def types(replications, jobs):
    """Give the payoffs' coverage with a hidden type and the default initial=."""
    exogenous = [ct.Ladder("size", [1, 2, 3], up=0.2, down=0.2), ct.Ladder("type", [0, 1])]
    game = ct.entry_exit_game(["a", "b", "c"], exogenous, "0 + C(player) + size + log_rivals + type", "1")
    equilibrium = ct.solve(game, [-1.5, -1.4, -1.3, 0.5, -1.2, 1.0, -2.0])
    estimators = {"NPL": {"hidden": ["type"]}, "MLE": {"hidden": ["type"], "estimator": ct.MLE}}
    study = ct.monte_carlo(equilibrium, draw_types, estimators, replications // 2, seed=0, n_jobs=jobs)
    table = 100 * study.coverage()[game.param_names]
    print(f"Two types; {replications // 2} replications")
    print(table.assign(failed=study.n_failed).T.to_string(float_format="%.1f"))
    return table.to_numpy()


def sales(replications, jobs):
    """Give the coverage with firms' sales, which enter their profits and reveal a hidden type."""
    truth = {"b": 0.6, "FC": 1.1, "EC": 2.5, "s0": 0, "s_size": 0.3, "s_rivals": -0.5, "s_type": 0.6}
    truth["log_sales.sd"] = 0.3
    options = {"hidden": ["type"], "initial": cases.SALES_INITIAL}
    estimators = {"NPL": options, "MLE": options | {"estimator": ct.MLE}}
    draw = partial(draw_types, n_markets=1500, n_snapshots=6)
    study = ct.monte_carlo(ct.solve(cases.sales_game(), truth), draw, estimators, replications // 5, 0, n_jobs=jobs)
    table = 100 * study.coverage()[list(truth)]
    print(f"Sales; {replications // 5} replications")
    print(table.assign(failed=study.n_failed).T.to_string(float_format="%.1f"))
    return table.to_numpy()


def draw_taxed(equilibrium, rng):
    return equilibrium.simulate_snapshots(1000, 11, seed=rng)


def tax(replications, jobs):
    """Give the coverage along a calendar: 1,000 markets on 40 paths of population, with a tax in the seventh year."""
    estimators = {"NPL": {}, "MLE": {"estimator": ct.MLE}}
    study = ct.monte_carlo(cases.taxed_equilibrium(1000, 10, 40), draw_taxed, estimators, replications, 0, n_jobs=jobs)
    table = 100 * study.coverage()
    print(f"A tax; {replications} replications")
    print(table.assign(failed=study.n_failed).to_string(float_format="%.1f"))
    return table.to_numpy()


def percent(replications, jobs):
    """Give the coverage of the percentage changes when entry gets a third cheaper."""
    game = ct.entry_exit_game(["a", "b", "c"], [ct.Ladder("size", [1, 2, 3], 0.2, 0.2)], "size + log_rivals", "1")
    truth = ct.solve(game, [-0.5, 0.5, -0.8, -2.0])
    counts, held = {"active firms": "a + b + c", "a": "a", "unserved": "a + b + c == 0"}, []

    def policy(params):
        return {"entry.Intercept": params["entry.Intercept"] * 2 / 3}

    def means(equilibrium):
        return pd.Series(
            {k: equilibrium.stationary_distribution.to_numpy() @ game.states.eval(x) for k, x in counts.items()}
        )

    true = 100 * (means(ct.solve(game, dict(truth.params) | policy(truth.params), start=truth)) / means(truth) - 1)
    for seed in range(replications):
        fit = ct.NPL(ct.SnapshotModel(truth.simulate_snapshots(1000, 6, seed=seed), game)).fit(disp=False)
        table = fit.counterfactual(policy, statistics=counts).steady_state.loc[true.index]
        held.append(true.between(table["percent_lower"], table["percent_upper"]))
    table = 100 * pd.DataFrame(held).mean()
    print(f"Percentage changes; {replications} replications", table.to_string(float_format="%.1f"), sep="\n")
    return table.to_numpy()


def chains(firms, ladder=None, **options):
    size = ladder or ct.Ladder("size", [1, 2, 3], up=0.2, down=0.2)
    profit = {"FC": "1", "RS": "size", "RN": "-log_rivals"}
    return ct.entry_exit_game(list(firms), [size], profit, {"EC": "-1"}, **options)


def printed(title, truth, draw, estimate, policy, replications, jobs):
    """Give the coverage of the printed intervals: the parameters', and a policy's for active firms in the long run."""
    after = ct.solve(truth.game, dict(truth.params) | policy(truth.params), start=truth)
    before, after = (ct.market_structure(x)["active firms"] for x in (truth, after))
    true = np.array([*truth.params, before, after - before])

    def replicate(seed):
        with muted():
            results = estimate(draw(seed))
            row = results.counterfactual(policy).steady_state.loc["active firms"]
        level = row["before"] + 1.96 * row["se_before"] * np.array([-1, 1])
        low, high = np.vstack([results.conf_int(), level, row[["lower", "upper"]]]).T
        wald = np.vstack([results.conf_int(method="wald"), level, row["change"] + 1.96 * row["se"] * np.array([-1, 1])])
        own = np.array([*results.params, row["before"], row["change"]])
        covers = (low <= true) & (true <= high), (wald[:, 0] <= true) & (true <= wald[:, 1])
        return np.where(np.isnan(low + high), np.nan, [*covers, (own < low) | (own > high)])

    outcomes = np.array(Parallel(jobs)(map(delayed(replicate), range(replications))))
    shares = 100 * np.vstack([np.nanmean(outcomes, axis=0), np.isnan(outcomes[:, 0]).mean(axis=0)])
    rows = ["covers", "Wald's would cover", "excludes its estimate", "none is printed"]
    print(f"{title}; {replications} replications")
    print(pd.DataFrame(shares, rows, [*truth.params.index, "level", "change"]).to_string(float_format="%.1f"))
    return shares[0] * (shares[2] == 0)


def rate(replications, jobs):
    """Give the coverage where the move rate is estimated, and the entry cost is cut to 1."""
    game = chains("ab", move_rate=ct.Rate("lam", 1.0))
    truth = ct.solve(game, [-1.0, 0.8, 1.2, 2.0, 1.0])
    return printed(
        "A move rate",
        truth,
        lambda seed: truth.simulate_snapshots(400, 6, seed=seed),
        lambda panel: ct.NPL(ct.SnapshotModel(panel, game)).fit(disp=False),
        lambda params: {"EC": 1.0},
        replications,
        jobs,
    )


def far(replications, jobs):
    """Give the coverage where firms that move yearly are seen every four years."""
    truth = ct.solve(chains("ab"), [-1.0, 0.8, 1.2, 1.0])
    return printed(
        "Snapshots four years apart",
        truth,
        lambda seed: truth.simulate_snapshots(300, 4, delta=4, seed=seed),
        lambda panel: ct.NPL(ct.SnapshotModel(panel, truth.game)).fit(disp=False),
        lambda params: {"RS": params["RS"] + 0.2},
        replications,
        jobs,
    )


def ladder(replications, jobs):
    """Give the coverage where the rates of size, which moves slowly, are fitted from the same panel."""
    truth = ct.solve(chains("abc", ct.Ladder("size", [1, 2, 3], up=0.05, down=0.05)), [-1.6, 0.8, 1.2, 4.0])

    def estimate(panel):
        return ct.NPL(ct.SnapshotModel(panel, chains("abc", ct.Ladder.from_data(panel, "size", 6)))).fit(disp=False)

    return printed(
        "A fitted ladder",
        truth,
        lambda seed: truth.simulate_snapshots(300, 6, seed=seed),
        estimate,
        lambda params: {"RS": params["RS"] + 0.2},
        replications,
        jobs,
    )


def persistence(replications):
    """Count the one-type samples whose summary points to hidden types."""
    game = ct.entry_exit_game(["a", "b", "c"], [ct.Ladder("size", [1, 2, 3], 0.2, 0.2)], "size + log_rivals", "1")
    truth = ct.solve(game, [-1.0, 0.5, -1.2, -2.0])
    fits = (ct.NPL(ct.SnapshotModel(truth.simulate_snapshots(500, 8, seed=n), game)).fit() for n in range(replications))
    fired = sum(any("hidden=" in note for note in results.notes) for results in fits)
    print(f"The note on persistence, at the 1% level, fired in {fired} of {replications} samples of one type.")


def plain(replications, jobs):
    """Give the coverage in the rows that should hold."""
    game = ct.entry_exit_game(
        ["firm1", "firm2"],
        [ct.Ladder("size", [1, 2], up=0.3, down=0.3)],
        profit={"FC1": "player == 'firm1'", "FC2": "player == 'firm2'", "RS": "size", "RN": "-log_rivals"},
        entry={"EC": "-1"},
    )
    equilibrium, tables = ct.solve(game, TRUTH), {}
    print(f"Radius {equilibrium.spectral_radius:.3f}; {replications} replications of {N_MARKETS} markets")
    for scheme, model, draw in (
        ("events", ct.EventModel, draw_events),
        ("snapshots", ct.SnapshotModel, draw_snapshots),
    ):
        parts = []
        for design, estimators in ((draw, VALID | CONTRAST), (doubled(draw), TWINS | TWIN_CONTRAST)):
            estimators = {name: options | {"model": model} for name, options in estimators.items()}
            study = ct.monte_carlo(equilibrium, design, estimators, replications, seed=0, n_jobs=jobs)
            parts.append((100 * study.coverage()).assign(failed=study.n_failed))
        tables[scheme] = pd.concat(parts).loc[[*VALID, *TWINS, *CONTRAST, *TWIN_CONTRAST]]
    table = pd.concat(tables)
    print(table.to_string(float_format="%.1f"))
    return table.drop(index=[*CONTRAST, *TWIN_CONTRAST], level=1)[list(TRUTH)].to_numpy()


STUDIES = plain, types, sales, tax, percent, rate, far, ladder


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=1000, help="the types take half as many, the sales a fifth")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=[study.__name__ for study in STUDIES])
    arguments = parser.parse_args()
    if arguments.only in (None, "types"):
        persistence(arguments.replications)
    studies = [study for study in STUDIES if arguments.only in (None, study.__name__)]
    held = np.concatenate([study(arguments.replications, arguments.jobs).ravel() for study in studies])
    print(f"The rows that should hold run from {held.min():.1f}% to {held.max():.1f}%.")
    sys.exit(0 if 92 <= held.min() <= held.max() <= 98 else 1)


if __name__ == "__main__":
    main()
