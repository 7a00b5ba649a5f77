"""The product of a sparse operator with whole vectors, over the states that its start reaches."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mpimc.compiled import kernel
from mpimc.deterministic.stored import stored_space
from mpimc.errors import InputError
from mpimc.families.sparse.operator import SparseOperator
from mpimc.interface.budget import Budget
from mpimc.interface.family import VectorSpace
from mpimc.states.index import StateIndex, reach

_SMALL = 200_000  # states that are quicker to list than to estimate
_WALK_STEPS = 64
_LISTING_WORK, _CALL_WORK = (
    60,
    100_000,
)  # in multiply-adds: to list and look up an entry, and to begin a listing
_COPIES = 3  # of a stored matrix, that the solver may hold at once


def index_bytes(operator: SparseOperator) -> int:
    """For each state, at most: its words twice while they are sorted, and four slots of the table."""
    return 16 * operator._space.words + 32


def reachable(operator: SparseOperator, known_size: int | None, budget: Budget) -> StateIndex:
    """In ascending order. Raises as soon as it is clear that vectors over them will not fit."""
    extra = index_bytes(operator)
    budget.require(known_size or 0, extra)
    most = int(min(budget.free // budget.needed(1, extra), budget.most_states))

    def neighbours(states: np.ndarray) -> Iterator[np.ndarray]:
        budget.spend(_CALL_WORK)
        for rows in operator._neighbours(states):
            budget.spend(_LISTING_WORK * len(rows))
            yield rows

    states, whole = reach(operator._start_states, neighbours, min(_SMALL, most))
    if not whole and len(states) <= most and known_size is None and operator.dimension > most:
        budget.require(_lower_bound(operator, states, most), extra, at_least=True)
    if not whole:
        states, _ = reach(states, neighbours, most)
    budget.require(len(states), extra, at_least=True)
    return StateIndex(states[np.lexsort(states.T)])


def _lower_bound(operator: SparseOperator, known: np.ndarray, most: int) -> int:
    """A count of states that the start almost surely reaches.

    Among N states two scouts meet with a chance of 1/N or more, and there are enough scouts to tell
    whether N exceeds `most`.
    """
    random = np.random.default_rng(0)
    scouts = known[random.integers(len(known), size=10 * math.isqrt(most) + 2)]
    for _ in range(_WALK_STEPS):
        moved = scouts.copy()
        for batch in operator._columns(scouts):
            lengths = np.diff(batch.ends, prepend=0)
            movers = np.flatnonzero(lengths)
            moved[batch.first + movers] = batch.rows[
                batch.ends[movers] - 1 - random.integers(lengths[movers])
            ]
        scouts = moved
    crowds = np.unique(scouts, axis=0, return_counts=True)[1]
    meetings = int((crowds * (crowds - 1) // 2).sum())
    return int(math.comb(len(scouts), 2) / (meetings + 6 * math.sqrt(meetings) + 16))


def sparse_space(operator: SparseOperator, known_size: int | None, budget: Budget) -> VectorSpace:
    """Columns are listed afresh for each product, unless there is ample memory to store the matrix."""
    index = reachable(operator, known_size, budget)

    def listed() -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        for batch in operator._columns(index.states):
            places = index.add(batch.rows, fit=True)
            if (places < 0).any():
                raise InputError("column gave different rows for the same state; it must be deterministic")
            yield batch.first, batch.ends.copy(), places, batch.values.copy()

    def describe(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return operator._space.for_user(index.states), vectors

    some = index.states[:: len(index) // 1024 + 1]
    entries = len(index) * sum(len(batch.rows) for batch in operator._columns(some)) / len(some)
    budget.require_products(len(index), entries)
    spare = budget.free - budget.needed(len(index), index_bytes(operator))
    if _COPIES * entries * (8 + np.dtype(operator.dtype).itemsize) < spare:
        budget.spend(_LISTING_WORK * entries)
        return stored_space(_matrix(listed(), len(index)), operator.symmetric, budget)._replace(
            describe=describe
        )

    def multiply(accumulate: Callable[..., None], vectors: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        for batch in listed():
            for vector, image in zip(vectors, out, strict=True):
                accumulate(*batch, vector, image)

    return VectorSpace(
        len(index),
        functools.partial(multiply, _scatter),
        None if operator.symmetric else functools.partial(multiply, _gather),
        describe,
        work=_LISTING_WORK * entries,
    )


def _matrix(batches: Iterable[tuple[int, np.ndarray, np.ndarray, np.ndarray]], size: int) -> Any:
    import scipy.sparse

    indices = np.int32 if size < 2**31 else np.int64
    blocks = [
        scipy.sparse.csc_array(
            (values, places.astype(indices), np.r_[0, ends].astype(indices)), (size, len(ends))
        )
        for _, ends, places, values in batches
    ]
    matrix = scipy.sparse.hstack(blocks, format="csc")
    matrix.sum_duplicates()
    return matrix


@kernel
def _scatter(
    first: int, ends: np.ndarray, rows: np.ndarray, values: np.ndarray, vector: np.ndarray, image: np.ndarray
) -> None:
    """Adds a batch's part of A × vector."""
    begin = 0
    for n in range(len(ends)):
        weight = vector[first + n]
        for entry in range(begin, ends[n]):
            image[rows[entry]] += values[entry] * weight
        begin = ends[n]


@kernel
def _gather(
    first: int, ends: np.ndarray, rows: np.ndarray, values: np.ndarray, vector: np.ndarray, image: np.ndarray
) -> None:
    """Adds a batch's part of Aᵀ × vector."""
    begin = 0
    for n in range(len(ends)):
        for entry in range(begin, ends[n]):
            image[first + n] += values[entry] * vector[rows[entry]]
        begin = ends[n]
