"""Copy what a user gives, down to what its functions read, so that later edits cannot reach a game."""

import copy
import dataclasses
import re
import sys
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

Thing = TypeVar("Thing")


def is_installed(thing: FunctionType | type) -> bool:
    """Tell whether a function or a class is a library's, whose globals are not the user's to edit."""
    package = str(thing.__module__).partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package in ("ctnpl_sm", *sys.stdlib_module_names) or bool(re.search("(site|dist)-packages", file))


def _names_read(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_read(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def things_read(function: FunctionType) -> tuple[dict[str, object], dict[int, object]]:
    """Give the user's globals that a function names, and what its closure holds, by position."""
    names = () if is_installed(function) else sorted(_names_read(function.__code__) & set(function.__globals__))
    held = {}
    for position, cell in enumerate(function.__closure__ or ()):
        with suppress(ValueError):  # not yet assigned
            held[position] = cell.cell_contents
    return {name: function.__globals__[name] for name in names}, held


def copied(thing: Thing, memo: dict[int, Any] | None = None) -> Thing:
    """Copy deeply. Unlike `copy.deepcopy`, it enters functions, and keeps what cannot be copied, such as a module."""
    memo = {} if memo is None else memo
    if id(thing) not in memo:
        memo[id(thing)] = thing  # what a circle of containers comes back to
        memo[id(thing)] = _copy(thing, memo)
    return memo[id(thing)]


def _copy(thing: Any, memo: dict[int, Any]) -> Any:
    if isinstance(thing, np.ndarray | pd.DataFrame | pd.Series | set):
        return thing.copy()
    if type(thing) in (list, tuple):
        return type(thing)(copied(item, memo) for item in thing)
    if isinstance(thing, Mapping):
        items = {key: copied(value, memo) for key, value in thing.items()}
        return defaultdict(thing.default_factory, items) if isinstance(thing, defaultdict) else items
    if isinstance(thing, partial):
        return partial(copied(thing.func, memo), *copied(thing.args, memo), **copied(thing.keywords, memo))
    if isinstance(thing, MethodType):
        return MethodType(copied(thing.__func__, memo), copied(thing.__self__, memo))
    if isinstance(thing, FunctionType):
        (named, held), cells = things_read(thing), tuple(CellType() for _ in thing.__closure__ or ())
        scope: dict[str, Any] = thing.__globals__ if is_installed(thing) else {"__name__": thing.__module__}
        new = memo[id(thing)] = FunctionType(thing.__code__, scope, thing.__name__, None, cells)
        new.__defaults__, new.__kwdefaults__ = copied(thing.__defaults__, memo), copied(thing.__kwdefaults__, memo)
        scope.update({name: copied(value, memo) for name, value in named.items()})
        for position, value in held.items():
            cells[position].cell_contents = copied(value, memo)
        return new
    is_record = dataclasses.is_dataclass(thing) or isinstance(thing, SimpleNamespace) or not is_installed(type(thing))
    if is_record and hasattr(thing, "__dict__") and not isinstance(thing, type):
        with suppress(TypeError):
            record = copy.copy(thing)
            vars(record).update(copied(vars(thing), memo))
            return record
    return thing
