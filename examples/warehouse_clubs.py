"""Entry and exit of Sam's Club, Costco and BJ's in 1,610 US counties, 2010-2021.

    python examples/warehouse_clubs.py clubstore_county.csv [--sizes ptrans.txt]

Both files are from Dearing and Blevins (2024, Review of Economic Studies), in application/ at
github.com/jrblevin/epl-replication. With their counts of market-size transitions (--sizes), their
discrete-time model is fitted too.
"""

import argparse

import numpy as np
import pandas as pd

import ctnpl_sm as ct

FIRMS = ["active1", "active2", "active3"]
INITIAL = "pop + I(active1 + active2 + active3)"


def club_game(types=False, errors="logit"):
    fixed_costs = {f"FC{i}": f"player == '{firm}'" for i, firm in enumerate(FIRMS, start=1)}
    return ct.entry_exit_game(
        firms=FIRMS,
        exogenous=[ct.Ladder("pop", [1, 2, 3, 4, 5], up=0.0075, down=0.003), *[ct.Ladder("type", [0, 1])] * types],
        profit=fixed_costs | {"RS": "pop", "RN": "-log_rivals"} | ({"shift": "type"} if types else {}),
        entry={"EC": "-1"},
        errors=errors,
    )


def continuous_time(panel):
    return ct.NPL(ct.SnapshotModel(panel, club_game(), market="market", time="year")).fit()


def typed_model(panel):
    """Two unobserved types of county, whose odds depend on the size and the number of clubs in 2010."""
    return ct.SnapshotModel(panel, club_game(types=True), time="year", hidden=["type"], initial=INITIAL)


def discrete_time(panel, sizes):
    counts = np.loadtxt(sizes, skiprows=1)[:, 1:]
    game = ct.DiscreteTimeGame(club_game(), 0.95, transitions={"pop": counts / counts.sum(axis=1, keepdims=True)})
    lagged = {firm: f"l{firm}" for firm in FIRMS}
    return ct.NPL(ct.DiscreteTimeModel(panel, game, market="market", time="year", lagged=lagged)).fit()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("panel")
    parser.add_argument("--sizes")
    arguments = parser.parse_args()
    panel = pd.read_csv(arguments.panel)
    print(continuous_time(panel).summary())
    print(ct.NPL(typed_model(panel)).fit().summary())
    if arguments.sizes:
        print(discrete_time(panel, arguments.sizes).summary())


if __name__ == "__main__":
    main()
