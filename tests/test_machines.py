"""Libraries, limits and terminals that are not the developer's."""

import functools
import os
import re
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm import _runtime
from ctnpl_sm.markov import graph
from ctnpl_sm.markov.kernels import dispatch
from tests import samples
from tests.faults import GAME, SNAPSHOTS, THETA, TRUTH, loglike


def test_a_default_integer_of_32_bits(monkeypatch):
    class Narrow:
        def __getattr__(self, name):
            return getattr(np, name)

        def arange(self, *args, dtype=np.int32):
            return np.arange(*args, dtype=dtype)

    monkeypatch.setattr(graph, "np", Narrow())
    states = np.arange(50_000, dtype=np.int32)
    q = graph.Graph(50_000, states[:-1], states[1:]).generator(states[:-1] + 1.0)
    np.testing.assert_array_equal(q.diagonal(1), states[1:])
    np.testing.assert_array_equal(q.diagonal()[:-1], -states[1:])


def test_a_narrow_default_integer_overflows_in_no_module(monkeypatch):
    """Where the default has 32 bits, as on Windows, products of counts wrap. With 16, small games show the same."""

    class Narrow:
        def __getattr__(self, name):
            return getattr(np, name)

        def _made(self, function, *args, **options):
            made = function(*args, **options)
            is_default = options.get("dtype", args[-1] if args[-1] is int else int) is int
            return (
                made.astype(np.int16) if is_default and made.dtype == np.int64 and made.max(initial=0) < 2**15 else made
            )

        arange, full = functools.partialmethod(_made, np.arange), functools.partialmethod(_made, np.full)

        def cumsum(self, values, **options):
            return (
                self._made(np.cumsum, values, **options)
                if np.asarray(values).dtype == bool
                else np.cumsum(values, **options)
            )

    def work():
        markets, out = pd.DataFrame({"x": np.linspace(-1, 1, 90)}), []
        ladders = [ct.Ladder("size", [1, 2, 3], 0.2, 0.2), ct.Ladder("type", [0, 1])]
        named = ct.entry_exit_game(["a", "b"], ladders, "size + x + type", "1", markets=markets)
        counted = ct.anonymous_entry_game({"a": 3}, ladders, "size + x + type", "1", markets=markets, reentry=False)
        for game in (named, counted, ct.DiscreteTimeGame(named, 0.9, {"size": np.full((3, 3), 1 / 3)})):
            truth = ct.solve(game, [-1.5, 0.5, 0.3, 1.5, -1.0])
            panel = truth.simulate_snapshots(90, 5, seed=0)
            kind = ct.DiscreteTimeModel if isinstance(game, ct.DiscreteTimeGame) else ct.SnapshotModel
            cases = [(kind, panel, {}), (kind, panel, {"hidden": ["type"], "initial": "steady"})]
            cases += [(kind, panel.assign(a=panel["a"].mask(panel.index % 7 == 0)), {"missing": "integrate"})]
            if kind is ct.SnapshotModel:
                events = truth.simulate_events(90, horizon=4.0, seed=0)
                cases += [(ct.EventModel, events, {}), (ct.EventModel, events, {"hidden": ["size"], "initial": "1"})]
            for model, data, options in cases:
                built = model(data, game, ccp=truth, **options)
                out.append(built.score(truth.params.reindex(built.param_names, fill_value=0.0)))
            results = kind(panel, game, ccp=truth).fit(fixed=truth.params[1:])
            out += [results.params, results.predict().to_numpy().ravel(), results.fit_table()["fitted"]]
        return np.concatenate(out)

    monkeypatch.setenv("CTNPL_NO_NUMBA", "1")
    expected, modules = (
        work(),
        [x for name, x in sys.modules.items() if name.startswith("ctnpl_sm") and hasattr(x, "np")],
    )
    for module in modules:
        monkeypatch.setattr(module, "np", Narrow())
    assert len(modules) > 80
    np.testing.assert_allclose(work(), expected, atol=1e-6)


def test_the_memory_is_found_without_sysconf(monkeypatch):
    expected = _runtime._memory()
    monkeypatch.delattr(os, "sysconf", raising=False)
    if sys.platform != "darwin":
        assert _runtime._memory() == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_fits_in_threads_leave_the_warning_filters_as_they_were():
    def fit(seed):
        dated = SNAPSHOTS.assign(time=(2000 + SNAPSHOTS["time"].astype(int)).astype(str) + "-01-01")
        built = ct.entry_exit_game(["a", "b"], [ct.Ladder("size", [1, 2, 3], 0.1, 0.1)], "np.log(size) + rivals", "1")
        return ct.NPL(ct.SnapshotModel(dated, built)).fit().bootstrap(2, seed=seed, progress=False)

    fit(0)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            list(pool.map(fit, range(12)))
    finally:
        sys.setswitchinterval(interval)
    assert [rule for rule in warnings.filters if rule not in before and rule[2] is Warning] == []
    assert not any(
        "catch_warnings" in file.read_text(encoding="utf-8") for file in Path(ct.__file__).parent.rglob("*.py")
    )


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), EOFError("Ran out of input")])
def test_a_failure_of_numba_falls_back_with_one_warning(monkeypatch, error):
    pytest.importorskip("numba")
    expected = loglike(ct.SnapshotModel, SNAPSHOTS, GAME)

    def fail(*args):
        raise error

    monkeypatch.setenv("CTNPL_NO_NUMBA", "0")
    monkeypatch.setattr(dispatch, "_compiled", dispatch._Compiled())
    monkeypatch.setattr("ctnpl_sm.markov.kernels.with_numba.sweep", fail)
    monkeypatch.setattr("ctnpl_sm.markov.kernels.with_numba.simd._cache_folders", set())
    with pytest.warns(UserWarning, match="NumPy kernels") as caught:
        assert [loglike(ct.SnapshotModel, SNAPSHOTS, GAME) for _ in range(2)] == pytest.approx([expected] * 2)
    assert len(caught) == 1


