"""Jumps through several layers of a product of factors."""

import math

import numpy as np

from mpimc.families.factors.controls import Controls
from mpimc.families.factors.sampler import NO_DIRECTIONS, Drawn, Sampler
from mpimc.families.factors.stack import Stack
from mpimc.functions.guide import Guide
from mpimc.interface.propagator import TILE, Jump, Propagator, Tests, Transitions
from mpimc.parallel.population import Population
from mpimc.particles.random import Purpose, Stream

_SCALE_LEEWAY = 60.0  # The scale stays as it is while no weight can leave the range of a float.


class FactorPropagator(Propagator):
    """A jump goes `power` times through the product. With `tests` and their `controls` it measures too.

    Where a rotation removes the product's signs, or the sampler has none, it samples |A|.
    """

    guide: Guide

    def __init__(
        self,
        stack: Stack,
        sampler: Sampler,
        guide: Guide,
        power: int = 1,
        tests: Tests | None = None,
        controls: Controls | None = None,
    ) -> None:
        self._stack, self.sampler, self.guide = stack, sampler, guide
        self._layers, self._tests, self._controls = range(power * sampler.layers), tests, controls
        self.measures, self.needs_order = controls is not None, stack.rotation is None
        if stack.rotation is not None:
            self.sampler = sampler.without_signs()
            self.signs = stack.signs_of if stack.rotation.signs.min() < 0 else None

    def log_guide(self, rows: np.ndarray) -> np.ndarray:
        return self.guide(rows)[0] + self._stack.log_old_weights(rows)

    def _paths(self, rows: np.ndarray, key: np.ndarray, first: int, directions: np.ndarray) -> Drawn:
        drawn = self.sampler.paths(rows, key, first, self._layers, directions)
        return drawn._replace(logs=drawn.logs + self.guide(drawn.arrivals)[0] - self.guide(rows)[0])

    def step(self, states: np.ndarray, stream: Stream, first: int) -> tuple[np.ndarray, np.ndarray]:
        """For the pilot's subpopulations. It goes layer by layer, as the fit of the draw does again."""
        layers = list(self.sampler.layer_by_layer(states, stream.key(Purpose.JUMP), first))
        arrivals = layers[-1].arrivals
        return arrivals, sum(layer.logs for layer in layers) + self.guide(arrivals)[0] - self.guide(states)[0]

    def transitions(self, states: np.ndarray, stream: Stream) -> Transitions:
        drawn = self._paths(states, stream.key(Purpose.JUMP), 0, NO_DIRECTIONS)
        log_scale = float(drawn.logs.max()) if np.isfinite(drawn.logs).any() else 0.0
        factors = drawn.signs * np.exp(drawn.logs - log_scale)
        return Transitions(np.arange(len(states)), drawn.arrivals, factors, log_scale)

    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        particles = population.particles
        readings = (
            None if self._controls is None else np.empty((2 * len(self._controls.slopes) + 2, len(particles)))
        )
        largest = population.team.maximum(self._jump_to_spare(population, stream, log_scale, readings))
        if abs(largest - log_scale) > _SCALE_LEEWAY and largest > -math.inf:
            log_scale = float(round(largest))
            self._jump_to_spare(population, stream, log_scale, readings)  # the same draws, weighed again
        particles.swap(population.spare)
        return Jump(log_scale, population.chunk_ends(), readings)

    def _jump_to_spare(
        self, population: Population, stream: Stream, log_scale: float, readings: np.ndarray | None
    ) -> float:
        """Returns the largest ln|factor|."""
        particles, spare, key = population.particles, population.spare, stream.key(Purpose.JUMP)
        directions = NO_DIRECTIONS if self._controls is None else self._controls.directions
        spare.resize(len(particles))
        largest = -math.inf
        for start in range(0, len(particles), TILE):
            tile = slice(start, start + TILE)
            parents = particles.rows[tile]
            drawn = self._paths(parents, key, population.first + start, directions)
            largest = max(largest, drawn.logs.max())
            factors = drawn.signs * np.exp(np.minimum(drawn.logs - log_scale, _SCALE_LEEWAY))
            np.multiply(particles.weights[tile], factors[:, None], out=spare.weights[tile])
            spare.states[tile] = drawn.arrivals
            if readings is not None:
                self._read(parents, drawn, factors, log_scale, *np.split(readings[:, tile], 2))
        return largest

    def _read(
        self,
        parents: np.ndarray,
        drawn: Drawn,
        factors: np.ndarray,
        log_scale: float,
        P: np.ndarray,
        Q: np.ndarray,
    ) -> None:
        assert self._tests is not None and self._controls is not None
        P[:] = self._tests(parents)
        np.multiply(self._tests(drawn.arrivals), factors, out=Q)
        growth = math.exp(min(self._controls.log_growth - log_scale, 2 * _SCALE_LEEWAY))
        Q[1:] -= self._controls.movements(P[1:], drawn.increments) * np.float64(growth)
