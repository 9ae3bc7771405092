"""How work is run: the thread budget, and the progress line of a long fit."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Out = TypeVar("Out")

_PROGRESS_DELAY = 5.0  # seconds; a quick fit prints nothing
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
    began = time.monotonic()
    bar: Any = None

    def display(text: str) -> None:
        nonlocal bar
        elapsed = time.monotonic() - began
        if not show or elapsed < _PROGRESS_DELAY:
            return
        line = f"{title} [{elapsed:.0f} s] {text}"
        if bar is None:
            from tqdm.auto import tqdm

            bar = tqdm(desc=line, bar_format="{desc}", leave=False, mininterval=1.0, miniters=1)
        bar.set_description_str(line, refresh=False)
        bar.update()

    token = _reporter.set(display)
    try:
        yield
    finally:
        _reporter.reset(token)
        if bar is not None:
            bar.close()


def report(text: str) -> None:
    """Say where a long computation stands."""
    display = _reporter.get()
    if display is not None:
        display(text)
