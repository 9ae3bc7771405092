from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from ctnpl_sm._parallel import entropy, stream
from tests.samples import DUOPOLY, discrete_duopoly, duopoly

TRUTH = ct.solve(duopoly(), DUOPOLY)
DESIGN = {"sampling": "snapshots", "n_markets": 300, "n_periods": 3}
ESTIMATORS = {"true": {"start": "true", "steps": 1}, "random": {"start": "random", "steps": 1}, "NPL": {}}


def run(n=4, design=DESIGN, estimators=ESTIMATORS, **options):
    return ct.monte_carlo(TRUTH, design, estimators, n, **{"seed": 3, "progress": False} | options)


def test_the_tables_summarize_fits_that_can_be_redone_by_hand():
    study = run(5)
    models = [
        ct.SnapshotModel(TRUTH.simulate_snapshots(300, 3, seed=stream(entropy(3), n)), TRUTH.game) for n in range(5)
    ]
    fits = [ct.NPL(model).fit() for model in models]
    errors = pd.DataFrame([fit.params - TRUTH.params for fit in fits])
    baseline = pd.DataFrame([model.with_ccp(TRUTH).fit().params - TRUTH.params for model in models])
    covered = pd.DataFrame(
        [(fit.conf_int(0.5)[0] < TRUTH.params) & (fit.conf_int(0.5)[1] > TRUTH.params) for fit in fits]
    )
    expected = {
        "mean": errors.mean() + TRUTH.params,
        "std": errors.std(),
        "bias": errors.mean(),
        "relative rmse": ((errors**2).mean() / (baseline**2).mean()) ** 0.5,
        "coverage": covered.mean(),
    }
    np.testing.assert_allclose(study.summary(alpha=0.5).loc["NPL", list(expected)], pd.DataFrame(expected), atol=1e-6)
    assert len(study.draws) == 5 * 3 * 5


@pytest.mark.slow
def test_parallel_and_serial_studies_agree():
    pd.testing.assert_frame_equal(run(n_jobs=2).draws, run().draws, rtol=1e-8)


def test_other_games_estimators_and_timings():
    estimators = {"DT": {"game": discrete_duopoly()}, "MLE": {"estimator": ct.MLE}}
    means = run(2, estimators=estimators).mean()
    assert means.loc["DT", "EC"] > means.loc["MLE", "EC"] + 0.5
    discrete = ct.monte_carlo(ct.solve(discrete_duopoly(), DUOPOLY), DESIGN, n_replications=4, seed=0, progress=False)
    assert discrete.bias().abs().max().max() < 0.4


def test_failures_are_counted_and_mistakes_are_raised():
    def flaky(data):
        if data["firm1"].iloc[0]:
            raise RuntimeError("bad luck")
        return ct.SnapshotModel(data, TRUTH.game).fit()

    with pytest.warns(ct.ConvergenceWarning, match="fits failed"):
        study = run(8, estimators={"NPL": {}, "flaky": flaky, "short": {"maxiter": 1}})
    assert 0 == study.n_failed["NPL"] < study.n_failed["flaky"] < study.n_failed["short"] == 8
    assert study.draws.query("estimator == 'flaky'")["replication"].nunique() == 8 - study.n_failed["flaky"]
    assert "RuntimeError: bad luck" in set(study.failures["reason"])
    assert study.mean().loc["short"].isna().all()
    assert "short 8" in repr(study)
    with pytest.raises(TypeError, match="stepz"):
        run(estimators={"typo": {"stepz": 1}})


