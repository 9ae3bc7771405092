import joblib
import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm._parallel import entropy, replicate, stream
from ctnpl_sm._runtime import thread_budget
from ctnpl_sm.estimation.inference.tangent import Tangent
from tests import samples


@pytest.fixture(scope="module")
def results():
    return ct.NPL(samples.model("snapshots", 300)).fit()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", samples.SCHEMES)
@pytest.mark.parametrize("kind", ["market", "parametric"])
def test_bootstrap_errors_are_near_the_asymptotic_ones(scheme, kind):
    results = ct.NPL(samples.model(scheme, 600)).fit()
    draws = results.bootstrap(60, seed=0, kind=kind, progress=False)
    assert draws.n_failed == 0
    np.testing.assert_allclose(draws.bse, results.bse, rtol=0.3)
    assert ((draws.draws.mean() - results.params).abs() < 0.6 * results.bse).all()


@pytest.mark.parametrize(
    "fit", [lambda m: ct.NPL(m).fit(fixed={"EC": 1}), lambda m: m.fit(), lambda m: ct.MLE(m).fit()]
)
def test_a_draw_is_the_whole_estimator_on_resampled_markets(fit):
    kind, data, game = samples.sample("events", 300)
    chosen = stream(entropy(5), 1).integers(300, size=300)
    resample = pd.DataFrame({"old": chosen, "market": range(300)}).merge(data.rename(columns={"market": "old"}))
    draws = fit(kind(data, game)).bootstrap(2, seed=5, progress=False).draws
    np.testing.assert_allclose(draws.loc[1], fit(kind(resample, game)).params, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_the_draws_do_not_depend_on_the_jobs(results, backend):
    with joblib.parallel_config(backend=backend):
        parallel = results.bootstrap(4, seed=1, n_jobs=2, progress=False)
    pd.testing.assert_frame_equal(parallel.draws, results.bootstrap(4, seed=1, progress=False).draws, rtol=1e-9)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_result(results):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            remote = results.bootstrap(4, seed=1, progress=False)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 4
    pd.testing.assert_frame_equal(remote.draws, results.bootstrap(4, seed=1, progress=False).draws, rtol=1e-9)


def test_parallel_tasks_get_one_thread_each():
    with joblib.parallel_config(backend="threading"):
        assert {budget for _, budget in replicate(lambda _: thread_budget(), range(4), 2, "", False)} == {1}


@pytest.mark.slow
def test_failed_draws_are_counted_and_reported(capsys):
    kind, data, _ = samples.sample("snapshots", 100)
    data["size"] = np.where(data["market"] == 0, [1, 2, 2, 2] * 100, 1 + data["market"] % 2)
    results = ct.NPL(kind(data, samples.duopoly(ct.Rate("gamma", 0.1)))).fit()
    with pytest.warns(ct.ConvergenceWarning, match="of 10 bootstrap draws failed"):
        draws = results.bootstrap(10, seed=0)
    assert sorted([*draws.draws.index, *draws.failures.index]) == list(range(10))
    assert draws.failures.str.contains("'gamma' to zero").all()
    assert f"Failed {draws.n_failed} times" in str(draws.summary())
    assert "10/10" in capsys.readouterr().err


def test_one_long_market_needs_the_parametric_bootstrap():
    game = samples.duopoly()
    results = ct.NPL(ct.SnapshotModel(ct.solve(game, samples.DUOPOLY).simulate_snapshots(1, 800, seed=0), game)).fit()
    with pytest.raises(ct.DataError, match="parametric"):
        results.bootstrap(5, kind="market")
    assert (results.bootstrap(3, seed=0, kind="parametric", progress=False).bse > 0).all()


def test_a_large_games_draws_are_near_their_own_fits(monkeypatch):
    markets = pd.DataFrame({"x": np.linspace(-1, 1, 200)}).rename_axis("market")
    game = ct.entry_exit_game(["a", "b"], [], "x + rivals", "1", markets=markets)
    panel = ct.solve(game, [0.3, 0.5, -0.8, -2.0]).simulate_snapshots(200, 12, seed=0)
    results, refit, outcomes = ct.NPL(ct.SnapshotModel(panel, game)).fit(), Tangent.refit, []
    monkeypatch.setattr(Tangent, "refit", lambda *given: outcomes.append(refit(*given)) or outcomes[-1])
    quick = results.bootstrap(6, seed=0, progress=False).draws
    assert sum(x is not None for x in outcomes) >= 4
    exact = ct.NPL(results.model).fit(tol=1e-9).bootstrap(6, seed=0, progress=False).draws
    assert len(outcomes) == 6
    assert ((quick - exact).abs() / results.bse).max(axis=None) < 0.04
