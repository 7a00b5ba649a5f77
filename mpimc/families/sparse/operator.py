"""A sparse matrix, given by a function that lists one column."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numba import types

from mpimc import parsing
from mpimc.errors import InputError
from mpimc.interface.columns import ColumnSource
from mpimc.interface.operator import WHICH, IndexedOperator, require_function
from mpimc.states.columns import BATCH_ENTRIES, Columns
from mpimc.states.space import UserFunction
from mpimc.states.user_code import blaming, compile_function, compile_loop, first_invalid


@dataclass(kw_only=True, eq=False)
class SparseOperator(IndexedOperator):
    """column(state, rows, values) writes a column's entries, diagonal included, and returns their count.

    dimension:   states are the integers below it.
    start:       one state or several; only the states that they reach take part.
    max_entries: the most that one column can have. A row may be listed twice; its values add.
    which:       the eigenvalues to find: largest in "magnitude", "lowest" or "highest".
    symmetric:   true if the matrix equals its (conjugate) transpose, which allows a far quieter estimator.
    shift:       iterate A - shift. The default is derived from the matrix.
    dtype:       float or complex. A complex matrix is sampled only if it is `symmetric`.

    Every kind of operator also takes these, each of which is optional:

    guide:       state -> ln g, with g roughly the leading left eigenvector. The pilot fits its strength.
    tests:       state -> tuple of numbers. The pilot combines them, and 1, into test functions.
    groupings:   state -> 0 for R1, 1 for R2, -1 for neither. Only the paper method uses them.
    histograms:  mpimc.Histogram objects by name.

    >>> import mpimc
    >>> def hops(site, rows, values):
    ...     rows[0], values[0] = (site + 1) % 6, -1.0
    ...     rows[1], values[1] = (site - 1) % 6, -1.0
    ...     return 2
    >>> ring = mpimc.SparseOperator(dimension=6, column=hops, max_entries=2, which="lowest", symmetric=True)
    >>> mpimc.exact(ring).eigenvalues.round(6)
    array([-2., -1.])
    """

    column: UserFunction
    max_entries: int
    which: str = "magnitude"
    symmetric: bool = False
    shift: float | None = None
    dtype: type = float

    def __post_init__(self) -> None:
        super().__post_init__()
        require_function("column", self.column)
        if not isinstance(self.max_entries, int | np.integer) or not 1 <= self.max_entries <= 2**27:
            raise InputError(f"max_entries must be a whole number from 1 to 2**27, not {self.max_entries!r}")
        self.max_entries = int(self.max_entries)
        if not isinstance(self.symmetric, bool | np.bool_):
            raise InputError(f"symmetric must be True or False, not {self.symmetric!r}")
        self.which = parsing.parse("which", parsing.choice(WHICH), self.which)
        if self.shift is not None:
            self.shift = parsing.parse("shift", parsing.number(), self.shift)
        if self.dtype not in (float, complex):
            raise InputError(f"dtype must be float or complex, not {self.dtype!r}")

    @functools.cached_property
    def _columns(self) -> ColumnSource:
        return _UserColumns(self)


class _UserColumns(ColumnSource):
    def __init__(self, user: SparseOperator) -> None:
        space, starts = user._space, user._start_states
        super().__init__(space, starts, user.max_entries, user.which, user.symmetric, user.shift, user.dtype)
        self.column = user.column

    def __call__(self, states: np.ndarray) -> Iterator[Columns]:
        capacity = BATCH_ENTRIES + self.max_entries
        ends = np.empty(BATCH_ENTRIES, np.int64)
        rows = np.empty((capacity, self.space.words), np.uint64)
        # NaN, so that an entry that is counted but never written shows.
        values: np.ndarray = np.full(capacity, np.nan, self.dtype)
        arguments, row_view = self.space.for_user(states), self.space.for_user(rows)
        first = 0
        while first < len(states):
            with blaming("column", f"does it write more than max_entries ({self.max_entries})?"):
                listed = self._list_columns(arguments[first : first + BATCH_ENTRIES], ends, row_view, values)
            batch = Columns(first, ends[:listed], rows[: ends[listed - 1]], values[: ends[listed - 1]])
            self._check(states, batch)
            yield batch
            first += listed

    @functools.cached_property
    def _list_columns(self) -> Callable[..., int]:
        state, most = self.space.example(), self.max_entries
        examples = {"state": state, "rows": np.array([state]), "values": np.empty(1, self.dtype)}
        column, returned = compile_function("column", self.column, **examples)
        if not isinstance(returned, types.Integer):
            raise InputError(f"column must return its count of entries, a whole number, not {returned}")

        def list_columns(states: np.ndarray, ends: np.ndarray, rows: np.ndarray, values: np.ndarray) -> int:
            end = 0
            for n in range(len(states)):
                if end >= BATCH_ENTRIES:
                    return n
                count = column(states[n], rows[end : end + most], values[end : end + most])
                if not 0 <= count <= most:
                    raise ValueError("its count of entries is not from 0 to max_entries")
                end += count
                ends[n] = end
            return len(states)

        return compile_loop(list_columns)

    def _check(self, states: np.ndarray, batch: Columns) -> None:
        entry = first_invalid(batch.rows, batch.values, self.space.last)
        if entry >= 0:
            state = self.space.number(states[batch.first + np.searchsorted(batch.ends, entry, side="right")])
            value = batch.values[entry]
            if not np.isfinite(value):
                raise InputError(f"column gave the value {value} for state {state}")
            row = self.space.for_user(batch.rows[entry : entry + 1])[0]
            raise InputError(
                f"column gave row {row} for state {state}, outside 0 to {self.space.dimension - 1}"
            )
