"""A short vector of floats for numba, held in registers. Each of its slots is a *lane*.

numba vectorises loops over arrays, but keeps their running sums in memory. The product of a sparse row with a batch is
several times faster with the sums in registers, which the intrinsics here allow. LLVM lowers them to whatever vector
width the processor has.

Each intrinsic returns its signature and a function `emit`, which writes its LLVM instructions. A kernel calls it
without the first argument, `typing_context`.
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

# The lanes of a vector in double precision. A vector has twice as many in single precision.
LANES = 16
# The extra numbers that an array needs in order to be aligned. They fill a cache line of 64 bytes in either precision.
SPARE_NUMBERS = 16


class _VectorType(types.Type):
    """The numba type of a vector of floats of one precision."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = LANES * 64 // dtype.bitwidth
        super().__init__(name=f"ctnpl_sm.vector{self.lanes}x{dtype}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """The rule by which numba represents a `_VectorType` as one of LLVM's own vectors."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(
            manager, numba_type, ir.VectorType(manager.lookup(numba_type.dtype).get_value_type(), numba_type.lanes)
        )


# The folders in which numba caches the kernels' code.
_cache_folders: set[str] = set()


def compiled(function: Callable[..., Any], **more_options: Any) -> Callable[..., Any]:
    """Compile a kernel that releases the GIL, and cache its code if any cache folder is writable."""
    options = {"nogil": True, "error_model": "numpy", **more_options}
    try:
        kernel = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
    _cache_folders.add(kernel.stats.cache_path)
    return kernel


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel, to be inlined. It must allocate nothing, and so need not count references."""
    return compiled(function, _nrt=False, forceinline=True)


def clear_cache() -> None:
    """Delete the kernels' cached code, which may be damaged or left by another version."""
    for folder in _cache_folders:
        for file in Path(folder).glob("*.nb[ic]"):
            with suppress(OSError):
                file.unlink()


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit a pointer to the vector that starts in the array ``args[0]`` at the offset ``args[1]``."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    vector_type = context.get_value_type(_VectorType(signature.args[0].dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector_type.as_pointer())


@intrinsic
def lanes_of(typing_context: Any, array: Any) -> Any:
    """Return the number of lanes in a vector of an array's precision, as a constant."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, _VectorType(array.dtype).lanes)

    return types.intp(array), emit


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """Return the vector at an offset in a contiguous array, taken as flat. The bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _VectorType(array.dtype)(array, offset), emit


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector at an offset in a contiguous array, taken as flat. The bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, value), emit


def _masked(builder: Any, verb: str, vector_type: Any, n_lanes: Any, *operands: Any) -> Any:
    """Emit LLVM's masked "load" or "store" of the first `n_lanes` lanes. The last of the `operands` is the address."""
    count_type = ir.VectorType(n_lanes.type, vector_type.count)
    limit = _in_every_lane(builder, n_lanes, count_type)
    mask = builder.icmp_signed("<", ir.Constant(count_type, list(range(vector_type.count))), limit)
    arguments = [*operands, ir.IntType(32)(4), mask]
    result_type = ir.VoidType()
    if verb == "load":
        arguments.append(ir.Constant(vector_type, None))  # the value of the other lanes
        result_type = vector_type
    function_type = ir.FunctionType(result_type, [argument.type for argument in arguments])
    name = f"llvm.masked.{verb}.v{vector_type.count}f64.p0v{vector_type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


@intrinsic
def load_first(typing_context: Any, array: Any, offset: Any, n_lanes: Any) -> Any:
    """Read only `n_lanes` doubles into the first lanes of a vector, and put 0 in its other lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector_type = context.get_value_type(signature.return_type)
        return _masked(builder, "load", vector_type, args[2], _address(context, builder, signature, args))

    return _VectorType(array.dtype)(array, offset, types.int64), emit


@intrinsic
def store_first(typing_context: Any, array: Any, offset: Any, value: Any, n_lanes: Any) -> Any:
    """Write only the first `n_lanes` lanes of a vector of doubles, where `store` would write them all."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _masked(builder, "store", args[2].type, args[3], args[2], _address(context, builder, signature, args))
        return context.get_dummy_value()

    return types.none(array, offset, value, types.int64), emit


