"""Say why the end of a search is no estimate."""

import numpy as np

from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.estimation.diagnosis.adviser import adviser_for
from ctnpl_sm.estimation.first_stages.starts import given_start, require_valid
from ctnpl_sm.estimation.objectives import FullLikelihood, Objective
from ctnpl_sm.estimation.search.candidate import Peak
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import Status
from ctnpl_sm.games import CHANCE

_NEARLY_ALL = 0.6  # of its turns; snapshots show at most 0.63 of those that come once a period


def failure(
    problem: Problem, point: Objective, status: Status, n_iterations: int, peak: Peak | None = None
) -> str | None:
    """Say why a search's last point is not an estimate, given any peak of the full likelihood. Return None if it is.

    Raises
    ------
    SpecificationError
        If the data say nothing of some parameters.
    """
    weak = problem.undetermined(point)
    flaw = problem.likelihood.flaw(point.params, point.choices)
    if _needs_idle_efforts(point):
        return (
            "The data hold moves by effort in states where the fit gives them no gain, so their rate there is 0. Add "
            "the payoffs, or another move, that would explain them."
        )
    if status is Status.CONVERGED and not weak and flaw is None:
        return None
    adviser = adviser_for(problem.likelihood)
    cause = adviser.likely_cause(weak, flaw)
    if cause is not None:
        return cause
    is_peak_better = peak is not None and peak.has_converged and peak.llf > point.llf - 1e-3
    if peak is not None and is_peak_better and not problem.undetermined(peak.point):
        return f"No NPL fixed point was found, but the full likelihood has a maximum, of {peak.llf:.4f}. Use ct.MLE."
    if weak:
        reference = problem.first_point(given_start(problem.frequencies, problem.frequencies.pooled_index))
        require_valid(reference)
        adviser.check_identified(problem, reference)
        return _runaway(problem, point, reference, weak) + _no_exits(problem)
    if status is Status.LIMIT:
        other = " or method='auto'" if problem.settings.method == "iterate" else ""
        return (
            f"It stopped after {n_iterations} iterations, still moving. Try a larger maxiter={other}."
            f"{adviser.other_cause()}"
        )
    return (
        f"It stalled after {n_iterations} iterations; see history. Try other starts (n_starts=), hold weakly "
        f"determined parameters with fixed=, or check the specification.{_no_exits(problem)}{adviser.other_cause()}"
    )


def _needs_idle_efforts(point: Objective) -> bool:
    """Tell whether the likelihood rests on the trace of a rate that an effort with no gain is left with."""
    p, index = point.choices.primitives, point.choices.index.copy()
    idle = point.choices.link.impossible_moves(index)
    if not len(idle):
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
    shapes = problem.likelihood.parameters.names[problem.primitives.payoffs.shape]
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
    turns = seen.link.where_bounded(seen.turns, np.inf)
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
