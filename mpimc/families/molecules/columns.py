"""A molecule's Hamiltonian as a source of columns."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from mpimc.errors import InputError
from mpimc.families.molecules import kernels
from mpimc.families.molecules.determinants import lowest_determinants, packed, spin_of, unpacked
from mpimc.families.molecules.molecule import Molecule
from mpimc.families.molecules.tables import Tables, tables_of
from mpimc.interface.columns import ColumnSource
from mpimc.interface.tuning import Labels
from mpimc.states.columns import BATCH_ENTRIES, Columns, Drawn
from mpimc.states.space import IndexSpace

_SPANNED = 128  # the penalty lifts the next spin over so many of the lowest determinants


class MolecularColumns(ColumnSource):
    """For a wanted spin S, with Sᶻ = S, a multiple of S₋S₊ is added, which lifts the higher spins."""

    screens = True

    def __init__(self, molecule: Molecule, space: IndexSpace) -> None:
        self.molecule, integrals = molecule, molecule.integrals
        lowest = lowest_determinants(integrals, molecule.electrons, molecule.charges.sectors, molecule.allows)
        if not len(lowest):
            wanted = "those symmetries" if molecule.irrep is None else f"the irrep {molecule.irrep}"
            raise InputError(f"no determinant of these electrons has {wanted}")
        self._reference, self._words, self.penalty = lowest[0], (0,) * space.words, 0.0
        if molecule.spin is not None:
            lift = max(np.ptp(integrals.diagonal(lowest[:_SPANNED])), integrals.repulsions.max() / 4) or 1.0
            self.penalty = float(lift / (2 * molecule.spin + 2))
        up, down = ((count * (integrals.orbitals - count), count) for count in molecule.electrons)
        doubles = sum(math.comb(n, 2) * math.comb(integrals.orbitals - n, 2) for _, n in (up, down))
        super().__init__(space, packed(lowest), (1 + up[0]) * (1 + down[0]) + doubles, "lowest", True)

    @functools.cached_property
    def _tables(self) -> Tables:
        return tables_of(self.molecule.integrals, self._reference, self.penalty)

    @property
    def _constant(self) -> float:
        return self.molecule.integrals.constant + self.penalty * self.molecule.electrons[1]

    def __call__(self, states: np.ndarray) -> Iterator[Columns]:
        return self.screened(states, np.zeros(len(states)))

    def screened(self, states: np.ndarray, floors: np.ndarray) -> Iterator[Columns]:
        """The states may have any one count of electrons."""
        full = np.empty(int(np.bitwise_count(states[:1]).sum()), np.uint64)
        ends, values = np.empty(BATCH_ENTRIES, np.int64), np.empty(BATCH_ENTRIES + self.max_entries + 1)
        rows, first = np.empty((len(values), self.space.words), np.uint64), 0
        while first < len(states):
            some = slice(first, first + BATCH_ENTRIES)
            given = self._words, np.ascontiguousarray(states[some]), floors[some], self._constant
            listed = kernels.list_columns(*given, *self._tables, full, ends, rows, values)
            yield Columns(first, ends[:listed], rows[: ends[listed - 1]], values[: ends[listed - 1]])
            first += listed

    def draw(self, states: np.ndarray, counts: np.ndarray, offsets: np.ndarray) -> Drawn:
        drawn, full = Drawn.with_room(states, counts), np.empty(sum(self.molecule.electrons), np.uint64)
        tables, room, electron_pairs = self._tables, len(drawn.values), math.comb(len(full) + 1, 2)
        running = np.full(1 << (electron_pairs - 1).bit_length(), np.inf)
        spacings, chosen, places = np.empty(len(states)), np.empty(room, np.uint64), np.empty(room)
        given = self._words, states, counts, offsets, self._constant, tables.pairs
        scratch = full, running, np.empty(len(running), np.uint64)
        count = kernels.choose_pairs(*given, *scratch, drawn.diagonals, spacings, chosen, places)
        drawn.ends[:] = 0
        draws = spacings, chosen[:count], places, np.empty(room, np.int64), np.empty((room, 2), np.int64)
        kernels.draw_moves(self._words, states, *draws, *tables, full, *drawn[1:])
        return drawn

    def sectors(self, states: np.ndarray) -> np.ndarray:
        return self.molecule.charges.sectors(unpacked(states, self.molecule.integrals.orbitals))

    def labels(self, states: np.ndarray, vectors: np.ndarray, wanted: int) -> list[Labels]:
        """A degenerate level's vectors may mix sectors. Each then takes a part that those before it left."""
        molecule, orbitals = self.molecule, self.molecule.integrals.orbitals
        _, examples, sectors = np.unique(self.sectors(states), return_index=True, return_inverse=True)
        taken, found = np.zeros((0, len(states))), []
        for vector in vectors:
            rest = vector - (taken @ vector) @ taken
            sector = np.bincount(sectors, rest**2).argmax()
            part = np.where(sectors == sector, rest, 0)
            taken = np.vstack([taken, part / (np.linalg.norm(part) or 1)])
            spin = spin_of(states, part, orbitals) if molecule.integrals.restricted else None
            example = unpacked(states[examples[sector], None], orbitals)
            found.append(molecule.labels(example, spin))
        for number, labels in enumerate(found[:wanted]):
            if molecule.spin not in (None, labels.get("spin", molecule.spin)):
                raise InputError(
                    f"only {number} levels of spin {molecule.spin} could be parted from those of higher spin;"
                    " ask for fewer eigenpairs, or for all spins"
                )
        return found
