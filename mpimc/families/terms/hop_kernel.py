"""The walk in continuous time, which samples exp(t G A G⁻¹) for a matrix A with no negative hop.

A particle hops from j to i at a rate r close to A[i, j] g(i) / g(j), and its weight is

    exp ∫ (A[j, j] + Σ r) dt  ×  Π over its hops of A[i, j] g(i) / (g(j) r).

That is exact whatever the rates are. So they are found in single precision and with a rough power, eight at
a time, and the weight takes the rate with which each hop was in fact drawn.
"""

import math
from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.families.terms.lanes import (
    LANES,
    add,
    load,
    multiply_add,
    repeated,
    rough_power,
    store,
    times_sign,
)
from mpimc.particles.bits import U64, as_word, leading_zeros
from mpimc.particles.random import random_words, to_uniform

BLOCK = 4 * LANES  # a row of `Exponents.per_feature` is a whole number of these
_ONE, _LANES = U64(1), U64(LANES)
_RESCALE = 1e100  # a product of this size is moved into the logarithm


class Hops(NamedTuple):
    """A cell is a table over a few sites. The first cells are slots: hops that change the guide's features by
    a fixed step, or by minus it where the amplitude is negative. Each `*_starts` cuts up the lists below it.
    """

    site_states: np.uint64
    site_bits: np.uint64
    site_shift: np.uint64  # log2 of site_bits
    swept: np.uint64  # the slots, rounded up to whole vectors
    features: np.ndarray  # [state, n]: a site's features, less those of state 0
    first_entries: np.ndarray  # [cell]: its entry when all sites are in state 0
    amplitudes: np.ndarray  # [entry]
    rough_amplitudes: np.ndarray  # the same in single precision
    potentials: np.ndarray  # [entry]: its part of the diagonal
    cell_starts: np.ndarray  # for each site
    cells: np.ndarray
    strides: np.ndarray
    change_starts: np.ndarray  # for each slot
    change_sites: np.ndarray
    change_shifts: np.ndarray
    step_starts: np.ndarray  # for each slot, an even number of them
    step_features: np.ndarray
    step_sizes: np.ndarray


class Exponents(NamedTuple):
    """log2 of a slot's g(new) / g(old) is ±(first + features @ per_feature) + constant, with no rounding."""

    first: np.ndarray
    constant: np.ndarray
    per_feature: np.ndarray  # flat
    row_length: np.uint64  # 0 if the guide couples no sites, and all features share one row of zeros


class Scratch(NamedTuple):
    entries: np.ndarray  # [cell]
    amplitudes: np.ndarray  # [cell]
    exponents: np.ndarray  # [slot]
    running: np.ndarray  # [LANES + slot]: the sum of the rates of this slot and those before it in its lane
    running_bits: np.ndarray  # the same memory, as whole numbers
    edges: np.ndarray  # [lane]: the sum of the rates in the lanes before it
    rows: np.ndarray  # of per_feature, that a state's sites call for
    multiples: np.ndarray


@inlined
def _uniform(counter: np.uint64) -> tuple[np.uint64, float]:
    """SplitMix64 (Steele, Lea and Flood, 2014). Each jump of each particle starts it from Philox."""
    counter += U64(0x9E3779B97F4A7C15)
    word = (counter ^ counter >> U64(30)) * U64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> U64(27)) * U64(0x94D049BB133111EB)
    return counter, to_uniform(word ^ word >> U64(31))


@inlined
def _enter(hops: Hops, guide: Exponents, work: Scratch, state: np.ndarray) -> float:
    """Fills the scratch arrays for a state, and returns its diagonal element."""
    for cell in range(len(work.entries)):
        work.entries[cell] = hops.first_entries[cell]
    count, per_site = U64(0), U64(hops.features.shape[1])
    for place in range(len(state)):
        word = state[place]
        while word:
            bit = U64(63 - leading_zeros(word)) & ~(hops.site_bits - _ONE)
            digit, site = word >> bit, (U64(64 * place) + bit) >> hops.site_shift
            word ^= digit << bit
            for n in range(U64(hops.cell_starts[site]), U64(hops.cell_starts[site + _ONE])):
                work.entries[hops.cells[n]] += digit * hops.strides[n]
            for n in range(per_site if guide.row_length else U64(0)):
                work.rows[count] = (site * per_site + n) * guide.row_length
                work.multiples[count] = hops.features[digit, n]
                count += U64(hops.features[digit, n] != 0)
    for first in range(0, np.int64(hops.swept), BLOCK):
        a, b = load(guide.first, first), load(guide.first, first + LANES)
        c, d = load(guide.first, first + 2 * LANES), load(guide.first, first + 3 * LANES)
        for n in range(count):
            multiple, row = repeated(work.multiples[n]), np.int64(work.rows[n]) + first
            a = multiply_add(multiple, load(guide.per_feature, row), a)
            b = multiply_add(multiple, load(guide.per_feature, row + LANES), b)
            c = multiply_add(multiple, load(guide.per_feature, row + 2 * LANES), c)
            d = multiply_add(multiple, load(guide.per_feature, row + 3 * LANES), d)
        store(work.exponents, first, a)
        store(work.exponents, first + LANES, b)
        store(work.exponents, first + 2 * LANES, c)
        store(work.exponents, first + 3 * LANES, d)
    diagonal = 0.0
    for cell in range(len(work.entries)):
        work.amplitudes[cell] = hops.rough_amplitudes[work.entries[cell]]
        diagonal += hops.potentials[work.entries[cell]]
    return diagonal


