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

# The share of its turns from which a move counts as made at nearly all of them. It is this low because snapshots show
# at most 0.63 of the turns that come once a period.
_CROWDED_SHARE_OF_TURNS = 0.6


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
    """Tell whether the data hold moves by effort that the fit makes all but impossible.

    An effort that brings no gain keeps only a trace of a rate. If lowering that trace lowers the likelihood, the data
    must hold such a move.
    """
    index = point.choices.index.copy()
    idle = point.choices.link.impossible_moves(index)
    if not len(idle):
        return False
    index[idle] -= 0.1
    lowered = ChoiceProbabilities(point.choices.primitives, index)
    lowered_llf = point.likelihood.total(point.likelihood.evaluate(point.params, lowered))
    return lowered_llf < point.llf - 0.01


def _runaway(problem: Problem, point: Objective, reference: Objective, weak: list[str]) -> str:
    """Say where the `weak` parameters are heading and why, on a likelihood that keeps rising.

    A parameter's direction is that of its change from `reference`, a point with unremarkable play.
    """
    names = problem.names
    is_rate = problem.coordinates.is_rate
    rising = point.z > reference.z
    ends_of_rates = np.where(rising, "infinity", "zero")
    ends_of_others = np.where(rising, "+infinity", "-infinity")
    ends = np.where(is_rate, ends_of_rates, ends_of_others)
    ends[rising & (problem.coordinates.scales == CHANCE)] = "one"
    heading = ", ".join(f"{name!r} to {end}" for name, end in zip(names.tolist(), ends, strict=True) if name in weak)
    shapes = problem.likelihood.parameters.names[problem.primitives.payoffs.shape]
    if is_rate[np.isin(names, weak)].any():
        cause = "The data may bound such a rate on one side only, which conf_int(method='profile') shows"
    elif set(shapes) & set(weak):
        cause = "That happens when a term's effect is too weak for the data to show its shape"
    else:
        usual_cause = "That happens when choice probabilities run to 0 or 1, as when a firm never enters or never exits"
        cause = _too_few_turns(problem) or usual_cause
    kind = "likelihood" if isinstance(point, FullLikelihood) else "pseudo likelihood"
    return (
        f"The search found no maximum: the {kind} was flat, or still rising, as parameters ran off ({heading}). "
        f"{cause}. Hold them with fixed=, share them between players, or remove them."
    )


def _too_few_turns(problem: Problem) -> str | None:
    """Return advice if some action was mostly taken in states where it used up nearly every turn, or else None."""
    p = problem.primitives
    frequencies = problem.frequencies
    turns = frequencies.link.where_bounded(frequencies.turns, np.inf)
    is_crowded = (frequencies.moves > _CROWDED_SHARE_OF_TURNS * turns) & (turns > 5)
    # These counts are by group, that is, by pair of a player and an action.
    n_crowded = np.bincount(frequencies.group, frequencies.moves * is_crowded)
    n_made = np.bincount(frequencies.group, frequencies.moves)
    worst_group = n_crowded.argmax()
    if n_crowded[worst_group] < 0.5 * n_made[worst_group] or not n_crowded.any():
        return None

    move = int(np.argmax(frequencies.group == worst_group))
    action = problem.likelihood.game.action_names[p.move_action[move]]
    remedy = "raise move_rate, or estimate it with a Rate"
    if p.seats.lasts[p.move_seat[move]]:
        who = "the player"
    else:
        who = "one short-lived entrant at a time (reentry=False)"
        remedy += "; or give entrants="
    return f"The data hold about as many moves {action!r} as {who} has turns, or more: {remedy}"


def _no_exits(problem: Problem) -> str:
    """Return a sentence of advice if the game lets firms exit and the data show no exit, or else ""."""
    actions = problem.likelihood.game.action_names
    if "exit" not in actions:
        return ""
    is_exit = problem.primitives.move_action == actions.index("exit")
    if problem.frequencies.moves[is_exit].any():
        return ""
    return " No firm ever exits in these data: if none can, build the game with reversible=False."
