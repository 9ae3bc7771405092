"""Rust's bus engines, in continuous time.

    python examples/bus_engines.py PATH

PATH is the folder of John Rust's .asc files (Rust 1987, Econometrica; doi:10.5281/zenodo.3374587), or
a CSV file made from them with the columns bus, month and mileage.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.iolib.summary2 import summary_col

import ctnpl_sm as ct

# Groups 1 to 8, and the number of monthly readings for each of their buses.
READINGS = {"g870": 25, "rt50": 49, "t8h203": 70, "a530875": 117}
READINGS |= dict.fromkeys(["a530874", "a452374", "a530872", "a452372"], 126)


def read_group(file, n_readings):
    """Read one file: a column of integers, with 11 header values and then the odometer readings of each bus."""
    buses = np.array(file.read_text(encoding="ascii").replace("\x1a", "").split(), int).reshape(-1, 11 + n_readings)
    odometer, replaced_at = buses[:, 11:], buses[:, None, [5, 8]]
    miles = odometer - np.where(odometer[:, :, None] >= replaced_at, replaced_at, 0).max(axis=2)
    month = 12 * buses[:, [10]] + buses[:, [9]] + np.arange(n_readings)
    return pd.DataFrame(
        {"bus": buses[:, 0].repeat(n_readings), "month": month.ravel(), "mileage": miles.ravel() // 5000}
    )


def read_buses(path):
    if path.is_dir():
        return pd.concat([read_group(path / f"{name}.asc", n) for name, n in READINGS.items()], ignore_index=True)
    return pd.read_csv(path)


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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path)
    panel = read_buses(parser.parse_args().path)
    print(ct.NPL(bus_model(panel, 1.0)).fit().summary())

    rates = {"monthly": 1.0, "free": ct.Rate("lam", 0.1), "by mileage": ct.Rate("lam", 0.1, by="mileage >= 45")}
    fits = [ct.MLE(bus_model(panel, rate)).fit() for rate in rates.values()]
    print("\nMaximum likelihood, by how often the manager decides:")
    print(summary_col(fits, model_names=list(rates), info_dict={"llf": lambda fit: f"{fit.llf:.4f}"}))
    print(
        "\nMonthly decisions against a free rate: LR = {:.2f}, p = {:.5f}, df = {}".format(
            *fits[1].compare_lr_test(fits[0])
        )
    )


if __name__ == "__main__":
    main()
