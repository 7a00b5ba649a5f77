"""Gershgorin's discs of columns, which tell how favourable a state is without any eigenvector."""

from typing import NamedTuple

import numpy as np

from mpimc.compiled import kernel
from mpimc.interface.columns import ColumnSource
from mpimc.states.columns import size_of


class Discs(NamedTuple):
    centres: np.ndarray
    radii: np.ndarray
    neighbours: np.ndarray  # one of each state's, or itself if it has none


def discs_of(
    source: ColumnSource, states: np.ndarray, unit: float, chances: np.ndarray | None = None
) -> Discs:
    """`chances`, from 0 to 1, pick the neighbours, whatever the sizes of their elements."""
    centres, radii = np.empty((2, len(states)))
    states = np.ascontiguousarray(states)
    neighbours, chances = states.copy(), np.zeros(len(states)) if chances is None else chances
    for batch in source(states):
        _discs(states, *batch, chances, centres, radii, neighbours)
    return Discs(centres / unit, radii / unit, neighbours)


@kernel
def _discs(
    states: np.ndarray,
    first: int,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    chances: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
    neighbours: np.ndarray,
) -> None:
    start = 0
    for column in range(len(ends)):
        n, centre, radius, exits = first + column, 0.0, 0.0, 0
        for entry in range(start, ends[column]):
            stays = True
            for word in range(states.shape[1]):
                stays &= rows[entry, word] == states[n, word]
            if stays:
                centre, values[entry] = centre + values[entry].real, 0.0
            radius, exits = radius + size_of(values[entry]), exits + (values[entry] != 0.0)
        centres[n], radii[n], skipped = centre, radius, np.int64(chances[n] * exits)
        for entry in range(start, ends[column]):
            if values[entry] != 0.0:
                if skipped == 0:
                    for word in range(states.shape[1]):
                        neighbours[n, word] = rows[entry, word]
                    break
                skipped -= 1
        start = ends[column]
