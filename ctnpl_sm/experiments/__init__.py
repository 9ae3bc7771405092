"""Monte Carlo studies."""

from ctnpl_sm.experiments.study import monte_carlo
from ctnpl_sm.experiments.tables import MonteCarloResults

__all__ = ["MonteCarloResults", "monte_carlo"]
