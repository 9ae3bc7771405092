"""A short vector of doubles for numba, held in registers.

numba vectorises loops over arrays but keeps their running sums in memory. A sparse row times a
block of vectors is several times faster with the sum in registers, which these intrinsics allow.
LLVM lowers them to whatever vector width the processor has.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"ctnpl_sm.vector{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_vector = _VectorType()
_cache_folders: set[str] = set()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that releases the GIL, and cache it if any cache folder is writable."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        kernel = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
    _cache_folders.add(kernel.stats.cache_path)
    return kernel


def clear_cache() -> None:
    """Delete the kernels' cached code, which may be damaged or left by another version."""
    for folder in _cache_folders:
        for file in Path(folder).glob("*_numba.*.nb[ic]"):
            with suppress(OSError):
                file.unlink()


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """Read ``array[offset : offset + LANES]`` from a contiguous array, with no bounds check."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _vector(array, offset), emit


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write where `load` reads."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, offset, value), emit


def _scale(builder: Any, scalar: Any, vector: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), scalar, index(0))
    spread = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(index, LANES), [0] * LANES))
    return builder.fmul(spread, vector, flags=["contract"])


@intrinsic
def scale(typing_context: Any, scalar: Any, vector: Any) -> Any:
    """Compute ``scalar * vector``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _scale(builder, *args)

    return _vector(types.float64, vector), emit


@intrinsic
def add_scaled(typing_context: Any, total: Any, scalar: Any, vector: Any) -> Any:
    """Compute ``total + scalar * vector``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], _scale(builder, args[1], args[2]), flags=["contract"])

    return _vector(total, types.float64, vector), emit


@intrinsic
def multiply(typing_context: Any, left: Any, right: Any) -> Any:
    """Multiply two vectors, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0], args[1], flags=["contract"])

    return _vector(left, right), emit


@intrinsic
def dot(typing_context: Any, left: Any, right: Any) -> Any:
    """Compute the inner product of two vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        reduce = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(double, [double, _VECTOR]), f"llvm.vector.reduce.fadd.v{LANES}f64"
        )
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.call(reduce, [double(-0.0), product], fastmath=["reassoc", "contract"])

    return types.float64(left, right), emit
