"""Lets ranks give up collective work at different points, and leaves none of them waiting."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from mpimc.interruption import Stop, abandonable, heed
from mpimc.parallel.failure import on_every_rank
from mpimc.parallel.team import Team

T = TypeVar("T")


def stoppable(team: Team, work: Callable[[Team], T], wished: Callable[[], bool], grace: float) -> T:
    """Collective. `abandonable` for a team: if any rank gives the work up, all raise Stop.

    The work must communicate only through the team that it is given.
    """
    voters = _VotingTeam(team)
    try:
        result = abandonable(functools.partial(work, voters), wished, grace)
    except BaseException as problem:
        if isinstance(problem, Stop) or getattr(problem, "_on_every_rank", False):
            voters.vote(isinstance(problem, Stop))
        raise
    voters.vote(False)
    return result


class _VotingTeam(Team):
    """Votes before each operation. A rank that has given up casts its next vote on its way out."""

    def __init__(self, team: Team) -> None:
        self.rank, self.size, self.profile = team.rank, team.size, team.profile
        self._team, self._stopped = team, False

    def vote(self, gives_up: bool) -> None:
        self._stopped = self._stopped or self._team.any(gives_up)
        if self._stopped:
            raise on_every_rank(Stop())

    def _agreed(self) -> Team:
        try:
            heed()
        except Stop:
            self.vote(True)
        self.vote(False)
        return self._team

    def sum(self, integers: np.ndarray) -> np.ndarray:
        return self._agreed().sum(integers)

    def sum_below(self, integers: np.ndarray) -> np.ndarray:
        return self._agreed().sum_below(integers)

    def maximum(self, number: float) -> float:
        return self._agreed().maximum(number)

    def stack(self, array: np.ndarray) -> np.ndarray:
        return self._agreed().stack(array)

    def transpose(self, counts: np.ndarray) -> np.ndarray:
        return self._agreed().transpose(counts)

    def exchange(self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]) -> None:
        self._agreed().exchange(outgoing, incoming)

    def broadcast(self, value: T) -> T:
        return self._agreed().broadcast(value)

    def gather_all(self, value: T) -> list[T]:
        return self._agreed().gather_all(value)

    def abort(self, status: int) -> None:
        self._team.abort(status)
