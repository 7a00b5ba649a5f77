"""The guided walk as the search sees it, and weighted paths of it."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mpimc.errors import RunError
from mpimc.functions.local_features import Support
from mpimc.interface.propagator import Propagator
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose, Stream
from mpimc.pilot import subpopulations
from mpimc.pilot.landscape import Landscape
from mpimc.pilot.subpopulations import Confinement, Trajectories

T = TypeVar("T")
Importance = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (states, weights) -> how densely to sample each

BLOCK = 512  # walkers that one rank takes through a jump together
MOST_SITE_FEATURES = 2048  # the time of their eigenproblem grows as the cube
_OWN_FOR_EACH_FED = 8
_EVEN_ENOUGH = 0.8  # effective share of the walkers, below which they are combed


@dataclass(frozen=True, eq=False, kw_only=True)
class Chain(Landscape):
    """With the guided walk.

    propagator: its `transitions` give one arrival for each state. The signs of their factors are ignored.
    jump_cost:  roughly the nanoseconds of one particle's jump, which set how much the search can afford.
    shorter:    fraction -> a propagator for that fraction of a jump, if there is one.
    strings:    sets of sites whose product of spins changes rarely, the rarest first.
    """

    propagator: Propagator
    jump_cost: float
    shorter: Callable[[float], Propagator] | None = None
    strings: Sequence[Support] = ()

    @classmethod
    def on(cls, landscape: Landscape, **walk: Any) -> "Chain":
        return cls(**{each.name: getattr(landscape, each.name) for each in fields(Landscape)}, **walk)

    @property
    def site_stride(self) -> int:
        """More than 1 where only every so many sites can have features, and no symmetry can be used."""
        return -(-self.graph.sites * (self.graph.space.site_states - 1) // MOST_SITE_FEATURES)


class Source(NamedTuple):
    """States that join the walk at every snapshot, with this share of its weight."""

    states: np.ndarray
    share: float


class Paths(NamedTuple):
    """Snapshots of the walkers, `lag` jumps apart. The arrays are [snapshot, walker]."""

    states: np.ndarray
    weights: np.ndarray  # on arrival, where each snapshot's add up to 1
    leaving: np.ndarray  # the same, with the weights of a source's walkers
    origins: np.ndarray  # each walker's ancestor in the snapshot before
    lag: float
    growth: float  # ln λ1 for one jump

    def between(self, first: int, last: int) -> "Paths":
        part = slice(first, last + 1)
        return Paths(
            self.states[part],
            self.weights[part],
            self.leaving[part],
            self.origins[part],
            self.lag,
            self.growth,
        )

    @property
    def pairs(self) -> int:
        return self.weights[1:].size


class Walk:
    """Runs on rank 0, and shares each jump among the ranks. `random` serves all else that a stage draws."""

    def __init__(self, chain: Chain, stream: Stream, share: Callable[[Any], list[Any]]) -> None:
        self.chain, self.stream, self._share = chain, stream, share
        self.random = np.random.default_rng([stream.seed, stream.run])
        self.jumps, self.particle_steps = 0.0, 0

    def jump(self, states: np.ndarray, length: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Arrivals, and the logarithms of their factors."""
        blocks = sorted(block for own in self._share((states, length, self.stream)) for block in own)
        self.stream = self.stream.later(len(blocks))
        self.particle_steps += len(states)
        return np.concatenate([each[1] for each in blocks]), np.concatenate([each[2] for each in blocks])

    def comb(self, shares: np.ndarray, teeth: int) -> np.ndarray:
        """The walkers that evenly spaced teeth pick."""
        return subpopulations.comb(shares, teeth, self.stream.uniforms(Purpose.COMB, 0, 1)[0])

    def apart(
        self, states: np.ndarray, steps: int, length: float, confinement: Confinement | None = None
    ) -> Trajectories:
        """So many jumps of the subpopulations states[subpopulation, walker]."""
        walkers, size = np.concatenate(states), states.shape[1]
        return subpopulations.walk(
            lambda own, *_: self.jump(own, length), walkers, steps, self.stream, Team(), size, confinement
        )

    def paths(
        self,
        states: np.ndarray,
        weights: np.ndarray,
        lag: float,
        snapshots: int,
        importance: Importance,
        source: Source | None,
    ) -> Paths:
        """So many snapshots. A lag is a whole number of jumps, or a fraction of one."""
        count, weights, growth = len(states), weights / weights.sum(), 0.0
        origins, taken = np.arange(count), []
        for snapshot in range(snapshots):
            if snapshot:
                states, weights, origins, logged = self._lag(
                    states, weights, importance(states, weights), lag, count
                )
                growth += logged
            arrived = weights
            if source is not None:
                added = count // _OWN_FOR_EACH_FED
                states = np.concatenate([states, self.random.choice(source.states, added)])
                arrived, origins = np.pad(weights, (0, added)), np.pad(origins, (0, added))
                weights = np.pad(weights, (0, added), constant_values=source.share / added)
            taken.append((states, arrived, weights, origins))
        self.jumps += lag * (snapshots - 1)
        all_states, all_weights, leaving, all_origins = map(np.array, zip(*taken, strict=True))
        return Paths(all_states, all_weights, leaving, all_origins, lag, growth / (lag * (snapshots - 1)))

    def _lag(
        self, states: np.ndarray, weights: np.ndarray, density: np.ndarray, lag: float, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """`count` arrivals, their weights and origins, and the logarithm of the weight's growth."""
        origins, growth = np.arange(len(states)), 0.0
        for _ in range(max(1, round(lag))):
            shares = weights * density[origins]
            if len(states) > count or shares.sum() ** 2 < _EVEN_ENOUGH * count * (shares @ shares):
                picked = self.comb(shares, count)
                states, origins = states[picked], origins[picked]
                weights = shares.sum() / count / density[origins]
            states, logs = self.jump(states, min(lag, 1))
            weights, log_total = _reweighed(weights, logs)
            if log_total == -np.inf:
                raise RunError("every walker of the pilot came to a state that nothing can follow")
            growth += log_total
        return states, weights, origins, growth


def _reweighed(weights: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, float]:
    """weights × exp(logs) over their sum, and the logarithm of that sum."""
    with np.errstate(divide="ignore"):
        logs = logs + np.log(weights)
    if (largest := logs.max()) == -np.inf:
        return np.zeros_like(weights), largest
    weights = np.exp(logs - largest)
    return weights / weights.sum(), largest + np.log(weights.sum())


def with_walk(chain: Chain, stream: Stream, team: Team, task: Callable[[Walk], T]) -> T:
    """Collective. Rank 0 does the task, while the others take their share of its jumps."""

    @functools.cache
    def propagator(length: float) -> Propagator:
        return chain.shorter(length) if chain.shorter and length < 1 else chain.propagator

    def own_blocks(
        states: np.ndarray, length: float, stream: Stream
    ) -> list[tuple[int, np.ndarray, np.ndarray]]:
        blocks = []
        for block in range(team.rank, -(-len(states) // BLOCK), team.size):
            moves = propagator(length).transitions(
                states[block * BLOCK : (block + 1) * BLOCK], stream.later(block)
            )
            with np.errstate(divide="ignore"):
                blocks.append((block, moves.arrivals, np.log(abs(moves.factors)) + moves.log_scale))
        return blocks

    def serve(request: Any) -> list[Any]:
        return team.on_each(lambda: own_blocks(*request))

    def lead() -> T:
        try:
            return task(Walk(chain, stream, lambda request: serve(team.broadcast(request))))
        finally:
            team.broadcast(None)

    while team.rank and (request := team.broadcast(None)) is not None:
        with contextlib.suppress(Exception):  # rank 0 gets it too, and ends the stage with it
            serve(request)
    return team.on_root(lead)
