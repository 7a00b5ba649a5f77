"""Which ranks write a checkpoint's shards, and how their neighbours' rows reach them."""

from collections.abc import Iterator

import numpy as np

from mpimc.parallel.team import Team
from mpimc.storage.shards import rows_in_a_piece

MOST_SHARDS = 512  # enough to keep a parallel file system busy, and few enough for its quota of files


class WritingGroup:
    """The neighbouring ranks whose rows go into one shard. Making one is collective.

    With `runs` > 1 this is the population of finished run number `turn`. Such runs have fewer shards each,
    so that together they have no more than one running run has, and the ranks take turns at writing them.
    """

    def __init__(self, team: Team, rows: np.ndarray, first: int, runs: int = 1, turn: int = 0) -> None:
        self._team, self._rows, self._first = team, rows, first
        shards = max(min(team.size, MOST_SHARDS) // runs, 1)
        group_of = np.arange(team.size) * shards // team.size
        members = np.flatnonzero(group_of == group_of[team.rank]).tolist()
        spans = team.stack(np.array([first, first + len(rows)], np.int64)).tolist()
        self._spans = {rank: spans[rank] for rank in members}
        self.writer = members[turn % len(members)]
        self.first = spans[members[0]][0]
        self.shape = (spans[members[-1]][1] - self.first, rows.shape[1])

    def pieces(self) -> Iterator[np.ndarray]:
        """Yields the shard's pieces to its writer, one at a time. Every member must run it to its end."""
        team, (count, columns) = self._team, self.shape
        step, end = rows_in_a_piece(columns), self.first + count
        for start in range(self.first, end, step):
            stop = min(start + step, end)
            own = self._rows[max(start - self._first, 0) : max(stop - self._first, 0)]
            if team.rank != self.writer:
                team.exchange({self.writer: own} if len(own) else {}, {})
                continue
            piece = np.empty((stop - start, columns), self._rows.dtype)
            parts = {
                rank: piece[max(low - start, 0) : max(high - start, 0)]
                for rank, (low, high) in self._spans.items()
            }
            parts.pop(team.rank)[:] = own
            team.exchange({}, {rank: part for rank, part in parts.items() if len(part)})
            yield piece
