"""Trial vectors of several ages: which weights a particle carries, and when each is made afresh.

A trial vector is the first vector times a trial function, and is close to a higher right eigenvector. Its
error dies away with its age while its noise grows, so several ages go side by side. The statistics chooses.

The first vector leaves a metastable well. Where there are wells, trial vectors are therefore made from a
reference vector, which is the first vector of each well with the share that the pilot gave it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimc.interface.propagator import TILE, Tests
from mpimc.parallel.population import Population
from mpimc.particles.rows import Particles
from mpimc.sampling.loop import Step
from mpimc.statistics.reweighting import inverses
from mpimc.statistics.series import YOUNG_SETS

STRIDE_RELAXATIONS = (
    1.5  # so that the young sets span 4.5, in which a trial vector's error falls a hundredfold
)
_LONGEST_STRIDE = 10_000  # for a pilot that found no gap at all
_WORTH_RENEWING = 3.0  # a loss of signal that cancellation is plainly not keeping up with
# A weight that is at most a multiple of the first vector's needs hardly any teeth of its own.
_RIDERS_SHARE, _SPAWNS_SHARE = 1 / 32, 1 / 3
_MOST_REBALANCING = 8.0  # a factor on a weight; a tracked well loses far less in one jump
_RIDGE = 0.01  # of a trial function's variance in the pilot, so that one with hardly any left is let be
_DIGITS, _LARGEST = 2.0**8, 2.0**19  # of whole numbers whose products add exactly over a tile


def stride_for(relaxation: float) -> int:
    return min(max(math.ceil(STRIDE_RELAXATIONS * relaxation), 1), _LONGEST_STRIDE)


@dataclass(frozen=True)
class WeightLayout:
    """A particle has k main weights, young sets of k - 1 trial vectors, and further weights.

    Young set j is renewed in the iterations j × stride, modulo YOUNG_SETS × stride. Forward walking takes a
    copy of k vectors, and k more for each of `parts` real sums of terms whose expectation values are wanted.
    """

    k: int
    stride: int = 0
    young_sets: int = 0
    parts: int = 0
    marks: int = 0  # 1 if a last weight is left to the jump, which marks initiators' arrivals with it
    references: int = 0  # 2 for the reference vector, and a weight that only draws teeth to its wells

    @property
    def window(self) -> int:
        """The age at which the forward-walking weights are made afresh, and the main vectors if they are."""
        return 2 * YOUNG_SETS * self.stride

    @property
    def young(self) -> slice:
        return slice(self.k, self.k + self.young_sets * (self.k - 1))

    @property
    def forward(self) -> slice:
        first = self.young.stop + self.references
        return slice(first, first + self.k * (self.parts + 1) * bool(self.parts))

    @property
    def reference(self) -> int:
        """The vector that trial vectors are made from."""
        return self.young.stop if self.references else 0

    @property
    def vectors(self) -> int:
        return self.forward.stop + self.marks

    def due(self, iteration: int) -> slice | None:
        """The young set that is renewed before this iteration."""
        if not self.young_sets or iteration % self.stride:
            return None
        first = self.k + iteration // self.stride % self.young_sets * (self.k - 1)
        return slice(first, first + self.k - 1)

    def rebalances(self, iteration: int, rates: np.ndarray | None) -> bool:
        """In every stride, and before the fastest of the tracked levels has decayed by e^0.5."""
        if not self.references or rates is None:
            return False
        return iteration % max(int(self.stride / max(2 * rates[-2] * self.stride, 1)), 1) == 0

    def shares(self, spawning: bool) -> np.ndarray | None:
        """Each vector's part of the comb's teeth. None is equal parts."""
        if self.vectors == self.k:
            return None
        if self.marks:
            return np.r_[np.ones(self.k), 0]
        shares = np.full(self.vectors, 1 / max(self.k - 1, 1))
        shares[0] = shares[self.young.stop : self.forward.start] = 1
        for columns, share in (
            (self.young, _RIDERS_SHARE),
            (self.forward, _SPAWNS_SHARE if spawning else _RIDERS_SHARE),
        ):
            shares[columns] = 2 * share / max(columns.stop - columns.start, 1)
        return shares

    def start(self, weights: np.ndarray) -> np.ndarray:
        """All the weights of a run's first particles, from those of the main vectors."""
        copies = [weights[:, 1:]] * self.young_sets + [weights[:, :1]] * self.references
        copies += [weights] * (self.parts + 1) * bool(self.parts)
        return np.hstack([weights, *copies, np.ones((len(weights), self.marks))])

    def entries(self, step: Step) -> dict[str, Any]:
        """What the series keeps of a step."""
        k, forward = self.k, self.forward
        mixing = step.mixing if len(step.mixing) == k else step.mixing[0, 0] * np.eye(k)
        entries = {"P": step.P[:, :k], "Q": step.Q[:, :k], "mixing": mixing, "norms": step.norms[:k]}
        if self.young_sets:
            entries |= {"young_P": step.P[:, self.young], "young_Q": step.Q[:, self.young]}
        if self.parts:
            entries |= {"probe_P": step.P[:, forward]}
        return entries | {"log_scale": step.log_scale}


