"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), a counter-based generator.

A number depends only on (seed, run, iteration, purpose, global particle index, draw), so it is the same
on whichever rank and after whichever resume it is drawn.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64

MAX_ITERATIONS = 2**30
MAX_RUNS = 2**15  # pilot stages take the run numbers above it
_LOW = U64(0xFFFFFFFF)
_HALF = U64(32)


class Purpose(IntEnum):
    JUMP = 0
    COMB = 1
    START = 2
    SAMPLE = 3


class Stream(NamedTuple):
    """The random numbers of one iteration."""

    seed: int
    run: int
    iteration: int

    def later(self, iterations: int) -> "Stream":
        return self._replace(iteration=self.iteration + iterations)

    def branch(self, number: int) -> "Stream":
        """The first of a line of iterations that leaves the run here."""
        seed = np.random.SeedSequence([self.seed, self.iteration, number]).generate_state(1, U64)[0]
        return Stream(int(seed), self.run, 0)

    def key(self, purpose: Purpose) -> np.ndarray:
        """(Philox key, counter's high word, run bits of its low word): what kernels take."""
        return np.array([self.seed, (self.iteration << 2 | purpose) << 32, self.run << 48], U64)

    def uniforms(self, purpose: Purpose, first: int, count: int, draw: int = 0) -> np.ndarray:
        """One number in (0, 1) for each of `count` particles from global index `first`."""
        out = np.empty(count)
        _fill_uniforms(self.key(purpose), first, draw, out)
        return out


@inlined
def philox(key: np.uint64, low: np.uint64, high: np.uint64) -> tuple[np.uint64, np.uint64]:
    """128 random bits for a 64-bit key and a 128-bit counter."""
    # Lanes are 64 bits wide, with junk above bit 32 that each product masks off: this form vectorises.
    c0, c1, c2, c3 = low, low >> _HALF, high, high >> _HALF
    k0, k1 = key, key >> _HALF
    for _ in range(10):
        p0 = (c0 & _LOW) * U64(0xD2511F53)
        p1 = (c2 & _LOW) * U64(0xCD9E8D57)
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1, (p0 >> _HALF) ^ c3 ^ k1, p0
        k0 += U64(0x9E3779B9)
        k1 += U64(0xBB67AE85)
    return (c0 & _LOW) | (c1 << _HALF), (c2 & _LOW) | (c3 << _HALF)


@inlined
def random_words(key: np.ndarray, index: int, draw: int) -> tuple[np.uint64, np.uint64]:
    return philox(key[0], key[2] | U64(index), key[1] | U64(draw))


@inlined
def to_uniform(word: np.uint64) -> float:
    return (np.int64(word >> U64(12)) + 0.5) * 2.0**-52


@kernel
def fill_words(key: np.ndarray, first: int, draw: int, low: np.ndarray, high: np.ndarray) -> None:
    """Two random words for each particle from global index `first`."""
    seed, counter, run = key[0], key[1] | U64(draw), key[2]
    for n in range(len(low)):
        low[n], high[n] = philox(seed, run | U64(first + n), counter)


@kernel
def _fill_uniforms(key: np.ndarray, first: int, draw: int, out: np.ndarray) -> None:
    for n in range(len(out)):
        out[n] = to_uniform(random_words(key, first + n, draw)[0])


GENERATOR_WORDS = 5  # a sampler's `random`: key, counter (two words), a spare word, and whether it is unused


@inlined
def begin_particle(random: np.ndarray, key: np.ndarray, index: int) -> None:
    random[0], random[1], random[2], random[4] = key[0], key[2] | U64(index), key[1], 0


@inlined
def uniform(random: np.ndarray) -> float:
    """The particle's next random number, in (0, 1). Call it inside a sampler, on its `random` argument.

    >>> import mpimc
    >>> def coin(state, random):
    ...     return int(mpimc.uniform(random) < 0.5), 1.0
    >>> mpimc.check(mpimc.SampledOperator(dimension=2, sample=coin)).passed
    True
    """
    if random[4]:
        random[4] = 0
        return to_uniform(random[3])
    word, random[3] = philox(random[0], random[1], random[2])
    random[2] += U64(1)
    random[4] = 1
    return to_uniform(word)
