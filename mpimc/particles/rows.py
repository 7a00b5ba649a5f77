"""How particles are stored: one row of uint64 each, the state's words and then the k weights.

Kernels take the rows as one flat array, and a `Layout`. For the common layouts its members are tuples, whose
lengths numba compiles in, so that loops over words and weights unroll. All others share one general version.
"""

import functools
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpimc.compiled import inlined
from mpimc.particles.bits import U64, prefetch

Layout = tuple[Any, Any]

# Slices start on multiples of this, so that pairs and partial sums are the same on any number of ranks.
ALIGNMENT = 64
# Branch-free kernels write a little past the last row.
SLACK = 2
_WORDS_AHEAD = 256


@functools.cache
def layout_of(words: int, vectors: int) -> Layout:
    if (words, vectors) in ((1, 1), (1, 2), (1, 5), (2, 5)):
        return (0,) * words, (0,) * vectors
    return np.zeros(words, np.int8), np.zeros(vectors, np.int8)


@functools.cache
def state_layout_of(words: int, vectors: int) -> Layout:
    """For kernels that read only the states: one compilation serves any number of weights."""
    return (0,) * words if words <= 2 else np.zeros(words, np.int8), np.zeros(vectors, np.int8)


class Particles:
    """A rank's list of particles, in a buffer that is kept from one iteration to the next."""

    def __init__(self, words: int, vectors: int) -> None:
        self.words, self.vectors = words, vectors
        self.layout, self.state_layout = layout_of(words, vectors), state_layout_of(words, vectors)
        self._count = 0
        self._buffer = np.empty((SLACK, words + vectors), U64)

    @classmethod
    def of(cls, states: np.ndarray, weights: np.ndarray) -> "Particles":
        particles = cls(states.shape[1], weights.shape[1])
        particles.resize(len(states))
        particles.states[:], particles.weights[:] = states, weights
        return particles

    def __len__(self) -> int:
        return self._count

    def resize(self, count: int, keep: int = 0) -> None:
        """Only the first `keep` rows are sure to survive growth. Shrinking keeps all."""
        if count + SLACK > len(self._buffer):
            kept = self._buffer[:keep].copy()
            del self._buffer  # before the new one, to keep the peak down
            self._buffer = np.empty((count + count // 8 + SLACK, self.words + self.vectors), U64)
            self._buffer[:keep] = kept
        self._count = count

    def swap(self, other: "Particles") -> None:
        self._buffer, other._buffer = other._buffer, self._buffer
        self._count, other._count = other._count, self._count

    @property
    def rows(self) -> np.ndarray:
        return self._buffer[: self._count]

    @property
    def flat(self) -> np.ndarray:
        """The whole buffer, slack included."""
        return self._buffer.reshape(-1)

    @property
    def states(self) -> np.ndarray:
        return self.rows[:, : self.words]

    @property
    def weights(self) -> np.ndarray:
        return self.rows[:, self.words :].view(float)


# These three are in nearly every line of a kernel. As intrinsics they need no compilation of their own.


def _lengths(target: Any, builder: Any, kind: Any, layout: Any) -> list[Any]:
    """The words and the weights of a row: constants, where the layout's members are tuples."""
    return [
        cgutils.intp_t(member.count)
        if isinstance(member, types.UniTuple)
        else target.make_array(member)(target, builder, value).nitems
        for member, value in zip(kind, cgutils.unpack_tuple(builder, layout), strict=True)
    ]


@intrinsic
def width(context: Any, layout: Any) -> Any:
    def build(target: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.add(*_lengths(target, builder, layout, args[0]))

    return types.int64(layout), build


@intrinsic
def cell(context: Any, layout: Any, row: Any, column: Any) -> Any:
    """The flat index. It is unsigned, which spares numba's test for negative indices."""

    def build(target: Any, builder: Any, _: Any, args: Any) -> Any:
        columns = builder.add(*_lengths(target, builder, layout, args[0]))
        return builder.add(builder.mul(args[1], columns, flags=["nsw"]), args[2], flags=["nsw"])

    return types.uint64(layout, types.int64, types.int64), build


@intrinsic
def weight_cell(context: Any, layout: Any, row: Any, vector: Any) -> Any:
    def build(target: Any, builder: Any, _: Any, args: Any) -> Any:
        words, weights = _lengths(target, builder, layout, args[0])
        start = builder.mul(args[1], builder.add(words, weights), flags=["nsw"])
        return builder.add(start, builder.add(words, args[2], flags=["nsw"]), flags=["nsw"])

    return types.uint64(layout, types.int64, types.int64), build


@inlined
def fetch_ahead(layout: Layout, flat: np.ndarray, row: int) -> None:
    """For a pass over more rows than the cache holds, where some processors would wait on memory."""
    prefetch(flat, cell(layout, row, _WORDS_AHEAD))


@inlined
def copy_row(layout: Layout, source: np.ndarray, n: int, target: np.ndarray, m: int) -> None:
    for column in range(width(layout)):
        target[cell(layout, m, column)] = source[cell(layout, n, column)]


@inlined
def precedes(layout: Layout, left: np.ndarray, n: int, right: np.ndarray, m: int) -> bool:
    """Whether the state in row n of `left` is less than that in row m of `right`."""
    less = False
    for word in range(len(layout[0])):
        a, b = left[cell(layout, n, word)], right[cell(layout, m, word)]
        less = (a < b) | ((a == b) & less)
    return less


@inlined
def same_state(layout: Layout, left: np.ndarray, n: int, right: np.ndarray, m: int) -> bool:
    difference = U64(0)
    for word in range(len(layout[0])):
        difference |= left[cell(layout, n, word)] ^ right[cell(layout, m, word)]
    return difference == 0


@inlined
def bits_from(layout: Layout, flat: np.ndarray, n: int, lowest: int) -> np.uint64:
    """64 bits of a state, from bit `lowest` up."""
    if len(layout[0]) == 1:
        return flat[cell(layout, n, 0)] >> U64(lowest)
    word, shift = lowest >> 6, U64(lowest & 63)
    above = flat[cell(layout, n, word + 1)] if word + 1 < len(layout[0]) else U64(0)
    return flat[cell(layout, n, word)] >> shift | above << U64(1) << (U64(63) - shift)


def in_state_order(states: np.ndarray) -> np.ndarray:
    """The indices that sort a small array of states."""
    return np.argsort(states[:, 0]) if states.shape[1] == 1 else np.lexsort(states.T)
