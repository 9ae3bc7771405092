"""Copy what a user gives, down to what its functions read, so that later edits cannot reach a game.

The copy is a round trip through cloudpickle, which also carries a game's functions to other processes.
"""

import io
import pickle
import sys
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle
from numpy.lib.npyio import NpzFile

Thing = TypeVar("Thing")

_PLAIN = (str, bytes, int, float, tuple, list, dict, FunctionType, pickle.PickleBuffer, type(None))


class _CodePickler(cloudpickle.Pickler):
    """Writes out the user's own functions, with the globals that they read, wherever they were defined."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, NpzFile):  # it reads from an open file, which a copy would close
            return dict, (dict(thing),)
        if isinstance(thing, FunctionType) and _is_users(thing):
            # cloudpickle saves only the name of a function that it can import, and it cannot import this twin.
            twin = FunctionType(thing.__code__, thing.__globals__, None, thing.__defaults__, thing.__closure__)
            twin.__kwdefaults__, twin.__dict__ = thing.__kwdefaults__, thing.__dict__
            thing = twin
        return super().reducer_override(thing)


def _is_users(function: FunctionType) -> bool:
    """Tell a user's function from a library's, whose globals are not the user's to edit."""
    package, file = str(function.__module__).partition(".")[0], function.__code__.co_filename
    return package not in ("ctnpl_sm", *sys.stdlib_module_names) and "-packages" not in file


class _Copier(_CodePickler):
    """Leaves out what a copy shares with its original: classes, modules and what cannot be copied, such as a lock."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.shared: list[object] = []

    def persistent_id(self, thing: object) -> int | None:
        if not isinstance(thing, type | ModuleType) and _can_be_copied(thing):
            return None
        self.shared.append(thing)
        return len(self.shared) - 1


def _can_be_copied(thing: object) -> bool:
    if isinstance(thing, _PLAIN) or type(thing) in _CodePickler.dispatch_table:
        return True
    try:
        thing.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    except (TypeError, NotImplementedError, pickle.PicklingError):
        return False
    return True


def copied(thing: Thing) -> Thing:
    """Copy deeply. Unlike `copy.deepcopy`, it also copies what functions read."""
    stream = io.BytesIO()
    copier = _Copier(stream)
    copier.dump(thing)

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return copier.shared[number]

    return Reader(io.BytesIO(stream.getvalue())).load()


def pickled_with_code(thing: object) -> bytes:
    """Pickle something that may hold lambdas, for `pickle.loads`."""
    stream = io.BytesIO()
    _CodePickler(stream).dump(thing)
    return stream.getvalue()
