"""The kernels' view of 64 states: rows of numbers with a lane for each state, and sums over such rows.

A site's row holds its state less 1/2. States come and go as `halves`, which are their 32-bit words.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined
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
    zeros,
)

SCORE_UNIT = 2.0**-24  # The pilot adds whole multiples of it, so that no sum depends on the rank count.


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


def halves_of(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows).view(np.uint32)


def groups_in(count: int) -> int:
    return -(-count // LANES)


def owners_of(sums: Sums) -> np.ndarray:
    """The sum that each term belongs to."""
    return np.repeat(np.arange(len(sums.ends) - 1), np.diff(sums.ends))


def sums_of(rows: Sequence[Iterable[int]], coefficients: Sequence[Iterable[float]] | None = None) -> Sums:
    listed = [list(terms) for terms in rows]
    flat = np.array([row for terms in listed for row in terms], np.uint32)
    values = np.zeros(len(flat)) if coefficients is None else [c for terms in coefficients for c in terms]
    return Sums(np.cumsum([0, *map(len, listed)]).astype(np.uint32), flat, np.array(values, np.float32))


def indices_of(axes: Sequence[Sequence[int]], constant: int, site_states: int, width: int = 1) -> Sums:
    """Indices into C-ordered tables, from the rows of their axes' sites and the row of the constant 1.

    Each entry has `width` numbers.
    """
    strides = [[width * site_states**n for n in reversed(range(len(own)))] for own in axes]
    return sums_of([(*own, constant) for own in axes], [(*each, sum(each) / 2) for each in strides])


@inlined
def in_units(score: float) -> np.int64:
    return np.int64(np.rint(score * (1 / SCORE_UNIT)))


@inlined
def sum_of(sums: Sums, n: int, rows: np.ndarray, swapped: int) -> Lanes:
    """If `swapped` is 1, each even row has changed places with the next."""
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
def unpacked_site(halves: np.ndarray, first: int, site: int, bits: int, staging: np.ndarray) -> Lanes:
    """That site of the states from `first` on. Call it for one site after another."""
    if site * bits & 31 == 0:
        for lane in range(LANES):
            staging[0, lane] = halves[min(first + lane, len(halves) - 1), site * bits >> 5]
    return to_single(load(staging, 0) >> (site * bits & 31) & (1 << bits) - 1)


@inlined
def pack(
    rows: np.ndarray, site_rows: range, bits: int, staging: np.ndarray, halves: np.ndarray, first: int
) -> None:
    """Writes the states from `first` on."""
    for half in range(halves.shape[1]):
        word = to_integer(zeros())
        for site in range(half * 32 // bits, min((half + 1) * 32 // bits, len(site_rows))):
            state = load(rows, site_rows.start + site * site_rows.step) + 0.5
            word = word | to_integer(state) << (site * bits & 31)
        store(staging, 0, word)
        for lane in range(LANES):
            halves[first + lane, half] = staging[0, lane]