@pytest.mark.slow
def test_numba_with_its_compiler_switched_off():
    pytest.importorskip("numba")
    root = Path(__file__).parents[1]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "CTNPL_NO_NUMBA": "0", "PYTHONPATH": str(root)}
    run = subprocess.run(
        [sys.executable, root / "examples/quickstart.py"], env=environment, capture_output=True, text=True
    )
    assert re.search("Converged: +True", run.stdout)
    assert run.stderr.count("numba could not be used") == 1


def test_what_would_not_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(_runtime, "_memory", lambda: 6e9)
    wide = ct.entry_exit_game(["a"], [ct.Ladder(name, range(100), 0.1, 0.1) for name in "xy"], "x + y")
    with pytest.raises(ct.SpecificationError, match="GB"):
        ct.DiscreteTimeGame(wide, 0.95, dict.fromkeys("xy", np.full((100, 100), 0.01)))
    with pytest.raises(ValueError, match="GB"):
        TRUTH.simulate_snapshots(10**7, 19)
    with pytest.raises(ValueError, match="steps"):
        TRUTH.simulate_snapshots(1, 10**8)


def test_a_log_file_gets_few_lines_of_progress(monkeypatch, capsys):
    monkeypatch.setattr(_runtime, "_PROGRESS_DELAY", 0)
    results = ct.NPL(ct.SnapshotModel(SNAPSHOTS, GAME, ccp=ct.solve(GAME, THETA))).fit(disp=False)
    results.bootstrap(20, seed=0)
    text = capsys.readouterr().err
    assert text.count("bootstrap") == 2
    assert "20/20" in text


def test_a_slow_fit_on_the_numpy_kernels_says_so_once(monkeypatch, capsys):
    monkeypatch.setenv("CTNPL_NO_NUMBA", "1")
    monkeypatch.setattr("ctnpl_sm.markov.kernels.dispatch.SLOW_SECONDS", 0.0)
    monkeypatch.setattr("ctnpl_sm.markov.kernels.dispatch._advised", threading.Event())
    model = samples.model("snapshots", 100)
    for disp, expected in ((False, 0), (True, 1), (True, 0)):
        ct.NPL(model).fit(disp=disp)
        assert capsys.readouterr().err.count("'fast' extra") == expected


@pytest.mark.slow
def test_a_small_fit_never_loads_numba_until_much_work_is_done():
    pytest.importorskip("numba")
    code = (
        "import sys; from ctnpl_sm.markov.kernels import dispatch; from tests import samples; import ctnpl_sm as ct\n"
        "model = samples.model('snapshots', 300); first = ct.NPL(model).fit(); print('numba' in sys.modules)\n"
        "dispatch.choose_kernels(1e9); second = ct.NPL(model).fit()\n"
        "print('numba' in sys.modules, abs(second.params - first.params).max() < 1e-9)"
    )
    root = Path(__file__).parents[1]
    output = subprocess.check_output([sys.executable, "-c", code], cwd=root, env=os.environ | {"CTNPL_NO_NUMBA": ""})
    assert output.split() == [b"False", b"True", b"True"]


def test_blas_has_one_thread_while_any_large_fit_runs_and_its_own_afterwards(monkeypatch):
    threadpoolctl = pytest.importorskip("threadpoolctl")

    def threads():
        return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}

    def overlapped(*args):
        with _runtime.serial_blas:  # as another thread's fit would
            pass
        seen.append(threads())
        raise KeyboardInterrupt

    seen, (game, params) = [], ct.catalog.five_firm(2)
    model = ct.EventModel(ct.solve(game, params).simulate_events(50, n_events=2, seed=0), game)
    monkeypatch.setattr(_runtime, "thread_budget", lambda: 2)
    monkeypatch.setattr("ctnpl_sm.models.fitting.find_estimate", overlapped)
    monkeypatch.setattr("ctnpl_sm.models.fitting._SPARSE_MOVES", 0)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        with pytest.raises(KeyboardInterrupt):
            ct.NPL(model).fit()
        assert (seen, threads()) == ([{1}], before)


def test_an_interruption_inside_a_kernel_stops_the_fit_and_spares_the_kernels(monkeypatch):
    pytest.importorskip("numba")

    def interrupted(*arguments):  # as numba reports a signal that arrives while a kernel returns
        inner = SystemError("returned a result with an exception set")
        inner.__cause__ = KeyboardInterrupt()
        raise SystemError("returned a result with an exception set") from inner

    monkeypatch.setattr("ctnpl_sm.markov.kernels.with_numba.sweep", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ct.NPL(ct.SnapshotModel(SNAPSHOTS, GAME)).fit()
    assert dispatch.is_compiled()
