import functools
import html
import io
import pickle
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm.exceptions import muted
from ctnpl_sm.reporting.columns import Entry
from ctnpl_sm.reporting.digits import write_row
from tests import samples

SAVED = Path(__file__).parents[1] / "results" / "saved"
AWKWARD = ["<b>x</b>", r"a_b^{c} & 5% \ $ ~ #", "[λ ≥ 0]", "=1+1"]


@functools.cache
def full():
    return ct.NPL(samples.model("snapshots", 300)).fit()


@functools.cache
def smaller():
    """A fit with another name for the effect of size, no effect of rivals, and the entry cost fixed."""
    kind, data, _ = samples.sample("events", 100)
    return ct.MLE(kind(data, samples.duopoly(profit={"FC": "1", "size": "size"}))).fit(fixed={"EC": 1.0})


@functools.cache
def failed():
    with muted():
        return ct.NPL(full().model).fit("random", seed=0, maxiter=1, fallback=False)


@functools.cache
def subsidy(**dates):
    return full().counterfactual({"EC": 0.5}, statistics={"firms": "firm1 + firm2"}, **dates)


def cells(table):
    """The table's lines, as a browser would read them."""
    return [[cell.text or "" for cell in row] for row in ElementTree.fromstring(without_notes(table)).iter("tr")]


def without_notes(table):
    return re.sub(r"<p .*</p>", "", table.as_html())


def lines_of(table, label, count=2):
    """The cells in a row's line of estimates and in the lines below it."""
    grid = cells(table)
    first = [line[0] for line in grid].index(label)
    return [line[1:] for line in grid[first : first + count]]


def test_fits_stand_side_by_side():
    one, two = full(), smaller()
    table = ct.table([one, two], {"EC": "Entry cost", "RS": "Size", "size": "Size", "FC2": None}, ["A", "B"])
    grid = cells(table)
    assert grid[0] == ["", "A", "B"]
    assert [line[0] for line in grid if line[0]][:6] == ["Entry cost", "Size", "FC1", "RN", "FC", "Markets"]
    assert lines_of(table, "Entry cost") == [
        [f"{one.params['EC']:.3f}", "1.000"],
        [f"({one.bse['EC']:.3f})", "(fixed)"],
    ]
    assert lines_of(table, "Size")[0] == [f"{one.params['RS']:.3f}", f"{two.params['size']:.3f}"]
    assert lines_of(table, "RN") == [[f"{one.params['RN']:.3f}", ""], [f"({one.bse['RN']:.3f})", ""]]
    assert grid[-5:] == [
        ["Markets", "300", "100"],
        ["Observations", "900", str(two.nobs)],
        ["Log likelihood", f"{one.llf:,.2f}", f"{two.llf:,.2f}"],
        ["Estimator", "NPL", "Maximum likelihood"],
        ["Sampling", "snapshots", "events"],
    ]
    assert "B: The covariance is the inverse Hessian." in table.notes


def test_every_format_has_the_same_cells():
    table = ct.table({"A": full(), "B": smaller()})
    grid = cells(table)
    latex = [line.removesuffix(r" \\") for line in table.as_latex().splitlines() if line.endswith(r"\\")]
    assert [line.replace("$", "").split(" & ") for line in latex] == grid
    text = [line for line in str(table).splitlines() if not re.fullmatch("-+|=+", line)]
    assert [line.split() for line in text[: len(grid)]] == [" ".join(line).split() for line in grid]
    assert table._repr_html_() == table.as_html()
    assert len({line.index(".", 14) for line in text[1:11]}) == 1  # the decimal points are in line


def test_the_frame_has_every_digit():
    frame = ct.table([full(), smaller()], alpha=0.1).to_frame()
    ours = frame["(1)"].unstack().loc[full().params.index, ["estimate", "se", "lower", "upper"]]
    np.testing.assert_array_equal(ours, np.column_stack([full().params, full().bse, full().conf_int(0.1)]))
    np.testing.assert_array_equal(frame.loc["EC", "(2)"], [1.0, np.nan, np.nan, np.nan])
    assert frame.loc["RN", "(2)"].isna().all()
    assert frame.loc[("Log likelihood", "value")].tolist() == [full().llf, smaller().llf]


