"""What `mpimc check` tests of a column function."""

import numpy as np

from mpimc.checking.jumps import MOST_STATES, ROUNDING
from mpimc.errors import InputError
from mpimc.interface.columns import ColumnSource

Column = dict[int, complex]
_MOST_ENTRIES = 2**20  # that are read to find mirror images


def _read_columns(source: ColumnSource, states: np.ndarray) -> dict[int, Column]:
    columns: dict[int, Column] = {}
    for batch in source(states):
        rows, values = [source.space.number(row) for row in batch.rows], batch.values.tolist()
        for n, (begin, end) in enumerate(zip([0, *batch.ends[:-1]], batch.ends, strict=True)):
            column = columns[source.space.number(states[batch.first + n])] = {}
            for row, value in zip(rows[begin:end], values[begin:end], strict=True):
                column[row] = column.get(row, 0) + value
    return columns


def column_repeats(source: ColumnSource, states: np.ndarray) -> str:
    first, second = _read_columns(source, states), _read_columns(source, states[::-1])
    for state, column in first.items():
        if column != second[state]:
            raise InputError(
                f"two calls gave different columns for state {state}; column must depend on the state alone,"
                " and write both the row and the value of every entry that it counts"
            )
    return "column gives the same entries each time"


def symmetry(source: ColumnSource, states: np.ndarray) -> str:
    columns = _read_columns(source, states)
    beyond = sorted({row for column in columns.values() for row in column} - set(columns))
    most = min(MOST_STATES, _MOST_ENTRIES // max(1, *map(len, columns.values())) + 1)
    columns |= _read_columns(source, source.space.pack(beyond[:: 1 + len(beyond) // most]))
    largest = max((abs(value) for column in columns.values() for value in column.values()), default=0)
    for state, column in columns.items():
        for row, value in column.items():
            mirror = columns[row].get(state, 0) if row in columns else value.conjugate()
            if abs(value - mirror.conjugate()) > ROUNDING * largest:
                evidence = f"A[{row}, {state}] is {value:.12g} and A[{state}, {row}] is {mirror:.12g}"
                if source.symmetric:
                    raise InputError(f"{evidence}; mend column, or set symmetric=False")
                return f"no, and it does not claim to be: {evidence}"
    if source.symmetric:
        return "the elements equal their mirror images, as it claims"
    return "it seems to be; if so, symmetric=True gives much smaller errors"


def column(source: ColumnSource, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (entries,) = _read_columns(source, state[None]).values()
    return source.space.pack(entries), np.array(list(entries.values()), source.dtype)
