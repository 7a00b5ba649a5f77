"""A sparse matrix in six bytes an entry: its row, and the number of its value in a short table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpimc.compiled import kernel
from mpimc.particles.bits import U64, prefetch
from mpimc.states.index import StateIndex

_AHEAD = 64  # entries, whose numbers are on their way from memory


class Block(NamedTuple):
    """The columns from `first` on. Column n fills the entries from ends[n - 1] to ends[n]."""

    first: int
    ends: np.ndarray
    rows: np.ndarray
    codes: np.ndarray
    values: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self[1:])


def block_of(first: int, ends: np.ndarray, rows: np.ndarray, values: np.ndarray) -> Block:
    words = values.view(U64).reshape(len(values), values.itemsize // 8)
    distinct = StateIndex(words[:0], len(words))
    codes = distinct.add(words).astype(np.uint16 if len(distinct) <= 2**16 else np.uint32)
    table = distinct.states.view(values.dtype).reshape(-1).copy()
    return Block(first, ends.astype(np.uint32), rows.astype(np.uint32), codes, table)


def as_scipy(blocks: Sequence[Block], with_adjoint: bool) -> Any:
    """From all the blocks of a square matrix."""
    import scipy.sparse  # slow to import

    lengths = np.concatenate([[0], *(np.diff(block.ends, prepend=0) for block in blocks)])
    values = np.concatenate([block.values[block.codes] for block in blocks])
    rows = np.concatenate([block.rows for block in blocks]).astype(np.int32)
    matrix = scipy.sparse.csc_array((values, rows, np.cumsum(lengths)), (len(lengths) - 1,) * 2)
    matrix.sum_duplicates()
    return matrix + matrix.conj().T if with_adjoint else matrix


# The kernels take a block's fields one by one: numba is slow to unpack a tuple.


@kernel
def add_product(
    first: int,
    ends: np.ndarray,
    rows: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    vector: np.ndarray,
    image: np.ndarray,
) -> None:
    """Adds the block's part of A × vector."""
    begin, last = U64(0), U64(len(rows) - 1)
    for n in range(len(ends)):
        weight, end = vector[U64(first + n)], U64(ends[n])
        for entry in range(begin, end):
            prefetch(image, rows[min(entry + U64(_AHEAD), last)])
            image[rows[entry]] += values[codes[entry]] * weight
        begin = end


@kernel
def add_transposed_product(
    first: int,
    ends: np.ndarray,
    rows: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    vector: np.ndarray,
    image: np.ndarray,
) -> None:
    """Adds the block's part of Aᵀ × vector."""
    begin, last = U64(0), U64(len(rows) - 1)
    for n in range(len(ends)):
        total, end = image[U64(first + n)], U64(ends[n])
        for entry in range(begin, end):
            prefetch(vector, rows[min(entry + U64(_AHEAD), last)])
            total += values[codes[entry]] * vector[rows[entry]]
        image[U64(first + n)], begin = total, end


@kernel
def add_hermitian_product(
    first: int,
    ends: np.ndarray,
    rows: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    vector: np.ndarray,
    image: np.ndarray,
) -> None:
    """Adds the block's part of (A + A†) × vector, so that a Hermitian matrix needs only one triangle."""
    begin, last = U64(0), U64(len(rows) - 1)
    for n in range(len(ends)):
        weight, end = vector[U64(first + n)], U64(ends[n])
        total = weight - weight
        for entry in range(begin, end):
            coming = rows[min(entry + U64(_AHEAD), last)]
            prefetch(vector, coming)
            prefetch(image, coming)
            row, value = rows[entry], values[codes[entry]]
            image[row] += value * weight
            total += np.conj(value) * vector[row]
        image[U64(first + n)] += total
        begin = end
