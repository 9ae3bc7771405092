"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

matplotlib is imported only when something is drawn.
"""

from ctnpl_sm.plots.assumptions import sensitivity
from ctnpl_sm.plots.convergence import history
from ctnpl_sm.plots.hazard_rates import hazards
from ctnpl_sm.plots.likelihood_ratio import profile
from ctnpl_sm.plots.market_structure import structure
from ctnpl_sm.plots.outcome_means import outcomes
from ctnpl_sm.plots.policy_paths import counterfactual
from ctnpl_sm.plots.rises_and_falls import fit

__all__ = ["counterfactual", "fit", "hazards", "history", "outcomes", "profile", "sensitivity", "structure"]
