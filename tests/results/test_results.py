import csv
import html
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import ctnpl_sm as ct
from tests import samples


@pytest.fixture(scope="module")
def results():
    kind, data, _ = samples.sample("snapshots", 400)
    return ct.NPL(kind(data, samples.duopoly(profit="0 + C(player) + size + size:rivals"))).fit()


def test_tests_and_criteria_match_their_formulas(results):
    b, v = results.params.to_numpy(), results.cov_params().to_numpy()
    assert (results.nobs, results.df_model, results.df_resid) == (1200, 5, 1195)
    assert (results.aic, results.bic) == pytest.approx((10 - 2 * results.llf, 5 * np.log(1200) - 2 * results.llf))
    np.testing.assert_allclose(results.conf_int(0.1)[1], b + 1.6448536 * np.sqrt(np.diag(v)))
    z = (b[0] - b[1]) / np.sqrt(v[0, 0] + v[1, 1] - 2 * v[0, 1])
    for hypothesis in ("profit.C(player)[firm1] = profit.C(player)[firm2]", [1, -1, 0, 0, 0]):
        test = results.t_test(hypothesis)
        assert (test.tvalue.item(), test.pvalue.item()) == pytest.approx((z, 2 * stats.norm.sf(abs(z))))
    gap = b[3:] - [-1, 1]
    wald = gap @ np.linalg.solve(v[3:, 3:], gap)
    joint = "profit.size:rivals = -1, EC = 1"
    assert results.wald_test(joint).pvalue == pytest.approx(stats.chi2.sf(wald, 2))
    assert results.f_test(joint).fvalue == pytest.approx(wald / 2)
    assert results.wald_test_terms().table.loc["EC", "statistic"] == pytest.approx(results.tvalues["EC"] ** 2)
    assert results.cov_params(column="EC") == results.cov_params(column=4) == v[4, 4]
    np.testing.assert_array_equal(results.cov_params(column=[1, 2]), v[1:3, 1:3])
    assert results.get_nlfun(lambda p: p["EC"] ** 2).loc[0, "se"] == pytest.approx(2 * b[4] * v[4, 4] ** 0.5)


def test_a_fixed_parameter_gets_no_test():
    results = ct.NPL(samples.model("events", 200)).fit(fixed={"EC": 1.0})
    assert np.isnan(results.t_test("EC = 0").pvalue)
    assert np.isnan(results.t_test(np.eye(5)).pvalue).tolist() == [False] * 4 + [True]


def test_every_inherited_member_works_or_says_why_not(results):
    b = results.params
    arguments = dict.fromkeys(
        ["loglike", "loglikeobs", "nloglike", "score", "score_obs", "hessian", "information"], (b,)
    )
    arguments |= dict.fromkeys(["t_test", "f_test", "wald_test"], ("EC = 1",)) | {
        "get_nlfun": (np.sum,),
        "bootstrap": (2,),
    }
    elsewhere = {"save", "load", "remove_data", "initialize"}
    refused = set()
    for thing, parent in ((results, GenericLikelihoodModelResults), (results.model, GenericLikelihoodModel)):
        for name in {name for name in dir(parent) if not name.startswith("_")} - elsewhere:
            try:
                member = getattr(thing, name)
                given = (b,) if (name, parent) == ("predict", GenericLikelihoodModel) else arguments.get(name, ())
                assert (member(*given) if callable(member) else member) is not None
            except NotImplementedError as error:
                assert len(str(error)) > 60
                refused.add(name)
    stock = {"bsejac", "bsejhj", "covjac", "covjhj", "get_prediction", "t_test_pairwise"}
    assert refused == stock | {"from_formula", "hessian_factor", "expandparams", "reduceparams"}


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_the_summary_states_what_was_done(results, method):
    text = " ".join(str(getattr(results, method)()).split())
    for phrase in (
        "Sampling: snapshots",
        "No. Markets: 400",
        "No. Transitions: 1,200",
        "No. States: 8",
        f"Iterations: {results.n_iterations}",
        "Converged: True",
        "Covariance: sandwich for converged NPL, allowing for the estimated beliefs.",
        "Time unit: as in column 'time'",
        "discount rate 0.05; move rate 1; nature 0.3",
        f"EC {results.params['EC']:.4f} {results.bse['EC']:.4f}",
    ):
        assert phrase in text


def test_summary_col_sets_fits_side_by_side(results):
    table = summary_col([results, results.model.fit()], stars=True, model_names=["NPL", "again"]).tables[0]
    assert table.loc["EC"].tolist() == [f"{results.params['EC']:.4f}***"] * 2


