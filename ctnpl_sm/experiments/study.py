"""Run a Monte Carlo study: simulate many samples from an equilibrium, and apply some estimators to each.

A *replication* is one simulated sample together with every estimator's fit to it.
"""

import os
import zlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from ctnpl_sm._parallel import entropy, replicate, stream
from ctnpl_sm._typing import Seed
from ctnpl_sm.equilibrium import BaseEquilibrium, timing_of
from ctnpl_sm.exceptions import SAMPLE_ERRORS, ConvergenceWarning, check_count, check_option, muted, warn
from ctnpl_sm.experiments.checkpoint import Fits, open_checkpoint
from ctnpl_sm.experiments.tables import MonteCarloResults
from ctnpl_sm.models import NPL, DiscreteTimeModel, EventModel, Results, SnapshotModel
from ctnpl_sm.results import NamedFrame

# The options of an estimator that go to the model's constructor. The remaining ones go to `fit`.
_MODEL_OPTIONS = ("hidden", "initial", "observed", "sampled", "missing", "weights", "ties")
Design: TypeAlias = Mapping[str, Any] | Callable[[BaseEquilibrium, np.random.Generator], pd.DataFrame]
Estimator: TypeAlias = Mapping[str, Any] | Callable[[pd.DataFrame], Results]


@dataclass(frozen=True, eq=False)
class _Replication:
    """A task that runs one replication, given its number.

    `root` is the integer from which every random stream of the study is derived. The other attributes are the arguments
    of `monte_carlo`.
    """

    equilibrium: BaseEquilibrium
    design: Design
    estimators: Mapping[str, Estimator]
    root: int

    def __call__(self, number: int) -> Fits:
        """Simulate one sample, and return each estimator's figures or the reason why it failed."""
        sample_rng = stream(self.root, number)
        outcome: Fits = {}
        with muted():
            data = self._simulate(sample_rng)
            for name, estimator in self.estimators.items():
                # The stream is keyed by name, so that adding an estimator changes no other's random start.
                fit_rng = stream(self.root, number, zlib.crc32(name.encode()))
                # Any error in a user's function counts as a failed fit. Otherwise only a hard sample's errors do.
                tolerated = Exception if callable(estimator) else SAMPLE_ERRORS
                try:
                    results = estimator(data.copy()) if callable(estimator) else self._fit(data, estimator, fit_rng)
                    outcome[name] = _record(results, self.equilibrium.params)
                except tolerated as error:
                    outcome[name] = f"{type(error).__name__}: {error}"
        return outcome

    def _simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        """Simulate one sample according to the design."""
        if callable(self.design):
            return self.design(self.equilibrium, rng)
        options = dict(self.design)
        sampling = options.pop("sampling")
        simulate = getattr(self.equilibrium, f"simulate_{sampling}")
        return simulate(seed=rng, **options)

    def _fit(self, data: pd.DataFrame, estimator: Mapping[str, Any], rng: np.random.Generator) -> Results:
        """Fit one sample with an estimator that was given as a mapping of options."""
        options: dict[str, Any] = {"seed": rng, "disp": False} | dict(estimator)
        game = options.pop("game", self.equilibrium.game)

        has_events = isinstance(self.design, Mapping) and self.design["sampling"] == "events"
        candidates = (EventModel if has_events else SnapshotModel, DiscreteTimeModel)
        natural_model = next((candidate for candidate in candidates if candidate.accepts(game)), SnapshotModel)
        model_class = options.pop("model", natural_model)
        estimator_class = options.pop("estimator", NPL)

        if isinstance(options.get("start"), str) and options["start"] == "true":
            options["start"] = self.equilibrium
        if estimator_class is NPL:  # a study of NPL should not include the fits of a fallback estimator
            options.setdefault("fallback", False)
        model_options = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
        model = model_class(data, game, **model_options)
        return estimator_class(model).fit(**options)


def _record(results: Results, truth: pd.Series) -> dict[str, list[float]] | str:
    """Return what a study keeps of one fit: its figures by parameter or, if it did not converge, the reason.

    The figures are the estimate and its standard error. The package's own results add the p-value of the true value.
    """
    if not getattr(results, "converged", True):
        return " ".join(getattr(results, "notes", [])) or "It did not converge."
    figures = {str(name): [float(value), float(results.bse[name])] for name, value in results.params.items()}
    if isinstance(results, Results):
        # The fit's own intervals may come from a profile or from Student's t, so a normal p-value need not match them.
        true_values = truth.reindex(results.params.index).to_numpy()
        statistics = results.estimate.z_statistics(true_values)
        pvalues = results.estimate.pvalue(np.abs(statistics))
        for parameter_figures, pvalue in zip(figures.values(), pvalues, strict=True):
            parameter_figures.append(float(pvalue))
    return figures


def _with_pvalue(truth: float, estimate: float, se: float, pvalue: float | None = None) -> tuple[float, ...]:
    """Return the four arguments in order. If `pvalue` is None, the normal p-value of the true value takes its place."""
    if pvalue is None:
        pvalue = 2 * stats.norm.sf(abs(estimate - truth) / se) if se > 0 else np.nan
    return truth, estimate, se, pvalue


