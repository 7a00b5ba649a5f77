"""Sums that have the same bits however the particles are split between ranks.

Particles are added as floats within chunks, which are fixed by global index. The chunks' sums are added
exactly, as long integers in base 2**32 that span the whole range of a float.
"""

import math

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64, as_float, as_word, exp
from mpimc.particles.rows import Layout, weight_cell

LIMBS = 67
_DIGIT = 0xFFFFFFFF


def zeros(count: int) -> np.ndarray:
    """Exact sums. Those of different ranks add as plain integers."""
    return np.zeros((count, LIMBS), np.int64)


@inlined
def _add(sums: np.ndarray, index: int, value: float) -> None:
    word = as_word(value)
    exponent = np.int64(word >> U64(52)) & 0x7FF
    mantissa = (word & U64(2**52 - 1)) | U64(exponent > 0) << U64(52)
    position = exponent + (exponent == 0)
    limb, shift = U64(position >> 5), U64(position & 31)
    sign = 1 - 2 * np.int64(word >> U64(63))
    upper = np.int64(mantissa >> (U64(32) - shift))
    row = U64(index)
    sums[row, limb] += sign * (np.int64(mantissa << shift) & _DIGIT)
    sums[row, limb + U64(1)] += sign * (upper & _DIGIT)
    sums[row, limb + U64(2)] += sign * (upper >> 32)


@kernel
def carry(sums: np.ndarray) -> None:
    """Brings each limb within ±2**31, which is one unique form for each value."""
    for row in range(len(sums)):
        for limb in range(LIMBS - 1):
            excess = (sums[row, limb] + 2**31) >> 32
            sums[row, limb] -= excess << 32
            sums[row, limb + 1] += excess


@kernel
def _round(sums: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(sums)):
        values[row] = 0.0
        for limb in range(LIMBS):
            if sums[row, limb]:
                values[row] += math.ldexp(float(sums[row, limb]), 32 * limb - 1075)


def to_floats(sums: np.ndarray) -> np.ndarray:
    values = np.empty(len(sums))
    carry(sums)
    _round(sums, values)
    return values


@kernel
def add_projections(
    layout: Layout, flat: np.ndarray, first: int, ends: np.ndarray, tests: np.ndarray, sums: np.ndarray
) -> None:
    """Adds Σ|w_b| to sums[b], and Σ tests[a] w_b to sums[(1 + a) k + b].

    The chunks run from row `first` to each of `ends` in turn. Column 0 of `tests` belongs to row `first`.
    """
    k = len(layout[1])
    start = first
    for end in ends:
        # Four running sums at a time, in a fixed order, hide the latency of addition.
        fours = start + (end - start) // 4 * 4
        for b in range(k):
            s0 = s1 = s2 = s3 = 0.0
            for n in range(start, fours, 4):
                s0 += abs(as_float(flat[weight_cell(layout, n, b)]))
                s1 += abs(as_float(flat[weight_cell(layout, n + 1, b)]))
                s2 += abs(as_float(flat[weight_cell(layout, n + 2, b)]))
                s3 += abs(as_float(flat[weight_cell(layout, n + 3, b)]))
            for n in range(fours, end):
                s0 += abs(as_float(flat[weight_cell(layout, n, b)]))
            _add(sums, b, (s0 + s1) + (s2 + s3))
            for a in range(len(tests)):
                u = tests[a]
                s0 = s1 = s2 = s3 = 0.0
                for n in range(start, fours, 4):
                    s0 += u[U64(n - first)] * as_float(flat[weight_cell(layout, n, b)])
                    s1 += u[U64(n - first + 1)] * as_float(flat[weight_cell(layout, n + 1, b)])
                    s2 += u[U64(n - first + 2)] * as_float(flat[weight_cell(layout, n + 2, b)])
                    s3 += u[U64(n - first + 3)] * as_float(flat[weight_cell(layout, n + 3, b)])
                for n in range(fours, end):
                    s0 += u[U64(n - first)] * as_float(flat[weight_cell(layout, n, b)])
                _add(sums, (1 + a) * k + b, (s0 + s1) + (s2 + s3))
        start = end


@kernel
def add_to_bins(
    layout: Layout, flat: np.ndarray, bins: np.ndarray, log_guide: np.ndarray, sums: np.ndarray
) -> None:
    """Adds each particle's w_b / g to sums[bin k + b]."""
    k = len(layout[1])
    for n in range(len(bins)):
        unguide = exp(min(-log_guide[n], 600.0))
        for b in range(k):
            _add(sums, np.int64(bins[n]) * k + b, unguide * as_float(flat[weight_cell(layout, n, b)]))
