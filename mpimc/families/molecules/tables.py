"""For each pair of electrons, a list of its moves: largest first, and with an alias table to draw from.

This is the heat-bath sampling of Holmes, Changlani and Umrigar (2016). The moves of one electron alone are
listed under its pair with itself, by a typical size, since their elements depend on the other electrons.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mpimc.compiled import kernel
from mpimc.errors import InputError
from mpimc.families.molecules.determinants import packed
from mpimc.families.molecules.integrals import Integrals
from mpimc.interruption import doing
from mpimc.memory import free_memory
from mpimc.particles.bits import U64, as_float

_ENTRY_BYTES = 16
_SPECTATORS_MOVED = 2  # so many times one electron's part is added to a single move's size in the reference


class Tables(NamedTuple):
    """An entry takes p to orbital a, and q to b. One that moves alone has the last row of the masks as q."""

    pairs: (
        np.ndarray
    )  # [x, y]: (the pair's diagonal energy, the sum of its list's sizes, its length over that)
    spans: np.ndarray  # [x, y]: (its list's first entry, its length, p, q, what to add to a, and to b)
    entries: np.ndarray  # (the element as a float, then 32 bits of threshold, 16 of alias, 8 of a and 8 of b)
    hops: np.ndarray  # [p, a]
    spectators: np.ndarray  # [p, a, q]
    masks: np.ndarray  # [p]: the words with its bit, and with all the bits below it. The last row is 0.


@doing("listing the excitations")
def tables_of(integrals: Integrals, reference: np.ndarray, penalty: float) -> Tables:
    """`penalty` times S₋S₊ is added, but for its constant. `reference` is a typical determinant."""
    n, hops = integrals.orbitals, integrals.one_body.reshape(-1, integrals.orbitals)
    pairs = np.dstack([integrals.repulsions + np.diag(integrals.levels), np.zeros((2 * n, 2 * n, 2))])
    pairs[:, :, 0] -= penalty * (np.eye(2 * n, k=n) + np.eye(2 * n, k=-n))
    singles = abs(hops + integrals.spectators @ reference)
    singles += _SPECTATORS_MOVED * np.sqrt((integrals.spectators**2).mean(axis=2))
    entries, done = np.empty((_most_entries(integrals), 2), U64), 0
    spans = np.zeros((2 * n, 2 * n, 6), np.uint32)
    for p, q in itertools.combinations_with_replacement(range(2 * n), 2):
        (s, i), j = divmod(p, n), q % n
        if integrals.restricted and p != q and (s or i > j):  # the same list, with the spins exchanged
            flipped, movers = ((i, j), (p, q)) if s else ((j, n + i), (q, p))
            spans[p, q, :2], pairs[p, q, 1] = spans[flipped][:2], pairs[flipped][1]
        else:
            elements = singles[p, :, None] if p == q else _doubles(integrals, p, q, penalty)
            movers, elements[i] = (p, 2 * n if p == q else q), 0
            a, b = np.nonzero(elements)
            order = np.argsort(-abs(elements[a, b]), kind="stable")
            own = entries[done : done + len(a)]
            own[:, 0], own[:, 1] = elements[a, b][order].view(U64), (a << 8 | b)[order]
            spans[p, q, :2], pairs[p, q, 1] = (done, len(a)), abs(elements).sum()
            _add_aliases(own, pairs[p, q, 1])
            done += len(a)
        spans[p, q, 2:] = *movers, *(mover - mover % n for mover in movers)
        pairs[p, q, 2] = spans[p, q, 1] / (pairs[p, q, 1] or 1)
        spans[q, p], pairs[q, p] = spans[p, q], pairs[p, q]
    masks = np.stack([packed(np.eye(2 * n)), packed(np.tri(2 * n, k=-1))], axis=1)
    masks = np.concatenate([masks, 0 * masks[:1]])
    return Tables(pairs, spans, entries[:done], np.ascontiguousarray(hops), integrals.spectators, masks)


def _doubles(integrals: Integrals, p: int, q: int, penalty: float) -> np.ndarray:
    """[a, b], with each move once, and none that leaves the electron in q where it is."""
    (s, i), (t, j) = divmod(p, integrals.orbitals), divmod(q, integrals.orbitals)
    elements = integrals.doubles(p, q)
    elements[j, i] -= penalty * (s != t)
    elements[:, j] = 0
    if s == t:
        elements[j], elements[:, i] = 0, 0
    return np.triu(elements, 1) if s == t else elements


def _most_entries(integrals: Integrals) -> int:
    """A packed integral stands for four, and a pair of like spins has a quarter of its block twice."""
    n, unpacking = integrals.orbitals, 1 if integrals.pairs.max() + 1 == integrals.pairs.size else 4
    counts = [min(unpacking * int(np.count_nonzero(block)), n**4) for block in integrals.two_body]
    like = [min(count // 2, n**4 // 4) for count in counts]
    most = 3 * n**2 + (
        like[0] + (counts[1] + n**3) // 2 if integrals.restricted else sum(like[::2], counts[1])
    )
    if _ENTRY_BYTES * most > (free := free_memory()):
        raise InputError(
            f"the excitations of {n} orbitals need {_ENTRY_BYTES * most / 1e9:.3g} GB on each rank, and"
            f" {free / 1e9:.3g} GB is free; use fewer ranks on a node, or orbitals that have symmetry"
        )
    return int(most)


@kernel
def _add_aliases(entries: np.ndarray, total: float) -> None:
    """Walker's table, for sizes in falling order: each entry is drawn in proportion to its size.

    An alias is stored as 1 more than the steps back to it, since it is at most the next entry.
    """
    large, small, scale = 0, len(entries) - 1, len(entries) / total
    left = abs(as_float(entries[0, 0])) * scale if len(entries) else 0.0
    while large <= small:
        if large == small:
            entry, share, alias, small = large, 1.0, large, small - 1
        elif left >= 1:
            entry, share, alias = small, abs(as_float(entries[small, 0])) * scale, large
            left, small = left - (1 - share), small - 1
        else:
            entry, share, alias = large, left, large + 1
            left, large = abs(as_float(entries[alias, 0])) * scale - (1 - share), alias
        threshold = U64(min(share * 2.0**32 + 0.5, 2.0**32 - 1))
        entries[entry, 1] |= threshold << U64(32) | U64(entry + 1 - alias) << U64(16)
