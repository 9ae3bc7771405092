"""The nested pseudo likelihood estimator."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ctnpl_sm._runtime import progress_line, report
from ctnpl_sm._typing import Array, Params, Seed
from ctnpl_sm.equilibrium.choices import Choices
from ctnpl_sm.equilibrium.solving import read_beliefs
from ctnpl_sm.estimators.first_stage import STARTS, Start
from ctnpl_sm.estimators.iteration import Run
from ctnpl_sm.estimators.optimize import Status
from ctnpl_sm.estimators.reporting import Report, check_model
from ctnpl_sm.estimators.search import Search, beats, fall, has_drifted
from ctnpl_sm.exceptions import InferenceWarning, check_count, check_option, check_positive
from ctnpl_sm.inference import covariance
from ctnpl_sm.inference.estimate import Recipe
from ctnpl_sm.inference.results import Results
from ctnpl_sm.models.base import PseudoModel


class NPL:
    """Estimate a model by nested pseudo likelihood (Blevins and Kim).

    Parameters
    ----------
    model : SnapshotModel, EventModel or DiscreteTimeModel

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> game, params = ct.catalog.five_firm(2)
    >>> panel = ct.solve(game, params).simulate_snapshots(400, 5, seed=0)
    >>> ct.NPL(ct.SnapshotModel(panel, game)).fit().converged
    True
    """

    def __init__(self, model: PseudoModel) -> None:
        check_model(model, "NPL")
        self.model = model

    def fit(
        self,
        start: Any = "logit",
        steps: int | None = None,
        cov_type: str = "sandwich",
        fixed: Mapping[str, float] | None = None,
        method: str = "auto",
        n_starts: int = 1,
        seed: Seed = None,
        *,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Params | None = None,
        maxiter: int = 300,
        tol: float = 1e-8,
        disp: bool = True,
    ) -> Results:
        """Alternate between maximising the pseudo likelihood and updating the beliefs.

        Parameters
        ----------
        start : {"logit", "frequency", "random"}, DataFrame or Equilibrium
            The first beliefs. A table of choice probabilities is taken as known.
        steps : int, optional
            1 is the two-step estimator. The default runs to convergence.
        cov_type : {"sandwich", "cluster", "prop2", "prop3"}
            "sandwich" is the paper's Proposition 2 for one agent, 3 (with the cross term that it
            omits) after a fixed number of steps, and 4 at convergence. "cluster" allows any
            dependence within a cluster. "prop2" and "prop3" are those propositions as printed.
        fixed : mapping, optional
            Values at which to hold some parameters.
        method : {"auto", "iterate"}
            "iterate" is the paper's algorithm. "auto" solves for the fixed point, which is quicker
            and also reaches unstable ones.
        n_starts : int, default 1
            Add random starts up to this number, and keep the fixed point of highest likelihood. All
            are listed in ``results.fixed_points``.
        seed : int or Generator, optional
            For random starts.
        groups : str or array, optional
            For "cluster", a column that is constant within markets. The default is the market.
        cov_kwds : mapping, optional
            statsmodels' way to give the same: ``{"groups": ...}``.
        start_params : mapping, Series or array, optional
            The default fits the payoffs to the first stage by least squares.
        maxiter : int, default 300
            The most iterations from each start.
        tol : float, default 1e-8
            The change in the log odds of the choices below which iteration stops.
        disp : bool, default True
            Whether a fit that lasts more than a few seconds shows where it stands.

        Returns
        -------
        Results

        Raises
        ------
        SpecificationError
            If some parameters are not identified. The message names them.

        Warns
        -----
        ConvergenceWarning
            If the fit stops short. `converged` is then False, and there are no standard errors.
        InferenceWarning
            If the standard errors are not valid, as after fixed steps from an inconsistent start.
        """
        check_option("cov_type", cov_type, ("sandwich", "cluster", "prop2", "prop3"))
        check_option("method", method, ("auto", "iterate"))
        for name, count in (("steps", 1 if steps is None else steps), ("n_starts", n_starts), ("maxiter", maxiter)):
            check_count(name, count)
        check_positive("tol", tol)
        if steps is not None and n_starts > 1:
            raise ValueError("n_starts compares fixed points, so it needs steps=None.")
        given = None
        if isinstance(start, str):
            check_option("start", start, STARTS)
        else:
            given = start.index if isinstance(start, Choices) else read_beliefs(self.model.game, start)
        recipe = Recipe("NPL", start if given is None else "given", steps and int(steps), method, int(maxiter), tol)
        out = Report(self.model, fixed, start_params, cov_type, groups, cov_kwds)
        search, rng = Search(self.model.likelihood, recipe, out.base, out.free), np.random.default_rng(seed)

        with progress_line("NPL", disp):
            first = search.start(recipe.start, given, rng)
            run, fixed_points = _best_run(search, first, out.guess, n_starts, rng)
            point = run.last.point
            report("standard errors")
            failure = search.failure(point, run.status, len(run.history))
            label, compute = _covariance(run, first, recipe, out)
            cov = out.covariance(point, compute, failure)
        if failure is None:
            _add_cautions(out, run, first, recipe, len(fixed_points))
        start_label = first.name + (f", and {n_starts - 1} random" if n_starts > 1 else "")
        reusable = first.index if steps is not None and recipe.start in ("given", "random") else None
        beliefs = point.response.beliefs.index
        return out.results(
            recipe, point, beliefs, cov, failure is None, (label, start_label), run.history, fixed_points, reusable
        )


def _best_run(
    search: Search, first: Start, guess: Array | None, n_starts: int, rng: np.random.Generator
) -> tuple[Run, list[Array]]:
    """Search from every start; also list the distinct fixed points, each with its llf and count."""
    best = None
    found: list[tuple[Choices, Array]] = []
    for number in range(n_starts):
        runs = search.run_widely(first, guess, rng) if number == 0 else search.run(search.start("random", None, rng))
        for place, run in enumerate(runs):
            if run.status is not Status.CONVERGED or search.recipe.steps is not None:
                continue
            choices = run.last.point.choices
            row = next((row for known, row in found if known.distance(choices) < 1e4 * search.recipe.tol), None)
            if row is None:
                found.append((choices, row := np.append(run.last.point.params, [run.llf, 0])))
            row[-1] += place == 0
        if best is None or beats(runs[0], best):
            best = runs[0]
    assert best is not None
    return best, sorted((row for _, row in found), key=lambda row: -row[-2])


def _covariance(run: Run, first: Start, recipe: Recipe, out: Report) -> tuple[str, Callable[[], Array]]:
    """Choose the formula: its description, and a function that computes it."""
    point, steps, clusters = run.last.point, recipe.steps, out.clusters
    observed, single = clusters is not None, point.choices.primitives.n_players == 1
    if out.cov_type == "prop2" or (single and out.cov_type == "sandwich"):
        caveat = "" if single else ", which ignores the error in the beliefs"
        return f"Proposition 2{caveat}", lambda: np.linalg.inv(point.outer_products)
    if out.cov_type == "prop3":
        label = f"Proposition 3 as printed, for {len(run.history)} step(s), which omits a cross term"
        return label, lambda: covariance.printed_proposition_3(point, first, len(run.history))

    def compute() -> Array:
        if steps is None:
            influence = covariance.converged_influence(point, observed)
        else:
            influence = covariance.fixed_step_influence(point, first, steps, observed)
        return covariance.variance(point.likelihood, influence, clusters)

    label = "Proposition 4" if steps is None else "Proposition 3 with its cross term"
    return label + (f", {out.cluster_label}" if observed else ""), compute


def _add_cautions(out: Report, run: Run, first: Start, recipe: Recipe, n_fixed_points: int) -> None:
    if recipe.steps is not None:
        remedy = "Run to convergence (steps=None), where the start does not matter."
        if first.flaw is not None:
            out.note(
                f"The standard errors are not valid, and the estimates are biased: the start is inconsistent "
                f"({first.flaw}). {remedy}",
                InferenceWarning,
            )
        elif first.caution is not None:
            out.note(
                f"The start is too noisy for the standard errors to be trusted: {first.caution}. {remedy}",
                InferenceWarning,
            )
    elif n_fixed_points > 1:
        out.note(f"{n_fixed_points} NPL fixed points were found. This has the highest likelihood; see fixed_points.")
    elif has_drifted(run, first):
        fell = f"The likelihood fell by {fall(run):,.1f} from the first step"
        if recipe.method == "iterate":
            cause = "so iteration may have drifted from an unstable fixed point to a wrong one. Compare method='auto'."
            out.note(f"{fell}, {cause}", InferenceWarning)
        else:
            out.note(f"{fell}: the game fits poorly, or n_starts= may find a better fixed point.")
