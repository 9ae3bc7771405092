import os
from pathlib import Path

# The tests' matrices are small: BLAS threads would only slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("CTNPL_NO_NUMBA", "0")  # so that no test depends on how much work came before it
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest


@pytest.fixture(params=["numpy", "numba"])
def backend(request, monkeypatch):
    if request.param == "numba":
        pytest.importorskip("numba")
    monkeypatch.setenv("CTNPL_NO_NUMBA", "1" if request.param == "numpy" else "0")


@pytest.fixture
def iterate(monkeypatch):
    """A function that makes every later solve iterative, as a large game's are."""
    from ctnpl_sm.markov.linear import plans, resolvent

    def switch():
        monkeypatch.setattr(resolvent, "DENSE_STATES", 0)
        monkeypatch.setattr(plans.Plan, "method", "iterative")
        monkeypatch.setattr(plans.Band, "pays_for", lambda *args: False)

    return switch


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("CTNPL_DATA"):
        pytest.skip("set CTNPL_DATA to the folder that holds the public data sets")
    folder = Path(os.environ["CTNPL_DATA"]).resolve()
    os.environ["CTNPL_DATA"] = str(folder)  # so that a test may change its working directory
    return folder


@pytest.fixture(scope="session", autouse=True)
def no_downloads():
    """Give the data sets an address that is refused before any connection is made, so no test reaches their hosts."""
    from ctnpl_sm.datasets import public_file

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(public_file, "HOST", "tests-do-not-download://ask-for-the-data-folder-fixture")
        yield
