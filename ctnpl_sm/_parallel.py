"""Run many seeded, independent tasks through joblib, on whatever backend the user has configured."""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import TypeVar

import numpy as np

from ctnpl_sm._runtime import parallel_task, progress_bar
from ctnpl_sm._typing import Seed

Out = TypeVar("Out")

# Batches are kept small enough for each worker to get at least this many, so that the workers finish together.
_MIN_BATCHES_PER_WORKER = 10
# The number of tasks for each worker in one round, on a backend that returns results only when all are done.
_TASKS_PER_WORKER_AND_ROUND = 4


def entropy(seed: Seed) -> int:
    """Reduce a seed to one integer, the *root*, from which every task's random stream is derived."""
    return int(np.random.default_rng(seed).integers(2**63))


def stream(root: int, *key: int) -> np.random.Generator:
    """Return the random generator of the task that `key` identifies.

    Its numbers depend only on `root` and `key`, and so are the same wherever and whenever the task runs.
    """
    return np.random.default_rng(np.random.SeedSequence(root, spawn_key=key))


def _run_one(task: Callable[[int], Out], number: int, shares_cores: bool) -> tuple[int, Out]:
    """Return a task's number and its result. A task that shares the cores gets one thread and no progress line."""
    if not shares_cores:
        return number, task(number)
    with parallel_task():
        return number, task(number)


def replicate(
    task: Callable[[int], Out], numbers: Sequence[int], n_jobs: int | None, title: str, progress: bool, batch: int = 1
) -> Iterator[tuple[int, Out]]:
    """Call a task for each of some numbers, and yield each number with its result as the calls finish.

    Parameters
    ----------
    task : callable
        A function of one number.
    numbers : sequence of int
    n_jobs : int or None
        The number of parallel jobs, as in joblib.
    title : str
        The title of the progress bar.
    progress : bool
        Whether to show the progress bar.
    batch : int, default 1
        The most calls that are sent to a worker together, and so share one copy of `task`.
    """
    import joblib

    n_workers = joblib.effective_n_jobs(n_jobs)
    shares_cores = n_workers > 1
    calls = [joblib.delayed(_run_one)(task, number, shares_cores) for number in numbers]
    batch_size = int(np.clip(len(calls) // (_MIN_BATCHES_PER_WORKER * n_workers), 1, batch))

    def run_in_rounds() -> Generator[tuple[int, Out], None, None]:
        round_size = _TASKS_PER_WORKER_AND_ROUND * n_workers
        for first in range(0, len(calls), round_size):
            yield from joblib.Parallel(n_jobs)(calls[first : first + round_size])

    finished: Generator[tuple[int, Out], None, None]
    try:
        finished = joblib.Parallel(n_jobs, batch_size=batch_size, return_as="generator_unordered")(calls)
    except ValueError:  # this backend cannot return results as they finish
        finished = run_in_rounds()
    try:
        yield from progress_bar(title, iterable=finished, total=len(calls), disable=not progress)
    finally:
        finished.close()
