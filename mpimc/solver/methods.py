"""Where the two methods differ within a run: the start, the mixing, and re-seeding."""

import math

import numpy as np

from mpimc.interface.family import Family
from mpimc.interface.propagator import TILE, Tests
from mpimc.parallel.population import Population
from mpimc.particles.random import Purpose, Stream
from mpimc.sampling.loop import normalise
from mpimc.statistics.health import SHORTEST_WINDOW_RELAXATIONS
from mpimc.statistics.quadratic import eta_roots

WINDOW_RELAXATIONS = 8  # so that a seed's error has fallen by e⁴ before it is measured
_WORTH_RESEEDING = 3.0  # a growth whose noise costs more than measuring in only half of each window
# A signal is lost once it is a few times its noise of 1 / √particles, and weights are too uneven beyond 80.
_NEAR_COLLAPSE, _MOST_GROWTH = 0.12, 80
_SINGULAR = 1e100  # a mixing this large could overflow the weights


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
    return inverse if (np.abs(inverse) * norms[:, None]).max() < _SINGULAR else normalise(P, Q, norms)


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


def reseeding_window(window: int, age: int, growth: float, relaxation: float, particles: int) -> int:
    """How often to re-seed from now on; 0 is never.

    `growth` is how much more total weight the higher vectors need for the same signal than when they were
    seeded, `age` iterations ago. Where cancellation keeps it low, there is no need.
    """
    full = max(math.ceil(WINDOW_RELAXATIONS * relaxation), 2)
    if growth > np.clip(_NEAR_COLLAPSE * math.sqrt(particles), 4 * _WORTH_RESEEDING, _MOST_GROWTH):
        return max(min(age, window or full), 2)
    if window or age < SHORTEST_WINDOW_RELAXATIONS * relaxation:
        return window
    # Where the signal is lost fast, a shorter window gains more in noise than it can cost in bias.
    return max(min(age, full), 2) if growth > _WORTH_RESEEDING * (1 if age >= full else 3) else 0


def reseed(population: Population, tests: Tests) -> None:
    """Replaces each higher vector by the first times its test function."""
    particles = population.particles
    for start in range(0, len(particles), TILE):
        weights = particles.weights[start : start + TILE]
        weights[:, 1:] = weights[:, :1] * tests(particles.rows[start : start + TILE])[1:].T
