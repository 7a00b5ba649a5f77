"""One iteration of the power method. It serves every method, operator and rank count."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpimc.errors import RunError
from mpimc.interface.propagator import TILE, Propagator, Tests
from mpimc.parallel.global_comb import mix_and_comb
from mpimc.parallel.population import Population
from mpimc.parallel.sample_sort import sample_sort
from mpimc.particles import sums
from mpimc.particles.random import Purpose, Stream
from mpimc.particles.rows import ALIGNMENT, Particles

# (P, Q, each vector's Σ|w|) -> the k × k matrix that mixes the vectors
Mixer = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_LEAST_NORM = 1e-280


class Scheme(NamedTuple):
    propagator: Propagator
    tests: Tests
    mixer: Mixer
    teeth: int


class Step(NamedTuple):
    """What an iteration adds to the series."""

    P: np.ndarray
    Q: np.ndarray
    mixing: np.ndarray
    norms: np.ndarray
    log_scale: float


def normalise(P: np.ndarray, Q: np.ndarray, norms: np.ndarray) -> np.ndarray:
    return np.diag(1 / norms)


def iterate(population: Population, scheme: Scheme, stream: Stream, log_scale: float) -> Step:
    """Collective. Ψ becomes a sample of A Ψ M / exp(log_scale), for the mixing matrix M."""
    team, k = population.team, population.particles.vectors
    propagator, tests, mixer, teeth = scheme

    team.profile.enter("measure")
    before = _project(population.particles, population.chunk_ends(), tests)

    team.profile.enter("jump", len(population.particles))
    log_scale, chunk_ends, _ = propagator.jump(population, stream, log_scale)

    team.profile.enter("measure")
    after = _project(population.particles, chunk_ends, None if tests.knows_next else tests)
    totals = sums.to_floats(team.sum(np.concatenate([before, after]))).reshape(-1, k)
    norms, P, arrived = totals[0], totals[1 : k + 1], totals[len(before) // k]
    Q = totals[k + 1 : 2 * k + 1] if tests.knows_next else totals[k + 2 :]
    arrived = _require_alive(totals, arrived)

    sample_sort(population, arrived)
    mixing = mixer(P, Q, arrived)
    offset = stream.uniforms(Purpose.COMB, 0, 1)[0]
    mix_and_comb(population, arrived, mixing, teeth, offset, propagator.keeps_states_whole)
    team.profile.enter(None)
    return Step(P, Q, mixing, norms, log_scale)


def _project(particles: Particles, chunk_ends: np.ndarray, tests: Tests | None) -> np.ndarray:
    """This rank's part of each vector's Σ|w|, and then of UᵀΨ, as exact sums."""
    functions = 0 if tests is None else particles.vectors * (1 + tests.knows_next)
    totals, first = sums.zeros((1 + functions) * particles.vectors), 0
    for chunk in range(0, len(chunk_ends), TILE // ALIGNMENT):
        ends = chunk_ends[chunk : chunk + TILE // ALIGNMENT]
        rows = particles.rows[first : ends[-1]]
        values = tests(rows) if tests is not None and len(rows) else np.empty((0, 0))
        sums.add_projections(particles.layout, particles.flat, first, ends, values, totals)
        first = int(ends[-1])
    sums.carry(totals)
    return totals


def total_norms(population: Population) -> np.ndarray:
    """Collective. Each vector's Σ|w|."""
    local = _project(population.particles, population.chunk_ends(), None)
    return np.maximum(sums.to_floats(population.team.sum(local)), _LEAST_NORM)


def _require_alive(totals: np.ndarray, arrived: np.ndarray) -> np.ndarray:
    if not np.isfinite(totals).all():
        problem = RunError("the weights overflowed; scale the operator, or weaken its guide")
    elif arrived.max() < _LEAST_NORM:
        problem = RunError(
            "every particle died; use more particles, or a start that the operator does not erase"
        )
    else:
        return np.maximum(arrived, _LEAST_NORM)
    problem._on_every_rank = True
    raise problem


def populate(
    population: Population, states: np.ndarray, weights: np.ndarray, scheme: Scheme, stream: Stream
) -> None:
    """Collective. Combs a short list, which every rank knows, out to the full population."""
    count = len(states) if population.team.rank == 0 else 0
    population.particles.swap(Particles.of(states[:count], weights[:count]))
    norms = np.maximum(np.abs(weights).sum(axis=0), _LEAST_NORM)
    sample_sort(population, norms)
    offset = stream.uniforms(Purpose.START, 0, 1)[0]
    mix_and_comb(
        population, norms, np.eye(len(norms)), scheme.teeth, offset, scheme.propagator.keeps_states_whole
    )
    population.team.profile.enter(None)
