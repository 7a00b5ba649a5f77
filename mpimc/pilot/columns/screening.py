"""The elements that matter to a vector on a core: those of at least ε over their column's importance."""

from typing import Any

import numpy as np
import scipy.sparse

from mpimc.compiled import kernel
from mpimc.interface.columns import ColumnSource
from mpimc.particles.bits import U64, prefetch
from mpimc.states.index import StateIndex

MOST_ENTRIES = 2**24  # of a core's columns, which bounds the memory of all that is built from them
_FEWEST_ENTRIES = 2**20
_AHEAD = 16  # entries, whose images are on their way from memory
_SAMPLED = 64  # columns, from which the count of entries is estimated
_FINER, _FINEST = 1.3, 1e-11  # the step by which ε falls, and its least value over the largest element


def floors_for(source: ColumnSource, states: np.ndarray, importance: np.ndarray, each: int) -> np.ndarray:
    """The least element to list in each column, so that they have about so many entries `each`."""
    if not source.screens:
        return np.zeros(len(states))
    importance = np.maximum(importance / importance.max(), _FINEST)
    affordable = np.clip(each * len(states), _FEWEST_ENTRIES, MOST_ENTRIES / source.space.words**0.5)
    ends = np.unique(np.geomspace(1, len(states), _SAMPLED).round().astype(int))
    stands_for = np.diff(ends, prepend=0)
    sample = np.argsort(-importance, kind="stable")[ends - 1 - stands_for // 2]

    def entries(threshold: float) -> float:
        batches = source.screened(states[sample], threshold / importance[sample])
        return np.concatenate([np.diff(batch.ends, prepend=0) for batch in batches]) @ stands_for

    # No element is likely to equal a floor, where rounding could put it and its mirror image on either side.
    largest = threshold = abs(next(source(states[sample[:1]])).values[1:]).max(initial=0) / np.pi
    for step in (_FINER**8, _FINER):
        while threshold > _FINEST * largest and entries(threshold / step) < affordable:
            threshold /= step
    return threshold / importance


def core_matrix(source: ColumnSource, states: np.ndarray, floors: np.ndarray) -> Any:
    """A[states, states] of a Hermitian matrix. It has the elements that reach either state's floor."""
    index, lengths, rows, values = StateIndex(states), [np.zeros(1, int)], [], []
    for batch in source.screened(states, floors):
        inside = (places := index.add(batch.rows, fit=True)) >= 0
        lengths.append(np.diff(np.r_[0, np.cumsum(inside)][np.r_[0, batch.ends]]))
        rows.append(places[inside].astype(np.int32))
        values.append(batch.values[inside])
    starts = np.cumsum(np.concatenate(lengths), dtype=np.int32)
    matrix = scipy.sparse.csr_array(
        (np.concatenate(values).conj(), np.concatenate(rows), starts), (len(states),) * 2
    )
    matrix.sum_duplicates()
    return matrix + (matrix.T - matrix.T * (matrix != 0)).conj() if source.screens else matrix


def images_of(
    source: ColumnSource, states: np.ndarray, floors: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fringe, which is the other states that those elements lead to, and A × vectors there."""
    index, images = StateIndex(states), np.zeros((0, vectors.shape[1]), vectors.dtype)
    vectors = np.ascontiguousarray(vectors)
    for first, ends, rows, values in source.screened(states, floors):
        places = index.add(rows)
        if len(index) > len(images):
            images = np.pad(images, ((0, len(index) * 3 // 2 - len(images)), (0, 0)))
        _add_images(first, ends, places, values, vectors, images)
    return index.states[len(states) :], images[len(states) : len(index)]


@kernel
def _add_images(
    first: int,
    ends: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    images: np.ndarray,
) -> None:
    start, count = 0, vectors.shape[1]
    for n in range(len(ends)):
        for entry in range(start, ends[n]):
            prefetch(images, count * places[min(entry + _AHEAD, len(places) - 1)])
            for b in range(count):
                images[U64(places[U64(entry)]), b] += values[U64(entry)] * vectors[first + n, b]
        start = ends[n]
