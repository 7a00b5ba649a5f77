"""Whether a population can keep its signs by cancellation alone, or needs initiators."""

import numpy as np

from mpimc.functions.lookups import StateTable
from mpimc.interface.propagator import Propagator
from mpimc.parallel.population import Population
from mpimc.particles.complex_weights import real_form
from mpimc.particles.random import Stream
from mpimc.sampling.loop import Scheme, iterate, normalise, populate

_LEAST_SIGN, _STEPS = 0.5, 8  # and the steps over which it is averaged
_LEVEL, _PATIENCE = 0.75, 4  # the signal's ratio between thirds of a trial, and the lengths that it may take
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
    """Collective. Whether the particles on the core keep its vector's signs, and the steps taken.

    The core is the last place to lose them, so its share of all weight must also have stopped falling.
    """
    weights = real_form(vector[:, None])
    test = StateTable(core, weights / abs(vector).max(), knows_next=False)
    scheme, sums = Scheme(propagator, test, normalise, teeth), np.zeros(3, np.int64)
    populate(population, core, weights, scheme, stream)
    signals = []
    for step in range(1, _PATIENCE * length + 1):
        iterate(population, scheme, stream._replace(iteration=step), 0.0)
        particles = population.particles
        tested, own = (
            np.ascontiguousarray(parts).view(vector.dtype)
            for parts in (test(particles.rows).T, particles.weights)
        )
        terms = _FIXED_POINT * tested.conj() * own
        sums += [part.astype(np.int64).sum() for part in (terms.real, terms.imag, abs(terms))]
        if step % _STEPS == 0:
            (real, imaginary, unsigned), sums = population.team.sum(sums), 0 * sums
            signals.append(np.hypot(real, imaginary))
            if signals[-1] <= _LEAST_SIGN * unsigned:
                break
            third = max(len(signals) // 3, 1)
            if step >= length and sum(signals[-third:]) >= _LEVEL * sum(signals[-2 * third : -third]):
                return True, step
    return False, step
