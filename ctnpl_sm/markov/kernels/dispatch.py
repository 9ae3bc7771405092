"""Choose between the compiled kernels and their NumPy twins. numba is imported once it is worth waiting for."""

import importlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from types import ModuleType
from typing import Any

from ctnpl_sm.exceptions import warn
from ctnpl_sm.markov.kernels import with_numpy


class _Compiled:
    """The compiled kernels, which hand over to their twins for good if numba fails."""

    def __init__(self) -> None:
        self._lock, self._broken, self.work_so_far = threading.Lock(), False, 0.0

    @cached_property
    def _module(self) -> ModuleType | None:
        try:
            if importlib.import_module("numba").config.DISABLE_JIT:
                raise RuntimeError("NUMBA_DISABLE_JIT is set")
            return importlib.import_module("ctnpl_sm.markov.kernels.with_numba")
        except Exception as error:
            if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):
                self._give_up(error)
            return None

    @property
    def works(self) -> bool:
        return self._module is not None and not self._broken

    def _give_up(self, error: Exception) -> None:
        with self._lock:
            first, self._broken = not self._broken, True
        if first:
            reason = f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error).strip() else ''}"
            warn(
                f"numba could not be used ({reason}), so the slower NumPy kernels are. The results are the same. A "
                "damaged cache is cleared for the next process; otherwise check the disk and numba's settings.",
                UserWarning,
            )

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def run(*args: object) -> object:
            if self.works:
                try:
                    return getattr(self._module, name)(*args)
                except MemoryError:
                    raise
                except Exception as error:  # numba compiles, and reads and writes its cache, at the first call
                    self._give_up(error)
                    importlib.import_module("ctnpl_sm.markov.kernels.with_numba.simd").clear_cache()
            return getattr(with_numpy, name)(*args)

        return run


SLOW_SECONDS = 2.0
_WORTH_COMPILING = 5e8  # multiplications that take NumPy about a second, as loading the compiled kernels would
_A_CALL = 1e5  # what any call to a NumPy kernel costs, in multiplications
_compiled, _advised = _Compiled(), threading.Event()


def is_compiled() -> bool:
    """Tell whether numba is installed and works, and CTNPL_NO_NUMBA is not set."""
    return os.environ.get("CTNPL_NO_NUMBA", "") in ("", "0") and _compiled.works


@contextmanager
def advice_if_slow(show: bool) -> Iterator[None]:
    """Say, once in a process, that a slow fit ran on the NumPy kernels."""
    began = time.monotonic()
    yield
    if show and time.monotonic() - began > SLOW_SECONDS and not is_compiled() and not _advised.is_set():
        _advised.set()
        print(
            "This fit ran on the NumPy kernels. The compiled ones are about five times faster on snapshots: install "
            "the 'fast' extra (numba), and leave CTNPL_NO_NUMBA unset.",
            file=sys.stderr,
        )


def kernels(work: float) -> ModuleType | _Compiled:
    """Give the kernels for a job of about so many multiplications.

    A process starts on the twins, so that a small fit never waits for numba. CTNPL_NO_NUMBA=0 compiles at once.
    """
    _compiled.work_so_far += work + _A_CALL
    is_worth = _compiled.work_so_far > _WORTH_COMPILING or os.environ.get("CTNPL_NO_NUMBA") == "0"
    return _compiled if is_worth and is_compiled() else with_numpy
