"""Libraries, limits and terminals that are not the developer's."""

import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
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


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), EOFError("Ran out of input")])
def test_a_failure_of_numba_falls_back_with_one_warning(monkeypatch, error):
    pytest.importorskip("numba")
    expected = loglike(ct.SnapshotModel, SNAPSHOTS, GAME)

    def fail(*args):
        raise error

    monkeypatch.setenv("CTNPL_NO_NUMBA", "0")
    monkeypatch.setattr(dispatch, "_compiled", dispatch._Compiled())
    monkeypatch.setattr("ctnpl_sm.markov.kernels.with_numba.sweep", fail)
    monkeypatch.setattr("ctnpl_sm.markov.kernels.simd._cache_folders", set())
    with pytest.warns(UserWarning, match="NumPy kernels") as caught:
        assert [loglike(ct.SnapshotModel, SNAPSHOTS, GAME) for _ in range(2)] == pytest.approx([expected] * 2)
    assert len(caught) == 1


def test_numba_with_its_compiler_switched_off():
    pytest.importorskip("numba")
    root = Path(__file__).parents[1]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "CTNPL_NO_NUMBA": "0", "PYTHONPATH": str(root)}
    run = subprocess.run(
        [sys.executable, root / "examples/quickstart.py"], env=environment, capture_output=True, text=True
    )
    assert re.search("Converged: +True", run.stdout)
    assert run.stderr.count("NumPy kernels") == 1


def test_what_would_not_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(_runtime, "_memory", lambda: 6e9)
    wide = ct.entry_exit_game(["a"], [ct.Ladder(name, range(100), 0.1, 0.1) for name in "xy"], "x + y")
    with pytest.raises(ct.SpecificationError, match="GB"):
        ct.DiscreteTimeGame(wide, 0.95, dict.fromkeys("xy", np.full((100, 100), 0.01)))
    with pytest.raises(ValueError, match="GB"):
        TRUTH.simulate_snapshots(10**7, 19)
    with pytest.raises(ValueError, match="steps"):
        TRUTH.simulate_snapshots(1, 10**8)


def test_a_log_file_gets_plain_lines(monkeypatch, capsys):
    monkeypatch.setattr(_runtime, "_PROGRESS_DELAY", 0)
    ct.NPL(ct.SnapshotModel(SNAPSHOTS, GAME, ccp=ct.solve(GAME, THETA))).fit().bootstrap(3, seed=0)
    text = capsys.readouterr().err
    assert "\r" not in text
    assert text.endswith("bootstrap: 3/3\n")


def test_a_slow_fit_on_the_numpy_kernels_says_so_once(monkeypatch, capsys):
    monkeypatch.setenv("CTNPL_NO_NUMBA", "1")
    monkeypatch.setattr("ctnpl_sm.markov.kernels.dispatch.SLOW_SECONDS", 0.0)
    monkeypatch.setattr("ctnpl_sm.markov.kernels.dispatch._advised", threading.Event())
    model = samples.model("snapshots", 100)
    for disp, expected in ((False, 0), (True, 1), (True, 0)):
        ct.NPL(model).fit(disp=disp)
        assert capsys.readouterr().err.count("'fast' extra") == expected
