"""One comb over the sorted list of all ranks, which then get equal slices of what it keeps."""

from collections.abc import Iterable

import numpy as np

from mpimc.parallel.population import Population
from mpimc.parallel.sample_sort import FIXED_POINT_TOTAL
from mpimc.particles import comb


def mix_and_comb(
    population: Population,
    norms: np.ndarray,
    mixing: np.ndarray,
    teeth: int,
    offset: float,
    whole: bool,
    shares: np.ndarray | None = None,
    rest: float = 1.0,
) -> None:
    """Collective. Replaces the output of sample_sort, Ψ, by a sample whose expectation is Ψ @ mixing.

    Vectors beyond those that `mixing` has are multiplied by `rest`. Each gets its share of the teeth, by
    default an equal one. A state is copied once for each tooth that hits it, or with `whole` kept as one.
    """
    team, particles = population.team, population.particles
    team.profile.enter("comb", len(particles))
    mixed, local = len(mixing), np.empty(particles.vectors, np.int64)
    bounds = np.r_[
        (np.abs(mixing) * norms[:mixed, None]).sum(axis=0), abs(rest) * norms[mixed:]
    ]  # no Σ|w| is larger
    scaled = (mixing * norms[:mixed, None] / bounds[:mixed]).reshape(-1)
    if mixed == particles.vectors:
        comb.mix(particles.layout, particles.flat, len(particles), scaled, local)
    else:
        comb.mix_first(particles.layout, particles.flat, len(particles), scaled, mixed, np.sign(rest), local)
    below, totals = team.sum_below(local), team.sum(local)
    shares = (totals > 0) * (1.0 if shares is None else shares)
    densities = teeth / (shares.sum() or 1) / np.maximum(totals, 1) * shares
    units = bounds / FIXED_POINT_TOTAL
    population.tooth_densities = densities / np.where(totals > 0, units, 1)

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
    if team.size == 1:  # the bookkeeping below would take a tenth of a small population's iteration
        comb.expand(particles.layout, survivors.flat, reach, 0, total, 0, particles.flat)
        return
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
