"""The game and the samples on which the tests of faulty input are built."""

import pandas as pd

import ctnpl_sm as ct


def game(profit="size + rivals", firms="ab", sizes=(1, 2, 3)):
    return ct.entry_exit_game(list(firms), [ct.Ladder("size", sizes, up=0.1, down=0.1)], profit, entry="1")


THETA = [-0.8, 0.5, -0.5, -2.0]
GAME = game()
TRUTH = ct.solve(GAME, THETA)
SNAPSHOTS, EVENTS = TRUTH.simulate_snapshots(200, 8, seed=0), TRUTH.simulate_events(200, horizon=8.0, seed=0)
YEARLY = ct.DiscreteTimeGame(GAME, 0.95, {"size": [[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]]})
CHOICES = ct.solve(YEARLY, THETA).simulate_snapshots(200, 8, seed=0)
MODELS = [(ct.SnapshotModel, SNAPSHOTS, GAME), (ct.EventModel, EVENTS, GAME), (ct.DiscreteTimeModel, CHOICES, YEARLY)]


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
