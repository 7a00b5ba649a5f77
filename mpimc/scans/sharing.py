"""Shares a scan's tasks among groups of ranks. No result depends on the group that finds it."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TypeVar

from mpimc.parallel.team import Team

T = TypeVar("T")

# A larger population gets more ranks, so that the points which run at once fit in memory.
_PARTICLES_FOR_A_RANK = 2**21


def rounds(tasks: Sequence[T], ranks: int, particles: int | None) -> list[list[Sequence[T]]]:
    """For each round, the tasks of each of its groups.

    A task is a line of points. Separate lines need no messages, so groups are as small as can be. They are
    dealt in turn, which gives each group a like share of every size. Those that would leave ranks idle get a
    round of larger groups.
    """
    groups = max(ranks // -(-(particles or 1) // _PARTICLES_FOR_A_RANK), 1)
    even = len(tasks) // groups * groups
    dealt: list[list[Sequence[T]]] = [
        [tasks[first:even:groups] for first in range(groups)],
        [[task] for task in tasks[even:]],
    ]
    return [each for each in dealt if any(each)]


@contextlib.contextmanager
def own_tasks(team: Team, tasks: Sequence[T], particles: int | None) -> Iterator[list[tuple[Team, T]]]:
    """Collective. This rank's tasks in their order, each with the group that shares it."""
    with contextlib.ExitStack() as groups:
        own = []
        for dealt in rounds(tasks, team.size, particles):
            number = team.rank * len(dealt) // team.size
            group = groups.enter_context(contextlib.closing(team.split(number)))
            own += [(group, task) for task in dealt[number]]
        yield own
