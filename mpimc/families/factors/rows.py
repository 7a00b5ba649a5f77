"""The kernels' view of 64 states: rows of features, with a lane for each state, and sums over such rows.

Each feature has two rows, 2f for the old state and 2f + 1 for the new. For N sites of q states they are:

    0 to N - 1:  each site's state, less 1/2
    N:           the constant 1
    then:        if q > 2, whether each site is in each state, less 1/q
    then:        the derived features, such as the mean over a block of sites
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.lanes import (
    LANES,
    PARTS,
    Lanes,
    gather,
    load,
    load_part,
    multiply_add,
    store,
    store_part,
    to_integer,
    to_single,
    where,
    zeros,
)

SCORE_UNIT = 2.0**-24  # The pilot adds whole multiples of it, so that no sum depends on the rank count.


class Features(NamedTuple):
    """Derived feature n is a (α + γ b) + β b, for (a, b) = operands[n] and (α, β, γ) = weights[n].

    Those from ends[x] to ends[x + 1] can be made once site x is known.
    """

    site_states: int
    site_bits: int
    ends: np.ndarray
    operands: np.ndarray
    weights: np.ndarray


class Sums(NamedTuple):
    """Sum n is of coefficient × row, over the terms from ends[n] to ends[n + 1]."""

    ends: np.ndarray
    rows: np.ndarray
    coefficients: np.ndarray


class Tables(NamedTuple):
    """Table n begins at values[firsts[n]], and sum n of `indices` says which of its entries applies."""

    indices: Sums
    firsts: np.ndarray
    values: np.ndarray


def feature_count(features: Features) -> int:
    sites, q = len(features.ends) - 1, features.site_states
    return sites * (1 + q * (q > 2)) + 1 + len(features.operands)


def owners_of(sums: Sums) -> np.ndarray:
    """The sum that each term belongs to."""
    return np.repeat(np.arange(len(sums.ends) - 1), np.diff(sums.ends))


def sums_of(rows: Sequence[Iterable[int]], coefficients: Sequence[Iterable[float]] | None = None) -> Sums:
    listed = [list(terms) for terms in rows]
    flat = np.array([row for terms in listed for row in terms], np.uint32)
    values = np.zeros(len(flat)) if coefficients is None else [c for terms in coefficients for c in terms]
    return Sums(np.cumsum([0, *map(len, listed)]).astype(np.uint32), flat, np.array(values, np.float32))


def indices_of(variables: Sequence[Sequence[int]], sites: int, site_states: int, width: int = 1) -> Sums:
    """Indices into C-ordered tables with an axis for each variable, and `width` numbers in each entry."""
    strides = [[width * site_states**n for n in reversed(range(len(axes)))] for axes in variables]
    return sums_of([(*axes, 2 * sites) for axes in variables], [(*each, sum(each) / 2) for each in strides])


@inlined
def in_units(score: float) -> np.int64:
    return np.int64(np.rint(score * (1 / SCORE_UNIT)))


def kinds_of(site_states: int) -> int:
    """How many indicators a site has, and how many logits its draw. With two states one says it all."""
    return 1 if site_states == 2 else site_states


@inlined
def sum_of(sums: Sums, n: int, rows: np.ndarray, swapped: int) -> Lanes:
    """If `swapped` is 1, the old and new rows have changed places."""
    result = zeros()
    for term in range(sums.ends[n], sums.ends[n + 1]):
        result = multiply_add(load(rows, sums.rows[term] ^ swapped), sums.coefficients[term], result)
    return result


@inlined
def add_entries(table: np.ndarray, first: int, indices: np.ndarray, totals: np.ndarray, row: int) -> None:
    """Adds table[first + indices] to a row of `totals`."""
    for part in range(PARTS):
        entries = gather(table, first, to_integer(load_part(indices, part)))
        store_part(totals, row * PARTS + part, load_part(totals, row * PARTS + part) + entries)


@inlined
def set_site(features: Features, site: int, state: Lanes, rows: np.ndarray, side: int) -> None:
    """Writes a site's state, and every feature that was waiting for it."""
    sites, q = len(features.ends) - 1, features.site_states
    indicators = q if q > 2 else 0
    store(rows, 2 * site + side, state - 0.5)
    for a in range(indicators):
        store(rows, 2 * (sites + 1 + site * q + a) + side, where(state == a, 1 - 1 / q, -1 / q))
    for n in range(features.ends[site], features.ends[site + 1]):
        left, right = (
            load(rows, 2 * features.operands[n, 0] + side),
            load(rows, 2 * features.operands[n, 1] + side),
        )
        scale = multiply_add(right, features.weights[n, 2], features.weights[n, 0])
        derived = multiply_add(left, scale, right * features.weights[n, 1])
        store(rows, 2 * (sites * (1 + indicators) + 1 + n) + side, derived)


@kernel
def unpack(features: Features, halves: np.ndarray, first: int, rows: np.ndarray, staging: np.ndarray) -> None:
    """Fills the old rows from the states from `first` on, which are given as 32-bit words."""
    sites, bits = len(features.ends) - 1, features.site_bits
    store(rows, 2 * sites, 1.0)
    store(rows, 2 * sites + 1, 1.0)
    for site in range(sites):
        if site * bits & 31 == 0:
            for lane in range(LANES):
                staging[0, lane] = halves[min(first + lane, len(halves) - 1), site * bits >> 5]
        state = load(staging, 0) >> (site * bits & 31) & (1 << bits) - 1
        set_site(features, site, to_single(state), rows, 0)


@inlined
def pack(
    features: Features, rows: np.ndarray, side: int, staging: np.ndarray, halves: np.ndarray, first: int
) -> None:
    """The inverse of `unpack`, from the old or the new rows."""
    sites, bits = len(features.ends) - 1, features.site_bits
    for half in range(halves.shape[1]):
        word = to_integer(zeros())
        for site in range(half * 32 // bits, min((half + 1) * 32 // bits, sites)):
            word = word | to_integer(load(rows, 2 * site + side) + 0.5) << (site * bits & 31)
        store(staging, 0, word)
        for lane in range(LANES):
            halves[first + lane, half] = staging[0, lane]