@pytest.mark.parametrize("remarks", [True, False])
def test_a_failed_fit_shows_no_numbers(remarks):
    table = ct.table([full(), failed()], remarks=remarks)
    assert table.to_frame()["(2)"].dropna().index.unique("row").tolist() == ["Markets", "Observations"]
    assert lines_of(table, "EC")[0][1] == "n/a"
    assert "(2): The fit did not converge, so it has no estimates." in table.notes
    assert (f"(2): {failed().notes[0]}" in table.notes) == remarks


def test_a_counterfactual_of_a_failed_fit_shows_no_numbers():
    with muted():
        table = ct.table([subsidy(), failed().counterfactual({"EC": 0.5}, statistics={"firms": "firm1 + firm2"})])
    assert table.to_frame()["(2)"].dropna().index.unique("row").tolist() == ["Markets", "Observations"]


@pytest.mark.slow
def test_a_profile_interval_is_printed_where_the_fit_has_one():
    kind, data, _ = samples.sample("snapshots", 600)
    with muted():
        results = ct.NPL(kind(data, samples.duopoly(move_rate=ct.Rate("lam", 1.0)))).fit()
    low, high = results.conf_int().loc["lam"]
    assert high != pytest.approx(results.conf_int(method="wald").loc["lam", 1], rel=0.02)
    table = ct.table([results, full()])
    assert lines_of(table, "lam", 3)[2] == [f"[{low:.3f}, {high:.3f}]", ""]
    assert any(note.startswith("(1): Square brackets hold 95% intervals from the profile") for note in table.notes)
    with muted():
        change = results.counterfactual({"FC1": 0.5}, statistics={"firms": "firm1 + firm2"})
    effect = change.steady_state.loc["firms"]
    assert lines_of(ct.table(change), "firms", 3)[2] == [f"[{effect['lower']:.3f}, {effect['upper']:.3f}]"]


def test_intervals_can_replace_the_errors():
    table = ct.table(full(), intervals=True, alpha=0.025, digits=2)
    low, high = full().params["RN"] + 2.2414 * full().bse["RN"] * np.array([-1, 1])
    assert lines_of(table, "RN")[1] == [f"[{low:.2f}, {high:.2f}]"]
    assert "Square brackets hold 97.5% confidence intervals." in table.notes


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ([Entry(0.1051, 0.00903), Entry(0.1, 0.02)], ["0.1051 (0.0090)", "0.1000 (0.0200)"]),
        ([Entry(0.00026058, 0.0000647), Entry(3.01609, 0.5)], ["0.000261 (0.000065)", "3.0161 (0.5000)"]),
        ([Entry(-79962.4, 59328.7)], ["-79,962 (59,329)"]),
        ([Entry(2019.4567, 0.25)], ["2,019.46 (0.25)"]),
        ([Entry(1.304e-9, 4.19e-10), Entry(0.9, 0.3)], ["1.30e-09 (4.19e-10)", "0.900 (0.300)"]),
        ([Entry(0.5, 3e-11)], ["0.500 (3.00e-11)"]),
        ([Entry(2e15, 3e14)], ["2.00e+15 (3.00e+14)"]),
        ([Entry(-0.00001, 0.4)], ["0.000 (0.400)"]),
        ([Entry(0.0075, is_fixed=True)], ["0.0075 (fixed)"]),
        ([Entry(0.7)], ["0.700 (n/a)"]),
        ([Entry(3.0, 2.0, 0.5, np.inf, is_profiled=True)], ["3.000 (2.000) [0.500, inf]"]),
    ],
)
def test_numbers_of_every_size_stay_legible(entries, expected):
    assert [" ".join(filter(None, written)) for written in write_row(entries, 3, intervals=False)] == expected


def test_counterfactuals_compare_steady_states():
    other = full().counterfactual({"RN": 1.0}, statistics={"firms": "firm1 + firm2", "one": "firm1"}, alpha=0.1)
    table = ct.table([subsidy(), other], {"one": "First firm"}, show=["before", "percent"], intervals=True)
    frame = table.to_frame()
    expected = other.steady_state.loc["one", ["percent", "percent_se", "percent_lower", "percent_upper"]]
    np.testing.assert_allclose(frame.loc["First firm, change in percent", "(2)"], expected, atol=1e-8)
    weights = full().equilibrium.stationary_distribution
    mean = weights.to_numpy() @ full().model.game.states.eval("firm1 + firm2").to_numpy()
    np.testing.assert_allclose(frame.loc[("firms, before", "estimate")], mean, atol=1e-8)
    assert lines_of(table, "Markets") == [["300", "300"], ["900", "900"]]
    assert "(2): Square brackets hold 90% confidence intervals." in table.notes


