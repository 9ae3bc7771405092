"""Copy a user's objects, together with the variables that their functions read.

A game may be compiled again long after it was built, for example on other markets. By then the user may have edited a
list or a global variable that one of the game's functions reads. The game therefore keeps a copy that such edits cannot
reach. The copy is a round trip through cloudpickle, which also carries a game's functions to other processes.
"""

import io
import pickle
import sys
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle
from numpy.lib.npyio import NpzFile

Thing = TypeVar("Thing")

# The types that cloudpickle handles by itself, so that they need no test of whether they can be copied.
_ALWAYS_COPYABLE = (str, bytes, int, float, tuple, list, dict, FunctionType, pickle.PickleBuffer, type(None))


class _CodePickler(cloudpickle.Pickler):
    """A pickler that writes out the user's own functions with the globals that they read, even if they are in a module.

    Plain cloudpickle saves only the name of a function that it can import.
    """

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, NpzFile):  # it reads from an open file, which a copy would close
            return dict, (dict(thing),)
        if isinstance(thing, FunctionType) and _belongs_to_user(thing):
            thing = _unimportable_twin(thing)
        return super().reducer_override(thing)


def _belongs_to_user(function: FunctionType) -> bool:
    """Tell whether a function is the user's own. Any other is a library's, whose globals the user does not edit."""
    package = str(function.__module__).partition(".")[0]
    if package == "ctnpl_sm" or package in sys.stdlib_module_names:
        return False
    is_installed = "-packages" in function.__code__.co_filename  # as in site-packages or dist-packages
    return not is_installed


def _unimportable_twin(function: FunctionType) -> FunctionType:
    """Return a new function that does the same as `function`, and that cloudpickle cannot find by importing it."""
    twin = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    twin.__kwdefaults__ = function.__kwdefaults__
    twin.__dict__ = function.__dict__
    return twin


class _Copier(_CodePickler):
    """A pickler that leaves out the objects that a copy shares with its original.

    Those are classes, modules, and whatever cannot be copied, such as a lock. Each is put in the list `shared`, and the
    pickle holds only its position there.
    """

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.shared: list[object] = []

    def persistent_id(self, thing: object) -> int | None:
        """Return the object's position in `shared` if it is to be shared, or None if it is to be pickled."""
        if not isinstance(thing, type | ModuleType) and _can_be_copied(thing):
            return None
        self.shared.append(thing)
        return len(self.shared) - 1


class _CopyReader(pickle.Unpickler):
    """An unpickler for what a `_Copier` wrote, which puts the shared objects back in their places."""

    def __init__(self, stream: io.BytesIO, shared: list[object]) -> None:
        super().__init__(stream)
        self._shared = shared

    def persistent_load(self, position: int) -> object:
        """Return the shared object that the pickle refers to by its position."""
        return self._shared[position]


def _can_be_copied(thing: object) -> bool:
    """Tell whether an object itself can be pickled. The objects that it holds are tested when their turn comes."""
    if isinstance(thing, _ALWAYS_COPYABLE) or type(thing) in _CodePickler.dispatch_table:
        return True
    try:
        thing.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    except (TypeError, NotImplementedError, pickle.PicklingError):
        return False
    return True


def copied(thing: Thing) -> Thing:
    """Return a deep copy of an object. Unlike `copy.deepcopy`, this also copies the variables that functions read."""
    stream = io.BytesIO()
    copier = _Copier(stream)
    copier.dump(thing)
    return _CopyReader(io.BytesIO(stream.getvalue()), copier.shared).load()


def pickled_with_code(thing: object) -> bytes:
    """Return the pickle of an object that may hold lambdas or the user's functions. `pickle.loads` can read it."""
    stream = io.BytesIO()
    _CodePickler(stream).dump(thing)
    return stream.getvalue()
