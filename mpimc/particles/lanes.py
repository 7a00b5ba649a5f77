"""A numba type that holds one number for each of many particles, and compiles to vector instructions.

Unlike a loop over an array, such a value stays in registers from one statement to the next. Python's
arithmetic, bitwise and ordering operators work lane by lane, and a plain number stands for all lanes.

Arrays hold rows of 64 lanes. A whole row suits a long sum. A formula with many intermediate values would run
out of registers, and takes a row in PARTS.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mpimc.particles.rows import ALIGNMENT

LANES, PARTS = ALIGNMENT, 4
Lanes = Any  # in annotations


class LanesType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, lanes.width))


def new_rows(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """Zeros with a last axis of LANES, in rows that start on cache lines."""
    line, size = 64, int(np.prod(shape)) * LANES * np.dtype(dtype).itemsize
    buffer = np.zeros(size + line, np.uint8)
    first = -buffer.ctypes.data % line
    return buffer[first : first + size].view(dtype).reshape(*shape, LANES)


def _spread(context: Any, builder: Any, value: Any, given: Any, lanes: LanesType) -> Any:
    if isinstance(given, LanesType):
        return value
    empty, number = (
        context.get_value_type(lanes)(ir.Undefined),
        context.cast(builder, value, given, lanes.dtype),
    )
    first = builder.insert_element(empty, number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(cgutils.int32_t, lanes.width)(None))


def accessors(width: int) -> tuple[Any, Any]:
    """load(array, n) and store(array, n, value), for the n-th `width` numbers of a contiguous array."""

    def address(context: Any, builder: Any, kind: Any, array: Any, n: Any) -> Any:
        start = builder.gep(
            context.make_array(kind)(context, builder, array).data, [builder.mul(n, n.type(width))]
        )
        return builder.bitcast(start, context.get_value_type(LanesType(kind.dtype, width)).as_pointer())

    @intrinsic
    def load(_: Any, array: Any, n: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return builder.load(address(context, builder, array, *args), align=4)

        return LanesType(array.dtype, width)(array, types.int64), build

    @intrinsic
    def store(_: Any, array: Any, n: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, args: Any) -> None:
            lanes = _spread(context, builder, args[2], value, LanesType(array.dtype, width))
            builder.store(lanes, address(context, builder, array, args[0], args[1]), align=4)

        return types.void(array, types.int64, value), build

    return load, store


load, store = accessors(LANES)
load_part, store_part = accessors(LANES // PARTS)


@intrinsic
def gather(_: Any, table: Any, first: Any, index: Any) -> Any:
    """table[first + index] in each lane. Plain loads beat the gather instruction of many processors."""
    lanes = LanesType(table.dtype, index.width)

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        start = builder.gep(context.make_array(table)(context, builder, args[0]).data, [args[1]])
        found = context.get_value_type(lanes)(ir.Undefined)
        for lane in map(cgutils.int32_t, range(index.width)):
            place = builder.zext(builder.extract_element(args[2], lane), cgutils.intp_t)
            found = builder.insert_element(found, builder.load(builder.gep(start, [place])), lane)
        return found

    return lanes(table, types.int64, index), build


@intrinsic
def zeros(_: Any) -> Any:
    """A whole row, in single precision."""
    lanes = LanesType(types.float32, LANES)
    return lanes(), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """A whole row, in the number's own precision."""
    lanes = LanesType(number, LANES)
    return lanes(number), lambda context, builder, _, args: _spread(context, builder, args[0], number, lanes)


@intrinsic
def any_lane(_: Any, condition: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        bits = ir.IntType(condition.width)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(condition), build


@intrinsic
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """In single precision, if both are plain numbers."""
    given = (kind for kind in (chosen, otherwise) if isinstance(kind, LanesType))
    lanes = next(given, LanesType(types.float32, condition.width))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(
            args[0], *(_spread(context, builder, args[n], signature.args[n], lanes) for n in (1, 2))
        )

    return lanes(condition, chosen, otherwise), build


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """left × right + addend, in the precision of `left`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [_spread(context, builder, *pair, left) for pair in zip(args, signature.args, strict=True)]
        kind = ir.FunctionType(values[0].type, [values[0].type] * 3)
        name = f"llvm.fmuladd.v{left.width}f{left.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return left(left, right, addend), build


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, by halves."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        rest, width = args[0], value.width
        while width := width // 2:
            places = ir.VectorType(cgutils.int32_t, width)
            halves = (places(list(range(first, first + width))) for first in (0, width))
            rest = builder.fadd(*(builder.shuffle_vector(rest, rest, half) for half in halves))
        return builder.extract_element(rest, cgutils.int32_t(0))

    return value.dtype(value), build


def _conversion(instruction: str, dtype: Any) -> Any:
    @intrinsic
    def convert(_: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(args[0], context.get_value_type(signature.return_type))

        return LanesType(dtype, value.width)(value), build

    return convert


# Integers are 32 bits wide, and below 2**31 where they are converted.
to_integer, to_single = _conversion("fptosi", types.uint32), _conversion("sitofp", types.float32)
single_as_bits, bits_as_single = _conversion("bitcast", types.uint32), _conversion("bitcast", types.float32)
to_double, double_to_single = _conversion("fpext", types.float64), _conversion("fptrunc", types.float32)


def _define(function: Callable[..., Any], instruction: str, on_integers: str = "") -> None:
    """`instruction` is a method of LLVM's builder, or else a comparison of floats."""
    compares = not instruction.isidentifier()

    def result(left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, LanesType) else right
        if not isinstance(lanes, LanesType):
            return None
        return LanesType(types.boolean, lanes.width) if compares else lanes

    @lower_builtin(function, LanesType, types.Any)
    @lower_builtin(function, types.Number, LanesType)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = next(kind for kind in signature.args if isinstance(kind, LanesType))
        both = [_spread(context, builder, *pair, lanes) for pair in zip(args, signature.args, strict=True)]
        if compares:
            return builder.fcmp_ordered(instruction, *both)
        return getattr(builder, on_integers if on_integers and lanes.dtype == types.uint32 else instruction)(
            *both
        )

    type_callable(function)(lambda _: result)


_define(operator.add, "fadd", on_integers="add")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.xor, "xor")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")
_define(operator.lt, "<")
_define(operator.gt, ">")
_define(operator.eq, "==")
