"""The jump of a sum of terms that has no sign problem: a stretch of continuous time."""

import copy
import math
from typing import NamedTuple, Self

import numpy as np

from mpimc.families.terms.controls import hop_changes
from mpimc.families.terms.guide import Guide, GuideForm
from mpimc.families.terms.hop_kernel import PATH, SIDE_BY_SIDE, Foresight, walk_in_time
from mpimc.families.terms.hops import HopLayout
from mpimc.functions.site_functions import SiteFunctions
from mpimc.interface.propagator import Jump, Propagator, Transitions
from mpimc.parallel.population import Population
from mpimc.particles.random import Purpose, Stream
from mpimc.sampling.arrivals import carry, tiles


class Paths(NamedTuple):
    midway: np.ndarray  # the states at a uniformly random time
    arrivals: np.ndarray
    midway_factors: np.ndarray
    factors: np.ndarray
    diagonals: np.ndarray  # at the outset
    rates: np.ndarray  # of hopping, at the outset
    foreseen: np.ndarray  # ln of the guide's foresight, at the outset
    midway_rates: np.ndarray  # [path, slot], if a control needs them

    @property
    def local_growths(self) -> np.ndarray:
        """(gᵀA) / g at the outset: the local energy, with the sign of A."""
        return self.diagonals + self.rates


class TimePropagator(Propagator):
    """Samples the jump J = exp(duration × (A - growth)), with both numbers in the layout's unit.

    Given test functions it measures them. The mean C of exp(t (A - growth)) over the jump has

        J - 1 = C × duration × (A - growth),

    so P = Uᵀ C Ψ and Q = Uᵀ (J - 1 + offset × C) Ψ / duration give the eigenvalues of
    A - growth + offset / duration, with no time step. That averages the local energy along the whole path.
    """

    needs_order = False
    guide: Guide

    def __init__(
        self,
        layout: HopLayout,
        form: GuideForm,
        tests: SiteFunctions | None = None,
        offset: float = 1.0,
        controls: np.ndarray | None = None,
    ) -> None:
        """`controls` are the strengths of the test functions' control variates."""
        self.layout, self.guide, self._scratch = layout, Guide(form, layout), layout.scratch(SIDE_BY_SIDE)
        self.duration, self.growth, self._tests, self._offset = 1.0, 0.0, tests, offset
        self._foresight = Foresight(*map(float, form.foresight))
        self.measures, self._controls = tests is not None, controls
        self._hop_changes = None if tests is None or controls is None else hop_changes(layout, tests)

    def timed(self, duration: float, growth: float) -> Self:
        """The same with another jump, and without building the guide's tables again."""
        other = copy.copy(self)
        other.duration, other.growth = duration, growth
        return other

    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        particles, spare = population.particles, population.spare
        spare.resize(len(particles))
        readings = []
        for start, rows, states in tiles(population):
            paths = self.paths(states, stream, population.first + start)
            parents, target = np.arange(len(states)), spare.rows[start:].reshape(-1)
            carry(particles.layout, rows.reshape(-1), parents, paths.arrivals, paths.factors, False, target)
            if self._tests is not None:
                mean, change, chance = self.read(states, paths)
                if self._controls is not None:
                    change -= self._controls[:, None] * chance
                readings.append(np.vstack([mean, mean + change / self._offset]))
        particles.swap(spare)
        if not self.measures:
            return Jump(0.0, population.chunk_ends())
        log_scale = math.log(self._offset * self.layout.unit / self.duration)
        return Jump(log_scale, population.chunk_ends(), np.hstack(readings) if readings else np.empty((0, 0)))

    def read(self, states: np.ndarray, paths: Paths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each test function and path: estimates of UᵀC, of Uᵀ(J - 1), and of 0 by the control."""
        assert self._tests is not None
        before, after = self._tests(states), self._tests(paths.arrivals)
        chance = np.zeros(())
        if self._hop_changes is not None:
            chance = after - before - self.duration * self._hop_changes(paths.midway, paths.midway_rates)
        return self._tests(paths.midway) * paths.midway_factors, after * paths.factors - before, chance

    def log_guide(self, rows: np.ndarray) -> np.ndarray:
        if not self._foresight.limit:
            return super().log_guide(rows)
        outset = self.paths(rows[:, : self.layout.space.words], Stream(0, 0, 0), duration=0.0)
        return super().log_guide(rows) + outset.foreseen

    def transitions(self, states: np.ndarray, stream: Stream) -> Transitions:
        paths = self.paths(states, stream)
        return Transitions(np.arange(len(states)), paths.arrivals, paths.factors)

    def paths(
        self, states: np.ndarray, stream: Stream, first: int = 0, duration: float | None = None
    ) -> Paths:
        """Of the particles from global index `first`, for a jump's duration or the one given."""
        arrivals = np.array(states, order="C")
        midway = np.empty_like(arrivals)
        factors, outset = np.empty((2, len(states))), np.empty((3, len(states)))
        rates = np.empty((len(states), 0 if self._controls is None else self.layout.swept), np.float32)
        walk_in_time(
            self.layout.hops,
            self.guide.exponents,
            self._foresight,
            self._scratch,
            np.zeros(SIDE_BY_SIDE, PATH),
            stream.key(Purpose.JUMP),
            first,
            float(self.duration if duration is None else duration),
            float(self.growth),
            arrivals,
            midway,
            factors,
            outset,
            rates,
        )
        return Paths(midway, arrivals, factors[0], factors[1], outset[0], outset[1], outset[2], rates)
