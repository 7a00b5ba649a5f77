"""Keeps the rates of a particle's hops, and picks one. Rates are in single precision, eight at a time."""

from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined
from mpimc.particles.bits import U64, as_float, as_word, leading_zeros
from mpimc.particles.lanes import Lanes, accessors, bits_as_single, multiply_add, single_as_bits

WIDTH = 8
BLOCK = 4 * WIDTH  # a row of `Exponents.per_feature` is a whole number of these
LARGEST_EXPONENT = 100.0  # with which sums of rates stay within single precision
_load, _store = accessors(WIDTH)
_ONE, _WIDTH = U64(1), U64(WIDTH)
_SINGLE_BITS = U64(2**64 - 2**29)  # of a double
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in the low bits
_POWER_SERIES = (1.0, 0.69328293, 0.24221096, 0.05500893)  # 2^x for |x| <= 1/2, to 1e-4


class Hops(NamedTuple):
    """A cell is a table over a few sites. The first cells are slots: hops that change the guide's features by
    one step, in either direction. Each `*_starts` cuts up the lists below it.
    """

    site_states: np.uint64
    site_bits: np.uint64
    site_shift: np.uint64  # log2 of site_bits
    vectors: int  # that the slots fill
    features: np.ndarray  # [state, n]: a site's features, less those of state 0
    first_entries: np.ndarray  # [cell]: its entry when all sites are in state 0
    entries: np.ndarray  # of ENTRY
    cell_starts: np.ndarray  # for each site
    cells: np.ndarray
    strides: np.ndarray
    change_starts: np.ndarray  # for each slot
    change_sites: np.ndarray
    change_shifts: np.ndarray
    step_starts: np.ndarray  # for each slot, an even number of them
    step_features: np.ndarray
    step_sizes: np.ndarray


ENTRY = np.dtype(
    [("amplitude", "f8"), ("potential", "f8"), ("rough_amplitude", "f4"), ("direction", "f4")], align=True
)


class Exponents(NamedTuple):
    """log2 of a slot's g(new) / g(old) is ±(first + features @ per_feature) + constant, with no rounding."""

    first: np.ndarray
    constant: np.ndarray
    per_feature: np.ndarray  # flat
    row_vectors: int  # 0 if the guide couples no sites, and all features share one row of zeros


class Scratch(NamedTuple):
    """The first five have a row for each of the particles that walk side by side."""

    entries: np.ndarray  # [cell]
    amplitudes: np.ndarray  # [cell]
    directions: np.ndarray  # [cell]
    exponents: np.ndarray  # [slot]
    running: np.ndarray  # [WIDTH + slot]: the sum of the rates of this slot and those before it in its lane
    counts: np.ndarray  # [lane]
    rows: np.ndarray  # of per_feature, that a state's sites call for
    multiples: np.ndarray


@inlined
def enter(hops: Hops, guide: Exponents, work: Scratch, own: np.uint64, state: np.ndarray) -> float:
    """Fills that row of the scratch arrays for a state, and returns its diagonal element."""
    entries, count, per_site = work.entries[own], U64(0), hops.features.shape[1] if guide.row_vectors else 0
    for cell in range(len(hops.first_entries)):
        entries[cell] = hops.first_entries[cell]
    for place in range(len(state)):
        word = state[place]
        while word:
            bit = U64(63 - leading_zeros(word)) & ~(hops.site_bits - _ONE)
            digit, site = word >> bit, (U64(64 * place) + bit) >> hops.site_shift
            word ^= digit << bit
            for n in range(U64(hops.cell_starts[site]), U64(hops.cell_starts[site + _ONE])):
                entries[hops.cells[n]] += digit * hops.strides[n]
            for n in range(per_site):
                work.rows[count] = (np.int64(site) * per_site + n) * guide.row_vectors
                work.multiples[count] = hops.features[digit, n]
                count += U64(hops.features[digit, n] != 0)
    _add_rows(guide, work.rows[:count], work.multiples, hops.vectors, work.exponents[own])
    diagonal = 0.0
    for cell in range(len(hops.first_entries)):
        entry = hops.entries[entries[cell]]
        work.amplitudes[own, cell], work.directions[own, cell] = entry.rough_amplitude, entry.direction
        diagonal += entry.potential
    return diagonal


