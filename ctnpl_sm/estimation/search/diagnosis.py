"""Put a search's outcome into words: why it failed, or why its estimate is in doubt."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.starts import given_start, require_valid
from ctnpl_sm.estimation.first_stages.types import Types, type_flaw
from ctnpl_sm.estimation.objectives import FullLikelihood, Objective
from ctnpl_sm.estimation.search import npl_map
from ctnpl_sm.estimation.search.climb import Peak
from ctnpl_sm.estimation.search.identification import check_data
from ctnpl_sm.estimation.search.npl_map import NPLMap
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import Outcome, is_in_doubt
from ctnpl_sm.estimation.trust_region import Status, is_valid
from ctnpl_sm.exceptions import InferenceWarning, listing
from ctnpl_sm.likelihoods.base import Likelihood
from ctnpl_sm.likelihoods.latent.mixture import MixtureLikelihood

Note: TypeAlias = tuple[str, type[Warning] | None]  # a text, and its warning's class if it is one
_SHORT_HISTORY = 3  # transitions a market, below which types rest on the form of the payoffs more than on persistence


def failure(
    problem: Problem, point: Objective, status: Status, n_iterations: int, peak: Peak | None = None
) -> str | None:
    """Say why a search's last point is not an estimate; None if it is one.

    Raises
    ------
    SpecificationError
        If the data say nothing of some parameters.
    """
    likelihood, weak, flaw = problem.likelihood, problem.undetermined(point), type_flaw(point)
    if status is Status.CONVERGED and not weak and flaw is None:
        return None
    p = problem.primitives
    own_rates = np.array(likelihood.param_names)[
        [*p.discount_param[p.discount_param >= 0], *range(p.payoffs.shape.start, p.payoffs.shape.stop)]
    ]
    if likelihood.hidden and (flaw or (weak and not set(weak) & set(own_rates))):
        flaw = (
            flaw or f"There is no maximum in {listing(weak)}, as when one type never moves or is not told from another."
        )
        return (
            f"{flaw} The data may not support this many types: use fewer, or hold some parameters with "
            f"fixed=.{_shortness(likelihood)}"
        )
    if (
        peak is not None
        and peak.status is Status.CONVERGED
        and peak.llf > point.llf - 1e-3
        and not problem.undetermined(peak.point)
    ):
        return f"No NPL fixed point was found, but the full likelihood has a maximum, of {peak.llf:.4f}. Use ct.MLE."
    if weak:
        reference = problem.first_point(given_start(problem.frequencies, problem.frequencies.pooled_index))
        require_valid(reference)
        if not likelihood.hidden:  # like types, as there, would pass for parameters that are not identified
            check_data(problem.npl, reference, problem.names)
        return _runaway(point, reference, weak, problem.names, problem.coordinates.is_rate) + _no_exits(problem)
    types = f" There may be more types than the data support.{_shortness(likelihood)}" if likelihood.hidden else ""
    if status is Status.LIMIT:
        other = " or method='auto'" if problem.settings.method == "iterate" else ""
        return f"It stopped after {n_iterations} iterations, still moving. Try a larger maxiter={other}.{types}"
    return (
        f"It stalled after {n_iterations} iterations; see history. Try other starts (n_starts=), hold weakly "
        f"determined parameters with fixed=, or check the specification.{_no_exits(problem)}{types}"
    )


def _runaway(point: Objective, reference: Objective, weak: list[str], names: Array, is_rate: Array) -> str:
    """Say where parameters are heading, on a likelihood that keeps rising."""
    rising = point.z > reference.z
    ends = np.where(is_rate, np.where(rising, "infinity", "zero"), np.where(rising, "+infinity", "-infinity"))
    heading = ", ".join(f"{name!r} to {end}" for name, end in zip(names.tolist(), ends, strict=True) if name in weak)
    if is_rate[np.isin(names, weak)].any():
        cause = "The data may bound such a rate on one side only, which conf_int(method='profile') shows"
    else:
        cause = "That happens when choice probabilities run to 0 or 1, as when a firm never enters or never exits"
    kind = "likelihood" if isinstance(point, FullLikelihood) else "pseudo likelihood"
    return (
        f"The search found no maximum: the {kind} was flat, or still rising, as parameters ran off ({heading}). "
        f"{cause}. Hold them with fixed=, share them between players, or remove them."
    )


def _no_exits(problem: Problem) -> str:
    actions = problem.likelihood.game.action_names
    if (
        "exit" not in actions
        or problem.frequencies.moves[problem.primitives.move_action == actions.index("exit")].any()
    ):
        return ""
    return " No firm ever exits in these data: if none can, build the game with reversible=False."


def _shortness(likelihood: Likelihood) -> str:
    panel = likelihood.panel
    usual = np.median(np.bincount(np.cumsum(panel.first) - 1))
    if usual >= _SHORT_HISTORY:
        return ""
    return f" The histories, of {usual:g} transition(s) a market, are too short to tell types apart by persistence."


def doubt(outcome: Outcome, llf: float) -> str | None:
    """Say why a converged fit is probably on the wrong branch; None if nothing suggests so."""
    problem = outcome.best.problem
    spread = problem.likelihood.design_effect
    if outcome.peak is not None and outcome.peak.llf - llf > tolerances.SHORTFALL * spread:
        return (
            f"This fixed point is probably on the wrong branch of equilibria: the full likelihood is "
            f"{outcome.peak.llf - llf:,.1f} higher elsewhere, and the search found no NPL fixed point there. Use "
            "ct.MLE."
        )
    if problem.primitives.n_moves > 50 * tolerances.LARGE and outcome.peak is None and is_in_doubt(outcome):
        return (
            "The fit may be on the wrong branch of equilibria: the players respond strongly to each other, and the "
            "game is too large for the search to check by default. Check with NPL's method='penalty', which is slow."
        )
    short = outcome.shortfall(llf) if problem.free.all() and spread == 1 else 0.0
    if outcome.interaction >= tolerances.STRONG and short > tolerances.SHORTFALL:
        return (
            f"The fit may be on the wrong branch of equilibria: the players respond strongly to each other, and "
            f"unrestricted choice probabilities fit better by {short:,.1f} log points, beyond chance. Either the "
            "game is misspecified, or another equilibrium made the data. Try n_starts=, and see fit_test()."
        )
    return None


def about_types(asked: Problem, problem: Problem, point: Objective) -> Iterator[Note]:
    """Note the coefficients held, histories that are too short, and a type that the data could do without."""
    likelihood = problem.likelihood
    if (held := asked.free & ~problem.free).any():
        names = listing(np.array(likelihood.param_names)[held])
        yield (
            f"Some first rows make a market's type all but certain, so the likelihood has no maximum in {names}, held "
            "here at a large value. The other errors take that as known. For an estimate of the odds, give initial= "
            "fewer terms.",
            None,
        )
    if short := _shortness(likelihood):
        yield f"{short.strip()} The types rest on the form of the payoffs and of initial=.", InferenceWarning
    if (
        isinstance(likelihood, MixtureLikelihood)
        and problem.settings.steps is None
        and problem.primitives.n_moves <= 50 * tolerances.LARGE
    ):
        yield from (
            (text, InferenceWarning)
            for name in likelihood.types
            if (text := _needless(problem, likelihood, point, name))
        )


def _needless(problem: Problem, mixture: MixtureLikelihood, point: Objective, name: str) -> str | None:
    """Compare the fit, by BIC, with one in which the smallest type of a column has no markets."""
    sizes = Types(mixture).shares(point)[name].sum(axis=0)
    fewer = NPLMap(mixture.without(name, int(sizes.argmin())), problem.coordinates, 1e-2, problem.npl.bounds)
    first = fewer.point(point.choices.index, problem.coordinates.locate(point.params))
    if len(sizes) < 2 or not is_valid(first):
        return None
    gain = (point.llf - npl_map.accelerate(fewer, first, tolerances.PATIENCE).llf) / mixture.design_effect
    cost = (1 + len(mixture.unseen.terms) / (len(sizes) - 1) / len(mixture.types)) * np.log(len(mixture.units.gap)) / 2
    if gain > cost:
        return None
    return (
        f"The data do not support {len(sizes)} types of {name!r}: with one fewer the log likelihood is only about "
        f"{max(gain, 0):.1f} lower, and BIC asks {cost:.1f} for a type. Its estimates may be noise; see "
        "compare_bootstrap_test."
    )
