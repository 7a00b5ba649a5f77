"""A matrix that is stored whole, on every rank."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpimc.compiled import kernel
from mpimc.families.sparse.operator import SparseOperator
from mpimc.interface.columns import ColumnSource
from mpimc.states.columns import BATCH_ENTRIES, Columns

START_STATES = 8192
_ROUNDING = 1e-14  # relative to the largest element: the asymmetry that computing a matrix leaves in it


class MatrixOperator(SparseOperator):
    """`matrix` is a square SciPy CSC array of finite float64 or complex128, with no element listed twice."""

    def __init__(
        self, matrix: Any, which: str = "magnitude", shift: float | None = None, start: Any = None
    ) -> None:
        self._matrix = matrix
        dimension, magnitudes, diagonal = matrix.shape[0], abs(matrix), matrix.diagonal().real
        super().__init__(
            dimension=dimension,
            start=_important_states(magnitudes, diagonal, which) if start is None else start,
            column=self._column,
            max_entries=max(1, int(np.diff(matrix.indptr).max())),
            which=which,
            symmetric=bool(abs(matrix - matrix.conj().T).max() <= _ROUNDING * magnitudes.max()),
            shift=shift,
            dtype=complex if matrix.dtype.kind == "c" else float,
            groupings=lambda state: 2 * state // dimension,
        )

    def _column(self, state: int, rows: np.ndarray, values: np.ndarray) -> int:
        first, last = self._matrix.indptr[state : state + 2]
        rows[: last - first] = self._matrix.indices[first:last]
        values[: last - first] = self._matrix.data[first:last]
        return int(last - first)

    @functools.cached_property
    def _columns(self) -> "_StoredColumns":
        return _StoredColumns(self, self._matrix)


class _StoredColumns(ColumnSource):
    def __init__(self, owner: MatrixOperator, matrix: Any) -> None:
        most = max(1, int(np.diff(matrix.indptr).max()))
        super().__init__(
            owner._space, owner._start_states, most, owner.which, owner.symmetric, owner.shift, owner.dtype
        )
        self.arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
        self._transpose = functools.cache(lambda: _StoredColumns(owner, matrix.T.tocsc()))

    def __call__(self, states: np.ndarray) -> Iterator[Columns]:
        ends = np.empty(BATCH_ENTRIES, np.int64)
        rows = np.empty((BATCH_ENTRIES + self.max_entries, 1), np.uint64)
        values: np.ndarray = np.empty(len(rows), self.dtype)
        indices, first = self.space.for_user(states), 0
        while first < len(states):
            chosen = indices[first : first + BATCH_ENTRIES]
            listed = _copy_columns(*self.arrays, chosen, ends, self.space.for_user(rows), values)
            yield Columns(first, ends[:listed], rows[: ends[listed - 1]], values[: ends[listed - 1]])
            first += listed

    def reached(self, most: int) -> tuple[np.ndarray, bool]:
        """Its space is every row, whether or not the start leads there."""
        if self.space.dimension <= most:
            return np.arange(self.space.dimension, dtype=np.uint64)[:, None], True
        return super().reached(most)[0], False

    def transposed(self) -> ColumnSource:
        return self if self.symmetric else self._transpose()


def _important_states(magnitudes: Any, diagonal: np.ndarray, which: str) -> list[int]:
    """Where the wanted vectors are likely to be large, and an even spread that reaches other blocks."""
    dimension = len(diagonal)
    if dimension <= START_STATES:
        return list(range(dimension))
    shift = {"lowest": diagonal.max(), "highest": diagonal.min(), "magnitude": 0}[which]
    correction = abs(diagonal - shift) - abs(diagonal)
    weights = np.ones(dimension)
    for _ in range(16):  # power steps on |A - shift|, damped so that a bipartite matrix does not oscillate
        product = magnitudes @ weights + correction * weights
        weights = weights / 4 + product / (product.max() or 1)
    weights[np.linspace(0, dimension - 1, START_STATES // 8).astype(int)] = np.inf
    return np.argsort(-weights, kind="stable")[:START_STATES].tolist()


@kernel
def _copy_columns(
    pointers: np.ndarray,
    stored_rows: np.ndarray,
    stored_values: np.ndarray,
    states: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> int:
    """Copies whole columns until the batch is full, and returns how many."""
    end = 0
    for n in range(len(states)):
        if end >= BATCH_ENTRIES:
            return n
        for entry in range(pointers[states[n]], pointers[states[n] + 1]):
            rows[end], values[end] = stored_rows[entry], stored_values[entry]
            end += 1
        ends[n] = end
    return len(states)
