"""The step before a fit that makes a game's approximations, such as its time steps or its basis, fine enough."""

from collections.abc import Sequence
from functools import singledispatch
from typing import NamedTuple

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.estimate import FitOptions, Note, Settings
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.games import StateTable
from ctnpl_sm.likelihoods import Likelihood


class Grid(NamedTuple):
    """What a refinement hands to the fit.

    Attributes
    ----------
    likelihood : Likelihood
        The likelihood, on approximations that are fine enough.
    start : Start or None
        A start for that likelihood, if the refinement's own fits have found one.
    notes : sequence of Note
        What the summary should say of the approximations.
    errors : ndarray or None
        The error that a basis leaves in each parameter, in standard errors.
    """

    likelihood: Likelihood
    start: Start | None = None
    notes: Sequence[Note] = ()
    errors: Array | None = None


@singledispatch
def refine(table: StateTable, likelihood: Likelihood, settings: Settings, options: FitOptions) -> Grid:
    """Make the approximations of a likelihood's game fine enough for a fit. A listed, stationary game has none."""
    return Grid(likelihood)
