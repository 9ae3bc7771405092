"""Estimation when a subclass of a model overrides its likelihood.

Nothing is known of such a likelihood but its values, so its derivatives are numerical. A model without an override
never comes here.
"""

from ctnpl_sm.estimation.overrides.fitting import estimate_override
from ctnpl_sm.estimation.overrides.objectives import Override

__all__ = ["Override", "estimate_override"]
