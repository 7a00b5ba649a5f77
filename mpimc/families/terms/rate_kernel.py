"""The rates of the moves of 64 particles, in single precision, and their diagonal elements, in double."""

from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.functions.guide_kernel import RowLayout, Scratch, feature_of, multiply
from mpimc.functions.rows import Sums, Tables, sum_of
from mpimc.particles.lanes import (
    PARTS,
    Lanes,
    bits_as_single,
    filled,
    gather,
    load,
    load_part,
    multiply_add,
    single_as_bits,
    store,
    store_part,
    to_double,
    to_integer,
    where,
    zeros,
)
from mpimc.particles.variates import VARIATE_BITS

FEW_ENTRIES = 9  # Comparing the index with each of so many is quicker than a look-up in each lane.
_LARGEST_EXPONENT = 60.0  # of 2, in a ratio of guides; with it, rates stay within single precision
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in the low bits
_POWER_SERIES = (1.0, 0.69312420, 0.24022349, 0.05590643, 0.00966637)  # 2^x for |x| <= 1/2, to 5e-6


class Moves(NamedTuple):
    """A move adds a shift to each of a few sites, modulo the site states. Its elements are a table."""

    elements: Tables
    rough_elements: np.ndarray  # their values in single precision
    sizes: np.ndarray  # of those tables
    starts: np.ndarray  # where each move's sites and shifts begin
    sites: np.ndarray
    shifts: np.ndarray


class Diagonal(NamedTuple):
    """The sum of each site's row r times sum r of `pairs`, and of the tables' entries."""

    pairs: Sums
    tables: Tables
    sizes: np.ndarray


class Ratios(NamedTuple):
    """log2 of g(arrival) / g(parent). When features change by δ it is Σ δ (field + Σ curvature × δ), plus the
    changes of the windows' entries.
    """

    near_fields: Sums  # for each feature, without the modes' part
    far_fields: np.ndarray  # [feature, mode]: that part, for a unit of each mode
    far_fields_by_mode: np.ndarray  # its transpose
    curvature_starts: np.ndarray  # for each move
    curvatures: np.ndarray  # a lower triangle over its features
    windows: Tables
    window_sizes: np.ndarray
    touch_starts: np.ndarray  # for each move
    touched: np.ndarray  # windows
    strides: np.ndarray  # [touch, site of the move]: of the window's index


class Work(NamedTuple):
    """Rows of 64 lanes."""

    guide: Scratch
    fields: np.ndarray  # [feature]
    windows: np.ndarray  # [window]: its index, and its entry
    steps: np.ndarray  # [site of the last move]
    deltas: np.ndarray  # [its feature]
    touched: np.ndarray  # [its window]: the index and the entry after it
    singles: np.ndarray
    doubles: np.ndarray
    running: np.ndarray  # [1 + move]: the sum of the rates so far
    sums: np.ndarray  # the diagonal element, the total rate, and the rate that the caps cut off


@inlined
def _look_up(values: np.ndarray, first: int, size: int, index: Lanes, work: Work, out: np.ndarray) -> Lanes:
    """values[first + index]. `out` is a spare row of their precision."""
    if size <= FEW_ENTRIES:
        found = filled(values[first])
        for entry in range(1, size):
            found = where(index == entry, values[np.uint64(first + entry)], found)
        return found
    store(work.guide.words, 0, to_integer(index))
    for part in range(PARTS):
        store_part(out, part, gather(values, first, load_part(work.guide.words, part)))
    return load(out, 0)


@inlined
def element_of(moves: Moves, work: Work, move: int) -> Lanes:
    """In double precision."""
    tables, index = moves.elements, sum_of(moves.elements.indices, move, work.guide.rows, 0)
    return _look_up(tables.values, tables.firsts[move], moves.sizes[move], index, work, work.doubles)


@inlined
def _power_of_two(exponent: Lanes) -> Lanes:
    """Exact for whole numbers."""
    exponent = where(exponent > -_LARGEST_EXPONENT, exponent, -_LARGEST_EXPONENT)
    exponent = where(exponent < _LARGEST_EXPONENT, exponent, _LARGEST_EXPONENT)
    shifted = exponent + _ROUNDER
    rest = exponent - (shifted - _ROUNDER)
    series = multiply_add(multiply_add(rest, _POWER_SERIES[4], _POWER_SERIES[3]), rest, _POWER_SERIES[2])
    series = multiply_add(multiply_add(series, rest, _POWER_SERIES[1]), rest, _POWER_SERIES[0])
    return bits_as_single(single_as_bits(series) + (single_as_bits(shifted) << 23))


@inlined
def find_field(layout: RowLayout, ratios: Ratios, work: Work, feature: int) -> None:
    rows, far, slopes = work.guide.rows, zeros(), ratios.far_fields[feature]
    for mode in range(len(slopes)):
        far = multiply_add(load(rows, layout.first_mode + mode), slopes[mode], far)
    store(work.fields, feature, far + sum_of(ratios.near_fields, feature, rows, 0))


