"""Test functions that are looked up: by state, by range of states, or by the paper's groupings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpimc.compiled import kernel
from mpimc.errors import InputError
from mpimc.particles.bits import U64, popcount
from mpimc.particles.complex_weights import real_form
from mpimc.particles.rows import Layout, cell, fetch_ahead, layout_of
from mpimc.states.index import StateIndex
from mpimc.states.space import StateSpace


class StateTable:
    """Functions that are 0 on all but the listed states. A complex one gives its two parts."""

    def __init__(self, states: np.ndarray, table: np.ndarray, knows_next: bool) -> None:
        self._index, self._table = StateIndex(states), np.ascontiguousarray(real_form(table))
        self.knows_next = knows_next

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self._index.look_up(rows, self._table)


@dataclass(frozen=True, eq=False)
class CoreForm:
    """Functions that are 0 outside a core of states. `closed` says that no matrix element leads out of it."""

    core: np.ndarray
    values: np.ndarray
    closed: bool

    def combined(self, matrix: np.ndarray) -> "CoreForm":
        return CoreForm(self.core, self.values @ matrix, self.closed)

    def on(self, space: StateSpace) -> StateTable:
        return StateTable(self.core, self.values, knows_next=False)


@dataclass(frozen=True, eq=False)
class RangeTable:
    """Functions that are constant between the sorted `edges`. table[0] is before the first."""

    edges: np.ndarray
    table: np.ndarray

    knows_next = False

    def combined(self, matrix: np.ndarray) -> "RangeTable":
        return RangeTable(self.edges, np.ascontiguousarray(self.table @ matrix))

    def on(self, space: StateSpace) -> "RangeTable":
        return self

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        values = np.empty((self.table.shape[1], len(rows)))
        _look_up_ranges(rows, self.edges, self.table, values)
        return values


@kernel
def _look_up_ranges(rows: np.ndarray, edges: np.ndarray, table: np.ndarray, values: np.ndarray) -> None:
    for n in range(len(rows)):
        low, span = 0, len(table)
        while span > 1:
            half, below = span >> 1, False
            for word in range(edges.shape[1]):
                a, b = rows[n, word], edges[U64(low + half - 1), word]
                below = (a < b) | ((a == b) & below)
            low, span = low + (0 if below else half), span - half
        for column in range(len(values)):
            values[column, n] = table[U64(low), column]


class Groupings:
    """The indicators of R1, where `side` is positive, and R2, where it is negative."""

    knows_next = False

    def __init__(self, side: Callable[[np.ndarray], np.ndarray]) -> None:
        self._side = side

    @classmethod
    def given_in(cls, space: StateSpace) -> "Groupings":
        if space.functions["groupings"] is None:
            raise InputError("the paper method needs groupings, which this operator does not define")

        def side(rows: np.ndarray) -> np.ndarray:
            group = space.evaluate("groupings", rows)
            if not np.isin(group, (0, 1, -1)).all():
                raise InputError("groupings must return 0 for R1, 1 for R2 or -1 for neither")
            return (group == 0) - (group == 1).astype(float)

        return cls(side)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        indicators = np.empty((2, len(rows)))
        _indicate(self._side(rows)[0], indicators)
        return indicators


@kernel
def _indicate(sides: np.ndarray, indicators: np.ndarray) -> None:
    for n in range(len(sides)):
        indicators[0, n], indicators[1, n] = sides[n] > 0, sides[n] < 0


class Majority:
    """The groupings of sites with two states: most are in state 0, or most in state 1."""

    knows_next = False

    def __init__(self, sites: int) -> None:
        excess = 2 * np.arange(sites + 1) - sites
        self._words, self._by_ones = -(-sites // 64), np.array([excess < 0, excess > 0], float)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        indicators = np.empty((2, len(rows)))
        _vote(
            layout_of(self._words, rows.shape[1] - self._words), rows.reshape(-1), self._by_ones, indicators
        )
        return indicators


@kernel
def _vote(layout: Layout, flat: np.ndarray, by_ones: np.ndarray, indicators: np.ndarray) -> None:
    for n in range(indicators.shape[1]):
        fetch_ahead(layout, flat, n)
        ones = 0
        for word in range(len(layout[0])):
            ones += popcount(flat[cell(layout, n, word)])
        indicators[0, n], indicators[1, n] = by_ones[0, U64(ones)], by_ones[1, U64(ones)]
