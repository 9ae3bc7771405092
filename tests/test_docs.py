"""The manual's code, the docstrings' examples and the example scripts all run."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.quoted_figures import QUOTES

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}
# The code of these pages is run as a script, by a test of its own.
SCRIPTED = ["cinemas", "farmers_markets", "dollar_stores", "walmart"]


def code_of(name):
    return "\n".join(re.findall(r"```python\n(.*?)```", PAGES[name], flags=re.DOTALL))


def assert_quotes_its_results(name, scope):
    """Check that the figures in a page's prose are those that its code computes."""
    prose = " ".join(PAGES[name].split())
    for phrase in QUOTES[name](SimpleNamespace(**scope)):
        assert phrase in prose


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted({name for name in PAGES if code_of(name)} - {f"study_{script}.md" for script in SCRIPTED})
)
def test_a_pages_code_runs(name, tmp_path, monkeypatch, request):
    code = code_of(name)
    with ExitStack() as stack:
        if "datasets.load" in code:
            request.getfixturevalue("data_folder")
        for file in re.findall(r'read_csv\("([\w.]+)"', code):
            shutil.copy(request.getfixturevalue("data_folder") / file, tmp_path)
        if "ct.plots" in code:
            stack.callback(pytest.importorskip("matplotlib.pyplot").close, "all")
        if "SCHEDULER" in code:
            cluster = pytest.importorskip("distributed").LocalCluster
            local = cluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
            monkeypatch.setenv("SCHEDULER", stack.enter_context(local).scheduler_address)
        monkeypatch.chdir(tmp_path)
        exec(compile(code, name, "exec"), scope := {})
    if name in QUOTES:
        assert_quotes_its_results(name, scope)


def test_the_tutorials_subsidy_does_not_depend_on_the_scrap_value(data_folder):
    panel = ct.datasets.load("clubs").data
    size = ct.Ladder("pop", range(1, 6), up=0.0075, down=0.003)
    game = ct.entry_exit_game(["active1", "active2", "active3"], [size], "0 + C(player) + pop + log_rivals", "1", "1")
    npl = ct.NPL(ct.SnapshotModel(panel, game, time="year"))
    zero, four = (npl.fit(fixed={"exit.Intercept": scrap}) for scrap in (0, 4))
    assert four.llf == pytest.approx(zero.llf, abs=1e-6)
    assert (four.params - zero.params).tolist() == pytest.approx([0.2, 0.2, 0.2, 0, 0, -4, 4], abs=1e-5)

    def effect(fit, new_payoff):
        policy = fit.counterfactual(lambda params: {"entry.Intercept": new_payoff(params["entry.Intercept"])})
        return policy.paths([10], "sample").loc[("active firms", 10), "percent"]

    assert [effect(fit, lambda payoff: payoff + 0.5) for fit in (zero, four)] == pytest.approx([8.04, 8.04], abs=0.005)
    assert [effect(fit, lambda payoff: 0.9 * payoff) for fit in (zero, four)] == pytest.approx([15.86, 25.89], abs=0.01)


def test_links_lead_somewhere():
    links = [link for text in PAGES.values() for link in re.findall(r"\]\((?:docs/)?(\w+\.md)(?:#([\w-]+))?\)", text)]
    assert {page for page, _ in links} == set(PAGES) - {"README.md", "index.md", "changelog.md"}
    for page, anchor in links:
        titles = re.findall(r"^#+ (.*)", PAGES[page], flags=re.MULTILINE)
        assert anchor in ["", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)]


@pytest.mark.slow
def test_the_docstrings_examples():
    names = [module.name for module in pkgutil.walk_packages(ct.__path__, "ctnpl_sm.")]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names if "numba" not in name]
    assert sum(outcome.failed for outcome in outcomes) == 0 < sum(outcome.attempted for outcome in outcomes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "arguments", "expected"),
    [
        ("quickstart", [], r"Converged: +True"),
        ("grocery", ["--markets", "400"], r"Converged: +True.*largest error is [0-2]\.\d standard.*consumer surplus"),
        ("bus_engines", [], r"-13947\.5502 -13938\.5071 -13937\.6582"),
        ("warehouse_clubs", [], r"EC +8\.8156 +7\.6654 +8\.8616"),
        ("uk_burgers", [], r"rivals +0\.160.*-954\.23.*all outlets, t = 10 +0\.178"),
    ],
)
def test_an_example_script(script, arguments, expected, request, monkeypatch, capsys):
    path = ROOT / "examples" / f"{script}.py"
    if "datasets.load" in path.read_text(encoding="utf-8"):
        request.getfixturevalue("data_folder")
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out, flags=re.DOTALL)


@pytest.mark.parametrize("script", SCRIPTED)
def test_a_studys_script_is_the_code_on_its_page(script):
    def statements(code):
        """List the lines from the one that loads the data, without those that are blank or what saves a picture."""
        lines = re.sub(r"\.figure\.savefig\(.*?\)", "", code[code.index("ct.datasets.load") :], flags=re.DOTALL)
        return [line for line in lines.splitlines() if line]

    source = (ROOT / "examples" / f"{script}.py").read_text(encoding="utf-8")
    assert statements(source) == statements(code_of(f"study_{script}.md"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ctnpl_sm.InferenceWarning")
@pytest.mark.parametrize("script", SCRIPTED)
def test_a_studys_script_runs(script, data_folder, tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.setattr(sys, "argv", [script, "--out", str(tmp_path / "new")])
    scope = runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    pyplot.close("all")
    assert len(list(tmp_path.glob("new/*.png"))) == 2
    assert scope["results"].converged
    assert_quotes_its_results(f"study_{script}.md", scope)


@pytest.mark.slow
def test_the_quick_replication_makes_every_table_and_figure(tmp_path):
    pytest.importorskip("matplotlib")
    pytest.importorskip("numba")
    command = [sys.executable, ROOT / "examples" / "replicate_paper.py", "--quick", "--out", tmp_path]
    subprocess.run(command, check=True, capture_output=True)
    assert (len(list(tmp_path.glob("*.csv"))), len(list(tmp_path.glob("*.png")))) == (14, 3)
    assert len(pd.read_csv(tmp_path / "two_firm_equilibria.csv")) == 8


def test_the_architecture_page_names_real_code():
    paths = re.findall(r"`([a-z]+\.[a-z_]+\.[\w.]+)`", PAGES["architecture.md"])
    assert len(paths) > 20
    for path in paths:
        assert pkgutil.resolve_name(f"ctnpl_sm.{path}") is not None


def test_the_manual_lists_every_tolerance_of_the_search():
    source = (ROOT / "ctnpl_sm" / "estimation" / "tolerances.py").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `([A-Z_]+)` \| (\S+) \| (.*) \|$", PAGES["search.md"], flags=re.MULTILINE)
    assert listed == re.findall(r"^([A-Z_]+) = (\S+)  # (.*)$", source, flags=re.MULTILINE)
    assert len(listed) == source.count(" = ")
