"""The pilot's walk, whose steps the draw and the guide are fitted to.

Walkers compete only within their troop of 64. So a troop keeps to the phase that it began in for as long as
that phase lasts, whether or not it is the stable one, and ranks need not talk while they walk.
"""

from typing import NamedTuple

import numpy as np

from mpimc.families.factors.phases import lasting_phases
from mpimc.families.factors.sampler import Guide, Sampler
from mpimc.parallel.population import slice_edges
from mpimc.parallel.team import Team
from mpimc.particles.lanes import LANES
from mpimc.particles.random import Purpose, Stream

_LINEAR_SPREAD = 0.5  # Factors whose logarithms spread more than this are evened out by a power below 1.
_MOST_GAIN = 5.0  # standard deviations, so that no rare step rules a fit


class Trail(NamedTuple):
    """Arrays are [step, walker], and the same on every rank."""

    stream: Stream
    parents: np.ndarray
    arrivals: np.ndarray
    logs: np.ndarray  # ln|weight factor|, which is -inf at a dead end
    phases: np.ndarray  # of the parents
    walkers: np.ndarray  # where the walk ended

    def key(self, step: int) -> np.ndarray:
        return self.stream._replace(iteration=step).key(Purpose.JUMP)

    @property
    def groups(self) -> np.ndarray:
        """A number for each troop and phase. Each has a growth of its own, which the fits leave alone."""
        return np.arange(self.logs.shape[1]) // LANES * (self.phases.max() + 1) + self.phases

    @property
    def living_troops(self) -> np.ndarray:
        return np.isfinite(self.logs).any(axis=0).reshape(-1, LANES).any(axis=1)

    @property
    def deviations(self) -> np.ndarray:
        """Of `logs` from each group's mean."""
        lives = np.isfinite(self.logs)
        totals, shares = (_means(each, self.groups) for each in (np.where(lives, self.logs, 0), lives))
        return self.logs - np.divide(totals, shares, out=np.zeros_like(totals), where=lives)

    @property
    def variance(self) -> float:
        """About that of a step's weight factor within a phase, over its squared mean."""
        deviations = self.deviations[:, np.repeat(self.living_troops, LANES)]
        living = deviations[np.isfinite(deviations)]
        return float(np.mean(living**2) + deviations.size / living.size - 1)

    @property
    def gains(self) -> np.ndarray:
        """By how much each step's factor exceeds its group's mean, as a fraction: what the fits take away."""
        spread = self.variance**0.5
        power = _LINEAR_SPREAD / max(spread, _LINEAR_SPREAD)
        factors = np.exp(np.minimum(power * self.deviations, _MOST_GAIN))
        means = _means(factors, self.groups)
        gains = (np.divide(factors, means, out=np.ones_like(factors), where=means > 0) - 1) / power
        return centred(np.minimum(gains, _MOST_GAIN * max(spread, 1 / _MOST_GAIN)), self.groups)


def centred(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Less each group's mean."""
    return values - _means(values, groups)


def _means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    totals, counts = (np.bincount(groups.reshape(-1), each) for each in (values.reshape(-1), None))
    return totals[groups] / counts[groups]


def own_part(team: Team, count: int) -> slice:
    """This rank's troops among so many walkers."""
    return slice(*slice_edges(count, team.size)[team.rank : team.rank + 2].tolist())


def joined(team: Team, part: np.ndarray, axis: int = 0) -> np.ndarray:
    """Collective. Every rank's part, one after another."""
    return np.concatenate(team.gather_all(part), axis)


def walk(
    sampler: Sampler,
    guide: Guide,
    landmarks: np.ndarray,
    walkers: np.ndarray,
    length: int,
    stream: Stream,
    team: Team,
) -> Trail:
    """Collective. A step goes once through the product, and `landmarks` are ordered rows."""
    own = own_part(team, len(walkers))
    states = walkers[own]
    parents, arrivals = np.empty((2, length, *states.shape), states.dtype)
    logs, log_guide = np.empty((length, len(states))), guide(states)[0]
    for step in range(length):
        now = stream._replace(iteration=step)
        layers = list(sampler.layer_by_layer(states, now.key(Purpose.JUMP), own.start))
        parents[step], arrivals[step] = states, layers[-1].arrivals
        next_guide = guide(arrivals[step])[0]
        logs[step] = sum(layer.logs for layer in layers) + next_guide - log_guide
        offsets = now.uniforms(Purpose.COMB, own.start // LANES, len(states) // LANES)
        chosen, lives = _survivors(logs[step], offsets)
        states = np.where(lives[:, None], arrivals[step][chosen], states)
        log_guide = np.where(lives, next_guide[chosen], log_guide)

    parents, arrivals, logs = (joined(team, part, 1) for part in (parents, arrivals, logs))
    trail = Trail(stream, parents, arrivals, logs, np.zeros(logs.shape, int), joined(team, states))
    before, after = (each.reshape(logs.size, -1) for each in (parents, arrivals))
    weights = np.exp(np.minimum(trail.deviations, 1)).reshape(-1)
    return trail._replace(phases=lasting_phases(landmarks, before, after, weights).reshape(logs.shape))


def _survivors(logs: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Combs each troop. Also says for each walker whether any of its troop lives."""
    troops = logs.reshape(-1, LANES)
    largest = troops.max(axis=1, keepdims=True)
    lives = np.isfinite(largest)
    running = np.exp(np.where(lives, troops - np.where(lives, largest, 0), 0)).cumsum(axis=1)
    reach = np.minimum(np.floor(running / running[:, -1:] * LANES + offsets[:, None]), LANES).astype(int)
    copies = np.diff(reach, axis=1, prepend=0).reshape(-1)
    return np.repeat(np.arange(len(logs)), copies), np.repeat(lives, LANES)
