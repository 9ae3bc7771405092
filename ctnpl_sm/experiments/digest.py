"""Reduce a study to a digest that is the same in another process, and differs for another study."""

import dataclasses
import dis
import hashlib
import itertools
import json
import numbers
import re
from collections.abc import Mapping
from functools import partial
from types import CodeType, FunctionType

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.copying import is_installed, things_read

_DATA = (
    numbers.Number
    | str
    | np.generic
    | np.ndarray
    | pd.DataFrame
    | pd.Series
    | Mapping
    | list
    | tuple
    | partial
    | BaseGame
    | BaseEquilibrium
)


def _hash(values: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()


def _code(code: CodeType) -> list[object]:
    """Describe code by its names and constants, which outlast a change of Python's version."""
    constants = [
        _code(c) if isinstance(c, CodeType) else sorted(map(str, c)) if isinstance(c, frozenset) else str(c)
        for c in code.co_consts
    ]
    return [code.co_names, constants]


def _games_used(function: FunctionType) -> list[object]:
    held = [*map(function.__globals__.get, function.__code__.co_names), *things_read(function)[1].values()]
    return [thing for thing in held if isinstance(thing, BaseGame | BaseEquilibrium)]


def _inputs(function: FunctionType, seen: frozenset[FunctionType] = frozenset()) -> list[object]:
    """List what a function reads from outside itself, and so too for the user's functions that it calls.

    A log, or a switch that stops the run, is no input: a resumed study differs in those.
    """
    named, held = things_read(function)
    things = named | {function.__code__.co_freevars[position]: thing for position, thing in held.items()}
    found: list[object] = [function.__kwdefaults__]
    for name in sorted(set(things) - _bookkeeping(function.__code__)):
        thing = things[name]
        if isinstance(thing, FunctionType) and not is_installed(thing):
            found += (
                []
                if thing in seen
                else [_code(thing.__code__), thing.__defaults__, _inputs(thing, seen | {function, thing})]
            )
        elif isinstance(thing, _DATA) or dataclasses.is_dataclass(thing):
            found.append(thing)
    return found


def _bookkeeping(code: CodeType) -> set[str]:
    """Name the outer variables that some code assigns to or adds to, or that decide whether it interrupts the run."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in ("TO_BOOL", "NOT_TAKEN", "EXTENDED_ARG")]
    names = {step.argval for step in steps if step.opname in ("STORE_DEREF", "STORE_GLOBAL")}
    names |= {
        one.argval for one, two in itertools.pairwise(steps) if two.argval in ("append", "extend", "add", "write")
    }
    for raising in (n for n, step in enumerate(steps) if step.argval == "KeyboardInterrupt"):
        condition = itertools.takewhile(
            lambda step: not step.opname.startswith(("STORE", "POP_TOP")), reversed(steps[:raising])
        )
        names |= {step.argval for step in condition if step.opname in ("LOAD_DEREF", "LOAD_GLOBAL")}
    return {name for name in names if isinstance(name, str)}


def _whole(thing: object, version: int) -> object:
    """Give the parts of a thing that the first format left out; the thing itself if there are none."""
    if isinstance(thing, BaseGame):
        names = [thing.players, thing.action_names, thing.param_names]
        return [type(thing), names, thing.table.contents(), thing.primitives, thing.transitions]
    if isinstance(thing, BaseEquilibrium):
        probe = np.cos(np.outer([1, 2, 3], np.arange(len(thing.index)))) @ thing.index
        return [thing.game, thing.theta, (probe / np.sqrt(len(thing.index))).round(3)]
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        return {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    if isinstance(thing, pd.DataFrame | pd.Series):
        table = pd.DataFrame(thing)
        return [table.index.astype(object).map(str).to_numpy(), list(table.columns), table.to_numpy()]
    if isinstance(thing, np.ndarray) and thing.dtype.kind == "f":
        return [thing.shape, _hash(thing.astype(np.float32) + np.float32(0))]
    if isinstance(thing, FunctionType):
        return [
            thing.__name__,
            _code(thing.__code__),
            thing.__defaults__,
            _games_used(thing) if version < 3 else _inputs(thing),
        ]
    return thing


def _describe(thing: object, version: int) -> object:
    thing = _whole(thing, version) if version > 1 else thing
    if isinstance(thing, BaseEquilibrium):
        thing = [thing.game, thing.theta, round(float(np.abs(thing.index).mean()), 4), thing.index[:3].round(3)]
    if isinstance(thing, BaseGame):
        p = thing.primitives
        arrays = [p.move_target, p.payoffs.flow, p.payoffs.lump, p.move_rate, p.jump_rate, p.discount]
        others = p.outcome_target, p.outcome_chance, p.outcome_terms, p.effort_power, p.effort_cost, p.jump_rate_terms
        arrays += [x for x in (*others, p.move_rate_terms) if x is not None]
        thing = [type(thing), thing.param_names, p.errors, arrays, thing.transitions]
    if isinstance(thing, pd.DataFrame | pd.Series):
        thing = [thing.index.astype(object).map(str).to_numpy(), thing.to_numpy()]
    if isinstance(thing, partial):
        thing = [thing.func, thing.args, thing.keywords]
    if isinstance(thing, np.ndarray):
        return _hash((thing.astype(float).round(8) + 0.0) if thing.dtype.kind in "biuf" else thing.astype(str))
    if isinstance(thing, Mapping):
        return sorted([str(key), _describe(value, version)] for key, value in thing.items())
    if isinstance(thing, list | tuple):
        return [_describe(item, version) for item in thing]
    if callable(thing):
        return getattr(thing, "__name__", type(thing).__name__)
    return re.sub(r" at 0x\w+", "", str(thing))


def study_digest(study: object, version: int) -> str:
    """Hash a study. Version 1 saw only part of a game and a function's name, and 2 not what a function reads."""
    return hashlib.sha256(json.dumps(_describe(study, version)).encode()).hexdigest()
