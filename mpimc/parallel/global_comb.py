"""One comb over the sorted list of all ranks, which then get equal slices of what it keeps."""

from collections.abc import Iterable

import numpy as np

from mpimc.parallel.population import Population
from mpimc.parallel.sample_sort import FIXED_POINT_TOTAL
from mpimc.particles import comb


def mix_and_comb(
    population: Population, norms: np.ndarray, mixing: np.ndarray, teeth: int, offset: float, whole: bool
) -> None:
    """Collective. Replaces the output of sample_sort, Ψ, by a sample whose expectation is Ψ @ mixing.

    Each vector gets an equal part of the teeth. A state is copied once for each tooth that hits it, or
    with `whole` kept as one particle.
    """
    team, particles = population.team, population.particles
    team.profile.enter("comb", len(particles))
    bounds = (np.abs(mixing) * norms[:, None]).sum(axis=0)  # no mixed vector's Σ|w| is larger
    local = np.empty(particles.vectors, np.int64)
    scaled = mixing * norms[:, None] / bounds
    comb.mix(particles.layout, particles.flat, len(particles), scaled.reshape(-1), local)
    below, totals = team.sum_below(local), team.sum(local)
    densities = teeth / max(int(np.count_nonzero(totals)), 1) / np.maximum(totals, 1) * (totals > 0)
    units = bounds / FIXED_POINT_TOTAL
    population.tooth_densities = densities / units

    reach = np.empty(len(particles) + 1, np.int64)
    most_copies = 1.0 if whole else np.inf
    kept = comb.select(
        particles.layout, particles.flat, len(particles), below, densities, offset, units, most_copies, reach
    )
    particles.resize(kept)
    team.profile.enter("rebalance", kept)
    if whole:
        first, total = int(team.sum_below(np.array([kept]))[0]), int(team.sum(np.array([kept]))[0])
        _rebalance(population, np.arange(first + 1, first + kept + 1), first, total)
    else:
        first, total = (comb.teeth_below(sums, densities, offset) for sums in (below, totals))
        _rebalance(population, reach[:kept], first, total)


def _rebalance(population: Population, reach: np.ndarray, first: int, total: int) -> None:
    """Survivor n stands for the global indices up to reach[n], the earliest of them from `first`.

    Copies are made where they are needed, so a heavy state travels as one row.
    """
    team, particles, survivors = population.team, population.particles, population.spare
    particles.swap(survivors)
    edges = population.allot(total)
    spans = np.clip(edges, first, reach[-1] if len(reach) else first)
    starts = np.searchsorted(reach, spans[:-1], side="right")
    ends = np.where(spans[1:] > spans[:-1], np.searchsorted(reach, spans[1:]) + 1, starts)
    counts = team.transpose(ends - starts)
    receivers, senders = (np.flatnonzero(rows).tolist() for rows in (ends - starts, counts))

    def pass_on(array: np.ndarray) -> Iterable[np.ndarray]:
        outgoing = {rank: array[starts[rank] : ends[rank]] for rank in receivers}
        incoming = {
            rank: outgoing[rank]
            if rank == team.rank
            else np.empty((counts[rank], *array.shape[1:]), array.dtype)
            for rank in senders
        }
        team.exchange(outgoing, incoming)
        return incoming.values()

    done, target = 0, particles.flat
    for rows, reaches in zip(pass_on(survivors.rows), pass_on(reach), strict=True):
        done = comb.expand(
            particles.layout, rows.reshape(-1), reaches, population.first, len(particles), done, target
        )