@inlined
def _add_rows(
    guide: Exponents, rows: np.ndarray, multiples: np.ndarray, vectors: int, out: np.ndarray
) -> None:
    """Four sums at a time, so that none waits for the last."""
    for first in range(0, vectors, 4):
        a, b = _load(guide.first, first), _load(guide.first, first + 1)
        c, d = _load(guide.first, first + 2), _load(guide.first, first + 3)
        for n in range(len(rows)):
            a = multiply_add(_load(guide.per_feature, rows[n] + first), multiples[n], a)
            b = multiply_add(_load(guide.per_feature, rows[n] + first + 1), multiples[n], b)
            c = multiply_add(_load(guide.per_feature, rows[n] + first + 2), multiples[n], c)
            d = multiply_add(_load(guide.per_feature, rows[n] + first + 3), multiples[n], d)
        _store(out, first, a)
        _store(out, first + 1, b)
        _store(out, first + 2, c)
        _store(out, first + 3, d)


@inlined
def _rough_power(exponents: Lanes) -> Lanes:
    """2^x, exactly for whole x."""
    shifted = exponents + _ROUNDER
    rest = exponents - (shifted - _ROUNDER)
    series = multiply_add(rest, _POWER_SERIES[3], _POWER_SERIES[2])
    series = multiply_add(multiply_add(series, rest, _POWER_SERIES[1]), rest, _POWER_SERIES[0])
    return bits_as_single(single_as_bits(series) + (single_as_bits(shifted) << 23))


@inlined
def sweep(
    hops: Hops, guide: Exponents, work: Scratch, own: np.uint64, step: np.uint64, direction: float
) -> None:
    """Adds two features' steps to the exponents, and sums the rates down each lane."""
    row, size = hops.step_features[step] * guide.row_vectors, direction * hops.step_sizes[step]
    other_row, other_size = (
        hops.step_features[step + _ONE] * guide.row_vectors,
        direction * hops.step_sizes[step + _ONE],
    )
    exponents, running, amplitudes, directions = (
        work.exponents[own],
        work.running[own],
        work.amplitudes[own],
        work.directions[own],
    )
    total = _load(running, 0)
    for n in range(hops.vectors):
        moved = multiply_add(_load(guide.per_feature, row + n), size, _load(exponents, n))
        moved = multiply_add(_load(guide.per_feature, other_row + n), other_size, moved)
        _store(exponents, n, moved)
        ratios = _rough_power(multiply_add(moved, _load(directions, n), _load(guide.constant, n)))
        total = multiply_add(ratios, _load(amplitudes, n), total)
        _store(running, n + 1, total)


@inlined
def total_rate(totals: np.ndarray, edges: np.ndarray) -> float:
    """Leaves in `edges` the sum of the lanes' totals before each lane."""
    total = 0.0
    for lane in range(WIDTH):
        edges[lane] = total
        total += totals[lane]
    return total


@inlined
def choose(
    running: np.ndarray, vectors: int, edges: np.ndarray, target: float, counts: np.ndarray
) -> np.uint64:
    """The slot in whose share of the total rate the target lies. Counting beats a search's wrong guesses."""
    lane = U64(0)
    for n in range(1, WIDTH):
        lane += U64(edges[n] <= target)
    rest = as_float(as_word(target - edges[lane]) & _SINGLE_BITS)  # rounded down, so comparisons are exact
    above = single_as_bits(_load(running, 0))
    for n in range(1, vectors):
        above = above + (single_as_bits(rest - _load(running, n)) >> 31)
    _store(counts, 0, above)
    return lane + U64(vectors - 1 - counts[lane]) * _WIDTH


@inlined
def hop(hops: Hops, work: Scratch, own: np.uint64, slot: np.uint64, state: np.ndarray) -> float:
    """Changes the state and its cells, and returns the change of the diagonal."""
    entries, amplitudes, directions, change = (
        work.entries[own],
        work.amplitudes[own],
        work.directions[own],
        0.0,
    )
    for place in range(U64(hops.change_starts[slot]), U64(hops.change_starts[slot + _ONE])):
        site = U64(hops.change_sites[place])
        word, bit = site << hops.site_shift >> U64(6), site << hops.site_shift & U64(63)
        old = state[word] >> bit & (_ONE << hops.site_bits) - _ONE
        new = old + hops.change_shifts[place]
        new = min(new, new - hops.site_states)
        state[word] ^= (old ^ new) << bit
        for n in range(U64(hops.cell_starts[site]), U64(hops.cell_starts[site + _ONE])):
            cell = hops.cells[n]
            before = entries[cell]
            entries[cell] = after = np.uint32(before + (new - old) * hops.strides[n])
            entry = hops.entries[after]
            amplitudes[cell], directions[cell] = entry.rough_amplitude, entry.direction
            change += entry.potential - hops.entries[before].potential
    return change
