"""Whether a population can keep its signs by cancellation alone, or needs initiators."""

import numpy as np

from mpimc.functions.lookups import StateTable
from mpimc.interface.propagator import Propagator
from mpimc.parallel.population import Population
from mpimc.particles.random import Stream
from mpimc.sampling.loop import Scheme, iterate, normalise, populate

_LEAST_SIGN, _STEPS = 0.3, 8  # and the steps over which it is averaged
_FIXED_POINT = 2.0**40  # so that the sums are the same on any ranks


def keeps_signs(
    population: Population,
    propagator: Propagator,
    core: np.ndarray,
    vector: np.ndarray,
    teeth: int,
    length: int,
    stream: Stream,
) -> tuple[bool, int]:
    """Collective. Whether the particles on the core keep its vector's signs, and the steps taken."""
    test = StateTable(core, vector[:, None] / abs(vector).max(), knows_next=False)
    scheme, sums = Scheme(propagator, test, normalise, teeth), np.zeros(2, np.int64)
    populate(population, core, vector[:, None], scheme, stream)
    for step in range(1, length + 1):
        iterate(population, scheme, stream._replace(iteration=step), 0.0)
        particles = population.particles
        terms = (_FIXED_POINT * test(particles.rows)[0] * particles.weights[:, 0]).astype(np.int64)
        sums += [terms.sum(), abs(terms).sum()]
        if step % _STEPS == 0:
            (signed, unsigned), sums = population.team.sum(sums), 0 * sums
            if abs(signed) <= _LEAST_SIGN * unsigned:
                return False, step
    return True, length
