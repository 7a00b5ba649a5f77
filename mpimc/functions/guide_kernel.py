"""The guide's logarithm and its derivatives, for 64 states at a time.

For N sites of q states the rows are:

    0 to N - 1:  the sites
    N:           the constant 1
    then:        if q > 2, the sites' features. With two states a site's own row is its feature.
    then:        the modes, each a sum over all features
    then:        the square and the cube of each of the first few modes
"""

from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.functions.rows import Sums, Tables, add_entries, in_units, sum_of, unpacked_site
from mpimc.particles.lanes import (
    LANES,
    PARTS,
    Lanes,
    load,
    load_part,
    multiply_add,
    store,
    store_part,
    to_integer,
    total,
    where,
    zeros,
)


class RowLayout(NamedTuple):
    site_states: int
    site_bits: int
    channels: int  # features of a site: 1 for its state less its centre, or else an indicator for each state
    first_feature: int
    first_mode: int
    powered: int  # modes that have a square and a cube
    centres: np.ndarray  # [site]
    modes: np.ndarray  # [feature, mode]


class GuideTerms(NamedTuple):
    """ln g is the sum of each row r times sum r of `pairs`, and of the windows' entries."""

    pairs: Sums
    windows: Tables


class Scratch(NamedTuple):
    rows: np.ndarray
    spare: np.ndarray  # a row of singles
    words: np.ndarray  # four rows of them


@inlined
def feature_of(layout: RowLayout, site: int, channel: int, row: Lanes) -> Lanes:
    """From the site's row."""
    if layout.channels == 1:
        return row + (np.float32(0.5) - layout.centres[site])
    return where(row == channel - 0.5, 1.0, 0.0) - 1 / layout.channels


@kernel
def multiply(matrix: np.ndarray, rows: np.ndarray, first: int, out: np.ndarray, place: int) -> None:
    """out[place + j] = Σ matrix[i, j] × rows[first + i]. Six sums over a part fit in AVX2's registers."""
    last = matrix.shape[1] - 1
    for column in range(0, last + 1, 6):
        j0, j1, j2 = np.uint64(column), np.uint64(min(column + 1, last)), np.uint64(min(column + 2, last))
        j3, j4 = np.uint64(min(column + 3, last)), np.uint64(min(column + 4, last))
        j5 = np.uint64(min(column + 5, last))
        for part in range(PARTS):
            a = b = c = d = e = f = load_part(rows, 0) * 0.0
            for i in range(len(matrix)):
                z, own = load_part(rows, (first + i) * PARTS + part), matrix[i]
                a, b, c = (
                    multiply_add(z, own[j0], a),
                    multiply_add(z, own[j1], b),
                    multiply_add(z, own[j2], c),
                )
                d, e, f = (
                    multiply_add(z, own[j3], d),
                    multiply_add(z, own[j4], e),
                    multiply_add(z, own[j5], f),
                )
            for n, value in enumerate((a, b, c, d, e, f)):
                store_part(out, (place + min(column + n, last)) * PARTS + part, value)


@kernel
def derive(layout: RowLayout, rows: np.ndarray) -> None:
    """Fills all other rows from those of the sites."""
    sites, modes = len(layout.centres), layout.modes.shape[1]
    store(rows, sites, 1.0)
    for site in range(sites if layout.first_feature else 0):
        for channel in range(layout.channels):
            feature = feature_of(layout, site, channel, load(rows, site))
            store(rows, layout.first_feature + site * layout.channels + channel, feature)
    multiply(layout.modes, rows, layout.first_feature, rows, layout.first_mode)
    for mode in range(layout.powered):
        value = load(rows, layout.first_mode + mode)
        store(rows, layout.first_mode + modes + 2 * mode, value * value)
        store(rows, layout.first_mode + modes + 2 * mode + 1, value * value * value)


@kernel
def unpack(layout: RowLayout, halves: np.ndarray, first: int, scratch: Scratch) -> None:
    """Fills the rows from the states from `first` on."""
    for site in range(len(layout.centres)):
        store(scratch.rows, site, unpacked_site(halves, first, site, layout.site_bits, scratch.words) - 0.5)
    derive(layout, scratch.rows)


@kernel
def log_of_rows(terms: GuideTerms, scratch: Scratch, logs: np.ndarray, place: int) -> None:
    """Writes ln g to that row of `logs`."""
    (pairs, windows), log = terms, zeros()
    for row in range(len(pairs.ends) - 1):
        log = multiply_add(sum_of(pairs, row, scratch.rows, 0), load(scratch.rows, row), log)
    store(logs, place, log)
    for n in range(len(windows.firsts)):
        store(scratch.spare, 0, sum_of(windows.indices, n, scratch.rows, 0))
        add_entries(windows.values, windows.firsts[n], scratch.spare, logs, place)


@kernel
def evaluate(
    layout: RowLayout, terms: GuideTerms, halves: np.ndarray, scratch: Scratch, logs: np.ndarray
) -> None:
    for group in range(len(logs) // LANES):
        unpack(layout, halves, group * LANES, scratch)
        log_of_rows(terms, scratch, logs, group)


@kernel
def add_gradient(
    layout: RowLayout,
    terms: GuideTerms,
    halves: np.ndarray,
    scratch: Scratch,
    weights: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Adds Σ weight × ∂ ln g / ∂ coefficient, for the pairs and then the windows' entries."""
    (pairs, windows), rows = terms, scratch.rows
    for group in range(len(weights) // LANES):
        unpack(layout, halves, group * LANES, scratch)
        for row in range(len(pairs.ends) - 1):
            weighted = load(rows, row) * load(weights, group)
            for term in range(pairs.ends[row], pairs.ends[row + 1]):
                gradient[term] += in_units(total(weighted * load(rows, pairs.rows[term])))
        for n in range(len(windows.firsts)):
            store(scratch.words, 0, to_integer(sum_of(windows.indices, n, rows, 0)))
            start = np.uint64(len(pairs.rows) + windows.firsts[n])
            for lane in range(LANES):
                gradient[start + scratch.words[0, lane]] += in_units(weights[group * LANES + lane])


@kernel
def add_derivatives(
    layout: RowLayout,
    terms: GuideTerms,
    halves: np.ndarray,
    scratch: Scratch,
    parameters: np.ndarray,
    derivatives: np.ndarray,
) -> None:
    """Adds each term of ln g to derivatives[group, parameters[its coefficient], lane]."""
    (pairs, windows), rows = terms, scratch.rows
    for group in range(len(derivatives)):
        unpack(layout, halves, group * LANES, scratch)
        sums = derivatives[group]
        for row in range(len(pairs.ends) - 1):
            own = load(rows, row)
            for term in range(pairs.ends[row], pairs.ends[row + 1]):
                product, place = own * load(rows, pairs.rows[term]), parameters[term]
                store(sums, place, multiply_add(product, pairs.coefficients[term], load(sums, place)))
        for n in range(len(windows.firsts)):
            store(scratch.words, 0, to_integer(sum_of(windows.indices, n, rows, 0)))
            for lane in range(LANES):
                entry = np.uint64(windows.firsts[n] + scratch.words[0, lane])
                sums[parameters[np.uint64(len(pairs.rows)) + entry], lane] += windows.values[entry]