@inlined
def rate_of(layout: RowLayout, moves: Moves, ratios: Ratios, work: Work, move: int) -> Lanes:
    """The element times the ratio of guides, given the fields. It leaves in `work` what the move changes."""
    rows, exponent, place, changed = work.guide.rows, zeros(), ratios.curvature_starts[move], 0
    first, count = moves.starts[move], moves.starts[move + 1] - moves.starts[move]
    for n in range(count):
        site, shift = moves.sites[first + n], moves.shifts[first + n]
        old = load(rows, site)
        step = where(old < layout.site_states - 1 - shift, shift, shift - layout.site_states)
        store(work.steps, n, step)
        for channel in range(layout.channels):
            delta = step
            if layout.channels > 1:
                delta = feature_of(layout, site, channel, old + step) - feature_of(layout, site, channel, old)
            store(work.deltas, changed, delta)
            changed += 1
            field = load(work.fields, site * layout.channels + channel)
            for other in range(changed):
                field = multiply_add(load(work.deltas, other), ratios.curvatures[np.uint64(place)], field)
                place += 1
            exponent = multiply_add(field, delta, exponent)
    for n in range(ratios.touch_starts[move + 1] - ratios.touch_starts[move]):
        touch = np.uint64(ratios.touch_starts[move] + n)
        window = ratios.touched[touch]
        index = load(work.windows, 2 * window)
        for site in range(count):
            index = multiply_add(load(work.steps, site), ratios.strides[touch, site], index)
        start, size = ratios.windows.firsts[window], ratios.window_sizes[window]
        entry = _look_up(ratios.windows.values, start, size, index, work, work.singles)
        store(work.touched, 2 * n, index)
        store(work.touched, 2 * n + 1, entry)
        exponent = exponent + (entry - load(work.windows, 2 * window + 1))
    index = sum_of(moves.elements.indices, move, rows, 0)
    element = _look_up(
        moves.rough_elements, moves.elements.firsts[move], moves.sizes[move], index, work, work.singles
    )
    return element * _power_of_two(exponent)


@inlined
def mark_of(rate: Lanes, cap: float) -> Lanes:
    """A move is taken if a variate is below this. No allowed move has the chance 0."""
    mark = multiply_add(rate, 1 / cap, where(rate > 0.0, 1 + 2.0**-VARIATE_BITS, 1.0))
    return where(mark < 2.0, mark, 2.0)


@kernel
def find_windows(ratios: Ratios, work: Work) -> None:
    tables = ratios.windows
    for n in range(len(tables.firsts)):
        index = sum_of(tables.indices, n, work.guide.rows, 0)
        store(work.windows, 2 * n, index)
        entry = _look_up(tables.values, tables.firsts[n], ratios.window_sizes[n], index, work, work.singles)
        store(work.windows, 2 * n + 1, entry)


@kernel
def find_sums(
    layout: RowLayout,
    moves: Moves,
    diagonal: Diagonal,
    ratios: Ratios,
    caps: np.ndarray,
    work: Work,
    keeps: bool,
) -> None:
    """Fills `work.sums`, and `work.running` too if it `keeps` each rate. There may be no caps."""
    rows, (pairs, tables, sizes) = work.guide.rows, diagonal
    element = total = to_double(zeros())
    for row in range(len(pairs.ends) - 1):
        partners = to_double(zeros())
        for term in range(pairs.ends[row], pairs.ends[row + 1]):
            partners = multiply_add(
                to_double(load(rows, pairs.rows[term])), pairs.coefficients[term], partners
            )
        element = multiply_add(partners, to_double(load(rows, row)), element)
    for n in range(len(sizes)):
        index = sum_of(tables.indices, n, rows, 0)
        element = element + _look_up(tables.values, tables.firsts[n], sizes[n], index, work, work.doubles)
    store(work.sums, 0, element)

    multiply(
        ratios.far_fields_by_mode, rows, layout.first_mode, work.fields, 0
    )  # with the bits of find_field
    for feature in range(len(work.fields)):
        store(work.fields, feature, load(work.fields, feature) + sum_of(ratios.near_fields, feature, rows, 0))
    excess = zeros()
    for move in range(len(moves.sizes)):
        rate = rate_of(layout, moves, ratios, work, move)
        if len(caps):
            excess = excess + where(rate > caps[move], rate - caps[move], 0.0)
            total = multiply_add(to_double(mark_of(rate, caps[move]) - 1.0), caps[move], total)
        else:
            total = total + to_double(rate)
        if keeps:
            store(work.running, move + 1, total)
    store(work.sums, 1, total)
    store(work.sums, 2, to_double(excess))
