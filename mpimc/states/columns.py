"""A batch of a matrix's columns, and a sample of them."""

from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64

BATCH_ENTRIES = 16_384  # a batch of columns stays in the cache


class Columns(NamedTuple):
    """The columns of states[first : first + len(ends)]; column n fills entries ends[n - 1] to ends[n]."""

    first: int
    ends: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class Drawn(NamedTuple):
    """Each state's diagonal element, and in the entries up to ends[n] an unbiased sample of the others."""

    diagonals: np.ndarray
    ends: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    sizes: np.ndarray  # the magnitude of each entry's own element

    @classmethod
    def with_room(cls, states: np.ndarray, counts: np.ndarray, dtype: type = float) -> "Drawn":
        room = int(counts.sum()) + len(states)  # rounding might allow one more draw
        rows = np.empty((room, states.shape[1]), U64)
        return cls(
            np.empty(len(states)),
            np.empty(len(states), np.int64),
            rows,
            np.empty(room, dtype),
            np.empty(room),
        )


@inlined
def size_of(value: complex) -> float:
    """abs, without the library's slow call for a complex number."""
    larger, smaller = max(abs(value.real), abs(value.imag)), min(abs(value.real), abs(value.imag))
    return abs(value.real) if value.imag == 0 else larger * np.sqrt(1 + (smaller / larger) ** 2)


@kernel
def draw_from_listed(
    states: np.ndarray,
    counts: np.ndarray,
    offsets: np.ndarray,
    first: int,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    diagonals: np.ndarray,
    drawn_ends: np.ndarray,
    drawn_rows: np.ndarray,
    drawn_values: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Appends a stratified sample of a batch of `Columns` to a `Drawn`. Keeps every expected element."""
    words, start, done = states.shape[1], U64(0), U64(drawn_ends[first - 1] if first else 0)
    for column in range(len(ends)):
        parent, end = U64(first + column), U64(ends[column])
        diagonal, total, lowest_word = 0.0, 0.0, states[parent, 0]
        for entry in range(start, end):
            stays = rows[entry, 0] == lowest_word
            if stays:
                for word in range(1, words):
                    stays &= rows[entry, word] == states[parent, word]
            if stays:
                diagonal += values[entry].real  # a complex matrix is Hermitian
                values[entry] = 0.0
            total += size_of(values[entry])
        # An entry longer than the spacing of the teeth is taken whole.
        spacing = total / counts[parent]
        to_tooth = offsets[parent] * spacing
        for entry in range(start, end):
            size = size_of(values[entry])
            to_tooth -= min(size, spacing)
            if to_tooth < 0.0:
                to_tooth += spacing
                drawn_values[done], sizes[done] = values[entry] / size * max(size, spacing), size
                for word in range(words):
                    drawn_rows[done, word] = rows[entry, word]
                done += U64(1)
        diagonals[parent], drawn_ends[parent], start = diagonal, done, end
