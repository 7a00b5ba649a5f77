"""Sums that have the same bits however the particles are split between ranks.

Particles are added as floats within chunks, which are fixed by global index. The chunks' sums are added
exactly, as long integers in base 2**32 that span the whole range of a float.
"""

import math

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles import quads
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
    k, functions = len(layout[1]), len(tests)
    start = first
    for end in ends:
        # Four running sums at a time, in a fixed order, fill a vector register.
        fours = (end - start) // 4
        for b in range(k):
            for a in range(0, max(functions, 1), 2):  # a pass serves two functions
                second = min(a + 1, functions - 1)
                norm = one = other = quads.zeros()
                if functions:
                    u, v = tests[a, start - first :], tests[second, start - first :]
                    for n in range(fours):
                        weights = quads.weights(layout, flat, start + 4 * n, b)
                        norm = norm + quads.magnitudes(weights)
                        one, other = one + quads.load(u, n) * weights, other + quads.load(v, n) * weights
                else:
                    for n in range(fours):
                        norm = norm + quads.magnitudes(quads.weights(layout, flat, start + 4 * n, b))
                for n in range(start + 4 * fours, end):
                    weight = as_float(flat[weight_cell(layout, n, b)])
                    norm = quads.plus_in_first(norm, abs(weight))
                    if functions:
                        one = quads.plus_in_first(one, tests[a, n - first] * weight)
                        other = quads.plus_in_first(other, tests[second, n - first] * weight)
                if a == 0:
                    _add(sums, b, quads.total(norm))
                if functions:
                    _add(sums, (1 + a) * k + b, quads.total(one))
                if second > a:
                    _add(sums, (1 + second) * k + b, quads.total(other))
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
