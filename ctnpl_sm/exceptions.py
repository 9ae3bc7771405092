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
    """Silence the package's warnings in this thread alone. A warning filter would affect every thread."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning, unless warnings are muted, and attribute it to the nearest caller outside the package."""
    if _is_muted.get():
        return
    package_folder = os.path.dirname(__file__) + os.sep
    # A cached property puts a frame of functools between two frames of the package.
    internal_paths = (package_folder, functools.__file__)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(internal_paths):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _native(item: object) -> object:
    """Convert a NumPy scalar, or each one in a tuple, to Python's own type, which prints as 2 and not np.int64(2)."""
    if isinstance(item, tuple):
        return tuple(map(_native, item))
    return item.item() if hasattr(item, "item") else item


def listing(items: Iterable[object], most: int = 12) -> str:
    """Return some items as a list for a message. The first `most` are quoted, and any others are only counted."""
    quoted = [repr(_native(item)) for item in items]
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most} more"
    return text


def check_option(name: str, value: object, options: Collection[str]) -> None:
    """Raise a ValueError unless the argument called `name` is one of the strings in `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listing(options)}, not {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raise a ValueError unless the argument called `name` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_positive(name: str, value: object) -> None:
    """Raise a ValueError unless the argument called `name` is a positive, finite number."""
    # NumPy's durations count as numbers, so they are ruled out by their type.
    if not isinstance(value, numbers.Real) or isinstance(value, np.timedelta64) or not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")


# The errors that a difficult sample can cause. Any other error is a mistake in the call, and should stop the run.
SAMPLE_ERRORS = (DataError, SpecificationError, ArithmeticError, ConvergenceError, np.linalg.LinAlgError)
