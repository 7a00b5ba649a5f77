"""A sector's basis: one symmetric vector for each orbit of states, named by the orbit's least state.

With P = Σ conj(χ(g)) g / G the projector on the sector, representative r stands for |r̃⟩ = P|r⟩ / ‖P|r⟩‖.
Any state s of its orbit has ⟨r̃|s⟩ = amplitude(s) / √G, so that for an operator that commutes with the group

    ⟨r̃'|A|r̃⟩ = Σ_s amplitude(s) A[s, r] / amplitude(r),   over the states s of the orbit of r'.

The amplitude is 0 on an orbit that has no vector in the sector.
"""

import numpy as np

from mpimc.sites.orbit_kernels import fold_by_sites, fold_by_tables, move, reordering_signs
from mpimc.sites.symmetry import Sector
from mpimc.sites.terms.pieces import sites_in
from mpimc.states.space import SiteSpace

_MOST_TABLE_BYTES = 2**26  # beyond it the search site by site is faster


class Orbits:
    def __init__(self, sector: Sector, space: SiteSpace) -> None:
        self.sector, self.space = sector, space
        orbitals, bits = sites_in(sector.fermions), space.site_bits
        self._orbitals = np.full((sector.order if orbitals else 0, space.bits), -1, np.int16)  # [g, bit]
        if orbitals:
            self._orbitals[:, np.multiply(orbitals, bits)] = sector.sites[:, orbitals] * bits
        state_bytes = 4 if space.bits <= 32 else 8
        by_tables = (
            sector.order > 1 and space.words == 1 and state_bytes**2 * 256 * sector.order <= _MOST_TABLE_BYTES
        )
        self._tables = self._byte_tables(state_bytes) if by_tables else None
        self._origins = np.argsort(sector.sites, axis=1).astype(np.int16)

    def fold(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's representative, and its amplitude."""
        sector, states = self.sector, np.ascontiguousarray(states)
        if sector.order == 1:
            return states, np.ones(len(states))
        found = np.empty_like(states), np.empty(len(states), sector.characters.dtype)
        elements = np.empty(sector.order + 1, np.int64)
        shared = sector.characters, self._orbitals, states
        if self._tables is not None:
            fold_by_tables(
                self._tables, *shared, np.empty(sector.order, self._tables.dtype), elements, *found
            )
        else:
            digits, new_states = np.empty(self.space.sites, np.uint8), np.ascontiguousarray(sector.states)
            fold_by_sites(self._origins, new_states, self.space.site_bits, *shared, digits, elements, *found)
        return found

    def images(self, element: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g|state⟩ = sign |image⟩, as the images and the signs."""
        sector, states = self.sector, np.ascontiguousarray(states)
        images, signs = np.zeros_like(states), np.ones(len(states))
        move(sector.sites[element], sector.states[element], self.space.site_bits, states, images)
        if sector.fermions:
            reordering_signs(states, self._orbitals[element], np.empty(self.space.words, np.uint64), signs)
        return images, signs

    def unfold(self, representatives: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every state of those orbits in ascending order, and the vectors, which are rows, over them."""
        if self.sector.order == 1:
            return representatives, vectors
        states = np.concatenate([self.images(g, representatives)[0] for g in range(self.sector.order)])
        first = np.unique(states[:, ::-1], axis=0, return_index=True)[1]
        overlaps = self.fold(states[first])[1].conj() / np.sqrt(self.sector.order)
        return states[first], vectors[:, first % len(representatives)] * overlaps

    def _byte_tables(self, state_bytes: int) -> np.ndarray:
        bits, sector = self.space.site_bits, self.sector
        tables = np.zeros((state_bytes, 256, sector.order), np.uint64)
        for site in range(self.space.sites):
            byte, offset = divmod(site * bits, 8)
            digits = np.minimum(np.arange(256) >> offset & 2**bits - 1, self.space.site_states - 1)
            places = sector.sites[:, site].astype(np.uint64) * np.uint64(bits)
            tables[byte] |= sector.states.T[digits].astype(np.uint64) << places
        return tables.astype(f"u{state_bytes}")
