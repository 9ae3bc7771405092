"""Hidden columns and blank cells: the likelihoods, against dense filters."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special

import ctnpl_sm as ct
from tests.reference import differences
from tests.samples import SCHEMES, sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def random_case(seed, moving=False, discrete=False):
    """Two firms, a size and a type that shifts the profit and the move rate."""
    rng = np.random.default_rng(seed)
    kind = ct.Ladder("type", [0, 1], *((ct.Rate("rise", 0.2), 0.2) if moving else ()))
    size = ct.Ladder("size", [1, 2], up=ct.Rate("up", 0.2), down=0.3)
    rate = 1.0 if discrete else ct.Rate("lam", 1.0, by="type")
    game = ct.entry_exit_game(["a", "b"], [size, kind], "size + rivals + type", "1", move_rate=rate)
    if discrete:
        change = [[0.8, 0.2], [0.3, 0.7]]
        game = ct.DiscreteTimeGame(game, 0.9, {"size": change, "type": change if moving else np.eye(2)})
    is_rate = np.array(["." not in name for name in game.param_names])
    values = np.where(is_rate, rng.uniform(0.3, 1.2, len(is_rate)), rng.normal(scale=0.4, size=len(is_rate)))
    return ct.solve(game, values), rng


def draw(truth, rng, scheme, n_markets=12):
    first = truth.game.states.sample(n_markets, replace=True, random_state=rng).reset_index(drop=True)
    if scheme == "events":
        return truth.simulate_events(n_markets, horizon=3, seed=rng, initial=first)
    data = truth.simulate_snapshots(n_markets, 5, seed=rng, initial=first)
    return data.assign(time=data["time"] + rng.uniform(0, 0.8, len(data))) if scheme == "snapshots" else data


def dense_filter(truth, data, prior, step):
    """Each market's log likelihood and last-row posterior, by matrices."""
    states, llf, last = truth.game.states, [], []
    states = states.assign(n=states["a"] + states["b"])
    for _, rows in data.groupby("market"):
        rows = rows.to_dict("records")
        fits = [
            np.all([states[name] == row[name] for name in states if pd.notna(row.get(name))], axis=0) for row in rows
        ]
        chance = prior(states, rows[0], fits[0])
        for before, row, fit in zip(rows, rows[1:], fits[1:], strict=False):
            chance = chance @ step(before, row) * fit
        llf.append(np.log(chance.sum()))
        last.append(chance[states["type"] == 1].sum() / chance.sum())
    return np.array(llf), np.array(last)


def stepper(truth, scheme, dated=("a", "b", "size")):
    if scheme != "events":
        return lambda before, row: truth.transition_matrix(row["time"] - before["time"]).to_numpy()
    q, seen = truth.intensity_matrix.toarray(), truth.game.states[list(dated)].to_numpy()
    loud = (seen[:, None] != seen).any(axis=2)

    def step(before, row):
        wait = linalg.expm(q * ~loud * (row["time"] - before["time"]))
        return wait @ (q * loud) if any(before[name] != row[name] for name in dated) else wait

    return step


def logit_prior(odds):
    def prior(states, row, fit):
        high = special.expit(odds[0] + odds[1] * row["size"])
        return fit * np.where(states["type"] == 1, high, 1 - high)

    return prior


def check(model, truth, extra, expected):
    model, params = model.with_ccp(truth), np.append(truth.params, extra)
    assert model.loglike(params) == pytest.approx(expected.sum(), abs=1e-8)
    by_market = np.bincount(model.likelihood.units.market, model.loglikeobs(params))
    np.testing.assert_allclose(by_market, expected, atol=1e-8)
    np.testing.assert_allclose(model.score_obs(params), differences(model.loglikeobs, params), atol=2e-6)
    np.testing.assert_allclose(model.score(params), model.score_obs(params).sum(axis=0), atol=1e-8)
    np.testing.assert_allclose(model.hessian(params), differences(model.score, params), rtol=1e-3, atol=1e-3)


MODELS = {"snapshots": ct.SnapshotModel, "events": ct.EventModel, "discrete": ct.DiscreteTimeModel}


def without_type(data, scheme):
    data = data.drop(columns="type")
    if scheme != "events":
        return data
    seen = data[["market", "size", "a", "b"]]
    return data[seen.diff().ne(0).any(axis=1) | (data["time"] == 3)]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_a_hidden_column_agrees_with_a_dense_filter(scheme, moving, seed):
    truth, rng = random_case(seed, moving, scheme == "discrete")
    data, odds = without_type(draw(truth, rng, scheme), scheme), rng.normal(size=2)
    if scheme == "discrete":  # a row holds the period's choices, so the state is last row's firms with this row's size
        p, first = truth.transition_matrix(1).to_numpy(), data.groupby("market")["size"].first()
        shifted = data.assign(**data.groupby("market")[["a", "b"]].shift()).dropna()
        ends = data.groupby("market").tail(1).assign(time=5, size=np.nan)
        sizes = np.array([[0.8, 0.2], [0.3, 0.7]])
        path = pd.concat([shifted, ends]).sort_values(["market", "time"])

        def prior(states, row, fit):
            high = special.expit(odds[0] + odds[1] * first[row["market"]])
            high = 0.2 + 0.5 * high if moving else high  # nature has one step before the second row
            return fit * np.where(states["type"] == 1, high, 1 - high)

        expected, _ = dense_filter(truth, path, prior, lambda *_: p)
        codes = shifted["size"].to_numpy().reshape(-1, 4) - 1
        expected -= np.log(sizes[codes[:, :-1], codes[:, 1:]]).sum(axis=1)

    else:
        expected, _ = dense_filter(truth, data, logit_prior(odds), stepper(truth, scheme))
    check(MODELS[scheme](data, truth.game, hidden=["type"], initial="size"), truth, odds, expected)


