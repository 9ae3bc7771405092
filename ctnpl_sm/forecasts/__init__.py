"""What an equilibrium expects of markets: predictions from rows, and the effects of a change."""

from ctnpl_sm.forecasts import dated

__all__ = ["dated"]
