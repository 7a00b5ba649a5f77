"""Uniform variates for 64 particles at once.

A variate is one of the 2**23 single-precision numbers in [1, 2), and is compared with others. So a weight can
be divided by exactly the chance that was used, however rough the arithmetic that led to it.
"""

import numpy as np

from mpimc.compiled import inlined
from mpimc.particles.bits import U64
from mpimc.particles.lanes import LANES, PARTS, Lanes, bits_as_single, load_part, store_part
from mpimc.particles.random import random_words

VARIATE_BITS = 23


@inlined
def seed_variates(key: np.ndarray, first: int, number: int, words: np.ndarray) -> None:
    """Four words of Philox's for each particle from global index `first`."""
    for lane in range(LANES):
        low, high = random_words(key, first + lane, number)
        words[0, lane], words[1, lane] = low, low >> U64(32)
        words[2, lane], words[3, lane] = high, high >> U64(32)


@inlined
def next_variate(words: np.ndarray, part: int) -> Lanes:
    """A step of Blackman and Vigna's xoshiro128+, which stretches those words over a jump."""
    a, b = load_part(words, part), load_part(words, PARTS + part)
    c, d = load_part(words, 2 * PARTS + part), load_part(words, 3 * PARTS + part)
    variate = bits_as_single(a + d >> 32 - VARIATE_BITS | 0x3F800000)
    c, d = c ^ a, d ^ b
    store_part(words, part, a ^ d)
    store_part(words, PARTS + part, b ^ c)
    store_part(words, 2 * PARTS + part, c ^ b << 9)
    store_part(words, 3 * PARTS + part, d << 11 | d >> 21)
    return variate
