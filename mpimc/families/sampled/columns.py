"""A sampler's columns as its draws estimate them, so that the pilot of columns can serve it."""

from collections.abc import Iterator

import numpy as np

from mpimc.families.sampled.operator import SampledOperator
from mpimc.interface.columns import ColumnSource
from mpimc.particles.random import Stream
from mpimc.states.columns import Columns
from mpimc.states.index import StateIndex, reach

STAGE_DRAWS = 2_000_000  # what one stage of the pilot may take
_DOUBTS = 8  # times that more draws may find more states, before the space counts as open
_DRAWS_AT_ONCE = 2**16
_DRAW_COST = 8  # in a sparse column's entries: a sampler may do any amount of work


class DrawnColumns(ColumnSource):
    """Each listing takes new random numbers from the stream, so it differs from the last."""

    def __init__(self, sampler: SampledOperator, draws: int, stream: Stream) -> None:
        super().__init__(sampler._space, sampler._start_states, draws)
        self._sampler, self._stream, self._drawn = sampler, stream, 0

    def reached(self, most: int) -> tuple[np.ndarray, bool]:
        """A few draws may all stay where they are, so a space is closed only if a stage's draws all agree."""
        states, is_whole = super().reached(most)
        for _ in range(_DOUBTS):
            if not is_whole:
                break
            draws = max(STAGE_DRAWS // len(states), self.max_entries)
            closer = DrawnColumns(self._sampler, draws, self._stream)
            closer._drawn, self._drawn = self._drawn, self._drawn + draws * len(states)
            index = StateIndex(states)
            for rows in closer.neighbours(states):
                index.add(rows)
            if len(index) == len(states):
                return states, True
            states, is_whole = reach(index.states, self.neighbours, most)
        return states, False

    def listing_cost(self, entries: int) -> int:
        return _DRAW_COST * self.max_entries

    def __call__(self, states: np.ndarray) -> Iterator[Columns]:
        import scipy.sparse

        draws = self.max_entries
        for first in range(0, len(states), step := max(_DRAWS_AT_ONCE // draws, 1)):
            parents = np.repeat(states[first : first + step], draws, axis=0)
            arrivals, factors = self._sampler._draw(parents, self._drawn, self._stream)
            self._drawn += len(parents)
            index = StateIndex(arrivals[:0])
            block = scipy.sparse.csc_array(
                (factors / draws, index.add(arrivals), np.arange(0, len(parents) + 1, draws))
            )
            block.sum_duplicates()
            block.eliminate_zeros()
            yield Columns(first, block.indptr[1:].astype(np.int64), index.states[block.indices], block.data)
