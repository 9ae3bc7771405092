"""How work is run: the budgets of threads and memory, and the progress of a long fit."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Out = TypeVar("Out")

_LONG_ARRAY = 1_500_000
_PROGRESS_DELAY = 5.0  # seconds; a quick fit prints nothing
_LOG_INTERVAL = 30.0  # seconds
_in_task: ContextVar[bool] = ContextVar("in_task", default=False)
_reporter: ContextVar[Callable[[str], None] | None] = ContextVar("reporter", default=None)


@cache
def _cores() -> int:
    from joblib import cpu_count  # unlike os.cpu_count, it sees container limits

    return int(cpu_count())


def thread_budget() -> int:
    """Count the threads that a kernel may use here."""
    if _in_task.get():
        return 1
    limits = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")]
    return max(1, min([_cores(), *(int(limit) for limit in limits if limit.isdigit())]))


def thread_map(function: Callable[[Item], Out], items: Sequence[Item], most: int = 8) -> list[Out]:
    """Map a function that releases the GIL over the items, in order, on at most `most` threads."""
    threads = min(len(items), most, thread_budget()) if len(items) > 1 else 1
    if threads <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


class _SerialBlas:
    """Keeps BLAS to one thread, since its idle ones spin on the cores that `thread_map` needs.

    The setting is the whole process's, so of fits that overlap, the last to end restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock, suppress(ImportError):
            self._users += 1
            if self._users == 1 and thread_budget() > 1:
                from threadpoolctl import threadpool_limits

                self._limit.enter_context(threadpool_limits(1, "blas"))

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


serial_blas = _SerialBlas()


def _memory_without_sysconf() -> float:
    """Ask Windows, or else read Linux's table. Where neither answers, nothing is refused for its size."""
    with suppress(AttributeError, OSError):
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its length, and then the physical memory
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):  # type: ignore[attr-defined]
            return float(status[1])
    with suppress(OSError, ValueError, IndexError):
        return 1024.0 * int(Path("/proc/meminfo").read_text().split()[1])
    return float("inf")


def _memory() -> float:
    """Find the bytes that this process may use: the least of the machine's, a container's and its own limit."""
    try:
        limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (AttributeError, ValueError, OSError):
        limits = [_memory_without_sysconf()]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits += [cap for cap in resource.getrlimit(resource.RLIMIT_AS)[:1] if cap > 0]
    return min(limits)


def usable_memory() -> float:
    """Give the bytes that one computation may take, beside everything else."""
    return 0.7 * _memory()


def check_memory(n_bytes: float, what: str, remedy: str, error: type[Exception] = ValueError) -> None:
    """Refuse at once what would not fit in memory beside everything else."""
    if n_bytes > 2**28 and n_bytes > usable_memory():
        raise error(
            f"{what} would take about {n_bytes / 1e9:,.1f} GB, and {_memory() / 1e9:,.1f} GB is all there is. {remedy}"
        )


def progress_bar(title: str, **options: Any) -> Any:
    """Make a tqdm bar on standard error. A log file keeps every redraw, so there it is redrawn rarely."""
    from tqdm.auto import tqdm

    is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    interval = 1.0 if is_watched else _LOG_INTERVAL
    return tqdm(desc=title, mininterval=interval, maxinterval=interval, miniters=1, **options)


@contextmanager
def parallel_task() -> Iterator[None]:
    """Mark one of many jobs that share the cores: it gets one thread and no progress line."""
    token = _in_task.set(True)
    try:
        yield
    finally:
        _in_task.reset(token)


@contextmanager
def progress_line(title: str, show: bool = True) -> Iterator[None]:
    """Show what `report` says on standard error, once the work has taken a few seconds."""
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
    """Say where a long computation stands."""
    display = _reporter.get()
    if display is not None:
        display(text)


def forget(*holders: object) -> None:
    """Free what some objects have cached, which is computed again if it is needed."""
    for holder in holders:
        for name in list(vars(holder)):
            if isinstance(getattr(type(holder), name, None), cached_property):
                vars(holder).pop(name, None)


def give_memory_back(length: float = float("inf")) -> None:
    """Have glibc return the gaps in its heap, which the largest arrays could not use. Elsewhere, do nothing.

    Fresh memory is slow, so after work on arrays of no great `length` the gaps are kept.
    """
    with suppress(AttributeError, OSError, TypeError):
        if length > _LONG_ARRAY:
            ctypes.CDLL(None).malloc_trim(0)
