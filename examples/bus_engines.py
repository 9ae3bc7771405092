"""Rust's bus engines, in continuous time.

    python examples/bus_engines.py

John Rust collected the data (Rust 1987, Econometrica). docs/study_buses.md explains the model and the results.
"""

import numpy as np

import ctnpl_sm as ct


def bus_model(panel, move_rate):
    """Mileage rises a level at rate gamma; when a turn comes, the manager may replace the engine."""
    game = ct.Game(
        states=ct.state_space(mileage=range(90)),
        players=["manager"],
        flow={"beta": "mileage / 90"},
        actions=[ct.Action("replace", to=lambda s, player: {"mileage": 0}, payoff={"mu": "1"})],
        nature=[ct.Jump(to=lambda s: {"mileage": s.mileage + 1}, rate=ct.Rate("gamma", start=0.5))],
        move_rate=move_rate,
        discount_rate=0.05,
        errors=ct.Shock("logit", mean=np.euler_gamma),  # as published; it matters once turns depend on mileage
    )
    return ct.SnapshotModel(panel, game, market="bus", time="month", time_unit="month")


def main():
    panel = ct.datasets.load("buses").data
    print(ct.NPL(bus_model(panel, 1.0)).fit().summary())

    move_rates = {
        "Monthly": 1.0,
        "Free": ct.Rate("lam", start=0.1),
        "By mileage": ct.Rate("lam", start=0.1, by="mileage >= 45"),
    }
    fits = {name: ct.MLE(bus_model(panel, rate)).fit() for name, rate in move_rates.items()}
    print("\nMaximum likelihood, by how often the manager decides:")
    print(ct.table(fits))
    print("\nLog likelihoods:", *(f"{fit.llf:.4f}" for fit in fits.values()))
    statistic, pvalue, df = fits["Free"].compare_lr_test(fits["Monthly"])
    print(f"Monthly decisions against a free rate: LR = {statistic:.2f}, p = {pvalue:.5f}, df = {df}")


if __name__ == "__main__":
    main()
