"""Promises about the package as a whole."""

import ast
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ctnpl_sm as ct
from ctnpl_sm import _runtime
from ctnpl_sm.markov import uniformization
from tests import samples

PACKAGE = Path(ct.__file__).parent
TIERS = [
    ["markov"],
    ["games"],
    ["equilibrium"],
    ["panels"],
    ["likelihoods"],
    ["estimation"],
    ["forecasts"],
    ["files"],
    ["unlisted", "networks"],
    ["builders"],
    ["results"],
    ["models"],
    ["datasets", "experiments", "plots", "reporting", "structure"],
]


def imports():
    """Yield (importer, imported) for every import statement, wherever in a module it stands."""
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = ".".join(file.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0
                is_package = (PACKAGE.parent / node.module.replace(".", "/")).is_dir()
                names = [f"{node.module}.{name}" for name in names] if is_package else [node.module]
            yield from ((own, name.removeprefix("ctnpl_sm.")) for name in names if name.startswith("ctnpl_sm"))


def test_imports_point_one_way():
    def tier(module):
        return next((number for number, parts in enumerate(TIERS) if module.split(".")[0] in parts), -1)

    edges = set(imports())
    upward = {(own, other) for own, other in edges if tier(other) > tier(own)}
    assert not upward
    order = graphlib.TopologicalSorter()
    for edge in edges:
        order.add(*edge)
    order.prepare()  # raises on a cycle


def test_a_part_imports_only_what_another_offers():
    for own, other in imports():
        part, _, name = other.partition(".")
        if part != own.split(".")[0] and (PACKAGE / part).is_dir():
            assert name in importlib.import_module(f"ctnpl_sm.{part}").__all__, (own, other)


def test_one_place_tells_continuous_from_discrete_time():
    pattern = re.compile(r"isinstance\([\w.]+, (Game|DiscreteTimeGame)\)|\.transitions (is|or) |one_mover")
    found = {file.name for file in PACKAGE.rglob("*.py") if pattern.search(file.read_text(encoding="utf-8"))}
    # The game checks its constructor's argument, lists what never moves, and is saved and restored.
    assert found == {"timing.py", "discrete.py", "base.py", "games.py", "anonymous.py", "recipe.py"}


def test_no_folder_is_crowded():
    assert max(len(list(folder.parent.glob("*.py"))) for folder in PACKAGE.rglob("__init__.py")) <= 15


def test_public_names_are_documented():
    manual = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    for name in set(ct.__all__) - {"__version__", "ConvergenceWarning"}:
        assert inspect.getdoc(getattr(ct, name))
        assert f"`{name}" in manual


@pytest.mark.slow
def test_importing_loads_neither_numba_nor_matplotlib():
    code = "import sys, ctnpl_sm; print(sorted({'numba', 'matplotlib', 'pandas'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True).strip() == "['pandas']"


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    caching = pytest.importorskip("numba.core.caching")
    from ctnpl_sm.markov.kernels.with_numba.simd import compiled

    def read_only(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", read_only)
    kernel = compiled(lambda x: x + 1)
    assert (kernel(1), kernel.stats.cache_path) == (2, None)


def test_threads_change_no_digit(monkeypatch, backend):
    game, params = ct.catalog.five_firm(2)
    truth = ct.solve(game, params)
    model = ct.SnapshotModel(truth.simulate_snapshots(400, 2, seed=0), game, ccp=truth)
    monkeypatch.setattr(uniformization, "_THREAD_WORK", 0)
    scores = []
    for threads in (1, 2):
        monkeypatch.setattr(_runtime, "thread_budget", lambda threads=threads: threads)
        scores.append(model.score(params))
    np.testing.assert_array_equal(*scores)


def test_only_long_fits_show_progress(monkeypatch, capsys):
    npl = ct.NPL(samples.model("events", 100))
    npl.fit()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(_runtime, "_PROGRESS_DELAY", 0)
    monkeypatch.setattr(_runtime, "_LOG_INTERVAL", 0)
    npl.fit(disp=False)
    assert capsys.readouterr() == ("", "")
    npl.fit()
    assert "NPL [00:00], log likelihood" in capsys.readouterr().err


def test_the_citation_and_the_changelog_have_the_packages_version():
    assert f"\nversion: {ct.__version__}\n" in (PACKAGE.parent / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {ct.__version__}\n" in (PACKAGE.parent / "CHANGELOG.md").read_text(encoding="utf-8")
