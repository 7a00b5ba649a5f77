"""Where the two methods differ within a run: the start and the mixing."""

import numpy as np

from mpimc.interface.family import Family
from mpimc.interface.propagator import TILE
from mpimc.parallel.population import Population
from mpimc.particles.random import Purpose, Stream
from mpimc.sampling.loop import MOST_NORM, normalise
from mpimc.statistics.quadratic import eta_roots

_SINGULAR = 1e12  # a condition number, at which the mixed vectors would be little but rounding


def eta_update(P: np.ndarray, Q: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The paper's mixing: ψ' + η ψ'' for both roots, or none if they are complex."""
    eigenvalues, roots = eta_roots(P, Q)
    if not np.isfinite(eigenvalues).all():
        return normalise(P, Q, norms)
    return roots / (np.abs(roots) * norms[:, None]).sum(axis=0)


def invert(P: np.ndarray, Q: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The subspace method's mixing, after which UᵀΨ is the identity on average."""
    try:
        inverse = np.linalg.inv(Q)
    except np.linalg.LinAlgError:
        return normalise(P, Q, norms)
    with np.errstate(over="ignore", invalid="ignore"):
        condition = abs(inverse * Q.T).sum()  # whatever the scales of the vectors and the test functions
        is_sound = condition < _SINGULAR and (abs(inverse) * norms[:, None]).max() < MOST_NORM
    return inverse if is_sound else normalise(P, Q, norms)


def leave_unmixed(P: np.ndarray, Q: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Trial vectors are too young to fall into the first vector, which so stays free of their noise."""
    return invert(P[:1, :1], Q[:1, :1], norms[:1])


def random_start(population: Population, family: Family, total: int, stream: Stream) -> None:
    """The paper's start: random states, with weights uniform in (0, 1) and in (-1, 1)."""
    population.allot(total)
    particles = population.particles
    for start in range(0, len(particles), TILE):
        tile = slice(start, start + TILE)
        first, count = population.first + start, len(particles.rows[tile])
        particles.weights[tile, 0] = stream.uniforms(Purpose.START, first, count, 0)
        particles.weights[tile, 1] = 2 * stream.uniforms(Purpose.START, first, count, 1) - 1
        particles.states[tile] = family.random_states(first, count, stream)
