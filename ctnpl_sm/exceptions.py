"""The package's errors and warnings, and the small checks that raise them."""

import functools
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from statsmodels.tools import sm_exceptions


class DataError(ValueError):
    """The data cannot be read as a history of the game."""


class SpecificationError(ValueError):
    """The game is ill-formed, too large, or has parameters that cannot be identified."""


class ConvergenceError(RuntimeError):
    """A solver stopped short, and has no answer that would be safe to return."""


ConvergenceWarning = sm_exceptions.ConvergenceWarning


class InferenceWarning(sm_exceptions.ValueWarning):
    """A number was computed, but the theory behind it does not hold here."""


_is_muted: ContextVar[bool] = ContextVar("is_muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """Silence the package's warnings in this thread alone, which warning filters cannot do."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of code outside the package."""
    if _is_muted.get():
        return
    root = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((root, functools.__file__)):  # cached properties
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _native(item: object) -> object:
    if isinstance(item, tuple):
        return tuple(map(_native, item))
    return item.item() if hasattr(item, "item") else item


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote a few items for a message."""
    quoted = [repr(_native(item)) for item in items]
    extra = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + extra


def check_option(name: str, value: object, options: Collection[str]) -> None:
    """Refuse an argument that is not one of its options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listing(options)}, not {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_positive(name: str, value: object) -> None:
    """Refuse an argument that is not a positive, finite number."""
    if not isinstance(value, numbers.Real) or isinstance(value, np.timedelta64) or not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")


# What a hard sample can cause. Anything else is a mistake in the call, and should stop the run.
SAMPLE_ERRORS = (DataError, SpecificationError, ArithmeticError, ConvergenceError, np.linalg.LinAlgError)
