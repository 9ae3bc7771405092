"""The resources that a computation may use, threads and memory, and the display of a long fit's progress."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Out = TypeVar("Out")

# The share of the process's memory that one computation may take. The rest is left for everything else.
_USABLE_SHARE_OF_MEMORY = 0.7
# A computation of at most this many bytes (256 MiB) is always allowed, without asking the system how much there is.
_MAX_UNCHECKED_BYTES = 2**28
# Freed memory is returned to the system only after work on arrays with more than this many entries.
_MIN_LENGTH_TO_TRIM = 1_500_000
_PROGRESS_DELAY = 5.0  # the seconds before a progress line appears, so that a quick fit prints nothing
_SCREEN_INTERVAL = 1.0  # the seconds between redraws of a progress bar in a terminal or a notebook
_LOG_INTERVAL = 30.0  # the seconds between redraws elsewhere, since a log file keeps every one

# Whether the code is running inside `parallel_task`.
_in_task: ContextVar[bool] = ContextVar("in_task", default=False)
# The function that writes to the current progress line, if there is such a line.
_reporter: ContextVar[Callable[[str], None] | None] = ContextVar("reporter", default=None)


@cache
def _cores() -> int:
    """Return the number of cores that this process may use."""
    from joblib import cpu_count  # unlike os.cpu_count, it sees a container's limits

    return int(cpu_count())


def thread_budget() -> int:
    """Return the number of threads that a kernel may use.

    Inside a parallel task that is one. Elsewhere it is the number of cores, unless OMP_NUM_THREADS or NUMBA_NUM_THREADS
    is lower.
    """
    if _in_task.get():
        return 1
    limits = [_cores()]
    for variable in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        setting = os.environ.get(variable, "")
        if setting.isdigit():
            limits.append(int(setting))
    return max(1, min(limits))


def thread_map(function: Callable[[Item], Out], items: Sequence[Item], most: int = 8) -> list[Out]:
    """Apply a function to each item on at most `most` threads, and return the results in the order of the items.

    The threads save time only if the function releases the GIL.
    """
    n_threads = min(len(items), most, thread_budget()) if len(items) > 1 else 1
    if n_threads <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(function, items))


class _SerialBlas:
    """A context manager that keeps BLAS to one thread, because its idle threads spin on the cores `thread_map` needs.

    The setting belongs to the whole process. If several fits overlap, the first to begin sets it and the last to end
    restores it. Nothing is set if threadpoolctl is not installed, or if only one thread may be used anyway.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock, suppress(ImportError):
            self._n_users += 1
            if self._n_users == 1 and thread_budget() > 1:
                from threadpoolctl import threadpool_limits

                self._limit.enter_context(threadpool_limits(1, "blas"))

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._n_users -= 1
            if self._n_users == 0:
                self._limit.close()


serial_blas = _SerialBlas()


def _memory_without_sysconf() -> float:
    """Return the machine's memory in bytes, by asking Windows or else by reading Linux's /proc/meminfo.

    If neither answers, the result is infinite, so that the machine's size refuses nothing.
    """
    with suppress(AttributeError, OSError):
        # This is Windows' MEMORYSTATUSEX. Its first entry must hold its length in bytes, and its second receives the
        # size of the physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):  # type: ignore[attr-defined]
            return float(status[1])
    with suppress(OSError, ValueError, IndexError):
        kilobytes = int(Path("/proc/meminfo").read_text().split()[1])
        return 1024.0 * kilobytes
    return float("inf")


def _memory() -> float:
    """Return the bytes that this process may use: the least of the machine's, a container's and its own limit."""
    try:
        limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (AttributeError, ValueError, OSError):
        limits = [_memory_without_sysconf()]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        soft_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if soft_limit > 0:
            limits.append(soft_limit)
    return min(limits)


def usable_memory() -> float:
    """Return the bytes that one computation may take, leaving room for everything else."""
    return _USABLE_SHARE_OF_MEMORY * _memory()


def check_memory(n_bytes: float, what: str, remedy: str, error: type[Exception] = ValueError) -> None:
    """Raise `error` before a computation begins, if its `n_bytes` are more than the usable memory.

    In the message, `what` names the computation and `remedy` is a sentence that tells the user what to do.
    """
    if n_bytes > _MAX_UNCHECKED_BYTES and n_bytes > usable_memory():
        raise error(
            f"{what} would take about {n_bytes / 1e9:,.1f} GB, and {_memory() / 1e9:,.1f} GB is all there is. {remedy}"
        )


def progress_bar(title: str, **options: Any) -> Any:
    """Return a tqdm bar on standard error, which is redrawn rarely unless that is a terminal or a notebook."""
    from tqdm.auto import tqdm

    is_on_screen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    interval = _SCREEN_INTERVAL if is_on_screen else _LOG_INTERVAL
    return tqdm(desc=title, mininterval=interval, maxinterval=interval, miniters=1, **options)


@contextmanager
def parallel_task() -> Iterator[None]:
    """Mark the enclosed code as one of many jobs that share the cores. It gets one thread and no progress line."""
    token = _in_task.set(True)
    try:
        yield
    finally:
        _in_task.reset(token)


@contextmanager
def progress_line(title: str, show: bool = True) -> Iterator[None]:
    """Show on standard error what the enclosed code passes to `report`, once the work has taken a few seconds.

    No new line is opened inside a parallel task, or inside another progress line.
    """
    if _in_task.get() or _reporter.get() is not None:
        yield
        return
    layout = "{desc} [{elapsed}]{postfix}"
    with progress_bar(title, bar_format=layout, delay=_PROGRESS_DELAY, leave=False, disable=not show) as bar:

        def display(text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        token = _reporter.set(display)
        try:
            yield
        finally:
            _reporter.reset(token)


def report(text: str) -> None:
    """Show how far a long computation has come on the current progress line, if there is one."""
    display, budget = _reporter.get(), _budget.get()
    if display is not None:
        display(
            text if budget is None else f"{budget.purpose} ({budget.spent / budget.most:.0%} of its budget), {text}"
        )


class OverBudgetError(Exception):
    """The code inside `within_budget` has taken all its steps."""


@dataclass
class _Budget:
    purpose: str
    most: int
    spent: int = 0


_budget: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@contextmanager
def within_budget(purpose: str, most: int) -> Iterator[None]:
    """Let the enclosed code `take_step` so many times. Steps are counted, and not seconds, so that results repeat."""
    token = _budget.set(_Budget(purpose, most))
    try:
        yield
    finally:
        _budget.reset(token)


def take_step() -> None:
    """Count a step against the current budget, if there is one. Raise `OverBudgetError` if none is left."""
    budget = _budget.get()
    if budget is not None:
        if budget.spent == budget.most:
            raise OverBudgetError
        budget.spent += 1


def forget(*holders: object) -> None:
    """Free the values of some objects' cached properties. Each is computed again if it is needed."""
    for holder in holders:
        for name in list(vars(holder)):
            is_cached = isinstance(getattr(type(holder), name, None), cached_property)
            if is_cached:
                vars(holder).pop(name, None)


def give_memory_back(length: float = float("inf")) -> None:
    """Ask glibc to return the gaps in its heap to the system, since the largest arrays could not use them.

    `length` is the length of the arrays that were just in use. Fresh memory is slow to obtain, so the gaps are kept
    after work on short arrays. On a system without glibc the function does nothing.
    """
    with suppress(AttributeError, OSError, TypeError):
        if length > _MIN_LENGTH_TO_TRIM:
            ctypes.CDLL(None).malloc_trim(0)