@pytest.mark.slow
def test_a_dated_change_puts_every_column_on_the_same_paths():
    dated = subsidy(start=2, until=4)
    table = ct.table([subsidy(), dated])
    changes = table.to_frame().xs("estimate", level="part")
    assert changes.index.tolist() == ["firms, t = 3", "firms, t = 12", "firms, t = 20"]
    for name, change in zip(changes, (subsidy(), dated), strict=True):
        np.testing.assert_allclose(changes[name], change.paths([3, 12, 20])["change"], atol=1e-8)
    assert re.fullmatch(r"0\.0{3,4}", lines_of(table, "firms, t = 20")[0][1])  # an effect that has died away
    assert "(2): Dates of the change: announced at t = 2, starts at t = 2, ends at t = 4." in table.notes
    with pytest.raises(ct.SpecificationError, match="no single steady state"):
        ct.table(dated, times="steady")


@pytest.mark.slow
def test_real_dates_label_the_rows():
    kind, data, game = samples.sample("snapshots", 100)
    results = ct.NPL(kind(data.assign(time=pd.to_datetime((data["time"].astype(int) + 2010).astype(str))), game)).fit()
    change = results.counterfactual({"EC": 0.5}, statistics={"one": "firm1"}, start="2015-01-01")
    assert cells(ct.table(change))[1][0] == "one, t = 2016-01-01"


def test_an_absorbing_game_is_followed_from_the_sample():
    game = ct.entry_exit_game(["a"], profit="1", entry={-3: "1"}, reversible=False)
    data = ct.solve(game, [0.05]).simulate_snapshots(300, 4, seed=0, initial={"a": 0})
    change = ct.NPL(ct.SnapshotModel(data, game)).fit().counterfactual({"profit.Intercept": 0.1}, statistics={"a": "a"})
    table = ct.table(change, show="before")
    still_out = 1 - data.groupby("market")["a"].last().mean()
    expected = 1 - still_out * np.exp(-change.before.hazards.iloc[0, 0] * np.array([1, 5, 10]))
    np.testing.assert_allclose(table.to_frame().xs("estimate", level="part")["(1)"], expected, atol=1e-7)
    assert "Markets start from the sample's last rows." in table.notes


@pytest.mark.slow
def test_a_broken_path_is_flagged():
    profit = {"FC1": "player == 'firm1'", "FC2": "player == 'firm2'", "RN": "-rivals"}
    game = samples.duopoly(rate=None, profit=profit)
    truth = max(ct.find_equilibria(game, [2, 2, 4, 1], 30, seed=0), key=lambda e: e.ccp["firm1", "entry"].sum())
    with muted():
        results = ct.NPL(ct.SnapshotModel(truth.simulate_snapshots(5000, 2, seed=0), game)).fit(truth)
        table = ct.table(results.counterfactual({"FC1": 0.0}), remarks=False)
    assert lines_of(table, "firm1")[1] == ["(n/a)"]
    assert any("ceases to exist" in note for note in table.notes)


@pytest.mark.slow
def test_simulated_effects_say_so():
    kind, data, _ = samples.sample("events", 150)
    change = ct.NPL(kind(data, samples.duopoly(approximate=True))).fit().counterfactual({"EC": 0.5})
    change.n_paths = 200
    table = ct.table(change)
    assert table.to_frame().at[("firm1, t = 5", "se"), "(1)"] == pytest.approx(
        change.paths([1, 5, 10]).at[("firm1", 5), "se"]
    )
    assert any("200 simulated paths" in note for note in table.notes)


def test_results_without_their_data_give_the_same_table():
    file = io.BytesIO()
    full().save(file, remove_data=True)
    assert str(ct.table(ct.load(file))) == str(ct.table(full()))
    assert str(ct.table(pickle.loads(pickle.dumps(subsidy())))) == str(ct.table(subsidy()))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.glob("*.npz")), ids=lambda path: path.stem)
