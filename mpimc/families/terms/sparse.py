"""A sum of terms as a sparse operator, whose jump lets the signs that remain cancel."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpimc.families.sparse.operator import SparseOperator
from mpimc.families.terms.sector_walk import WalkedSum
from mpimc.sites.terms.folding import FoldedSum
from mpimc.sites.terms.tables import TermTables
from mpimc.states.columns import Columns
from mpimc.states.space import IndexSpace, SiteSpace, UserFunction


class _NumberedSites(IndexSpace):
    """A state's number is its bits. A user's function still sees its sites."""

    def __init__(self, sites: SiteSpace) -> None:
        super().__init__(2**sites.bits, sites.functions)
        self._sites = sites

    def evaluate(self, name: str, rows: np.ndarray, function: UserFunction | None = None) -> np.ndarray:
        return self._sites.evaluate(name, rows, function)


@dataclass(kw_only=True, eq=False)
class TermColumns(SparseOperator):
    """Its `column` lists whole batches, with a kernel that is compiled once for all operators."""

    def _columns(self, states: np.ndarray) -> Iterator[Columns]:
        return self.column(states)


def as_sparse(tables: TermTables | FoldedSum | WalkedSum, starts: np.ndarray, which: str) -> TermColumns:
    space = _NumberedSites(tables.space)
    operator = TermColumns(
        dimension=space.dimension,
        start=map(space.number, starts),
        column=tables.columns,
        max_entries=tables.max_entries,
        which=which,
        symmetric=tables.symmetric,
        dtype=tables.dtype,
        tests=space.functions["tests"],
    )
    operator._space = space
    return operator
