"""Entry and exit of Sam's Club, Costco and BJ's in 1,610 US counties, 2010-2021.

    python examples/warehouse_clubs.py

The data and the discrete-time model are Dearing and Blevins's (2024, Review of Economic Studies). docs/tutorial.md and
docs/study_clubs.md explain the models and the results.
"""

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


def discrete_model(panel, sizes):
    """The firms choose together once a year. `sizes` is a table that counts the yearly moves between market sizes."""
    counts = sizes.to_numpy()
    game = ct.DiscreteTimeGame(club_game(), 0.95, transitions={"pop": counts / counts.sum(axis=1, keepdims=True)})
    lagged = {firm: f"l{firm}" for firm in FIRMS}
    return ct.DiscreteTimeModel(panel, game, market="market", time="year", lagged=lagged)


def discrete_time(panel, sizes):
    return ct.NPL(discrete_model(panel, sizes)).fit()


def main():
    clubs = ct.datasets.load("clubs")
    fits = {
        "Continuous time": continuous_time(clubs.data),
        "Two types": ct.NPL(typed_model(clubs.data)).fit(),
        "Discrete time": discrete_time(clubs.data, clubs.size_transitions),
    }
    print(ct.table(fits, digits=4))


if __name__ == "__main__":
    main()
