"""A short vector of floats for numba, held in registers.

numba vectorises loops over arrays but keeps their running sums in memory. A sparse row times a
block of vectors is several times faster with the sum in registers, which these intrinsics allow.
LLVM lowers them to whatever vector width the processor has.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from ctnpl_sm._typing import Array

LANES = 16  # in double precision; a vector holds twice as many in single


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, LANES * 64 // dtype.bitwidth
        super().__init__(name=f"ctnpl_sm.vector{self.lanes}x{dtype}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(
            manager, numba_type, ir.VectorType(manager.lookup(numba_type.dtype).get_value_type(), numba_type.lanes)
        )


_cache_folders: set[str] = set()


def compiled(function: Callable[..., Any], **more: bool) -> Callable[..., Any]:
    """Compile a kernel that releases the GIL, and cache it if any cache folder is writable."""
    options = {"nogil": True, "error_model": "numpy", **more}
    try:
        kernel = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
    _cache_folders.add(kernel.stats.cache_path)
    return kernel


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel that allocates nothing, and so need not count references at every call."""
    return compiled(function, _nrt=False, forceinline=True)


def clear_cache() -> None:
    """Delete the kernels' cached code, which may be damaged or left by another version."""
    for folder in _cache_folders:
        for file in Path(folder).glob("*.nb[ic]"):
            with suppress(OSError):
                file.unlink()


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    vector = context.get_value_type(_VectorType(signature.args[0].dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def lanes_of(typing_context: Any, array: Any) -> Any:
    """Give the number of lanes in a vector of an array's numbers, as a constant."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, _VectorType(array.dtype).lanes)

    return types.intp(array), emit


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """Read a vector at an offset in a contiguous array, with no bounds check."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _VectorType(array.dtype)(array, offset), emit


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write where `load` reads."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, value), emit


def _scale(builder: Any, scalar: Any, vector: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(ir.Constant(vector.type, ir.Undefined), scalar, index(0))
    spread = builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(index, vector.type.count), [0] * vector.type.count)
    )
    return builder.fmul(spread, vector, flags=["contract"])


@intrinsic
def scale(typing_context: Any, scalar: Any, vector: Any) -> Any:
    """Compute ``scalar * vector``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _scale(builder, *args)

    return vector(vector.dtype, vector), emit


@intrinsic
def add_scaled(typing_context: Any, total: Any, scalar: Any, vector: Any) -> Any:
    """Compute ``total + scalar * vector``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], _scale(builder, args[1], args[2]), flags=["contract"])

    return vector(total, vector.dtype, vector), emit


@intrinsic
def multiply(typing_context: Any, left: Any, right: Any) -> Any:
    """Multiply two vectors, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0], args[1], flags=["contract"])

    return left(left, right), emit


@intrinsic
def positive(typing_context: Any, vector: Any) -> Any:
    """Put 0 in the lanes that are negative."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = ir.Constant(args[0].type, None)
        return builder.select(builder.fcmp_ordered(">", args[0], zero), args[0], zero)

    return vector(vector), emit


@intrinsic
def dot(typing_context: Any, left: Any, right: Any) -> Any:
    """Compute the inner product of two vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number, name = args[0].type.element, f"llvm.vector.reduce.fadd.v{left.lanes}f{left.dtype.bitwidth}"
        reduce = cgutils.get_or_insert_function(builder.module, ir.FunctionType(number, [number, args[0].type]), name)
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.call(reduce, [number(-0.0), product], fastmath=["reassoc", "contract"])

    return left.dtype(left, right), emit


@compiled
def aligned(rows: int, width: int, like: Array) -> Array:
    """Allocate rows that start on cache lines, since a load across two lines costs double."""
    raw = np.empty(rows * width + 16, like.dtype)
    skip = (64 - np.int64(raw.ctypes.data) % 64) % 64 // raw.itemsize
    return raw[skip : skip + rows * width].reshape(rows, width)
