"""Choose between the compiled kernels and their NumPy twins. numba is imported at first use."""

import os
from functools import cache
from types import ModuleType

from ctnpl_sm.markov import kernels_numpy


@cache
def _compiled() -> ModuleType | None:
    try:
        from ctnpl_sm.markov import kernels_numba
    except ImportError:
        return None
    return kernels_numba


def kernels() -> ModuleType:
    """Give the compiled kernels if numba is installed and CTNPL_NO_NUMBA is not set."""
    disabled = os.environ.get("CTNPL_NO_NUMBA", "") not in ("", "0")
    return kernels_numpy if disabled else _compiled() or kernels_numpy
