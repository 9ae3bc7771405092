"""Choose between the compiled kernels and their NumPy twins. numba is imported only once it is worth waiting for."""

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

# A fit that takes more seconds than this on the NumPy kernels prints advice to install numba.
SLOW_SECONDS = 2.0
# The compiled kernels are used once a process has done this many multiplications. Those take NumPy about a second, as
# loading the compiled kernels does.
_MIN_WORK_TO_COMPILE = 5e8
# The overhead of any call to a NumPy kernel, in multiplications.
_CALL_OVERHEAD = 1e5


def _raise_any_interruption(error: BaseException) -> None:
    """Raise the KeyboardInterrupt behind an error, if there is one. numba may wrap it in a SystemError, or in two."""
    cause = error.__cause__
    if isinstance(cause, KeyboardInterrupt):
        raise cause from None
    if cause is not None:
        _raise_any_interruption(cause)


class _Compiled:
    """The compiled kernels, as attributes. If numba ever fails, their NumPy twins take over for good.

    A kernel that is reached through this object takes its arguments by position only.

    Attributes
    ----------
    work_so_far : float
        The multiplications that this process has asked of either kind of kernel.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._has_failed = False
        self.work_so_far = 0.0

    @cached_property
    def _module(self) -> ModuleType | None:
        """The package of compiled kernels, or None if it cannot be used. Only a missing numba causes no warning."""
        try:
            if importlib.import_module("numba").config.DISABLE_JIT:
                raise RuntimeError("NUMBA_DISABLE_JIT is set")
            return importlib.import_module("ctnpl_sm.markov.kernels.with_numba")
        except Exception as error:
            is_not_installed = isinstance(error, ModuleNotFoundError) and error.name == "numba"
            if not is_not_installed:
                self._give_up(error)
            return None

    @property
    def works(self) -> bool:
        """Whether the compiled kernels can be imported and have never failed."""
        return self._module is not None and not self._has_failed

    def _give_up(self, error: Exception) -> None:
        """Stop using the compiled kernels. Warn only once, even if several threads fail."""
        with self._lock:
            is_first_failure = not self._has_failed
            self._has_failed = True
        if is_first_failure:
            message = str(error).strip()
            first_line = message.splitlines()[0] if message else ""
            reason = f"{type(error).__name__}: {first_line}"
            warn(
                f"numba could not be used ({reason}), so the slower NumPy kernels are. The results are the same. A "
                "damaged cache is cleared for the next process; otherwise check the disk and numba's settings.",
                UserWarning,
            )

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """Return a function that runs the compiled kernel of this name, or its NumPy twin if that fails."""

        def run(*args: object) -> object:
            if self.works:
                try:
                    return getattr(self._module, name)(*args)
                except MemoryError:
                    raise
                except Exception as error:  # numba compiles, and reads and writes its cache, at the first call
                    _raise_any_interruption(error)
                    self._give_up(error)
                    importlib.import_module("ctnpl_sm.markov.kernels.with_numba.simd").clear_cache()
            return getattr(with_numpy, name)(*args)

        return run


_compiled = _Compiled()
# This is set once the advice to install numba has been printed.
_advised = threading.Event()


def is_compiled() -> bool:
    """Return whether numba is installed and works, and CTNPL_NO_NUMBA does not switch it off."""
    is_allowed = os.environ.get("CTNPL_NO_NUMBA", "") in ("", "0")
    return is_allowed and _compiled.works


@contextmanager
def advice_if_slow(show: bool) -> Iterator[None]:
    """Advise installing numba if the enclosed fit is slow and runs on the NumPy kernels.

    The advice is printed at most once in a process, and only if `show` is true.
    """
    began = time.monotonic()
    yield
    was_slow = time.monotonic() - began > SLOW_SECONDS
    if show and was_slow and not is_compiled() and not _advised.is_set():
        _advised.set()
        print(
            "This fit ran on the NumPy kernels. The compiled ones are about five times faster on snapshots: install "
            "the 'fast' extra (numba), and leave CTNPL_NO_NUMBA unset.",
            file=sys.stderr,
        )


def choose_kernels(work: float) -> ModuleType | _Compiled:
    """Return the kernels to use for a job of about `work` multiplications, and add that work to the process's total.

    A process starts on the NumPy kernels, so that a small fit never waits for numba. It changes to the compiled kernels
    once its total is large enough, or at once if CTNPL_NO_NUMBA is 0.
    """
    _compiled.work_so_far += work + _CALL_OVERHEAD
    is_worth_compiling = _compiled.work_so_far > _MIN_WORK_TO_COMPILE or os.environ.get("CTNPL_NO_NUMBA") == "0"
    return _compiled if is_worth_compiling and is_compiled() else with_numpy
