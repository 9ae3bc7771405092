"""Run many seeded, independent tasks through joblib, on whatever backend the user has configured."""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import TypeVar

import numpy as np

from ctnpl_sm._runtime import parallel_task, progress_bar
from ctnpl_sm._typing import Seed

Out = TypeVar("Out")


def entropy(seed: Seed) -> int:
    """Reduce a seed to one integer, from which every task's stream is derived."""
    return int(np.random.default_rng(seed).integers(2**63))


def stream(root: int, *key: int) -> np.random.Generator:
    """Give the random numbers of one task, which are the same wherever and whenever it runs."""
    return np.random.default_rng(np.random.SeedSequence(root, spawn_key=key))


def _run_one(task: Callable[[int], Out], number: int, shared: bool) -> tuple[int, Out]:
    if not shared:
        return number, task(number)
    with parallel_task():
        return number, task(number)


def replicate(
    task: Callable[[int], Out], numbers: Sequence[int], n_jobs: int | None, title: str, progress: bool, batch: int = 1
) -> Iterator[tuple[int, Out]]:
    """Yield each number with its task's result, as the tasks finish. Up to a `batch` share one copy of it."""
    import joblib

    workers = joblib.effective_n_jobs(n_jobs)
    calls = [joblib.delayed(_run_one)(task, number, workers > 1) for number in numbers]
    size = int(np.clip(len(calls) // (10 * workers), 1, batch))
    finished: Generator[tuple[int, Out], None, None]
    try:
        finished = joblib.Parallel(n_jobs, batch_size=size, return_as="generator_unordered")(calls)
    except ValueError:  # this backend cannot stream, so go in rounds
        rounds = (calls[first : first + 4 * workers] for first in range(0, len(calls), 4 * workers))
        finished = (result for some in rounds for result in joblib.Parallel(n_jobs)(some))
    try:
        yield from progress_bar(title, iterable=finished, total=len(calls), disable=not progress)
    finally:
        finished.close()
