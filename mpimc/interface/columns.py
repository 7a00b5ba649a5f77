"""A matrix as a source of columns: all that the signed jump, its pilot and a listed product ask of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpimc.states.columns import Columns
from mpimc.states.index import reach
from mpimc.states.space import IndexSpace


@dataclass(eq=False)
class ColumnSource(ABC):
    """The fields are those of mpimc.SparseOperator. Only the states that `starts` lead to take part."""

    space: IndexSpace
    starts: np.ndarray
    max_entries: int
    which: str = "magnitude"
    symmetric: bool = False
    shift: float | None = None
    dtype: type = float

    @abstractmethod
    def __call__(self, states: np.ndarray) -> Iterator[Columns]:
        """The states' columns in batches. Each batch's arrays may be overwritten by the next."""

    def neighbours(self, states: np.ndarray) -> Iterator[np.ndarray]:
        return (batch.rows for batch in self(states))

    def reached(self, most: int) -> tuple[np.ndarray, bool]:
        """The states of its space, nearest to the start first, and whether they are all."""
        return reach(self.starts, self.neighbours, most)

    @property
    def entry_cost(self) -> float:
        """Of listing one entry, as a multiple of the usual."""
        return 1.0

    def listing_cost(self, entries: int) -> int:
        """Of a column with so many entries, in entries."""
        return entries + 8

    def transposed(self) -> "ColumnSource | None":
        """A source whose columns are this one's rows, where they are known."""
        return self if self.symmetric else None
