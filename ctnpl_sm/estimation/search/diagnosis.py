"""Put a search's outcome into words: why it failed, or why its estimate is in doubt."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.curves import profile_limits
from ctnpl_sm.estimation.first_stages.starts import given_start, require_valid
from ctnpl_sm.estimation.first_stages.types import Types, type_flaw
from ctnpl_sm.estimation.objectives import FullLikelihood, Objective
from ctnpl_sm.estimation.search import npl_map
from ctnpl_sm.estimation.search.climb import Peak
from ctnpl_sm.estimation.search.hidden_starts import other_orders
from ctnpl_sm.estimation.search.identification import check_data
from ctnpl_sm.estimation.search.npl_map import NPLMap
from ctnpl_sm.estimation.search.outcome import Found, Outcome, is_in_doubt
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import in_order, is_same_peak
from ctnpl_sm.estimation.trust_region import Status, is_valid
from ctnpl_sm.exceptions import InferenceWarning, listing
from ctnpl_sm.games.arrays.scales import CHANCE
from ctnpl_sm.likelihoods.base import Likelihood
from ctnpl_sm.likelihoods.latent.base import LatentLikelihood
from ctnpl_sm.likelihoods.latent.mixture import MixtureLikelihood

Note: TypeAlias = tuple[str, type[Warning] | None]  # a text, and its warning's class if it is one
_NEARLY_ALL = 0.6  # of its turns; snapshots show at most 0.63 of those that come once a period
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
    if _needs_idle_efforts(point):
        return (
            "The data hold moves by effort in states where the fit gives them no gain, so their rate there is 0. Add "
            "the payoffs, or another move, that would explain them."
        )
    if status is Status.CONVERGED and not weak and flaw is None:
        return None
    p, names = problem.primitives, np.array(likelihood.param_names)
    apart = {
        *names[p.discount_param[p.discount_param >= 0]],
        *names[p.payoffs.shape],
    }  # these run off without types too
    if likelihood.hidden and (flaw or (weak and not set(weak) & apart)):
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
        return _runaway(problem, point, reference, weak) + _no_exits(problem)
    types = f" There may be more types than the data support.{_shortness(likelihood)}" if likelihood.hidden else ""
    if status is Status.LIMIT:
        other = " or method='auto'" if problem.settings.method == "iterate" else ""
        return f"It stopped after {n_iterations} iterations, still moving. Try a larger maxiter={other}.{types}"
    return (
        f"It stalled after {n_iterations} iterations; see history. Try other starts (n_starts=), hold weakly "
        f"determined parameters with fixed=, or check the specification.{_no_exits(problem)}{types}"
    )


def _needs_idle_efforts(point: Objective) -> bool:
    """Tell whether the likelihood rests on the trace of a rate that an effort with no gain is left with."""
    p, index = point.choices.primitives, point.choices.index.copy()
    if not len(idle := p.efforts[index[p.efforts] <= 0]):
        return False
    index[idle] -= 0.1
    return (
        point.likelihood.total(point.likelihood.evaluate(point.params, ChoiceProbabilities(p, index)))
        < point.llf - 0.01
    )


def _runaway(problem: Problem, point: Objective, reference: Objective, weak: list[str]) -> str:
    """Say where parameters are heading, on a likelihood that keeps rising."""
    names, is_rate, rising = problem.names, problem.coordinates.is_rate, point.z > reference.z
    ends = np.where(is_rate, np.where(rising, "infinity", "zero"), np.where(rising, "+infinity", "-infinity"))
    ends[rising & (problem.coordinates.scales == CHANCE)] = "one"
    heading = ", ".join(f"{name!r} to {end}" for name, end in zip(names.tolist(), ends, strict=True) if name in weak)
    shapes = problem.likelihood.param_names[problem.primitives.payoffs.shape]
    if is_rate[np.isin(names, weak)].any():
        cause = "The data may bound such a rate on one side only, which conf_int(method='profile') shows"
    elif set(shapes) & set(weak):
        cause = "That happens when a term's effect is too weak for the data to show its shape"
    elif (crowded := _too_few_turns(problem)) is not None:
        cause = crowded
    else:
        cause = "That happens when choice probabilities run to 0 or 1, as when a firm never enters or never exits"
    kind = "likelihood" if isinstance(point, FullLikelihood) else "pseudo likelihood"
    return (
        f"The search found no maximum: the {kind} was flat, or still rising, as parameters ran off ({heading}). "
        f"{cause}. Hold them with fixed=, share them between players, or remove them."
    )


def _too_few_turns(problem: Problem) -> str | None:
    """Name an action that, wherever it was taken often, was taken at about every turn that the game allows."""
    p, seen, game = problem.primitives, problem.frequencies, problem.likelihood.game
    turns = seen.turns.copy()
    turns[p.efforts] = np.inf
    crowded = np.bincount(seen.group, seen.moves * (seen.moves > _NEARLY_ALL * turns) * (turns > 5))
    if crowded.max() < 0.5 * np.bincount(seen.group, seen.moves)[crowded.argmax()] or not crowded.any():
        return None
    move = int(np.argmax(seen.group == crowded.argmax()))
    who = "one short-lived entrant at a time (reentry=False)" if not p.seats.lasts[p.move_seat[move]] else "the player"
    return (
        f"The data hold about as many moves {game.action_names[p.move_action[move]]!r} as {who} has turns, or more: "
        "raise move_rate, or estimate it with a Rate"
        + ("" if p.seats.lasts[p.move_seat[move]] else "; or give entrants=")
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
    market, what = np.cumsum(panel.first) - 1, "transition(s)"
    usual = np.median(np.bincount(market))
    if panel.sample.scheme == "events":  # a long, quiet spell says as much as many snapshots would
        p = likelihood.game.primitives
        turns = np.median(np.bincount(market, panel.gap)) * p.move_rates(likelihood.default_params[: p.n_params]).max()
        usual, what = max((usual, "spell(s)"), (turns, "turn(s)"))
    if usual >= _SHORT_HISTORY:
        return ""
    return f" The histories, of {usual:.2g} {what} a market, are too short to tell types apart by persistence."


def doubt(outcome: Outcome, llf: float) -> Note | None:
    """Say why a converged fit is probably on the wrong branch; None if nothing suggests so."""
    problem = outcome.best.problem
    spread = problem.likelihood.design_effect
    is_queried = problem.likelihood.panel.sample.is_queried  # then the data, and not the branch, are the likely cause
    if outcome.peak is not None and outcome.peak.llf - llf > tolerances.SHORTFALL * spread and not is_queried:
        return (
            f"This fixed point is probably on the wrong branch of equilibria: the full likelihood is "
            f"{outcome.peak.llf - llf:,.1f} higher elsewhere, and the search found no NPL fixed point there. Use "
            "ct.MLE.",
            InferenceWarning,
        )
    if not problem.is_checkable and outcome.peak is None and is_in_doubt(outcome):
        return (
            "The fit may be on the wrong branch of equilibria: the players respond strongly to each other, and the "
            "game is too large for the search to check by default. Check with NPL's method='penalty', which is slow.",
            InferenceWarning,
        )
    if outcome.peak is not None and outcome.peak.llf - llf > tolerances.LOSS * spread:
        return (
            f"NPL is inefficient in this game: the full likelihood is {outcome.peak.llf - llf:.1f} higher at its own "
            "maximum, so these estimates and their errors are not to be relied on. Use ct.MLE.",
            InferenceWarning,
        )
    if short := outcome.rejection(llf):
        return (
            f"The fit may be on the wrong branch of equilibria: the players respond strongly to each other, and "
            f"unrestricted choice probabilities fit better by {short:,.1f} log points, beyond chance. Either the "
            "game is misspecified, or another equilibrium made the data. Try n_starts=, and see fit_test().",
            InferenceWarning,
        )
    if outcome.is_stranded and outcome.interaction >= tolerances.STRONG:
        return (
            "The fit may be on the wrong branch of equilibria: the players respond strongly to each other, and no "
            "route from the data's own choice probabilities led to it, or to anything better. Try n_starts=.",
            InferenceWarning,
        )
    return None


def needs_mle(outcome: Outcome, failure: str | None) -> str | None:
    """Say why the full likelihood's maximum should stand in for NPL's fixed point, if it should."""
    peak, best = outcome.peak, outcome.best
    if peak is None or peak.status is not Status.CONVERGED:
        return None
    gain = (peak.llf - best.run.llf) / best.problem.likelihood.design_effect
    if gain <= (tolerances.LOSS if failure is None else -tolerances.SAME):
        return None
    found = (
        "no NPL fixed point"
        if failure is not None
        else f"no NPL fixed point within {gain:,.1f} of it in log likelihood"
    )
    return (
        f"These are maximum likelihood estimates: the search found that maximum, and {found}. NPL is unreliable where "
        "players respond strongly to each other, or where the game does not suit the data. For its own result, fit "
        "with fallback=False."
    )


def rival_peaks(outcome: Outcome, point: Objective, cov: Array, profiles: Array | None) -> Iterator[Note]:
    """Say that the starts disagreed; and warn of a higher ridge, or of a rival nearly as high outside the intervals."""
    problem, n_game = outcome.best.problem, len(point.choices.primitives.default_params)
    errors, spread = np.sqrt(np.diag(cov))[:n_game], problem.likelihood.design_effect
    rows = np.empty((0, 3)) if profiles is None else profiles
    profiled = {
        int(n): profile_limits(rows[rows[:, 0] == n], 1.96, point.params[int(n)]) for n in np.unique(rows[:, 0])
    }
    others = [
        found
        for found in outcome.others
        if (found.is_estimate or (problem.likelihood.types and found.run.status is Status.FLAT))
        and not is_same_peak(found.point, outcome.best.point)
    ]
    for found in sorted(others, key=lambda found: -found.run.llf):
        gap = (outcome.best.run.llf - found.run.llf) / spread
        if gap < -tolerances.LOSS and not found.is_estimate and found.run.history[-1][-1] < tolerances.NEAR:
            yield (
                f"This is only a local maximum: from another start the likelihood rose {-gap:.1f} higher, along a "
                f"ridge in {listing(found.problem.undetermined(found.point)) or 'the types'} that has no peak. "
                "Hold some parameters with fixed=, or use fewer types.",
                InferenceWarning,
            )
            return
        if abs(gap) < tolerances.LOSS:
            rival = _labelled_like(found, point.params)[:n_game]
            distance = np.abs(rival - point.params[:n_game]) / np.where(errors > 0, errors, np.inf)
            if not found.is_estimate:  # along a ridge in a rate, it is the profile's interval that says how far it goes
                distance[point.choices.primitives.is_move_rate] = 0.0
            for number, (low, high) in profiled.items():
                distance[number] *= not low <= rival[number] <= high
            if distance.max() > 3:
                name = problem.likelihood.param_names[distance.argmax()]
                yield (
                    f"The likelihood has another peak, within {abs(gap):.1f} of this one, at which {name!r} is "
                    f"{rival[distance.argmax()]:.3g}. The data do not choose between them, and the intervals cover "
                    "only this one.",
                    InferenceWarning,
                )
                return
    lower = sorted({round(outcome.best.run.llf - found.run.llf, 1) for found in others if found.is_estimate} - {0.0})
    if problem.likelihood.types and lower:
        yield (
            f"The starts disagreed: others ended {', '.join(map(str, lower))} lower in log likelihood. This is the "
            "highest peak found; n_starts= tries more.",
            None,
        )


def _labelled_like(found: Found, params: Array) -> Array:
    """Give a fit's parameters in the labelling of its types that is nearest to some others."""
    likelihood, n_game = found.problem.likelihood, found.problem.primitives.n_params
    if not isinstance(likelihood, LatentLikelihood):
        return found.point.params
    options = [Types(likelihood).relabelled(found.point, order) for order in other_orders(likelihood)]
    if all(option is None for option in options):  # the types may differ in rates, which only a refit can swap
        refit = in_order(found.problem, found)
        options = [refit.point.params if abs(refit.run.llf - found.run.llf) < tolerances.SAME / 10 else None]
    candidates = [found.point.params, *(option for option in options if option is not None)]
    return min(candidates, key=lambda option: float(np.abs(option - params)[:n_game].sum()))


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
