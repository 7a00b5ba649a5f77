"""The ranks of one job, and the few collective operations that mpimc needs. Every method is collective."""

import pickle
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mpimc.parallel import failure
from mpimc.parallel.profile import Profile

T = TypeVar("T")

# An exchange goes in rounds, so that no count nears 2**31 and few requests are open at once.
MESSAGE_WORDS = 2**26
PEERS_PER_ROUND = 32
# MPI spins while it waits. Outside the loop a rank sleeps instead, for this share of its wait so far.
_NAP_SHARE, _LONGEST_NAP_SECONDS = 0.1, 0.01


class Team:
    """A single rank that needs no MPI library. MpiTeam is the same for a communicator."""

    rank = 0
    size = 1

    def __init__(self) -> None:
        self.profile = Profile()

    def sum(self, integers: np.ndarray) -> np.ndarray:
        return integers

    def sum_below(self, integers: np.ndarray) -> np.ndarray:
        """The sum over all lower ranks."""
        return np.zeros_like(integers)

    def any(self, holds: bool) -> bool:
        return bool(self.sum(np.array([holds], np.int64))[0])

    def maximum(self, number: float) -> float:
        return number

    def stack(self, array: np.ndarray) -> np.ndarray:
        """Every rank's array, all of one shape, along a new first axis."""
        return array[None]

    def transpose(self, counts: np.ndarray) -> np.ndarray:
        """Given a count for each rank, returns each rank's count for this one."""
        return counts

    def exchange(self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]) -> None:
        """Sends outgoing[r] to each other rank r that is listed, and fills incoming[r] from it."""

    def broadcast(self, value: T) -> T:
        return value

    def gather_all(self, value: T) -> list[T]:
        return [value]

    def split(self, colour: int) -> "Team":
        """A new team of the ranks that give the same colour."""
        return Team()

    def abort(self, status: int) -> None:
        """Ends every other rank at once. Not collective."""

    def close(self) -> None:
        """Gives back what the team took from MPI."""

    def on_root(self, function: Callable[[], T], abridged: Callable[[T], T] | None = None) -> T:
        """Calls the function on rank 0. Every rank gets its exception, or its result, perhaps abridged."""
        if self.rank:
            return _result(self.broadcast(None), None)
        outcome, own = _attempt(function)
        self.broadcast(abridged(outcome) if abridged and own is None else outcome)
        return _result(outcome, own)

    def each(self, function: Callable[[], T]) -> T:
        """Calls the function everywhere. Every rank gets its own result, or the lowest rank's exception."""
        kept: list[T] = []
        self.on_each(lambda: kept.append(function()))
        return kept[0]

    def on_each(self, function: Callable[[], T]) -> list[T]:
        """Calls the function everywhere. Every rank gets all results, or the lowest rank's exception."""
        ours, own = _attempt(function)
        outcomes = enumerate(self.gather_all(ours))
        return [_result(outcome, own if rank == self.rank else None) for rank, outcome in outcomes]


class _Raised(NamedTuple):
    problem: BaseException


def _attempt(function: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    """The outcome to send, and the exception itself, which has its traceback."""
    try:
        return function(), None
    except BaseException as problem:
        return _Raised(failure.portable(problem)), problem


def _result(outcome: Any, own: BaseException | None) -> Any:
    if isinstance(outcome, _Raised):
        raise failure.on_every_rank(outcome.problem if own is None else own)
    return outcome


class MpiTeam(Team):
    def __init__(self, communicator: Any) -> None:
        from mpi4py import MPI

        super().__init__()
        self._mpi = MPI
        self._comm = communicator.Dup()  # so that our messages cannot meet the caller's
        self.rank, self.size = communicator.Get_rank(), communicator.Get_size()

    def sum(self, integers: np.ndarray) -> np.ndarray:
        total = np.empty_like(integers)
        with self.profile.sending(integers.nbytes):
            self._comm.Allreduce(integers, total)
        return total

    def sum_below(self, integers: np.ndarray) -> np.ndarray:
        below = np.empty_like(integers)
        with self.profile.sending(integers.nbytes):
            self._comm.Exscan(integers, below)
        return below if self.rank else np.zeros_like(integers)

    def any(self, holds: bool) -> bool:
        count = np.array([holds], np.int64)
        _doze_until(self._comm.Iallreduce(self._mpi.IN_PLACE, count))
        return bool(count[0])

    def maximum(self, number: float) -> float:
        largest = np.empty(1)
        with self.profile.sending(largest.nbytes):
            self._comm.Allreduce(np.array([number], float), largest, self._mpi.MAX)
        return float(largest[0])

    def stack(self, array: np.ndarray) -> np.ndarray:
        stacked = np.empty((self.size, *array.shape), array.dtype)
        with self.profile.sending(array.nbytes * (self.size - 1)):
            self._comm.Allgather(array, stacked)
        return stacked

    def transpose(self, counts: np.ndarray) -> np.ndarray:
        received = np.empty_like(counts)
        with self.profile.sending(counts.nbytes):
            self._comm.Alltoall(counts, received)
        return received

    def exchange(self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]) -> None:
        to_receive = _rounds(incoming, lambda peer: (self.rank - peer) % self.size)
        to_send = _rounds(outgoing, lambda peer: (peer - self.rank) % self.size)
        for number in sorted(to_receive.keys() | to_send.keys()):
            receives, sends = to_receive.get(number, []), to_send.get(number, [])
            with self.profile.sending(sum(piece.nbytes for piece, _ in sends), len(sends)):
                requests = [self._comm.Irecv(piece, peer) for piece, peer in receives]
                requests += [self._comm.Isend(piece, peer) for piece, peer in sends]
                self._mpi.Request.Waitall(requests)

    def broadcast(self, value: T) -> T:
        sent = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if self.rank == 0 else b""
        size = np.array([len(sent)], np.int64)
        _doze_until(self._comm.Ibcast(size))
        message = memoryview(sent if self.rank == 0 else bytearray(int(size[0])))
        for first in range(0, len(message), 8 * MESSAGE_WORDS):
            self._comm.Bcast(message[first : first + 8 * MESSAGE_WORDS])
        return value if self.rank == 0 else pickle.loads(message)

    def gather_all(self, value: T) -> list[T]:
        _doze_until(self._comm.Ibarrier())
        return self._comm.allgather(value)

    def split(self, colour: int) -> Team:
        part = self._comm.Split(colour, self.rank)
        try:
            return MpiTeam(part) if part.Get_size() > 1 else Team()
        finally:
            part.Free()

    def abort(self, status: int) -> None:
        self._mpi.COMM_WORLD.Abort(status)

    def close(self) -> None:
        self._comm.Free()


def _doze_until(request: Any) -> None:
    began = time.monotonic()
    while not request.Test():
        time.sleep(min(_NAP_SHARE * (time.monotonic() - began), _LONGEST_NAP_SECONDS))


def _rounds(
    arrays: Mapping[int, np.ndarray], distance: Callable[[int], int]
) -> dict[int, list[tuple[np.ndarray, int]]]:
    """The (piece, peer) of each round. It follows from their distance, so sender and receiver agree on it."""
    rounds: dict[int, list[tuple[np.ndarray, int]]] = {}
    for peer, array in arrays.items():
        if steps := distance(peer):
            rounds.setdefault((steps - 1) // PEERS_PER_ROUND, []).extend(
                (array.reshape(-1)[first : first + MESSAGE_WORDS], peer)
                for first in range(0, array.size, MESSAGE_WORDS)
            )
    return rounds
