"""One iteration of the power method. It serves every method, operator and rank count."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpimc.errors import RunError
from mpimc.interface.propagator import TILE, Propagator, Tests
from mpimc.parallel.global_comb import mix_and_comb
from mpimc.parallel.population import Population
from mpimc.parallel.sample_sort import leave_unsorted, sample_sort
from mpimc.particles import sums
from mpimc.particles.complex_weights import paired
from mpimc.particles.random import Purpose, Stream
from mpimc.particles.rows import ALIGNMENT, Particles

# (P, Q, each vector's Σ|w|) of the k main vectors -> the matrix that mixes them, or the first few
Mixer = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_LEAST_NORM = 1e-280  # stands for the Σ|w| of a vector that has died
MOST_NORM = 1e100  # after mixing; a larger one could overflow in the next jump
_LEAST_SIGNAL = 1e-12  # of Σ|w|; dividing by less could overflow the weights
# Merging a share of the particles removes about that share of the variance, and a sort adds a few per cent to
# a long jump's time. In a wide space it merges nothing, yet sends every particle to another rank.
_WORTH_MERGING, _SORT_AT_LEAST_EVERY = 0.02, 16


class Scheme(NamedTuple):
    propagator: Propagator
    tests: Tests
    mixer: Mixer
    teeth: int
    main: int | None = None  # the count k of test functions, if particles carry more vectors than that
    shares: np.ndarray | None = None  # each vector's part of the teeth, if they are not equal


class Step(NamedTuple):
    """What an iteration adds to the series."""

    P: np.ndarray
    Q: np.ndarray
    mixing: np.ndarray
    norms: np.ndarray
    log_scale: float
    sorts_next: int = 1  # in how many iterations a sort is next worth its cost; 0 if this one had none


def normalise(P: np.ndarray, Q: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Each vector gets a Σ|w| of 1, unless it has died."""
    return np.diag(1 / np.where(norms > _LEAST_NORM, norms, 1))


def iterate(
    population: Population, scheme: Scheme, stream: Stream, log_scale: float, sorts: bool = True
) -> Step:
    """Collective. Ψ becomes a sample of A Ψ M / exp(log_scale), for the mixing matrix M."""
    team, vectors = population.team, population.particles.vectors
    propagator, tests, k = scheme.propagator, scheme.tests, scheme.main or vectors
    both_before = propagator.measures or tests.knows_next

    team.profile.enter("measure")
    parent_ends = population.chunk_ends()
    if not propagator.measures:
        before = _project(
            population.particles, parent_ends, k * (1 + both_before), lambda rows, _: tests(rows)
        )

    team.profile.enter("jump", len(population.particles))
    log_scale, chunk_ends, readings, _ = propagator.jump(population, stream, log_scale)

    team.profile.enter("measure")
    if readings is not None:
        before = _project(
            population.spare, parent_ends, 2 * k, lambda _, tile: np.ascontiguousarray(readings[:, tile])
        )
    after = _project(population.particles, chunk_ends, 0 if both_before else k, lambda rows, _: tests(rows))
    totals = sums.to_floats(team.sum(np.concatenate([before, after]))).reshape(-1, vectors)
    norms, P, arrived = totals[0], totals[1 : k + 1], totals[len(before) // vectors]
    Q = totals[k + 1 : 2 * k + 1] if both_before else totals[k + 2 :]
    arrived = _require_alive(totals, arrived)

    if sorts:
        sorts_next = _merge(population, arrived, propagator)
    else:
        leave_unsorted(population, arrived)
        sorts_next = 0
    sizes = arrived[:k]
    if propagator.is_complex:
        P, Q, sizes = paired(P), paired(Q), np.repeat(sizes[::2] + sizes[1::2], 2)
    mixing = scheme.mixer(P[:, :k], Q[:, :k], sizes)
    rest = _unmixed_factor(Q[0, 0], arrived[0], arrived[len(mixing) :].max(initial=_LEAST_NORM))
    _comb(population, arrived, mixing, rest, scheme, stream.uniforms(Purpose.COMB, 0, 1)[0])
    return Step(P, Q, mixing, norms, log_scale, sorts_next)


def _unmixed_factor(signal: float, first_norm: float, largest_norm: float) -> float:
    """Vectors that are not mixed are divided by the first one's growth, or by their own if it has died."""
    growth = signal if abs(signal) > _LEAST_SIGNAL * first_norm else first_norm
    return 1 / (growth if abs(growth) > largest_norm / MOST_NORM else largest_norm)


def _merge(population: Population, norms: np.ndarray, propagator: Propagator) -> int:
    """Collective. Sorts, and returns in how many iterations that is next worth its cost."""
    before = len(population.particles)
    sample_sort(population, norms)
    propagator.admit(population.particles)
    if propagator.needs_order:
        return 1
    arrivals, distinct = population.team.sum(np.array([before, len(population.particles)], np.int64))
    return 1 if arrivals - distinct > _WORTH_MERGING * arrivals else _SORT_AT_LEAST_EVERY


def _comb(
    population: Population, norms: np.ndarray, mixing: np.ndarray, rest: float, scheme: Scheme, offset: float
) -> None:
    whole = scheme.propagator.keeps_states_whole
    mix_and_comb(population, norms, mixing, scheme.teeth, offset, whole, scheme.shares, rest)
    population.team.profile.enter(None)


def _project(
    particles: Particles,
    chunk_ends: np.ndarray,
    count: int,
    functions: Callable[[np.ndarray, slice], np.ndarray] | None = None,
) -> np.ndarray:
    """This rank's part of each vector's Σ|w|, and then of its sums against `count` functions, as exact sums.

    `functions` gets some rows, and their place in the slice.
    """
    totals, first = sums.zeros((1 + count) * particles.vectors), 0
    for chunk in range(0, len(chunk_ends), TILE // ALIGNMENT):
        ends = chunk_ends[chunk : chunk + TILE // ALIGNMENT]
        tile = slice(first, int(ends[-1]))
        values = (
            functions(particles.rows[tile], tile)
            if functions and count and tile.stop > first
            else np.empty((0, 0))
        )
        sums.add_projections(particles.layout, particles.flat, first, ends, values, totals)
        first = tile.stop
    sums.carry(totals)
    return totals


def total_norms(population: Population) -> np.ndarray:
    """Collective. Each vector's Σ|w|."""
    local = _project(population.particles, population.chunk_ends(), 0)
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
    _comb(
        population,
        norms,
        np.eye(scheme.main or len(norms)),
        1.0,
        scheme,
        stream.uniforms(Purpose.START, 0, 1)[0],
    )


def comb_again(population: Population, scheme: Scheme, stream: Stream) -> None:
    """Collective. For weights that have changed since the last comb."""
    _sort_and_comb(population, total_norms(population), scheme, stream)


def add_particles(population: Population, scheme: Scheme, stream: Stream) -> None:
    """Collective. Adds population.spare, which has a row for each particle, and combs the list again."""
    particles, spare, count = population.particles, population.spare, len(population.particles)
    local = sum(_project(part, population.chunk_ends(), 0) for part in (particles, spare))
    norms = np.maximum(sums.to_floats(population.team.sum(np.asarray(local))), _LEAST_NORM)
    particles.resize(2 * count, keep=count)
    particles.rows[count:] = spare.rows
    _sort_and_comb(population, norms, scheme, stream)


def _sort_and_comb(population: Population, norms: np.ndarray, scheme: Scheme, stream: Stream) -> None:
    sample_sort(population, norms)
    _comb(population, norms, np.eye(1), 1.0, scheme, stream.uniforms(Purpose.COMB, 0, 1, draw=1)[0])
