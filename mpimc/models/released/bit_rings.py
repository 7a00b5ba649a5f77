"""Rings of bits, in a state of one word (an int64) or several (an array).

`size` is a constant in each caller, so for one word the loops over words compile away.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from mpimc.compiled import inlined
from mpimc.particles.bits import U64, popcount

State = Any
_EVEN_SITES = U64(0x5555555555555555)


def word(state: State, index: int) -> np.uint64:
    """Sites 64 × index and the 63 after it."""
    return U64(state if np.ndim(state) == 0 else state[index])


@overload(word)
def _compiled_word(state, index):  # type: ignore[no-untyped-def]  # numba compares the signatures
    if isinstance(state, types.Integer):
        return lambda state, index: U64(state)
    return lambda state, index: U64(state[index])


def flip(rows: np.ndarray, n: int, site: int) -> None:
    """Flips one site of the state rows[n]."""
    rows.reshape(len(rows), -1)[n, site >> 6] ^= np.int64(1) << (site & 63)


@overload(flip)
def _compiled_flip(rows, n, site):  # type: ignore[no-untyped-def]
    def narrow(rows, n, site):  # type: ignore[no-untyped-def]
        rows[n] ^= 1 << site

    def wide(rows, n, site):  # type: ignore[no-untyped-def]
        rows[n, site >> 6] ^= 1 << (site & 63)

    return narrow if rows.ndim == 1 else wide


@inlined
def word_count(size: int) -> int:
    return (size + 63) >> 6


@inlined
def lowest_bit(bits: np.uint64) -> int:
    return popcount(~bits & (bits - U64(1)))


@inlined
def differences(state: State, size: int, distance: int, index: int) -> np.uint64:
    """For the sites x of one word, whether x and x + distance differ."""
    first = 64 * index + distance
    if first >= size:
        first -= size
    source, offset = first >> 6, first & 63
    ahead = word(state, source) >> U64(offset)
    if size > 64 and offset and source + 1 < word_count(size):
        ahead |= word(state, source + 1) << U64(64 - offset)
    if size - first < 64:
        ahead |= word(state, 0) << U64(size - first)
    return (ahead ^ word(state, index)) & (~U64(0) >> U64(max(0, 64 * index + 64 - size)))


@inlined
def correlation(state: State, size: int, distance: int) -> int:
    """Σ σ_x σ_(x + distance), where a clear bit is σ = 1 and a set bit σ = -1."""
    unlike = 0
    for index in range(word_count(size)):
        unlike += popcount(differences(state, size, distance, index))
    return size - 2 * unlike


@inlined
def set_bits(state: State, size: int) -> int:
    total = 0
    for index in range(word_count(size)):
        total += popcount(word(state, index))
    return total


@inlined
def unlike_neel(state: State, size: int) -> int:
    """How many sites differ from the state that has its even sites set."""
    total = (size + 1) // 2
    for index in range(word_count(size)):
        total += popcount(word(state, index) & ~_EVEN_SITES) - popcount(word(state, index) & _EVEN_SITES)
    return total


@inlined
def dimerisation(state: State, size: int) -> int:
    """Unlike pairs on the even bonds less those on the odd bonds."""
    total = 0
    for index in range(word_count(size)):
        walls = differences(state, size, 1, index)
        total += popcount(walls & _EVEN_SITES) - popcount(walls & ~_EVEN_SITES)
    return total