def renew(particles: Particles, trial_functions: Tests, targets: list[slice], reference: int = 0) -> None:
    """Replaces each of these sets of weights by the reference vector times the trial functions."""
    for start in range(0, len(particles) if targets else 0, TILE):
        weights = particles.weights[start : start + TILE]
        functions = trial_functions(particles.rows[start : start + TILE])
        for target in targets:
            for column, function in zip(range(target.start, target.stop), functions[1:], strict=False):
                np.multiply(weights[:, reference], function, out=weights[:, column])


def rebalance(population: Population, trial_functions: Tests, plan: WeightLayout, teeth: int) -> None:
    """Collective. Multiplies the reference vector by a sum of trial functions, so that each has the mean 0.

    Whatever this does to it is an error of the trial vectors at the age of 0, which their drift shows.
    """
    particles, count = population.particles, plan.k
    weights, moments = particles.weights[:, plan.reference], np.zeros((count, count), np.int64)
    tiles = [slice(start, start + TILE) for start in range(0, len(particles), TILE)]
    values = [np.array(trial_functions(particles.rows[tile])) for tile in tiles]
    for tile, functions in zip(tiles, values, strict=True):
        whole = np.rint(functions * (_DIGITS * np.sqrt(teeth * abs(weights[tile])))).clip(-_LARGEST, _LARGEST)
        moments += (whole @ whole.T).astype(np.int64)
    moments = population.team.sum(moments) / (teeth * _DIGITS**2)
    if not (total := moments[0, 0]):
        return
    coefficients = np.linalg.inv(moments / total + _RIDGE * np.diag(np.arange(count) > 0))[0]
    for tile, functions in zip(tiles, values, strict=True):
        factors = sum(each * function for each, function in zip(coefficients, functions, strict=True))
        weights[tile] *= np.clip(factors, 1 / _MOST_REBALANCING, _MOST_REBALANCING) / total
        particles.weights[tile, plan.reference + 1] = weights[tile] * sum(each**2 for each in functions[1:])


def costs(step: Step, higher: slice) -> np.ndarray:
    """The Σ|w| that the first vector and these higher ones need for a unit signal in each test function."""
    columns = np.r_[0, higher]
    return step.norms[columns] @ abs(inverses(step.P[:, columns]))


def gain_from_renewal(main: np.ndarray, fresh: np.ndarray) -> bool:
    """Whether fresh trial vectors cost far less for some vector, and far more for none.

    A level on states where the reference vector hardly goes is one that they would lose.
    """
    if not (fresh > 0).all():  # some test function sees none of the trial vectors
        return False
    ratios = main[1:] / np.maximum(fresh[1:], 1e-300)
    return bool(ratios.max() > _WORTH_RENEWING and ratios.min() > 1 / _WORTH_RENEWING)
