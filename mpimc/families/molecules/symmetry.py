"""The symmetries that the integrals show: sets of orbitals whose count of electrons keeps its parity.

They make up the largest point group whose irreps multiply by exclusive or, such as D2h.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimc.families.molecules.integrals import Integrals

_NOISE, _STATED_NOISE = (
    1e-9,
    1e-6,
)  # of the largest integral: what may break a symmetry, or one that is stated
_MOST_PARITIES = 60  # their values fit one number; any further ones are not used


class Charges(NamedTuple):
    """Sums of `values` over the electrons, modulo `moduli`, that no element changes."""

    values: np.ndarray  # [spin orbital, charge]
    moduli: np.ndarray

    def sectors(self, occupations: np.ndarray) -> np.ndarray:
        """All of a determinant's charges as one number. For parities, its bits are their values."""
        totals = (occupations.astype(np.float32) @ self.values.astype(np.float32)).astype(np.int64)
        return totals % self.moduli @ (np.cumprod(self.moduli) // self.moduli)


def parities_of(irreps: np.ndarray) -> Charges:
    """From each spin orbital's irrep, counted from 0."""
    count = int(irreps.max(initial=0)).bit_length()
    return Charges(irreps[:, None] >> np.arange(count) & 1, np.full(count, 2))


def impose(integrals: Integrals, irreps: np.ndarray) -> bool:
    """Sets to 0 the integrals that these irreps forbid, and says whether all of those were mere noise.

    If they are not, it changes nothing.
    """
    n, (first, second) = integrals.orbitals, np.tril_indices(integrals.orbitals)
    by_spin = irreps.reshape(2, n)
    products = by_spin[:, first] ^ by_spin[:, second]
    parts = [(integrals.one_body[s], by_spin[s], by_spin[s]) for s in range(2)]
    parts += [(integrals.two_body[s + t], products[s], products[t]) for s, t in _blocks(integrals)]
    limit = _STATED_NOISE * _largest(integrals)
    if any(abs(array[left[:, None] != right]).max(initial=0) > limit for array, left, right in parts):
        return False
    for array, left, right in parts:
        array[left[:, None] != right] = 0
    return True


def found_irreps(integrals: Integrals) -> np.ndarray:
    """For each spin orbital. The first orbital of each spin has the irrep 0, and so has a closed shell."""
    n, spins = integrals.orbitals, 1 if integrals.restricted else 2
    # Bit m says whether the orbital belongs to set m. Each constraint joins two sets or drops one.
    sets = [1 << orbital for orbital in range(spins * n)]
    for orbitals in _even_together(integrals, spins):
        odd = 0
        for orbital in orbitals:
            odd ^= sets[orbital]
        if odd:
            highest = 1 << odd.bit_length() - 1
            sets = [each ^ odd if each & highest else each for each in sets]
    used = [m for m in range(spins * n) if any(each >> m & 1 for each in sets)][:_MOST_PARITIES]
    irreps = [sum((each >> m & 1) << place for place, m in enumerate(used)) for each in sets]
    return np.tile(np.array(irreps, np.int64), 2 // spins)


def _even_together(integrals: Integrals, spins: int) -> Iterator[tuple[int, ...]]:
    """Orbitals of which every such set must have an even number."""
    n, limit = integrals.orbitals, _NOISE * _largest(integrals)
    for s in range(spins):
        yield (s * n,)  # the count of each spin is fixed anyway
        yield from map(tuple, (np.argwhere(abs(integrals.one_body[s]) > limit) + s * n).tolist())
    pairs = np.vstack([np.transpose(np.tril_indices(n)) + s * n for s in range(spins)]).tolist()
    joined = np.block([[abs(integrals.between(s, t)) > limit for t in range(spins)] for s in range(spins)])
    waiting = np.ones(len(pairs), bool)
    # Pairs that a chain of integrals joins all have one irrep.
    for first in range(len(pairs)):
        newest = np.flatnonzero(waiting[first : first + 1]) + first
        while len(newest):
            waiting[newest] = False
            yield from ((*pairs[first], *pairs[other]) for other in newest)
            newest = np.flatnonzero(joined[newest].any(axis=0) & waiting)


def _blocks(integrals: Integrals) -> list[tuple[int, int]]:
    return [(0, 0)] if integrals.restricted else [(0, 0), (0, 1), (1, 1)]


def _largest(integrals: Integrals) -> float:
    return (
        max(max(array.max(), -array.min()) for array in integrals.two_body) or abs(integrals.one_body).max()
    )