def test_files_of_every_format_name_their_covariance_in_words(path):
    results = ct.load(path)
    table = ct.table(results)
    np.testing.assert_array_equal(table.to_frame().xs("estimate", level="part")["(1)"], results.params)
    for text in (str(table), str(results.summary())):
        assert "Proposition" not in text
        assert re.search(r"ovariance(:| is the) (sandwich for|inverse Hessian)", text)
    assert ("(60 clusters)" in results.cov_kwds["description"]) == (results.cov_type == "cluster")


def awkward_table():
    labels = dict(zip(["FC1", "FC2", "RS", "RN"], AWKWARD, strict=True))
    return ct.table([full(), smaller(), failed(), full()], labels, AWKWARD)


def test_users_text_stays_text():
    table = awkward_table()
    grid = cells(table)
    assert grid[0][1:] == [line[0] for line in grid[1:9:2]] == AWKWARD
    assert "<b>" not in table.as_html()
    assert f"{AWKWARD[0]}, " in html.unescape(table.as_html())
    latex = table.as_latex("100% sure", "tab:one")
    assert r"\caption{100\% sure}\label{tab:one}" in latex
    assert r"a\_b\textasciicircum{}\{c\} \& 5\% \textbackslash{} \$ \textasciitilde{} \# &" in latex
    assert "\n{}[$\\lambda$ $\\geq$ 0] &" in latex
    assert not re.search(r"(^|,)=", table.to_frame().to_csv(), flags=re.MULTILINE)


def test_only_the_users_own_labels_can_be_latex():
    kind, data, _ = samples.sample("events", 100)
    results = ct.NPL(kind(data, samples.duopoly(profit={"fixed_cost": "1"}))).fit()
    latex = ct.table([results, smaller()], {"EC": r"$\theta_{EC}$"}, ["$K_1$", "$K_2$"]).as_latex(escape=False)
    for line in ("\n$\\theta_{EC}$ & ", "\nfixed\\_cost & ", " & $K_1$ & $K_2$ ", "\n$K_2$: The covariance"):
        assert line in latex


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_the_latex_compiles(tmp_path):
    body = awkward_table().as_latex("100% & more", "tab:one") + ct.table(subsidy(), intervals=True).as_latex()
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, encoding="utf-8")
    run = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert run.returncode == 0, run.stdout.decode()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ct.table([]), ValueError, "empty"),
        (lambda: ct.table([full(), full().model]), TypeError, "Item 2 is of type SnapshotModel"),
        (lambda: ct.table([full(), subsidy()]), TypeError, "both fits and counterfactuals"),
        (lambda: ct.table([full()], ["NPL"]), TypeError, "labels must be a mapping.*names= heads the columns"),
        (lambda: ct.table([full()], names={"EC": "Cost"}), TypeError, "names must be a list.*labels= renames"),
        (lambda: ct.table([full()] * 2, names="AB"), TypeError, "names must be a list"),
        (lambda: ct.table([full()], names=["A", "B"]), ValueError, "each of the 1 item"),
        (lambda: ct.table([full()] * 2, names=["A", "A"]), ValueError, "repeats 'A'"),
        (lambda: ct.table(full(), {"ec": "Cost"}), ValueError, "'ec', which no item has.*'EC'"),
        (lambda: ct.table(full(), {"EC": " "}), ValueError, "label of 'EC'"),
        (lambda: ct.table(full(), {"EC": "RN"}), ValueError, "would have the label 'RN'"),
        (lambda: ct.table(subsidy(), {"firms": None}), ValueError, "every row"),
        (lambda: ct.table(full(), digits=-1), ValueError, "digits"),
        (lambda: ct.table(full(), digits=30), ValueError, "digits"),
        (lambda: ct.table(failed(), alpha=5), ValueError, "alpha must lie"),
        (lambda: ct.table(full(), times=[1]), ValueError, "applies to counterfactuals"),
        (lambda: ct.table(subsidy(), alpha=0.1), ValueError, "results.counterfactual"),
        (lambda: ct.table(subsidy(), show="level"), ValueError, "show must be one of"),
        (lambda: ct.table(subsidy(), times="steady", initial="sample"), ValueError, "Leave out initial="),
        (lambda: ct.table(full()).as_latex(label="tab:a"), ValueError, "caption="),
        (lambda: ct.table(full()).as_latex("Fits", "a}b"), ValueError, "label must consist"),
    ],
)
def test_a_bad_call_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
