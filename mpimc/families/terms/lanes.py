"""Eight single-precision numbers as one value in a kernel.

Without fastmath, LLVM does not vectorise a running sum, so the hop's inner loop says so itself. The
operations are LLVM's own, which it splits up for a processor with narrower registers.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_SIGN_BIT = -(2**31)
_LARGEST_POWER = 40.0  # keeps sums of powers far from overflow, and products from slow denormal numbers
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in the low bits
_POWER_SERIES = (1.0, 0.69328293, 0.24221096, 0.05500893)  # 2^x for |x| <= 1/2, to 1e-4


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _address(target: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = target.make_array(signature.args[0])(target, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _FLOATS.as_pointer())


def _on_values(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, builder, __, args: operation(builder, *args)


def _multiply_add(builder: Any, *args: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32"), args
    )


@intrinsic
def load(context: Any, array: Any, index: Any) -> Any:
    """array[index : index + LANES], of a contiguous float32 array taken as flat."""
    return lanes(array, types.uint64), lambda t, b, s, args: b.load(_address(t, b, s, args), align=4)


@intrinsic
def store(context: Any, array: Any, index: Any, values: Any) -> Any:
    def build(target: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(target, builder, signature, args), align=4)

    return types.void(array, types.uint64, lanes), build


@intrinsic
def repeated(context: Any, number: Any) -> Any:
    def build(builder: Any, value: Any) -> Any:
        first = builder.insert_element(_FLOATS(None), value, cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, _INTEGERS(None))

    return lanes(types.float32), _on_values(build)


@intrinsic
def add(context: Any, left: Any, right: Any) -> Any:
    return lanes(lanes, lanes), _on_values(ir.IRBuilder.fadd)


@intrinsic
def multiply_add(context: Any, left: Any, right: Any, added: Any) -> Any:
    return lanes(lanes, lanes, lanes), _on_values(_multiply_add)


@intrinsic
def times_sign(context: Any, values: Any, signed: Any) -> Any:
    """times_sign(x, x) is |x|."""

    def build(builder: Any, *args: Any) -> Any:
        bits, signs = (builder.bitcast(each, _INTEGERS) for each in args)
        return builder.bitcast(
            builder.xor(bits, builder.and_(signs, _INTEGERS([_SIGN_BIT] * LANES))), _FLOATS
        )

    return lanes(lanes, lanes), _on_values(build)


@intrinsic
def rough_power(context: Any, exponents: Any) -> Any:
    """2^x to 1e-4, and exactly for whole x. It is constant beyond |x| = 40."""

    def constant(number: float) -> Any:
        return _FLOATS([number] * LANES)

    def build(builder: Any, x: Any) -> Any:
        for within, bound in (("<", constant(_LARGEST_POWER)), (">", constant(-_LARGEST_POWER))):
            x = builder.select(builder.fcmp_ordered(within, x, bound), x, bound)
        shifted = builder.fadd(x, constant(_ROUNDER))
        rest = builder.fsub(x, builder.fsub(shifted, constant(_ROUNDER)))
        series = constant(_POWER_SERIES[-1])
        for coefficient in _POWER_SERIES[-2::-1]:
            series = _multiply_add(builder, series, rest, constant(coefficient))
        exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _INTEGERS([23] * LANES))
        return builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _FLOATS)

    return lanes(lanes), _on_values(build)
