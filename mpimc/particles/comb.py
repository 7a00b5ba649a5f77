"""The rank-local parts of mixing the vectors and of the comb.

A state's expected number of teeth is Σ_b densities[b] |w_b|. Its place along the comb comes from integer
running sums of the |w_b|, so it is the same on whichever rank the state lies.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpimc.compiled import kernel
from mpimc.particles.bits import U64, as_float, as_word
from mpimc.particles.rows import Layout, cell, copy_row, fetch_ahead, weight_cell

MAX_VECTORS = 4096


@intrinsic
def _on_stack(context: Any, dtype: Any) -> Any:
    """Room for one number a vector. LLVM keeps it in registers when the loops over it unroll."""

    def build(target: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, target.get_data_type(dtype.dtype), size=MAX_VECTORS)

    return types.CPointer(dtype.dtype)(dtype), build


@kernel
def mix(layout: Layout, flat: np.ndarray, count: int, matrix: np.ndarray, totals: np.ndarray) -> None:
    """Integer weights w become the floats w @ matrix. `totals` gets the sums of their integer magnitudes."""
    k = len(layout[1])
    old, sums = _on_stack(np.float64), _on_stack(np.int64)
    for b in range(k):
        sums[b] = 0
    for n in range(count):
        fetch_ahead(layout, flat, n)
        for a in range(k):
            old[a] = np.int64(flat[weight_cell(layout, n, a)])
        for b in range(k):
            new = old[0] * matrix[U64(b)]
            for a in range(1, k):
                new += old[a] * matrix[U64(a * k + b)]
            flat[weight_cell(layout, n, b)] = as_word(new)
            sums[b] += np.int64(abs(new))
    for b in range(k):
        totals[b] = sums[b]


@kernel
def mix_first(
    layout: Layout,
    flat: np.ndarray,
    count: int,
    matrix: np.ndarray,
    mixed: int,
    sign: float,
    totals: np.ndarray,
) -> None:
    """The same, with a matrix for only the first `mixed` weights. The others are multiplied by `sign`."""
    vectors = len(layout[1])
    old, sums = _on_stack(np.float64), _on_stack(np.int64)
    for b in range(vectors):
        sums[b] = 0
    for n in range(count):
        fetch_ahead(layout, flat, n)
        for a in range(mixed):
            old[a] = np.int64(flat[weight_cell(layout, n, a)])
        for b in range(vectors):
            new: float = sign * np.int64(flat[weight_cell(layout, n, b)])
            if b < mixed:
                new = 0.0
                for a in range(mixed):
                    new += old[a] * matrix[U64(a * mixed + b)]
            flat[weight_cell(layout, n, b)] = as_word(new)
            sums[b] += np.int64(abs(new))
    for b in range(vectors):
        totals[b] = sums[b]


@kernel
def teeth_below(sums: np.ndarray, densities: np.ndarray, offset: float) -> int:
    """The number of teeth before the point where the running sums are `sums`."""
    position = offset
    for b in range(len(sums)):
        position += densities[b] * sums[b]
    return int(position)


@kernel
def select(
    layout: Layout,
    flat: np.ndarray,
    count: int,
    below: np.ndarray,
    densities: np.ndarray,
    offset: float,
    units: np.ndarray,
    most_copies: float,
    reach: np.ndarray,
) -> int:
    """Keeps the states that a tooth hits, and returns their count. Keeps every expected weight.

    A survivor's weights are multiplied by `units`, and divided by its expected number of copies, which is at
    most `most_copies`. reach[n] is the global number of teeth up to and including survivor n.
    """
    k = len(layout[1])
    sums = _on_stack(np.int64)
    for b in range(k):
        sums[b] = below[b]
    kept, before = 0, teeth_below(below, densities, offset)
    for n in range(count):
        position, expected = offset, 0.0
        for b in range(k):
            # Rounded as in the running sums, or a vector that has cancelled to a few units biases the rest.
            magnitude = np.floor(abs(as_float(flat[weight_cell(layout, n, b)])))
            sums[b] += np.int64(magnitude)
            position += densities[b] * sums[b]
            expected += densities[b] * magnitude
        share = 1.0 / min(expected, most_copies)
        for word in range(len(layout[0])):
            flat[cell(layout, kept, word)] = flat[cell(layout, n, word)]
        for b in range(k):
            weight = as_float(flat[weight_cell(layout, n, b)])
            flat[weight_cell(layout, kept, b)] = as_word(weight * units[b] * share)
        teeth = np.int64(position)
        reach[U64(kept)] = teeth
        kept += teeth > before
        before = teeth
    return kept


@kernel
def expand(
    layout: Layout, flat: np.ndarray, reach: np.ndarray, first: int, count: int, done: int, target: np.ndarray
) -> int:
    """Writes the survivors' copies after `done` rows of a slice: `count` rows from global index `first`."""
    for n in range(len(reach)):
        end = min(reach[n] - first, count)
        # Nearly all have one or two copies, so writing two spares a branch that cannot be predicted.
        copy_row(layout, flat, n, target, done)
        copy_row(layout, flat, n, target, done + 1)
        for row in range(done + 2, end):
            copy_row(layout, flat, n, target, row)
        done = end
    return done
