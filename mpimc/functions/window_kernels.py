"""Kernels for sums of table look-ups, and for polynomials in those sums.

A table's row holds what one window of sites adds to every sum. Rows are padded to whole vectors.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mpimc.compiled import kernel
from mpimc.particles.bits import U64

VECTOR = 4  # numbers that one instruction adds
LANES = 128  # states that go through each step together


@intrinsic(prefer_literal=True)
def _add_vector(
    context: Any, out: Any, to: Any, left: Any, at: Any, right: Any, and_at: Any, sign: Any
) -> Any:
    """out[to:] = left[at:] + sign × right[and_at:] for VECTOR numbers, which numba would do one by one."""

    def build(target: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), VECTOR)

        def address(n: int) -> Any:
            data = target.make_array(signature.args[n])(target, builder, args[n]).data
            return builder.bitcast(builder.gep(data, [args[n + 1]]), vector.as_pointer())

        combine = builder.fadd if sign.literal_value > 0 else builder.fsub
        builder.store(combine(*(builder.load(address(n), align=8) for n in (2, 4))), address(0), align=8)

    if not isinstance(sign, types.IntegerLiteral):
        return None
    return types.void(out, to, left, at, right, and_at, sign), build


@kernel
def look_up(
    rows: np.ndarray,
    fields: np.ndarray,
    field_ends: np.ndarray,
    table_starts: np.ndarray,
    tables: np.ndarray,
    lanes: np.ndarray,
    indices: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Adds each window's row to sums[state]. `indices` gets the bits that each window shows.

    A field is (word, shift, mask, place): bits of the state, and where they go in the window's index. With
    only LANES columns, `indices` is used over and over.
    """
    width = sums.shape[1]
    for first in range(0, len(rows), LANES):
        count, field = min(LANES, len(rows) - first), 0
        for word in range(len(lanes)):
            for n in range(count):
                lanes[word, n] = rows[U64(first + n), word]
        for window in range(len(field_ends)):
            index = indices[window, first % indices.shape[1] :]
            for n in range(count):
                index[n] = 0
            while field < field_ends[window]:
                words, shift, mask, place = (
                    lanes[fields[field, 0]],
                    fields[field, 1],
                    fields[field, 2],
                    fields[field, 3],
                )
                for n in range(count):
                    index[n] |= (words[n] >> shift & mask) << place
                field += 1
            for column in range(0, width, VECTOR):
                start, to = table_starts[window] * width + column, first * width + column
                for n in range(count):
                    _add_vector(
                        sums,
                        to + n * width,
                        sums,
                        to + n * width,
                        tables,
                        start + np.int64(index[n]) * width,
                        1,
                    )


@kernel
def shift_sums(
    sums: np.ndarray,
    indices: np.ndarray,
    rates: np.ndarray,
    touched_starts: np.ndarray,
    touched: np.ndarray,
    flips: np.ndarray,
    table_starts: np.ndarray,
    tables: np.ndarray,
    shifted: np.ndarray,
    hop_rates: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Lists the hops with a rate[parent, move], and each parent's sums after them.

    A move flips bits in the windows that it touches. Row 0 of the tables is zero.
    """
    width, hop = sums.shape[1], 0
    for parent in range(len(rates)):
        for move in range(len(touched_starts) - 1):
            for column in range(0, width, VECTOR):
                to = hop * width + column
                _add_vector(shifted, to, sums, parent * width + column, tables, column, 1)
                for entry in range(U64(touched_starts[move]), U64(touched_starts[move + 1])):
                    window = U64(touched[entry])
                    index, start = np.int64(indices[window, parent]), table_starts[window]
                    new, old = (start + (index ^ flips[entry])) * width, (start + index) * width
                    _add_vector(shifted, to, shifted, to, tables, new + column, 1)
                    _add_vector(shifted, to, shifted, to, tables, old + column, -1)
            hop_rates[U64(hop)] = rates[parent, move]
            hop += (
                rates[parent, move] > 0
            )  # a hop that cannot happen is written over; a branch would cost more
        ends[parent] = hop


@kernel
def sum_changes(
    before: np.ndarray, after: np.ndarray, ends: np.ndarray, rates: np.ndarray, totals: np.ndarray
) -> None:
    """totals[f, parent] = Σ rates × (after[f] - before[f, parent]) over the parent's hops."""
    for function in range(len(before)):
        values, start = after[function], U64(0)
        for parent in range(len(ends)):
            total, own = 0.0, before[function, parent]
            for hop in range(start, U64(ends[parent])):
                total += rates[hop] * (values[hop] - own)
            totals[function, parent], start = total, U64(ends[parent])


@kernel
def polynomials(
    sums: np.ndarray,
    products: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    coefficients: np.ndarray,
    terms: np.ndarray,
    values: np.ndarray,
) -> None:
    """Terms are 1, the sums, and then products of two earlier ones. The coefficients are a CSR matrix."""
    dimension = len(terms) - len(products) - 1
    for n in range(LANES):
        terms[0, n] = 1.0
    for first in range(0, len(sums), LANES):
        count = min(LANES, len(sums) - first)
        for coordinate in range(dimension):
            for n in range(count):
                terms[coordinate + 1, n] = sums[U64(first + n), coordinate]
        for p in range(len(products)):
            term, left, right = terms[dimension + 1 + p], terms[products[p, 0]], terms[products[p, 1]]
            for n in range(count):
                term[n] = left[n] * right[n]
        for function in range(len(values)):
            out = values[function, first : first + count]
            for n in range(count):
                out[n] = 0.0
            for entry in range(starts[function], starts[function + 1]):
                term, coefficient = terms[columns[entry]], coefficients[entry]
                for n in range(count):
                    out[n] += coefficient * term[n]
