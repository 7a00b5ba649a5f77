"""The pilot's one way to walk: independent subpopulations, each combed on its own.

Walkers compete only within their subpopulation. So each keeps to the well that it began in for as long as
that well holds it, whether or not it is the deepest, and ranks need not talk while they walk.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpimc.interface.propagator import Propagator
from mpimc.parallel.team import Team
from mpimc.particles.lanes import LANES
from mpimc.particles.random import Purpose, Stream

# (states, the step's stream, the first state's global index) -> (arrivals, ln|weight factor|)
Step = Callable[[np.ndarray, Stream, int], tuple[np.ndarray, np.ndarray]]
# (arrivals, the number of each one's subpopulation) -> whether each may stay in it
Confinement = Callable[[np.ndarray, np.ndarray], np.ndarray]


def comb(weights: np.ndarray, teeth: int, offset: float) -> np.ndarray:
    """The indices that evenly spaced teeth pick. Over a uniform offset it keeps every expected weight."""
    running = np.cumsum(weights)
    places = np.searchsorted(running, (np.arange(teeth) + offset) * (running[-1] / teeth), "right")
    return np.minimum(places, np.searchsorted(running, running[-1]))


class Trajectories(NamedTuple):
    """Arrays are [step, walker], and the same on every rank. Each `size` walkers are a subpopulation."""

    stream: Stream
    size: int
    parents: np.ndarray
    arrivals: np.ndarray
    logs: np.ndarray  # ln|weight factor|, which is -inf at a dead end
    stayed: np.ndarray  # whether the confinement let the arrival stay
    walkers: np.ndarray  # where the walk ended

    def key(self, step: int) -> np.ndarray:
        return self.stream.later(step).key(Purpose.JUMP)

    def of(self, chosen: np.ndarray) -> "Trajectories":
        """Those of the chosen walkers, which are whole subpopulations."""
        by_step = (each[:, chosen] for each in (self.parents, self.arrivals, self.logs, self.stayed))
        return Trajectories(self.stream, self.size, *by_step, self.walkers[chosen])  # type: ignore[call-arg]

    def growths(self, confined: bool = True) -> np.ndarray:
        """[step, subpopulation]: ln of the mean weight factor, which estimates that of its well's λ1."""
        logs = np.where(self.stayed, self.logs, -np.inf) if confined else self.logs
        return _weights_and_growths(logs.reshape(len(logs), -1, self.size))[1]

    @property
    def leaks(self) -> np.ndarray:
        """The share of its weight that each subpopulation loses to the confinement in a step."""
        weights, _ = _weights_and_growths(self.logs.reshape(len(self.logs), -1, self.size))
        return (weights * ~self.stayed.reshape(weights.shape)).sum(axis=2).mean(axis=0)

    @property
    def living(self) -> np.ndarray:
        """For each subpopulation, whether any of its walkers took a step."""
        return np.isfinite(self.logs).any(axis=0).reshape(-1, self.size).any(axis=1)


def walk(
    step: Step,
    walkers: np.ndarray,
    length: int,
    stream: Stream,
    team: Team,
    size: int = LANES,
    confinement: Confinement | None = None,
) -> Trajectories:
    """Collective. So many steps. A subpopulation that loses every walker tries again from where it was."""
    own = own_part(team, len(walkers), size)
    states, owners = walkers[own].copy(), np.arange(own.start, own.stop) // size
    parents, arrivals = np.empty((2, length, *states.shape), states.dtype)
    logs, stayed = np.empty((length, len(states))), np.ones((length, len(states)), bool)
    for n in range(length if len(states) else 0):
        now, parents[n] = stream.later(n), states
        arrivals[n], logs[n] = step(states, now, own.start)
        if confinement is not None:
            stayed[n] = confinement(arrivals[n], owners)
        weights, _ = _weights_and_growths(np.where(stayed[n], logs[n], -np.inf).reshape(-1, size))
        offsets = now.uniforms(Purpose.COMB, own.start // size, len(weights))
        for first, shares, offset in zip(range(0, len(states), size), weights, offsets, strict=True):
            if shares.any():
                states[first : first + size] = arrivals[n, first + comb(shares, size, offset)]
    whole = (joined(team, part, 1) for part in (parents, arrivals, logs, stayed))
    return Trajectories(stream, size, *whole, joined(team, states))  # type: ignore[call-arg]


def step_of(propagator: Propagator) -> Step:
    """The walk with |A|, for one rank. Of a parent's several arrivals it draws one."""

    def step(states: np.ndarray, stream: Stream, first: int) -> tuple[np.ndarray, np.ndarray]:
        moves = propagator.transitions(states, stream)
        sizes = abs(moves.factors)
        totals = np.bincount(moves.parents, sizes, len(states))
        # Arrivals come in their parents' order, so each living parent has a unit of the running sum.
        running, living = np.cumsum(sizes / np.where(totals > 0, totals, 1)[moves.parents]), totals > 0
        places = np.arange(living.sum()) + stream.uniforms(Purpose.SAMPLE, first, len(states))[living]
        arrivals = states.copy()
        arrivals[living] = moves.arrivals[np.searchsorted(running[:-1], places)]
        with np.errstate(divide="ignore"):
            return arrivals, np.log(totals) + moves.log_scale

    return step


def own_part(team: Team, count: int, size: int = LANES) -> slice:
    """This rank's subpopulations among so many walkers."""
    first, last = (count // size * rank // team.size * size for rank in (team.rank, team.rank + 1))
    return slice(first, last)


def joined(team: Team, part: np.ndarray, axis: int = 0) -> np.ndarray:
    """Collective. Every rank's part, one after another."""
    return np.concatenate(team.gather_all(part), axis)


def _weights_and_growths(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis: weights that add up to 1, or to 0 if all are dead, and ln of their mean before."""
    largest = logs.max(axis=-1, keepdims=True)
    lives = np.isfinite(largest)
    weights = np.exp(logs - np.where(lives, largest, 0))
    totals = np.where(lives, weights.sum(axis=-1, keepdims=True), 1)
    return weights / totals, (largest + np.log(totals / logs.shape[-1]))[..., 0]
