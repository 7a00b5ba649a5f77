"""The product of a source of columns with whole vectors, over the states that its start reaches."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mpimc.deterministic import compact
from mpimc.deterministic.sector_basis import multiply_by_blocks
from mpimc.deterministic.stored import stored_space
from mpimc.errors import InputError
from mpimc.interface.budget import Budget
from mpimc.interface.columns import ColumnSource
from mpimc.interface.family import VectorSpace
from mpimc.states.index import StateIndex, reach

_SMALL = 200_000  # states that are quicker to list than to estimate
_WALK_STEPS = 64
_LISTING_WORK, _CALL_WORK = (
    60,
    100_000,
)  # in multiply-adds: to list and look up an entry, and to begin a listing
_COPIES = 3  # of a stored matrix, that the solver may hold at once


def index_bytes(source: ColumnSource) -> int:
    """For each state, at most: its words twice while they are sorted, and four slots of the table."""
    return 16 * source.space.words + 32


def reachable(source: ColumnSource, known_size: int | None, budget: Budget) -> StateIndex:
    """In ascending order. Raises as soon as it is clear that vectors over them will not fit."""
    extra = index_bytes(source)
    budget.require(known_size or 0, extra)
    most = int(min(budget.free // budget.needed(1, extra), budget.most_states))

    def neighbours(states: np.ndarray) -> Iterator[np.ndarray]:
        budget.spend(_CALL_WORK)
        for rows in source.neighbours(states):
            budget.spend(_LISTING_WORK * source.entry_cost * len(rows))
            yield rows

    states, whole = reach(source.starts, neighbours, min(_SMALL, most))
    if not whole and len(states) <= most and known_size is None and source.space.dimension > most:
        budget.require(_lower_bound(source, states, most, budget), extra, at_least=True)
    if not whole:
        states, _ = reach(states, neighbours, most)
    budget.require(len(states), extra, at_least=True)
    return StateIndex(states[np.lexsort(states.T)])


def _lower_bound(source: ColumnSource, known: np.ndarray, most: int, budget: Budget) -> int:
    """A count of states that the start almost surely reaches.

    Among N states two scouts meet with a chance of 1/N or more, and there are enough scouts to tell
    whether N exceeds `most`.
    """
    random = np.random.default_rng(0)
    scouts = known[random.integers(len(known), size=10 * math.isqrt(most) + 2)]
    for step in range(1, _WALK_STEPS + 1):
        moved = scouts.copy()
        for batch in source(scouts):
            budget.spend(_LISTING_WORK * source.entry_cost * len(batch.rows))
            lengths = np.diff(batch.ends, prepend=0)
            movers = np.flatnonzero(lengths)
            moved[batch.first + movers] = batch.rows[
                batch.ends[movers] - 1 - random.integers(lengths[movers])
            ]
        scouts = moved
        if step.bit_count() == 1 and _least_count(scouts) > most:
            break
    return _least_count(scouts)


def _least_count(scouts: np.ndarray) -> int:
    crowds = np.unique(scouts, axis=0, return_counts=True)[1]
    meetings = int((crowds * (crowds - 1) // 2).sum())
    return int(math.comb(len(scouts), 2) / (meetings + 6 * math.sqrt(meetings) + 16))


def listed_space(source: ColumnSource, known_size: int | None, budget: Budget) -> VectorSpace:
    """Columns are listed afresh for each product, unless there is ample memory to store the matrix."""
    index = reachable(source, known_size, budget)

    def blocks() -> Iterator[compact.Block]:
        """Used at once, so their values are not worth a table."""
        for first, ends, rows, values in source(index.states):
            places = index.add(rows, fit=True)
            if (places < 0).any():
                raise InputError("column gave different rows for the same state; it must be deterministic")
            codes = np.arange(len(rows), dtype=np.uint32)
            yield compact.Block(first, ends.astype(np.uint32), places.astype(np.uint32), codes, values.copy())

    def describe(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return source.space.for_user(index.states), vectors

    some = index.states[:: len(index) // 1024 + 1]
    entries = len(index) * sum(len(batch.rows) for batch in source(some)) / len(some)
    budget.require_products(len(index), entries)
    spare = budget.free - budget.needed(len(index), index_bytes(source))
    if _COPIES * entries * (12 + np.dtype(source.dtype).itemsize) < spare:
        budget.spend(_LISTING_WORK * entries)
        matrix = compact.as_scipy(list(blocks()), with_adjoint=False)
        return stored_space(matrix, source.symmetric, budget)._replace(describe=describe)

    def multiply(accumulate: Callable[..., None], vectors: np.ndarray, out: np.ndarray) -> None:
        multiply_by_blocks(accumulate, blocks(), vectors, out)

    return VectorSpace(
        len(index),
        functools.partial(multiply, compact.add_product),
        None if source.symmetric else functools.partial(multiply, compact.add_transposed_product),
        describe,
        work=_LISTING_WORK * entries,
    )


def core_columns(source: ColumnSource, core: np.ndarray) -> tuple[np.ndarray, Any]:
    """(the core's states followed by their other neighbours, the sparse block A[those, core])."""
    import scipy.sparse

    batches = [(np.diff(b.ends, prepend=0), b.rows.copy(), b.values.copy()) for b in source(core)]
    lengths, rows, values = (np.concatenate(part) for part in zip(*batches, strict=True))
    index = StateIndex(core, min(len(rows), source.space.dimension - len(core)))
    numbers = index.add(rows, fit=True)
    shape = (len(index.states), len(core))
    return index.states, scipy.sparse.csc_array((values, numbers, np.r_[0, np.cumsum(lengths)]), shape)
