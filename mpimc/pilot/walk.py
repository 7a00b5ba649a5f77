"""The pilot's serial walk with one positive vector."""

import numpy as np

from mpimc.functions.polynomials import Polynomial
from mpimc.interface.propagator import Propagator
from mpimc.parallel.population import Population
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose, Stream
from mpimc.sampling.loop import Scheme, iterate, normalise, populate
from mpimc.states.space import StateSpace

SNAPSHOTS = 4


def walk(
    space: StateSpace, propagator: Propagator, start: np.ndarray, teeth: int, length: int, stream: Stream
) -> np.ndarray:
    """States of equal weight, from a few iterations in the second half of a walk with |A|."""
    scheme = Scheme(propagator, Polynomial.basis(space, "", [], [()]), normalise, teeth)
    population = Population(Team(), space.bits, 1)
    populate(population, start, np.ones((len(start), 1)), scheme, stream)
    snapshots, log_scale = [], 0.0
    for iteration in range(length):
        stream = stream._replace(iteration=iteration)
        log_scale = iterate(population, scheme, stream, log_scale).log_scale
        weights = np.abs(population.particles.weights, out=population.particles.weights)
        if length - 1 - iteration in range(0, length // 2, length // (2 * SNAPSHOTS))[:SNAPSHOTS]:
            running = np.cumsum(weights)
            positions = (np.arange(teeth) + stream.uniforms(Purpose.SAMPLE, 0, 1)) * (running[-1] / teeth)
            snapshots.append(population.particles.states[np.searchsorted(running[:-1], positions)])
    return np.concatenate(snapshots)
