"""Compare the spread of maximum likelihood estimates of the four-firm quality ladder with the published one.

    python benchmarks/ladder_spreads.py [--replications N] [--seed SEED] [--jobs N] [--checkpoint FILE]

The design is that of mcnp/control/mc-04-1.0.ctl in Blevins's github.com/jrblevin/ctgames-qe. Each of 10,000 markets
starts in a state that is drawn uniformly, and is seen again one unit of time later. The published standard deviations
are those of 100 replications, in mcnp/logs/mc-04-1.0.log at commit ad43a16.

The two games may differ slightly. That log's mean log likelihood is -3.465 for each pair. Its expected value is -3.434
in `catalog.quality_ladder`, and -3.464 if firms of quality 4 move at the high rate and not at the low one.

Both sets of standard deviations are noisy, so each pair is compared by a two-sided F test. The script exits with status
1 if a fit fails, or if any test rejects at 5% after Bonferroni's correction.
"""

import argparse
import sys

import numpy as np
import pandas as pd
from scipy import stats

import ctnpl_sm as ct

PUBLISHED = pd.Series(
    {"kappa": 0.18041, "eta": 0.45615, "fc": 0.040441, "lam_low": 0.11379, "lam_high": 0.11313, "gamma": 0.0060584}
)
PUBLISHED_REPLICATIONS = 100
N_MARKETS = 10_000
LEVEL = 0.05


def snapshot_pairs(equilibrium, rng):
    """Simulate two snapshots of each market, the first of which is drawn uniformly from the states."""
    first = equilibrium.game.states.sample(N_MARKETS, replace=True, random_state=rng, ignore_index=True)
    return equilibrium.simulate_snapshots(N_MARKETS, 2, seed=rng, initial=first)


def compare(draws):
    """Tabulate our estimates beside the published standard deviations, with the p-value of each F test."""
    by_parameter = draws.groupby("parameter", sort=False)
    spread = by_parameter["estimate"].std()
    ratio_of_variances = stats.f(draws["replication"].nunique() - 1, PUBLISHED_REPLICATIONS - 1)
    below = ratio_of_variances.cdf((spread / PUBLISHED[spread.index]) ** 2)
    columns = {
        "truth": by_parameter["truth"].first(),
        "mean": by_parameter["estimate"].mean(),
        "median se": by_parameter["se"].median(),
        "sd": spread,
        "published sd": PUBLISHED,
        "p-value": 2 * np.minimum(below, 1 - below),
    }
    return pd.DataFrame(columns, index=spread.index)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--checkpoint", help="a file from which an interrupted run resumes")
    arguments = parser.parse_args()

    truth = ct.solve(*ct.catalog.quality_ladder(4, 0.6))
    estimators = {"MLE": {"estimator": ct.MLE, "intervals": "wald"}}
    study = ct.monte_carlo(
        truth,
        snapshot_pairs,
        estimators,
        n_replications=arguments.replications,
        seed=arguments.seed,
        n_jobs=arguments.jobs,
        checkpoint=arguments.checkpoint,
    )
    table = compare(study.draws)
    print(f"{arguments.replications} replications, of which {len(study.failures)} failed")
    print(table.to_string(float_format="%.4f"))
    agrees = (table["p-value"] > LEVEL / len(table)).all()
    sys.exit(0 if agrees and study.failures.empty else 1)


if __name__ == "__main__":
    main()