def _in_every_lane(builder: Any, scalar: Any, vector_type: Any) -> Any:
    """Emit a vector that has a copy of a scalar in every lane."""
    index_type = ir.IntType(32)
    in_first_lane = builder.insert_element(ir.Constant(vector_type, ir.Undefined), scalar, index_type(0))
    first_lane = ir.Constant(ir.VectorType(index_type, vector_type.count), [0] * vector_type.count)
    return builder.shuffle_vector(in_first_lane, in_first_lane, first_lane)


def _scale(builder: Any, scalar: Any, vector: Any) -> Any:
    """Emit the product of a scalar and a vector."""
    return builder.fmul(_in_every_lane(builder, scalar, vector.type), vector, flags=["contract"])


@intrinsic
def scale(typing_context: Any, scalar: Any, vector: Any) -> Any:
    """Return ``scalar * vector``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _scale(builder, *args)

    return vector(vector.dtype, vector), emit


@intrinsic
def add_scaled(typing_context: Any, total: Any, scalar: Any, vector: Any) -> Any:
    """Return ``total + scalar * vector``. With a scalar of 1 or −1, this is how kernels add and subtract vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], _scale(builder, args[1], args[2]), flags=["contract"])

    return vector(total, vector.dtype, vector), emit


@intrinsic
def multiply(typing_context: Any, left: Any, right: Any) -> Any:
    """Return the product of two vectors, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0], args[1], flags=["contract"])

    return left(left, right), emit


@intrinsic
def positive(typing_context: Any, vector: Any) -> Any:
    """Return a vector with 0 in place of each lane that is not positive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = ir.Constant(args[0].type, None)
        return builder.select(builder.fcmp_ordered(">", args[0], zero), args[0], zero)

    return vector(vector), emit


@intrinsic
def accumulate_products(typing_context: Any, sums: Any, offset: Any, left: Any, right: Any) -> Any:
    """Multiply two vectors lane by lane, and add the products to the running sums that start at an offset.

    There are half as many sums as lanes, which halves the memory that is read and written. Each sum takes one product
    from the first half of the lanes, and one from the second.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        n_sums = left.lanes // 2
        half_type = ir.VectorType(args[2].type.element, n_sums)
        address = builder.bitcast(_address(context, builder, signature, args), half_type.as_pointer())
        total = builder.load(address, align=4)
        for first in (0, n_sums):
            lanes = ir.Constant(ir.VectorType(ir.IntType(32), n_sums), list(range(first, first + n_sums)))
            halves = [builder.shuffle_vector(vector, vector, lanes) for vector in args[2:]]
            total = builder.fadd(total, builder.fmul(*halves, flags=["contract"]), flags=["contract"])
        builder.store(total, address, align=4)
        return context.get_dummy_value()

    return types.none(sums, offset, left, right), emit


@intrinsic
def dot(typing_context: Any, left: Any, right: Any) -> Any:
    """Return the inner product of two vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        float_type = args[0].type.element
        name = f"llvm.vector.reduce.fadd.v{left.lanes}f{left.dtype.bitwidth}"
        add_lanes = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(float_type, [float_type, args[0].type]), name
        )
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.call(add_lanes, [float_type(-0.0), product], fastmath=["reassoc", "contract"])

    return left.dtype(left, right), emit


@compiled
def aligned_within(memory: Array, rows: int, width: int) -> Array:
    """Return a part of some flat memory that has the shape (rows, width), and starts on a cache line.

    A load that straddles two cache lines costs double. If `width` fills whole lines, every row starts on one. The
    memory must have `SPARE_NUMBERS` more numbers than the result.
    """
    n_skipped = (64 - np.int64(memory.ctypes.data) % 64) % 64 // memory.itemsize
    return memory[n_skipped : n_skipped + rows * width].reshape(rows, width)


@compiled
def aligned(rows: int, width: int, like: Array) -> Array:
    """Return an uninitialized array of shape (rows, width), in the precision of `like`, that starts on a cache line."""
    return aligned_within(np.empty(rows * width + SPARE_NUMBERS, like.dtype), rows, width)
