"""Markets that see their neighbours, which users build with ``network=``.

A game on the whole map has too many states for any method. So a firm is assumed to take its neighbours' outlets to
last, and to ignore its own effect on them. To each market, its neighbours' outlets are then like a calendar whose every
change is a surprise. A fit reads that calendar from the panel (`history`). A forecast solves the game for every number
of neighbouring outlets that could arise (`atlas`), and simulates all the markets together (`simulation`).

The table of such a game is a `NetworkTable`. The modules here implement the interfaces of the parts below for it, and
importing the package registers them all.
"""

from ctnpl_sm.networks import equilibrium, forecast, history, saving
from ctnpl_sm.networks.network import Network
from ctnpl_sm.networks.recipe import NetworkRecipe
from ctnpl_sm.networks.table import nearby_name

__all__ = ["Network", "NetworkRecipe", "equilibrium", "forecast", "history", "nearby_name", "saving"]
