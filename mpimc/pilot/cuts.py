"""Sets of two-state sites that meet only weak terms in an odd number of places.

Against the diagonal, such a set is a cheap flip: a domain behind a weak bond, or a loop around a torus.
Against the hops it is a string: the product of its spins changes only rarely. Exchanging x and z exchanges
the two, so the search is the same on both axes.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mpimc.functions.local_features import Support
from mpimc.sites.couplings import Table, stacked
from mpimc.sites.terms.pieces import sites_in

MOST_SITES = 1024  # the time of the elimination grows as their square
_TERMS_A_SITE = 32  # the strongest, which choose the sets
_CHEAP = 1.25  # times a single site, so that the two cuts of a ring count
_WIDEST_TABLE = 8  # sites


class Cuts(NamedTuple):
    """The cheapest come first."""

    sets: np.ndarray  # [cut, site]
    costs: np.ndarray  # the sum of the sizes of the terms that it cuts, over that of a typical single site
    pattern: np.ndarray  # a state in which the strongest terms are all positive

    @property
    def are_cheap(self) -> np.ndarray:
        return (self.costs < _CHEAP) & (self.sets.sum(axis=1) > 1)


def cuts_of(sites: int, supports: Sequence[Support], strengths: np.ndarray) -> Cuts:
    """The fundamental cuts of a basis of the strongest terms. Each cuts one term of the basis, or none.

    For terms on pairs that basis is a maximum spanning tree.
    """
    if not len(supports) or sites > MOST_SITES:
        return Cuts(np.empty((0, sites), bool), np.empty(0), np.zeros(sites, bool))
    strongest = np.argsort(-abs(strengths), kind="stable")[: _TERMS_A_SITE * sites]
    # Gauss-Jordan elimination modulo 2. A row has a bit for each term that its set cuts, and then the set.
    rows = [1 << len(strongest) + site for site in range(sites)]
    for bit, term in enumerate(strongest.tolist()):
        for site in supports[term]:
            rows[site] ^= 1 << bit
    for n in range(sites):
        row, pivot = rows[n], rows[n] & -rows[n]
        rows = [other ^ row if other & pivot and m != n else other for m, other in enumerate(rows)]
    sets = np.zeros((sites, sites), bool)
    for members, row in zip(sets, rows, strict=True):
        members[sites_in(row >> len(strongest))] = True
    pivots = np.array([(row & -row).bit_length() - 1 for row in rows])
    opposed = np.append(strengths[strongest] < 0, False)[np.minimum(pivots, len(strongest))]
    # A set that cuts nothing may be added to any other, which it shortens if they overlap much.
    for free in np.flatnonzero(pivots >= len(strongest)):
        sets[(2 * (sets & sets[free]).sum(axis=1) > sets[free].sum()) & (pivots < len(strongest))] ^= sets[
            free
        ]

    ends = np.cumsum([0, *map(len, supports)])
    touches = sparse.csr_array(
        (np.ones(ends[-1], np.uint8), np.concatenate(supports), ends), (len(supports), sites)
    )
    costs = np.array([abs(strengths) @ (touches @ members.view(np.uint8) % 2) for members in sets])
    costs /= np.median(abs(strengths) @ touches) or 1.0
    order = np.argsort(costs, kind="stable")
    return Cuts(sets[order], costs[order], np.logical_xor.reduce(sets[opposed]))


def spin_products(potential: Iterable[Table]) -> tuple[list[Support], np.ndarray]:
    """A sum of tables as one of products of spins, where state 0 is +1: their sites, and their strengths."""
    found: dict[Support, float] = {}
    for supports, tables in stacked(each for each in potential if len(each[0]) <= _WIDEST_TABLE):
        width = supports.shape[1]
        strengths = tables.reshape(len(tables), -1) @ linalg.hadamard(2**width) / 2**width
        chosen, largest = np.indices((2,) * width).reshape(width, -1).T.tolist(), abs(strengths).max()
        for sites, own in zip(supports.tolist(), strengths.tolist(), strict=True):
            for taken, strength in zip(chosen[1:], own[1:], strict=True):
                if abs(strength) > 1e-12 * largest:
                    named = [site for site, is_taken in zip(sites, taken, strict=True) if is_taken]
                    support = tuple(sorted(site for site in named if named.count(site) == 1))
                    found[support] = found.get(support, 0.0) + strength
    found.pop((), None)
    return list(found), np.array(list(found.values()))
