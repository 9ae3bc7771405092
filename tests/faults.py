"""The game and the samples on which the tests of faulty input are built."""

import functools
import io

import pandas as pd

import ctnpl_sm as ct


def game(profit="size + rivals", firms="ab", sizes=(1, 2, 3), **options):
    return ct.entry_exit_game(list(firms), [ct.Ladder("size", sizes, up=0.1, down=0.1)], profit, entry="1", **options)


THETA = [-0.8, 0.5, -0.5, -2.0]
GAME = game()
TRUTH = ct.solve(GAME, THETA)
SNAPSHOTS, EVENTS = TRUTH.simulate_snapshots(200, 8, seed=0), TRUTH.simulate_events(200, horizon=8.0, seed=0)
YEARLY = ct.DiscreteTimeGame(GAME, 0.95, {"size": [[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]]})
CHOICES = ct.solve(YEARLY, THETA).simulate_snapshots(200, 8, seed=0)
MODELS = [(ct.SnapshotModel, SNAPSHOTS, GAME), (ct.EventModel, EVENTS, GAME), (ct.DiscreteTimeModel, CHOICES, YEARLY)]


ROWS = SNAPSHOTS.melt(["market", "time"], ["a", "b"], "firm").query("value == 1").drop(columns="value")
SIZES = SNAPSHOTS[["market", "time", "size"]]
TYPED = ct.entry_exit_game(
    ["a", "b"], [ct.Ladder("size", [1, 2, 3], 0.2, 0.2), ct.Ladder("type", [0, 1])], "size + rivals + type", "1"
)


def typed_panel(n_markets=300, seed=0):
    return (
        ct.solve(TYPED, [-1.5, 0.5, -1.2, 1.5, -2.0]).simulate_snapshots(n_markets, 8, seed=seed).drop(columns="type")
    )


@functools.cache
def typed_fit():
    return ct.NPL(ct.SnapshotModel(typed_panel(), TYPED, hidden=["type"])).fit(tol=1e-9)


def reloaded(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    file.seek(0)
    return ct.load(file)


def loglike(kind, data, game, **options):
    return kind(data, game, ccp=ct.solve(game, THETA), **options).loglike(THETA)


def outlets(history):
    """Turn a history into a row for each spell of each firm."""
    spells = []
    for firm in "ab":
        change = history[firm] - history.groupby("market")[firm].shift(fill_value=0)
        opened, closed = (history.loc[change == sign, ["market", "time"]] for sign in (1, -1))
        opened, closed = (rows.assign(n=rows.groupby("market").cumcount()) for rows in (opened, closed))
        spells.append(opened.merge(closed, "left", on=["market", "n"]).assign(firm=firm))
    return pd.concat(spells, ignore_index=True).rename(columns={"time_x": "opened", "time_y": "closed"})
