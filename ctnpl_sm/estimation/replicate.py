"""Run many seeded, independent tasks through joblib, on whatever backend the user has configured."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from ctnpl_sm._runtime import parallel_task
from ctnpl_sm._typing import Seed
from ctnpl_sm.exceptions import ConvergenceError, DataError, SpecificationError

Out = TypeVar("Out")
# What a hard sample can cause. Anything else is a mistake in the call, and should stop the run.
SAMPLE_ERRORS = (DataError, SpecificationError, ArithmeticError, ConvergenceError, np.linalg.LinAlgError)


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
    task: Callable[[int], Out], numbers: Sequence[int], n_jobs: int | None, title: str, progress: bool
) -> Iterator[tuple[int, Out]]:
    """Yield each number with its task's result, as the tasks finish."""
    import joblib
    from tqdm.auto import tqdm

    workers = joblib.effective_n_jobs(n_jobs)
    calls = [joblib.delayed(_run_one)(task, number, workers > 1) for number in numbers]
    finished: Any
    try:
        finished = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")(calls)
    except ValueError:  # this backend cannot stream, so go in rounds
        rounds = (calls[first : first + 4 * workers] for first in range(0, len(calls), 4 * workers))
        finished = (result for batch in rounds for result in joblib.Parallel(n_jobs)(batch))
    try:
        yield from tqdm(finished, title, total=len(calls), disable=not progress)
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib would remark on the tasks that an interruption cancels
            finished.close()
