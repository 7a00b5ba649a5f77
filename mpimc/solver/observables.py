"""What is kept of the eigenvectors: histograms as the run goes, and a sample of them at its end."""

import numpy as np

from mpimc.interface.family import Observable
from mpimc.interface.propagator import TILE, Propagator
from mpimc.parallel.global_comb import mix_and_comb
from mpimc.parallel.population import Population
from mpimc.parallel.sample_sort import sample_sort
from mpimc.particles import sums
from mpimc.particles.random import Purpose, Stream
from mpimc.sampling.loop import total_norms

SAMPLE_STATES = 2**17


def histogram_interval(observables: dict[str, Observable]) -> int:
    """Rare enough to cost little time, and little room in the series."""
    return max(10, sum(len(observable.centres) for observable in observables.values()) // 16)


def take_histograms(
    population: Population, propagator: Propagator, observables: dict[str, Observable], k: int
) -> dict[str, np.ndarray]:
    """Collective. Each of the first k vectors, without the guide, summed over each bin."""
    particles = population.particles
    totals = {name: sums.zeros(len(o.centres) * particles.vectors) for name, o in observables.items()}
    for start in range(0, len(particles) if observables else 0, TILE):
        rows = particles.rows[start : start + TILE]
        log_guide = propagator.log_guide(rows)
        if propagator.signs is not None:
            rows = _signed(rows, particles.words, propagator.signs(rows))
        for name, observable in observables.items():
            sums.add_to_bins(
                particles.layout, rows.reshape(-1), observable.bins(rows)[0], log_guide, totals[name]
            )
            sums.carry(totals[name])
    return {
        name: sums.to_floats(population.team.sum(t)).reshape(-1, particles.vectors)[:, :k]
        for name, t in totals.items()
    }


def sample_vectors(
    population: Population, propagator: Propagator, k: int, stream: Stream
) -> tuple[np.ndarray, np.ndarray]:
    """Collective; uses the population up. At most SAMPLE_STATES states, and weights without the guide."""
    norms = total_norms(population)
    sample_sort(population, norms)
    offset = stream.uniforms(Purpose.SAMPLE, 0, 1)[0]
    mix_and_comb(population, norms, np.eye(k), SAMPLE_STATES, offset, True, 1.0 * (np.arange(len(norms)) < k))
    population.team.profile.enter(None)
    words = population.particles.words
    rows = np.concatenate(population.team.gather_all(population.particles.rows[:, : words + k].copy()))
    log_guide = propagator.log_guide(rows)
    unguide = np.exp(log_guide.min() - log_guide)[:, None]
    if propagator.signs is not None:
        unguide = unguide * propagator.signs(rows)[:, None]
    return rows[:, :words].copy(), rows[:, words:].view(float) * unguide


def _signed(rows: np.ndarray, words: int, signs: np.ndarray) -> np.ndarray:
    return np.hstack([rows[:, :words], (rows[:, words:].view(float) * signs[:, None]).view(rows.dtype)])
