"""Before a fit, make its approximations fine enough. Importing the package registers the choice of time steps."""

from ctnpl_sm.estimation.refining import time_steps

__all__ = ["time_steps"]