def test_names_stay_text_in_every_format():
    names = ["<b>x</b>", "a_b^{c} & 5% \\ $", 'one, "two"', "=1+1"]
    kind, data, _ = samples.sample("snapshots", 100)
    game = samples.duopoly(profit=dict(zip(names, ["1", "size", "rivals"], strict=False)), entry={names[3]: "1"})
    results = ct.NPL(kind(data.rename(columns={"time": "<i>_t"}), game, time="<i>_t")).fit()
    for summary in (results.summary(title="<u>#"), results.summary2(title="<u>#")):
        page, latex = summary.as_html(), summary.as_latex()
        assert not any(tag in page for tag in ("<b>", "<i>", "<u>"))
        assert all(name in html.unescape(page) for name in names)
        assert r"a\_b\textasciicircum{}\{c\} \& 5\% \textbackslash{} \$" in latex
        assert "<" not in latex
        assert latex.count("_") == latex.count(r"\_") == 2
    assert "<b>" not in results.summary().tables[1].as_html()
    rows = [row for row in csv.reader(io.StringIO(results.summary().as_csv())) if len(row) == 7][1:]
    assert [row[0] for row in rows] == [*names[:3], "'=1+1"]
    np.testing.assert_allclose([float(row[1]) for row in rows], results.params, atol=1e-4)


def test_small_and_large_numbers_stay_legible():
    kind, data, _ = samples.sample("snapshots", 100)
    results = ct.NPL(kind(data, samples.duopoly(profit={"FC": "1", "RS": "size * 1e8"}))).fit()
    assert f"{results.params['RS']:.3e}" in str(results.summary())


def test_predictions_are_rows_of_the_transition_matrix(results):
    rows = pd.DataFrame({"size": ["2", "1", "2"], "firm1": [True, False, True], "firm2": 0}, index=list("xyz"))
    expected = results.equilibrium.transition_matrix(2.5).iloc[[6, 0, 6]].set_axis(rows.index)
    pd.testing.assert_frame_equal(results.predict(rows, horizon=2.5, which="prob"), expected)
    np.testing.assert_allclose(results.predict(rows, 2.5), expected.to_numpy() @ results.model.game.states)
    _, data, _ = samples.sample("snapshots", 400)
    pd.testing.assert_frame_equal(results.predict(horizon=0), data.groupby("market").last().iloc[:, 1:].astype(float))
    with pytest.raises(ct.DataError, match="'size' is 3 at row 'x'"):
        results.predict(rows.assign(size=3))


@pytest.mark.parametrize("scheme", samples.SCHEMES)
def test_fitted_changes_match_observed_ones_when_the_model_is_true(scheme):
    kind, data, game = samples.sample(scheme, 5000)
    table = ct.NPL(kind(data, game)).fit().fit_table()
    assert table.loc[("firm1", "up"), "observed"] == (data.groupby("market")["firm1"].diff() > 0).sum()
    assert ((table["observed"] - table["fitted"]).abs() < 4 * np.sqrt(table["fitted"])).all()
    assert len(table) == (4 if scheme == "discrete" else 6)


def test_results_pickle_and_removing_data_spares_the_model():
    model = samples.model("events", 100)
    results = ct.NPL(model).fit()
    text, radius = str(results.summary()), results.spectral_radius
    assert str(pickle.loads(pickle.dumps(results)).summary()) == text
    results.remove_data()
    assert (str(results.summary()), results.spectral_radius) == (text, radius)
    with pytest.raises(ct.DataError, match="removed"):
        results.bootstrap(2)
    assert ct.NPL(model).fit().llf == results.llf


@pytest.mark.parametrize("scheme", samples.SCHEMES)
def test_the_players_likelihood_leaves_nature_out(scheme):
    """Size is a chain of two states that switches at 0.3, whose likelihood has a closed form."""
    kind, data, game = samples.sample(scheme, 150)
    results, steps = ct.NPL(kind(data, game)).fit(), data.groupby("market")[["time", "size"]].diff().dropna()
    switch = (1 - np.exp(-0.6 * steps["time"])) / 2
    nature = {
        "snapshots": np.log(switch.where(steps["size"] != 0, 1 - switch)).sum(),
        "events": np.log(0.3) * (steps["size"] != 0).sum() - 0.3 * steps["time"].sum(),
        "discrete": 0.0,
    }
    assert results.llf - results.llf_players == pytest.approx(nature[scheme], abs=1e-7)
