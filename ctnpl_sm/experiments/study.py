"""Simulate and estimate, many times over."""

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
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.exceptions import SAMPLE_ERRORS, ConvergenceWarning, check_count, check_option, muted, warn
from ctnpl_sm.experiments.checkpoint import Fits, open_checkpoint
from ctnpl_sm.experiments.tables import MonteCarloResults
from ctnpl_sm.models.estimators import NPL
from ctnpl_sm.models.models import DiscreteTimeModel, EventModel, SnapshotModel
from ctnpl_sm.models.results import Results
from ctnpl_sm.results.tables.escaping import NamedFrame

_MODEL_OPTIONS = ("hidden", "initial", "observed", "sampled", "missing", "weights", "ties")
Design: TypeAlias = Mapping[str, Any] | Callable[[BaseEquilibrium, np.random.Generator], pd.DataFrame]
Estimator: TypeAlias = Mapping[str, Any] | Callable[[pd.DataFrame], Results]


@dataclass(frozen=True, eq=False)
class _Replication:
    equilibrium: BaseEquilibrium
    design: Design
    estimators: Mapping[str, Estimator]
    root: int

    def __call__(self, number: int) -> Fits:
        rng = stream(self.root, number)
        outcome: Fits = {}
        with muted():
            if callable(self.design):
                data = self.design(self.equilibrium, rng)
            else:
                options = dict(self.design)
                data = getattr(self.equilibrium, f"simulate_{options.pop('sampling')}")(seed=rng, **options)
            for name, estimator in self.estimators.items():
                # Keyed by name, so that adding an estimator changes no other's random start.
                own = stream(self.root, number, zlib.crc32(name.encode()))
                tolerated = Exception if callable(estimator) else SAMPLE_ERRORS
                try:
                    results = estimator(data.copy()) if callable(estimator) else self._fit(data, estimator, own)
                    outcome[name] = _record(results, self.equilibrium.params)
                except tolerated as error:
                    outcome[name] = f"{type(error).__name__}: {error}"
        return outcome

    def _fit(self, data: pd.DataFrame, estimator: Mapping[str, Any], rng: np.random.Generator) -> Results:
        options: dict[str, Any] = {"seed": rng, "disp": False} | dict(estimator)
        game = options.pop("game", self.equilibrium.game)
        events = isinstance(self.design, Mapping) and self.design["sampling"] == "events"
        candidates = (EventModel if events else SnapshotModel, DiscreteTimeModel)
        model = options.pop("model", next((kind for kind in candidates if kind.accepts(game)), SnapshotModel))
        method = options.pop("estimator", NPL)
        if isinstance(options.get("start"), str) and options["start"] == "true":
            options["start"] = self.equilibrium
        if method is NPL:  # a study of NPL is of NPL alone
            options.setdefault("fallback", False)
        reading = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
        return method(model(data, game, **reading)).fit(**options)


def _record(results: Results, truth: pd.Series) -> dict[str, list[float]] | str:
    if not getattr(results, "converged", True):
        return " ".join(getattr(results, "notes", [])) or "It did not converge."
    figures = {str(name): [float(value), float(results.bse[name])] for name, value in results.params.items()}
    if isinstance(results, Results):  # whose own intervals may be profiles, or Student's
        statistics = results.estimate.z_statistics(truth.reindex(results.params.index).to_numpy())
        for own, pvalue in zip(figures.values(), results.estimate.pvalue(np.abs(statistics)), strict=True):
            own.append(float(pvalue))
    return figures


def _with_pvalue(truth: float, estimate: float, se: float, pvalue: float | None = None) -> tuple[float, ...]:
    """Complete a record with the normal p-value of the truth, if it has none of its own."""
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
    design : mapping or callable
        "sampling" ("snapshots" or "events") with the arguments of that simulation, as in
        ``{"sampling": "events", "n_markets": 400, "n_events": 1}``; or a function
        ``design(equilibrium, rng)`` that returns a panel.
    estimators : mapping, optional
        By name, the options of `NPL.fit`, or a function from a panel to results with `params` and
        `bse`. The options may also hold ``start="true"``, and a "game", "model" or "estimator" (such
        as `MLE`) to use in place of the natural one, and the model's own `hidden`, `initial`, `observed`, `sampled`,
        `missing`, `weights` and `ties`. The default is converged NPL.
    n_replications : int, default 100
    seed : int or Generator, optional
        Each replication depends on it and on the replication's number alone.
    n_jobs : int, optional
        As in joblib, whose `parallel_config` can also send the work to a Dask cluster.
    checkpoint : path, optional
        A file to which each replication is added as it finishes. The same call resumes from it, and
        may ask for more replications. One stored replication is run again, to confirm that the study is the same.
    progress : bool, default True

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
    estimators = {"NPL": {}} if estimators is None else estimators
    if not isinstance(equilibrium, BaseEquilibrium):
        raise TypeError(f"monte_carlo takes an equilibrium, as ct.solve returns, not {type(equilibrium).__name__}.")
    if not callable(design):
        schemes = timing_of(equilibrium.game).samplings
        check_option("design['sampling']", design.get("sampling") if isinstance(design, Mapping) else design, schemes)
    if not isinstance(estimators, Mapping) or not estimators or not all(isinstance(name, str) for name in estimators):
        raise ValueError("estimators must map names to fit options, as in {'two-step': {'steps': 1}}.")

    root, log, outcomes = entropy(seed), None, dict[int, Fits]()
    with ExitStack() as stack:
        if checkpoint is not None:
            log = stack.enter_context(open_checkpoint(checkpoint, root, seed is not None))
            log.confirm(_Replication(equilibrium, design, estimators, log.root))
            root, outcomes = log.root, {n: done for n, done in log.finished.items() if n < n_replications}
        pending = [number for number in range(n_replications) if number not in outcomes]
        task = _Replication(equilibrium, design, estimators, root)
        for number, outcome in replicate(task, pending, n_jobs, "monte_carlo", progress):
            outcomes[number] = outcome
            if log is not None:
                log.add(number, outcome)

    study = _collect(outcomes, list(estimators), equilibrium.params)
    if len(study.failures):
        warn(
            f"{len(study.failures)} of {n_replications * len(estimators)} fits failed and are left out of the tables; "
            f"see failures. The first: {study.failures['reason'].iloc[0]}",
            ConvergenceWarning,
        )
    return study


def _collect(outcomes: dict[int, Fits], names: list[str], truth: pd.Series) -> MonteCarloResults:
    fits = [(number, name, outcomes[number][name]) for number in sorted(outcomes) for name in names]
    rows = [
        (number, name, parameter, *_with_pvalue(truth.get(parameter, np.nan), *values))
        for number, name, fit in fits
        if not isinstance(fit, str)
        for parameter, values in fit.items()
    ]
    draws = NamedFrame(rows, columns=["replication", "estimator", "parameter", "truth", "estimate", "se", "pvalue"])
    failures = NamedFrame(
        [fit for fit in fits if isinstance(fit[2], str)], columns=["replication", "estimator", "reason"]
    )
    return MonteCarloResults(
        draws.astype({"truth": float, "estimate": float, "se": float, "pvalue": float}), failures, names, len(outcomes)
    )
