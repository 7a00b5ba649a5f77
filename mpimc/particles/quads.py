"""Four doubles in one vector register: the running sums of four neighbouring particles."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpimc.compiled import inlined
from mpimc.particles import lanes
from mpimc.particles.bits import as_float
from mpimc.particles.rows import Layout, weight_cell

_QUAD = lanes.LanesType(types.float64, 4)
load, _ = lanes.accessors(4)


@intrinsic
def _of(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, numbers: Any) -> Any:
        quad = context.get_value_type(_QUAD)(None)
        for lane, number in enumerate(numbers):
            quad = builder.insert_element(quad, number, cgutils.int32_t(lane))
        return quad

    return _QUAD(*[types.float64] * 4), build


@intrinsic
def magnitudes(_: Any, quad: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fabs.v4f64"), args)

    return _QUAD(_QUAD), build


@intrinsic
def total(_: Any, quad: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], cgutils.int32_t(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float64(_QUAD), build


@inlined
def zeros() -> lanes.Lanes:
    return _of(0.0, 0.0, 0.0, 0.0)


@inlined
def plus_in_first(quad: lanes.Lanes, number: float) -> lanes.Lanes:
    return quad + _of(number, 0.0, 0.0, 0.0)


@inlined
def weights(layout: Layout, flat: Any, row: int, vector: int) -> lanes.Lanes:
    """Of four rows from this one on."""
    return _of(
        as_float(flat[weight_cell(layout, row, vector)]),
        as_float(flat[weight_cell(layout, row + 1, vector)]),
        as_float(flat[weight_cell(layout, row + 2, vector)]),
        as_float(flat[weight_cell(layout, row + 3, vector)]),
    )
