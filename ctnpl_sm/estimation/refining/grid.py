"""What a refinement hands to the fit."""

from collections.abc import Sequence
from functools import singledispatch
from typing import NamedTuple

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.estimate import FitOptions, Note, Settings
from ctnpl_sm.estimation.first_stages.starts import Start
from ctnpl_sm.games import StateTable
from ctnpl_sm.likelihoods import Likelihood


class Grid(NamedTuple):
    """A likelihood that is fine enough; a start on it, if one is known; and what to say of it.

    `errors` holds the error that a basis leaves in each parameter, in standard errors.
    """

    likelihood: Likelihood
    start: Start | None = None
    notes: Sequence[Note] = ()
    errors: Array | None = None


@singledispatch
def refine(table: StateTable, likelihood: Likelihood, settings: Settings, options: FitOptions) -> Grid:
    """Make the approximations of a likelihood's game fine enough for a fit. A listed, stationary game has none."""
    return Grid(likelihood)