@inlined
def _sweep(hops: Hops, guide: Exponents, work: Scratch, step: np.uint64, direction: float) -> None:
    """Adds two steps of the features to the exponents, and sums the rates down each lane."""
    row, other_row = (
        hops.step_features[step] * guide.row_length,
        hops.step_features[step + _ONE] * guide.row_length,
    )
    size = repeated(np.float32(direction) * hops.step_sizes[step])
    other_size = repeated(np.float32(direction) * hops.step_sizes[step + _ONE])
    total, slot = repeated(0.0), U64(0)
    while slot < hops.swept:
        exponents = multiply_add(size, load(guide.per_feature, row + slot), load(work.exponents, slot))
        exponents = multiply_add(other_size, load(guide.per_feature, other_row + slot), exponents)
        store(work.exponents, slot, exponents)
        amplitudes = load(work.amplitudes, slot)
        ratios = rough_power(add(times_sign(exponents, amplitudes), load(guide.constant, slot)))
        total = multiply_add(times_sign(amplitudes, amplitudes), ratios, total)
        slot += _LANES
        store(work.running, slot, total)


@inlined
def _total_rate(hops: Hops, work: Scratch) -> float:
    """Also sums the lanes' totals into `edges`."""
    total = 0.0
    for lane in range(LANES):
        work.edges[lane] = total
        total += work.running[hops.swept + U64(lane)]
    return total


@inlined
def _choose(hops: Hops, work: Scratch, target: float) -> np.uint64:
    """The slot in whose share of the total rate the target lies. It has no branch to guess wrong."""
    slot = U64(0)
    for lane in range(1, LANES):
        slot += U64(work.edges[lane] <= target)
    # Positive numbers are ordered as their bits are. These are the target's, cut to single precision.
    bits = np.int64(as_word(target - work.edges[slot]) >> U64(29)) - ((1023 - 127) << 23)
    left = hops.swept // _LANES
    while left > _ONE:
        half = left >> _ONE
        above = (bits - work.running_bits[slot + half * _LANES]) >> 63
        slot += half * _LANES & ~U64(above)
        left -= half
    return slot


@inlined
def _hop(hops: Hops, work: Scratch, slot: np.uint64, state: np.ndarray) -> float:
    """Changes the state and its cells, and returns the change of the diagonal."""
    change = 0.0
    for place in range(U64(hops.change_starts[slot]), U64(hops.change_starts[slot + _ONE])):
        site = U64(hops.change_sites[place])
        word, bit = site << hops.site_shift >> U64(6), site << hops.site_shift & U64(63)
        old = state[word] >> bit & (_ONE << hops.site_bits) - _ONE
        new = old + hops.change_shifts[place]
        new = min(new, new - hops.site_states)
        state[word] ^= (old ^ new) << bit
        for n in range(U64(hops.cell_starts[site]), U64(hops.cell_starts[site + _ONE])):
            cell = hops.cells[n]
            before = work.entries[cell]
            after = np.uint32(before + (new - old) * hops.strides[n])
            work.entries[cell], work.amplitudes[cell] = after, hops.rough_amplitudes[after]
            change += hops.potentials[after] - hops.potentials[before]
    return change


@kernel
def walk_in_time(
    hops: Hops,
    guide: Exponents,
    work: Scratch,
    key: np.ndarray,
    first: int,
    duration: float,
    growth: float,
    states: np.ndarray,
    midway: np.ndarray,
    factors: np.ndarray,
    outset: np.ndarray,
) -> None:
    """Moves each state on in place, and leaves in `midway` where it was at a uniformly random time.

    factors[0] and [1] are the weights then and at the end, over exp(growth × time). outset[0] and [1] are the
    diagonal element and the total rate before the first hop.
    """
    for n in range(len(states)):
        state = states[n]
        diagonal = _enter(hops, guide, work, state)
        counter, fraction = random_words(key, first + n, 0)
        pause = duration * to_uniform(fraction)
        _sweep(hops, guide, work, U64(0), 0.0)
        total = _total_rate(hops, work)
        outset[0, n], outset[1, n] = diagonal, total
        diagonal -= growth
        logarithm, powers, product = 0.0, 0.0, 1.0
        for leg in range(2):
            left = duration - pause if leg else pause
            while True:
                counter, chance = _uniform(counter)
                counter, share = _uniform(counter)
                wait = -math.log(chance) / total
                if wait >= left:
                    break
                left -= wait
                logarithm += (diagonal + total) * wait
                slot = _choose(hops, work, share * total)
                rate = np.float64(work.running[slot + _LANES]) - work.running[slot]
                if rate == 0:  # the target was rounded onto an edge
                    continue
                amplitude = hops.amplitudes[work.entries[slot]]
                direction = math.copysign(1.0, amplitude)
                powers += direction * work.exponents[slot] + guide.constant[slot]
                product *= abs(amplitude) / rate
                if not 1 / _RESCALE < product < _RESCALE:
                    logarithm, product = logarithm + math.log(product), 1.0
                diagonal += _hop(hops, work, slot, state)
                for step in range(
                    np.int64(hops.step_starts[slot]), np.int64(hops.step_starts[slot + _ONE]), 2
                ):
                    _sweep(hops, guide, work, U64(step), direction)
                total = _total_rate(hops, work)
            logarithm += (diagonal + total) * left
            factors[leg, n] = product * math.exp(logarithm + powers * math.log(2))
            if not leg:
                for word in range(len(state)):
                    midway[n, word] = state[word]
