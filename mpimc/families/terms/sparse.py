"""A sum of terms as a source of columns, for the signed jump, which lets the signs that remain cancel."""

from collections.abc import Iterator

import numpy as np

from mpimc.families.terms.sector_walk import WalkedSum
from mpimc.interface.columns import ColumnSource
from mpimc.sites.terms.folding import FoldedSum
from mpimc.sites.terms.tables import TermTables
from mpimc.states.columns import Columns
from mpimc.states.space import IndexSpace, SiteSpace, UserFunction

_IMAGES_AN_ENTRY = 32  # images of a state under symmetries that take as long as listing one entry


class _NumberedSites(IndexSpace):
    """A state's number is its bits. A user's function still sees its sites."""

    def __init__(self, sites: SiteSpace) -> None:
        super().__init__(2**sites.bits, sites.functions)
        self._sites = sites

    def evaluate(self, name: str, rows: np.ndarray, function: UserFunction | None = None) -> np.ndarray:
        return self._sites.evaluate(name, rows, function)


class TermColumns(ColumnSource):
    def __init__(self, tables: TermTables | FoldedSum | WalkedSum, starts: np.ndarray, which: str) -> None:
        starts = np.unique(starts, axis=0)
        space, ordered = _NumberedSites(tables.space), starts[np.lexsort(starts.T)]
        super().__init__(space, ordered, tables.max_entries, which, tables.symmetric, None, tables.dtype)
        self._tables = tables

    @property
    def entry_cost(self) -> float:
        return (
            1 + self._tables.orbits.sector.order / _IMAGES_AN_ENTRY
            if isinstance(self._tables, FoldedSum)
            else 1
        )

    def __call__(self, states: np.ndarray) -> Iterator[Columns]:
        return self._tables.columns(states)
