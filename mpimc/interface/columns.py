"""A matrix as a source of columns: all that the signed jump, its pilot and a listed product ask of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpimc.interface.tuning import Labels
from mpimc.states.columns import Columns, Drawn, draw_from_listed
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

    screens = False  # whether `screened` leaves anything out

    @abstractmethod
    def __call__(self, states: np.ndarray) -> Iterator[Columns]:
        """The states' columns in batches. Each batch's arrays may be overwritten by the next."""

    def screened(self, states: np.ndarray, floors: np.ndarray) -> Iterator[Columns]:
        """The diagonals, and the other elements of at least each state's floor, with no row listed twice."""
        return self(states)

    def draw(self, states: np.ndarray, counts: np.ndarray, offsets: np.ndarray) -> Drawn:
        """At most so many entries of each column, from one uniform variate each."""
        drawn = Drawn.with_room(states, counts, self.dtype)
        for batch in self(states):
            draw_from_listed(states, counts, offsets, *batch, *drawn)
        return drawn

    def sectors(self, states: np.ndarray) -> np.ndarray:
        """A number for each state. No element joins two that differ in it."""
        return np.zeros(len(states), np.int64)

    def labels(self, states: np.ndarray, vectors: np.ndarray, wanted: int) -> list[Labels]:
        """Of orthonormal eigenvectors, which are rows. The first `wanted` are to be reported."""
        return [{} for _ in vectors]

    @property
    def takes_initiators(self) -> bool:
        """They need the end of a symmetric spectrum, and leave no room for the user's own choices."""
        chosen = self.shift, self.space.functions["guide"], self.space.functions["tests"]
        return self.symmetric and self.which != "magnitude" and all(each is None for each in chosen)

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
        """A source whose columns are the conjugates of this one's rows, where they are known."""
        return self if self.symmetric else None
