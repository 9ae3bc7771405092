"""What one attempt of a search arrives at, and the one ranking of such things."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeAlias

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.estimation.objectives import FullLikelihood, PseudoLikelihood
from ctnpl_sm.estimation.search.npl_map import Run
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.trust_region import AnyObjective, Status

TIE = 1e-5  # Log likelihoods that differ by less are equal, and the earlier candidate stays.


@dataclass(eq=False)
class Candidate(Generic[AnyObjective]):
    """The end of a run of NPL, or of a climb of the full likelihood.

    Attributes
    ----------
    problem : Problem
        In it, any parameters that ran off on the way are held.
    point : PseudoLikelihood or FullLikelihood
        The last point that was evaluated.
    status : Status
    history : list of ndarray
        For each iteration: the parameters, the log likelihood and the largest change in a choice probability.
    z, index : ndarray
        The coordinates and the choice index after the short step that remained at that point.
    first_interaction : float
        An estimate of r(Ψ_σ) at the start, or 0 if it was not measured.
    """

    problem: Problem
    point: AnyObjective
    status: Status
    history: list[Array]
    z: Array
    index: Array
    first_interaction: float = 0.0

    @property
    def llf(self) -> float:
        """The log likelihood at the end."""
        return self.point.llf

    @property
    def params(self) -> Array:
        """The parameters at `z`."""
        return self.problem.coordinates.params(self.z)

    @property
    def pseudo(self) -> PseudoLikelihood:
        """The pseudo likelihood at the end, whichever likelihood was maximised."""
        point: Any = self.point
        return point.pseudo if isinstance(point, FullLikelihood) else point

    @property
    def fall(self) -> float:
        """How much worse it fits at its end than it did after its first step."""
        return float(self.history[0][-2] - self.llf)

    @property
    def as_start(self) -> Start:
        """The last point, as a start for another attempt."""
        return Start.at(self.point.params, self.point.choices.index)

    @property
    def has_converged(self) -> bool:
        """Whether it reached a fixed point, or a maximum."""
        return self.status is Status.CONVERGED

    @cached_property
    def is_estimate(self) -> bool:
        """Whether it converged to a point that is not degenerate."""
        return self.has_converged and self.problem.likelihood.flaw(self.point.params, self.point.choices) is None

    def rank(self, handicap: float = 0.0) -> tuple[bool, bool, bool, float]:
        """Return the key by which candidates are ordered, with a handicap taken off the log likelihood.

        A pseudo likelihood means little away from a fixed point. So estimates come first, then other fixed points,
        then runs that ended on a plateau, and last the rest. The full likelihood means the same everywhere, so a
        climb that found no maximum loses only `PLATEAU`.
        """
        score = self.llf - handicap - tolerances.PLATEAU * (not self.has_converged)
        if isinstance(self.point, FullLikelihood):
            return True, True, False, score
        return self.is_estimate, self.has_converged, self.status is Status.FLAT, score

    def beats(self, other: "Candidate[AnyObjective] | None", margin: float = TIE) -> bool:
        """Tell whether this ranks above another, with a log likelihood that is higher by a margin if all else ties."""
        return other is None or self.rank(margin) > other.rank()

    def is_at_same_peak(self, other: "Candidate[Any]") -> bool:
        """Tell whether two candidates are so close that a climb from one would end at the other."""
        is_near = self.point.choices.distance(other.point.choices) < tolerances.NEAR
        return is_near and abs(self.llf - other.llf) < tolerances.SAME


FixedPoint: TypeAlias = Candidate[PseudoLikelihood]
Peak: TypeAlias = Candidate[FullLikelihood]


def end_of_run(problem: Problem, run: Run) -> FixedPoint:
    """Return the candidate at which a run of NPL ended."""
    last = run.last
    return Candidate(problem, last.point, run.status, run.history, last.z, last.index, run.first_interaction)
