"""What a search has found, and how its runs rank."""

from dataclasses import dataclass, field

from scipy import special

from ctnpl_sm.estimation.climb import Peak
from ctnpl_sm.estimation.iteration import Run
from ctnpl_sm.estimation.optimize import Status


@dataclass
class Outcome:
    """What a search found.

    Attributes
    ----------
    runs : list of Run
        The best first.
    peak : Peak or None
        The maximum of the full likelihood at the end of the penalty path, if that was taken.
    interaction : float
        The largest estimate of r(Ψ_σ) met.
    rivals : list of (float, int)
        The log likelihoods of fits that do not impose the game, with their numbers of coefficients.
    """

    runs: list[Run]
    peak: Peak | None = None
    interaction: float = 0.0
    rivals: list[tuple[float, int]] = field(default_factory=list)

    def add(self, run: Run) -> None:
        """Keep a run, in front if it is the best."""
        self.runs.insert(0 if not self.runs or beats(run, self.runs[0]) else len(self.runs), run)

    def shortfall(self, llf: float, level: float) -> float:
        """Measure how far a fit is below the unrestricted ones, if that is significant at a level; else 0."""
        gaps = [rival - llf for rival, size in self.rivals if 2 * (rival - llf) > special.chdtri(size, level)]
        return max(gaps, default=0.0)


def fall(run: Run) -> float:
    """Measure how much worse a run fits at its end than after its first step."""
    return float(run.history[0][-2] - run.llf)


def beats(run: Run, holder: Run) -> bool:
    """Tell whether a run is better: converged ones by likelihood, then those with a diagnosis, then the rest."""
    ours, theirs = ((one.status is Status.CONVERGED, one.status is Status.FLAT) for one in (run, holder))
    return (*ours, run.llf) > (*theirs, holder.llf + 1e-5)
