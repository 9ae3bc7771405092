"""Games that are too large to list, which users build with ``approximate=True``.

Their table is a `PartialTable`. Each module here implements, for that kind of table, one interface of the parts below.
Importing the package registers them all.
"""

from ctnpl_sm.unlisted import forecast, growth, sample, saving
from ctnpl_sm.unlisted.compiling.rules import Rules
from ctnpl_sm.unlisted.compiling.space import Space
from ctnpl_sm.unlisted.solving import equilibrium, projection

__all__ = ["Rules", "Space", "equilibrium", "forecast", "growth", "projection", "sample", "saving"]
