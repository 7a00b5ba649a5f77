"""Kernels for sums of table look-ups, and for polynomials in those sums.

A table's row holds what one window of sites adds to every sum. Rows are padded to whole vectors.
"""

import numpy as np

from mpimc.compiled import kernel
from mpimc.particles.bits import U64
from mpimc.particles.lanes import accessors

VECTOR = 4  # numbers that one instruction adds
LANES = 128  # states that go through each step together
_load, _store = accessors(VECTOR)


@kernel
def look_up(
    rows: np.ndarray,
    fields: np.ndarray,
    field_ends: np.ndarray,
    table_starts: np.ndarray,
    tables: np.ndarray,
    lanes: np.ndarray,
    index: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Adds each window's row to sums[state].

    A field is (word, shift, mask, place): bits of the state, and where they go in the window's index.
    """
    width = sums.shape[1] // VECTOR
    for first in range(0, len(rows), LANES):
        count, field = min(LANES, len(rows) - first), 0
        for word in range(len(lanes)):
            for n in range(count):
                lanes[word, n] = rows[U64(first + n), word]
        for window in range(len(field_ends)):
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
            for column in range(width):
                start, to = table_starts[window] * width + column, first * width + column
                for n in range(count):
                    entry = _load(tables, start + np.int64(index[n]) * width)
                    _store(sums, to + n * width, _load(sums, to + n * width) + entry)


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
