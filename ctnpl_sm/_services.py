"""The few calls that go up the layers.

statsmodels users expect ``model.fit()``, ``results.bootstrap()`` and ``results.save()``, whose work
belongs to layers above models and results. The package's ``__init__`` hands those functions down
through this table, so that no module imports from above.
"""

from collections.abc import Callable
from typing import Any

services: dict[str, Callable[..., Any]] = {}
