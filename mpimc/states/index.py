"""The hash index of states, and the search for all that a start leads to."""

from collections.abc import Callable, Iterable

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64, prefetch

_AHEAD = 12  # rows, whose slots and then states are on their way from memory
_STATES_AT_ONCE = 20_000  # whose neighbours are listed before the limit is looked at again


class StateIndex:
    """Numbers distinct states from 0 in the order that they are added, with a hash table."""

    def __init__(self, states: np.ndarray, room: int = 0) -> None:
        self._rebuild(states, room)

    def _rebuild(self, states: np.ndarray, room: int) -> None:
        self._states, self._count = np.empty((len(states) + room, states.shape[1]), U64), 0
        slots = 2 ** (2 * len(self._states)).bit_length()
        self._slots = np.full(slots, -1, np.int32 if slots <= 2**32 else np.int64)
        self.add(states, fit=True)

    def __len__(self) -> int:
        return self._count

    @property
    def states(self) -> np.ndarray:
        return self._states[: self._count]

    def add(self, rows: np.ndarray, fit: bool = False) -> np.ndarray:
        """The states' numbers. With `fit` it does not grow, and a state that finds no room gets -1."""
        if not fit and self._count + len(rows) > len(self._states):
            self._rebuild(self.states, self._count + len(rows))
        numbers = np.empty(len(rows), np.int64)
        self._count = _number(rows, self._states, self._slots, self._count, numbers)
        return numbers

    def look_up(self, rows: np.ndarray, table: np.ndarray) -> np.ndarray:
        """[column, n]: table[number of state n, column], or 0 for a state that was never added."""
        values = np.empty((table.shape[1], len(rows)))
        _look_up(rows, self._states, self._slots, table, values)
        return values


@inlined
def _home(rows: np.ndarray, n: int, words: int, slots: int) -> np.uint64:
    """The first slot to try for the state in row n."""
    code = U64(0)
    for word in range(words):
        code = (code ^ rows[n, word]) * U64(0x9E3779B97F4A7C15)
        code ^= code >> U64(32)
    return code * U64(0x9E3779B97F4A7C15) >> U64(32) & U64(slots - 1)


@inlined
def _slot(rows: np.ndarray, n: int, states: np.ndarray, slots: np.ndarray) -> np.uint64:
    """The slot that holds the state in row n, or the empty one where it belongs."""
    slot, mask = _home(rows, n, states.shape[1], len(slots)), U64(len(slots) - 1)
    while slots[slot] >= 0:
        difference = U64(0)
        for word in range(states.shape[1]):
            difference |= states[U64(slots[slot]), word] ^ rows[n, word]
        if difference == 0:
            break
        slot = slot + U64(1) & mask
    return slot


@kernel
def _number(rows: np.ndarray, states: np.ndarray, slots: np.ndarray, count: int, numbers: np.ndarray) -> int:
    words = states.shape[1]
    for n in range(len(rows)):
        if n + 2 * _AHEAD < len(rows):
            prefetch(slots, _home(rows, n + 2 * _AHEAD, words, len(slots)))
            prefetch(states, words * np.int64(slots[_home(rows, n + _AHEAD, words, len(slots))]))
        slot = _slot(rows, n, states, slots)
        if slots[slot] < 0 and count < len(states):
            for word in range(states.shape[1]):
                states[count, word] = rows[n, word]
            slots[slot], count = count, count + 1
        numbers[n] = slots[slot]
    return count


@kernel
def _look_up(
    rows: np.ndarray, states: np.ndarray, slots: np.ndarray, table: np.ndarray, values: np.ndarray
) -> None:
    for n in range(len(rows)):
        number = slots[_slot(rows, n, states, slots)]
        for column in range(len(values)):
            values[column, n] = table[U64(number), column] if number >= 0 else 0.0


def reach(
    start: np.ndarray, neighbours: Callable[[np.ndarray], Iterable[np.ndarray]], most: int
) -> tuple[np.ndarray, bool]:
    """The states that the start leads to, nearest first, and whether they are all. It stops beyond `most`."""
    index, done = StateIndex(start), 0
    most = max(most, len(index))
    while done < len(index) <= most:
        waiting = index.states[done : done + _STATES_AT_ONCE]
        done += len(waiting)
        for rows in neighbours(waiting):
            index.add(rows)
    return index.states, len(index) <= most
