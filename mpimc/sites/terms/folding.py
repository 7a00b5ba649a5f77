"""A sum of terms in the basis of a sector, so that particles on one orbit meet, and their signs cancel."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from mpimc.sites.orbits import Orbits
from mpimc.sites.terms.commutation import commutes
from mpimc.sites.terms.tables import TermTables
from mpimc.states.columns import BATCH_ENTRIES, Columns

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # columns, rows and values, in any order


class FoldedSum:
    """Its states are representatives. A row may repeat in a column, and its values then add.

    A sum that does not commute with the group stands for its mean over the group, which does.
    """

    def __init__(self, tables: TermTables, orbits: Orbits, *, commuting: bool = False) -> None:
        self.tables, self.orbits, self.space = tables, orbits, tables.space
        self.dtype = tables.dtype if orbits.sector.is_real else complex
        if commuting:
            self._copies = 1

    @functools.cached_property
    def _copies(self) -> int:
        sector = self.orbits.sector
        return 1 if all(commutes(self.tables, self.orbits, g) for g in sector.generators) else sector.order

    @property
    def symmetric(self) -> bool:
        return self.tables.symmetric

    @property
    def max_entries(self) -> int:
        return 1 + self._copies * (self.tables.max_entries - 1)

    def columns(self, states: np.ndarray) -> Iterator[Columns]:
        """An entry that leads to an orbit with no vector may be listed, as 0."""
        if self._copies == 1:
            yield from self._columns_from(0, states)
            return
        step = BATCH_ENTRIES // self.tables.max_entries + 1
        for first in range(0, len(states), step):
            some = states[first : first + step]
            yield gathered(some, self.entries(some), self.dtype)._replace(first=first)

    def entries(self, states: np.ndarray) -> Iterator[Entries]:
        for element in range(self._copies):
            for first, ends, rows, values in self._columns_from(element, states):
                columns = first + np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
                yield columns, rows, values / self._copies

    def _columns_from(self, element: int, states: np.ndarray) -> Iterator[Columns]:
        """Those of g⁻¹ A g, for one element g."""
        orbits = self.orbits
        if orbits.sector.order == 1:
            yield from self.tables.columns(states)
            return
        lengths = orbits.fold(states)[1].real
        scales = np.divide(1, lengths, out=np.zeros(len(states)), where=lengths != 0)
        if element:
            states, signs = orbits.images(element, states)
            scales = scales * signs * orbits.sector.characters[element].conj()
        for first, ends, rows, values in self.tables.columns(states):
            rows, amplitudes = orbits.fold(rows)
            amplitudes *= np.repeat(scales[first : first + len(ends)], np.diff(ends, prepend=0))
            yield Columns(first, ends, rows, values * amplitudes)


def gathered(states: np.ndarray, parts: Iterable[Entries], dtype: type) -> Columns:
    """The states' columns, each with its whole diagonal first, and no other entry that is 0."""
    diagonal: np.ndarray = np.zeros(len(states), dtype)
    kept = [(np.arange(len(states)), states, diagonal)]
    for columns, rows, values in parts:
        stays = (rows == states[columns]).all(axis=1)
        np.add.at(diagonal, columns[stays], values[stays])
        leaves = np.flatnonzero(~stays & (values != 0))
        kept.append((columns[leaves], rows[leaves], values[leaves]))
    columns, rows, values = map(np.concatenate, zip(*kept, strict=True))
    order = np.argsort(columns, kind="stable")
    return Columns(0, np.cumsum(np.bincount(columns)), rows[order], values[order])
