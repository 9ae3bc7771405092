"""The private shocks that a player sees at each turn, and the choices that they lead to."""

from ctnpl_sm.games.shocks.assigned import Errors, Shocks
from ctnpl_sm.games.shocks.binary import LOG_FLOOR, SMALLEST, BinaryChoice
from ctnpl_sm.games.shocks.shock import Shock
from ctnpl_sm.games.shocks.supplied import SuppliedShock

__all__ = ["LOG_FLOOR", "SMALLEST", "BinaryChoice", "Errors", "Shock", "Shocks", "SuppliedShock"]
