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

import pandas as pd
import pytest

import ctnpl_sm as ct

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(name for name, text in PAGES.items() if "```python" in text and name != "studies.md")
)
def test_a_pages_code_runs(name, tmp_path, monkeypatch, request):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[name], flags=re.DOTALL))
    with ExitStack() as stack:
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
    if name == "tutorial.md":
        table = pd.concat([getattr(scope[fit], x) for fit in ("results", "typed") for x in ("params", "bse")], axis=1)
        for parameter, row in table.iterrows():
            cells = " | ".join(f"{value:.4f}" for value in row).replace("nan ", "")
            assert f"| `{parameter}` | {cells} |" in PAGES[name]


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
        ("bus_engines", ["{}/rust1987"], r"-13947\.5502 -13938\.5071 -13937\.6582"),
        (
            "warehouse_clubs",
            ["{}/clubstore_county.csv", "--sizes", "{}/clubstore_size_transitions.txt"],
            r"8\.8156.*8\.8616",
        ),
    ],
)
def test_an_example_script(script, arguments, expected, request, monkeypatch, capsys):
    monkeypatch.setattr(
        sys, "argv", [script, *(text.format(request.getfixturevalue("data_folder")) for text in arguments)]
    )
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out, flags=re.DOTALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ctnpl_sm.InferenceWarning")
@pytest.mark.parametrize(
    ("script", "files"), [("farmers_markets", ["farmers_markets", "us_counties"]), ("cinemas", ["cinemas"])]
)
def test_a_study_runs_and_is_the_code_on_its_page(script, files, data_folder, tmp_path, monkeypatch):
    pyplot, path = pytest.importorskip("matplotlib.pyplot"), ROOT / "examples" / f"{script}.py"
    monkeypatch.setattr(sys, "argv", [script, *(str(data_folder / f"{x}.csv") for x in files), "--out", str(tmp_path)])
    scope = runpy.run_path(str(path), run_name="__main__")
    pyplot.close("all")
    assert len(list(tmp_path.glob("*.png"))) == 2
    body = path.read_text(encoding="utf-8").split("pd.read_csv")[-1].split("\n", 1)[1]
    for line in re.sub(r"\.figure\.savefig.*", "", body).splitlines():
        assert line in PAGES["studies.md"]
    for fit in scope.get("fits", {}).values():
        assert f"| {fit.params['entry.grants']:.2f} | {fit.bse['entry.grants']:.2f} |" in PAGES["studies.md"]
    assert scope["results"].converged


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