@pytest.mark.parametrize("seed", range(3))
def test_blanks_and_measures_agree_with_a_dense_filter(seed):
    truth, rng = random_case(seed, moving=True)
    data = draw(truth, rng, "snapshots").assign(n=lambda rows: rows["a"] + rows["b"])
    columns, later = ["size", "type", "a", "b", "n"], data.groupby("market").cumcount().to_numpy()[:, None] > 0
    data[columns] = data[columns].mask(later & (rng.random((len(data), 5)) < 0.4))
    kept = data.copy()
    expected, _ = dense_filter(truth, data, lambda states, row, fit: fit * 1.0, stepper(truth, "snapshots"))
    check(ct.SnapshotModel(data, truth.game, missing="integrate", observed={"n": "a + b"}), truth, [], expected)
    pd.testing.assert_frame_equal(data, kept)


@pytest.mark.parametrize("seed", range(2))
def test_a_sampled_column_agrees_with_a_dense_filter(seed):
    truth, rng = random_case(seed)
    data = draw(truth, rng, "events")
    times = pd.DataFrame([(m, t) for m in range(12) for t in (1.0, 2.0)], columns=["market", "time"])
    readings = pd.merge_asof(times.sort_values("time"), data.sort_values("time"), on="time", by="market")
    ends = data["time"].isin([0, 3])
    moves = data[~ends & data[["a", "b"]].diff().ne(0).any(axis=1)].assign(size=np.nan)
    data = pd.concat([data[ends], readings, moves]).sort_values(["market", "time"])
    expected, _ = dense_filter(truth, data, lambda states, row, fit: fit * 1.0, stepper(truth, "events", ("a", "b")))
    model = ct.EventModel(data, truth.game, sampled=["size"])
    check(model, truth, [], expected)


@pytest.mark.parametrize("moving", [False, True])
def test_a_steady_start_agrees_with_a_dense_filter(moving):
    truth, rng = random_case(4, moving)
    data, q = draw(truth, rng, "snapshots").drop(columns="type"), truth.intensity_matrix.toarray()
    limit, high = linalg.expm(2000 * q), (truth.game.states["type"] == 1).to_numpy()
    share = special.expit(0.4)
    steady = limit[0] if moving else (1 - share) * limit[~high][0] + share * limit[high][0]
    expected, _ = dense_filter(truth, data, lambda states, row, fit: fit * steady, stepper(truth, "snapshots"))
    model = ct.SnapshotModel(data, truth.game, hidden=["type"], initial="steady")
    check(model, truth, [] if moving else [0.4], expected)


def test_a_long_history_does_not_underflow():
    truth, rng = random_case(1, moving=True)
    data = truth.simulate_snapshots(1, 3000, seed=rng)
    model = ct.SnapshotModel(data.drop(columns="type"), truth.game, hidden=["type"], initial="steady").with_ccp(truth)
    seen = ct.SnapshotModel(data, truth.game).with_ccp(truth).loglike(truth.params)
    assert seen < model.loglike(truth.params) < -2000
    assert np.isfinite(model.score(truth.params)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_hiding_nothing_changes_nothing(scheme):
    kind, data, game = sample(scheme, 300)
    missing = "raise" if kind is ct.EventModel else "integrate"
    plain, same = ct.NPL(kind(data, game)).fit(), ct.NPL(kind(data, game, hidden=[], missing=missing)).fit()
    pd.testing.assert_series_equal(plain.params, same.params)
    pd.testing.assert_series_equal(plain.bse, same.bse)


def test_a_measure_that_adds_nothing_changes_no_estimate():
    kind, data, game = sample("snapshots", 300)
    measured = data.assign(n=data["firm1"] + data["firm2"]).drop(columns="firm2")
    found = ct.NPL(kind(measured, game, observed={"n": "firm1 + firm2"})).fit()
    np.testing.assert_allclose(found.params, ct.NPL(kind(data, game)).fit().params, atol=1e-6)


def test_a_row_that_no_state_can_produce_is_placed():
    kind, data, game = sample("snapshots", 20)
    data = data.assign(n=data["firm1"] + data["firm2"])
    data.loc[(data["market"] == 7) & (data["time"] == 2), "n"] = 3
    with pytest.raises(ct.DataError, match=r"market 7.*time 2"):
        kind(data, game, observed={"n": "firm1 + firm2"})


def test_a_history_that_no_path_can_produce_is_placed():
    game = ct.entry_exit_game(["a", "b"], profit="1", entry="1", reversible=False)
    data = pd.DataFrame({"market": 3, "time": [0, 1, 2], "a": [1, np.nan, 0], "b": [0, 1, 1]})
    with pytest.raises(ct.DataError, match=r"market 3.*time 2"):
        ct.SnapshotModel(data, game, missing="integrate").loglike([0, 0])


@pytest.mark.parametrize(("file", "llf"), [("partly_seen", -385.73734844), ("counts_seen", -387.99351380)])
def test_the_filter_matches_msm(data_folder, file, llf):
    size = ct.Ladder("size", [1, 2], up=0.3, down=0.2)
    game = ct.entry_exit_game(["a", "b"], [size], "0 + C(player) + size + rivals", "1")
    truth, data = ct.solve(game, [-0.9, -1.1, 0.8, -0.7, -1.5]), pd.read_csv(data_folder / f"{file}.csv")

    model = ct.SnapshotModel(data, game, missing="integrate", ccp=truth, observed={"n": "a + b"})
    assert model.loglike(truth.params) == pytest.approx(llf, abs=1e-6)