@pytest.mark.parametrize("seed", [3, None])
def test_an_interrupted_study_resumes_without_redoing_or_losing_anything(tmp_path, seed):
    path, drawn, stop = tmp_path / "study.jsonl", [], 3

    def design(equilibrium, rng):
        if len(drawn) == stop:
            raise KeyboardInterrupt
        drawn.append(equilibrium.simulate_snapshots(300, 3, seed=rng))
        return drawn[-1]

    with pytest.raises(KeyboardInterrupt):
        run(5, design, checkpoint=path, seed=seed)
    with path.open("a") as file:
        file.write('{"replication": 3, "outc')
    stop = None
    resumed = run(5, design, checkpoint=path, seed=seed)
    pd.testing.assert_frame_equal(drawn.pop(3), drawn[0])  # the repeat that confirms the study
    assert len(drawn) == 5
    expected = [ct.NPL(ct.SnapshotModel(data, TRUTH.game)).fit().params["RN"] for data in drawn]
    np.testing.assert_allclose(resumed.draws.query("estimator == 'NPL' and parameter == 'RN'")["estimate"], expected)
    pd.testing.assert_frame_equal(run(5, design, checkpoint=path, seed=seed).draws, resumed.draws)
    if seed is not None:
        pd.testing.assert_frame_equal(run(5).draws, resumed.draws)


def test_a_checkpoint_belongs_to_one_study(tmp_path):
    path = tmp_path / "study.jsonl"
    run(2, checkpoint=path)
    for changes in ({"seed": 4}, {"design": DESIGN | {"n_markets": 301}}, {"estimators": {"NPL": {}}}):
        with pytest.raises(ValueError, match="another"):
            run(2, checkpoint=path, **changes)
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a Monte Carlo checkpoint"):
        run(2, checkpoint=path)
    assert path.read_text() == "my notes"


def test_a_checkpoint_notices_another_game(tmp_path):
    def estimators(by):
        game = duopoly(move_rate=ct.Rate("lam", 1.0, by=by))
        held = {"lam[False]": 1.0, "lam[True]": 1.5}
        return {"options": {"game": game, "fixed": held}}, {"code": lambda d: ct.SnapshotModel(d, game).fit(fixed=held)}

    for number, (first, second) in enumerate(zip(estimators("firm1 > 0"), estimators("firm2 > 0"), strict=True)):
        run(1, estimators=first, checkpoint=tmp_path / str(number))
        with pytest.raises(ValueError, match="another"):
            run(1, estimators=second, checkpoint=tmp_path / str(number))


def test_a_checkpoint_in_use_is_refused_and_one_with_two_headers_resumes(tmp_path):
    path = tmp_path / "study.jsonl"

    def rival(data):
        with pytest.raises(ValueError, match="in use"):
            run(1, checkpoint=path)
        return ct.SnapshotModel(data, TRUTH.game).fit()

    first = run(2, estimators={"rival": rival}, checkpoint=path)
    path.write_text(path.read_text().splitlines(keepends=True)[0] + path.read_text())
    pd.testing.assert_frame_equal(run(2, estimators={"rival": rival}, checkpoint=path).draws, first.draws)


def test_a_checkpoint_of_the_first_format_resumes(tmp_path):
    path = tmp_path / "study.jsonl"
    path.write_text(Path(__file__).with_name("format1_checkpoint.jsonl").read_text())
    np.testing.assert_allclose(run(2, checkpoint=path).draws["estimate"], run(2).draws["estimate"], atol=1e-4)
    assert len(path.read_text().splitlines()) == 3


def test_a_spreadsheet_does_not_run_an_estimators_name():
    study = run(2, estimators={"=cmd": {}})
    for table in (study.summary(), study.mean().round(2), study.draws):
        assert table.to_csv().count("'=cmd") == table.to_csv().count("=cmd") > 0


def simulators(n):
    held, frame = {"n": n}, pd.DataFrame({"n": [n]})

    def helper():
        return n

    return [
        lambda e, rng: e.simulate_snapshots(n, 3, seed=rng),
        lambda e, rng: e.simulate_snapshots(held["n"], 3, seed=rng),
        lambda e, rng: e.simulate_snapshots(frame["n"][0], 3, seed=rng),
        lambda e, rng: e.simulate_snapshots(helper(), 3, seed=rng),
    ]


@pytest.mark.parametrize("number", range(4))
def test_a_checkpoint_notices_a_change_in_what_a_function_reads(tmp_path, number):
    first = run(1, simulators(300)[number], checkpoint=tmp_path / "study")
    pd.testing.assert_frame_equal(run(1, simulators(300)[number], checkpoint=tmp_path / "study").draws, first.draws)
    with pytest.raises(ValueError, match="another"):
        run(1, simulators(301)[number], checkpoint=tmp_path / "study")