def monte_carlo(
    equilibrium: BaseEquilibrium,
    design: Design,
    estimators: Mapping[str, Estimator] | None = None,
    n_replications: int = 100,
    seed: Seed = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> MonteCarloResults:
    """Study estimators on samples simulated from an equilibrium.

    Parameters
    ----------
    equilibrium : Equilibrium or DiscreteTimeEquilibrium
        The equilibrium from which the samples are drawn. Its parameters are the true values.
    design : mapping or callable
        How to simulate a sample. A mapping has the key "sampling", which is "snapshots" or "events", and the arguments
        of that simulation, as in ``{"sampling": "events", "n_markets": 400, "n_events": 1}``. A function is called as
        ``design(equilibrium, rng)``, and returns a panel.
    estimators : mapping, optional
        The estimators, by name. The default is converged NPL. Each is either a mapping of the options of `NPL.fit`, or
        a function that takes a panel and returns results with `params` and `bse`. A mapping may also hold
        ``start="true"``, to start from the true equilibrium; a "game", "model" or "estimator" (such as `MLE`) to use in
        place of the natural one; and the model's own options `hidden`, `initial`, `observed`, `sampled`, `missing`,
        `weights` and `ties`.
    n_replications : int, default 100
        The number of samples.
    seed : int or Generator, optional
        Each replication's random numbers depend only on the seed and on the replication's number.
    n_jobs : int, optional
        The number of parallel jobs, as in joblib. Its `parallel_config` can also send the work to a Dask cluster.
    checkpoint : path, optional
        A file to which each replication is added as it finishes. Repeating the call resumes from the file, and the new
        call may ask for more replications. One stored replication is run again, to confirm that the study is the same.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    MonteCarloResults

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> design = {"sampling": "events", "n_markets": 400, "n_events": 1}
    >>> estimators = {"2S-True": {"start": "true", "steps": 1}, "CTNPL": {}}
    >>> study = ct.monte_carlo(ct.solve(*ct.catalog.five_firm(2)), design, estimators, 3, seed=0, progress=False)
    >>> study.mean().shape
    (2, 8)
    """
    check_count("n_replications", n_replications)
    if estimators is None:
        estimators = {"NPL": {}}
    _check_study(equilibrium, design, estimators)

    root = entropy(seed)
    outcomes: dict[int, Fits] = {}
    saved = None
    with ExitStack() as stack:
        if checkpoint is not None:
            saved = stack.enter_context(open_checkpoint(checkpoint, root, seeded=seed is not None))
            root = saved.root  # a study without a seed resumes with the random streams in its file
            saved.confirm(_Replication(equilibrium, design, estimators, root))
            outcomes = {number: fits for number, fits in saved.finished.items() if number < n_replications}
        pending = [number for number in range(n_replications) if number not in outcomes]
        task = _Replication(equilibrium, design, estimators, root)
        for number, outcome in replicate(task, pending, n_jobs, "monte_carlo", progress):
            outcomes[number] = outcome
            if saved is not None:
                saved.add(number, outcome)

    study = _collect(outcomes, list(estimators), equilibrium.params)
    if len(study.failures):
        warn(
            f"{len(study.failures)} of {n_replications * len(estimators)} fits failed and are left out of the tables; "
            f"see failures. The first: {study.failures['reason'].iloc[0]}",
            ConvergenceWarning,
        )
    return study


def _check_study(equilibrium: BaseEquilibrium, design: Design, estimators: Mapping[str, Estimator]) -> None:
    """Refuse arguments of `monte_carlo` that have the wrong type, and a way of sampling that the game lacks."""
    if not isinstance(equilibrium, BaseEquilibrium):
        raise TypeError(f"monte_carlo takes an equilibrium, as ct.solve returns, not {type(equilibrium).__name__}.")
    if not callable(design):
        samplings = timing_of(equilibrium.game).samplings
        sampling = design.get("sampling") if isinstance(design, Mapping) else design
        check_option("design['sampling']", sampling, samplings)
    if not isinstance(estimators, Mapping) or not estimators or not all(isinstance(name, str) for name in estimators):
        raise ValueError("estimators must map names to fit options, as in {'two-step': {'steps': 1}}.")


def _collect(outcomes: dict[int, Fits], names: list[str], truth: pd.Series) -> MonteCarloResults:
    """Gather the replications' outcomes into a study's results. `names` lists the estimators, in order."""
    draw_rows = []
    failure_rows = []
    for number in sorted(outcomes):
        for name in names:
            fit = outcomes[number][name]
            if isinstance(fit, str):
                failure_rows.append((number, name, fit))
                continue
            for parameter, figures in fit.items():
                true_value = truth.get(parameter, np.nan)
                draw_rows.append((number, name, parameter, *_with_pvalue(true_value, *figures)))

    numeric_columns = ["truth", "estimate", "se", "pvalue"]
    draws = NamedFrame(draw_rows, columns=["replication", "estimator", "parameter", *numeric_columns])
    return MonteCarloResults(
        draws=draws.astype(dict.fromkeys(numeric_columns, float)),
        failures=NamedFrame(failure_rows, columns=["replication", "estimator", "reason"]),
        estimators=names,
        n_replications=len(outcomes),
    )
