"""The distributed sample sort, which gives each rank one range of states and merges equal ones."""

import numpy as np

from mpimc.parallel.population import Population
from mpimc.parallel.team import Team
from mpimc.particles.bits import U64
from mpimc.particles.rows import Particles, in_state_order
from mpimc.particles.sort import count_below, merge_lists, sort_and_merge, to_fixed_point

FIXED_POINT_TOTAL = 2.0**61
SAMPLES_PER_RANK = 256
MOST_POOLING_RANKS = 16  # a larger team shares out the sorting of its samples


def sample_sort(population: Population, norms: np.ndarray) -> None:
    """Collective. Weights become integers, in units of norms / FIXED_POINT_TOTAL; `norms` are their Σ|w|.

    Merging before the exchange leaves at most one row of a state on a rank, however heavy it is.
    """
    team, particles, spare, bits = population.team, population.particles, population.spare, population.bits
    team.profile.enter("sort", len(particles))
    sort_and_merge(particles, spare, bits, FIXED_POINT_TOTAL / norms)
    if team.size > 1:
        team.profile.enter("exchange")
        choose = _splitters_from_pool if team.size <= MOST_POOLING_RANKS else _splitters_in_two_levels
        splitters = choose(_samples(particles, team.rank), population)
        team.profile.count(_deliver(particles, spare, bits, splitters, team))


def leave_unsorted(population: Population, norms: np.ndarray) -> None:
    """In place of sample_sort: the same integer weights, with every particle where it was."""
    particles = population.particles
    population.team.profile.enter("sort", len(particles))
    to_fixed_point(particles.layout, particles.flat, len(particles), FIXED_POINT_TOTAL / norms)


def _deliver(particles: Particles, spare: Particles, bits: int, splitters: np.ndarray, team: Team) -> int:
    """Rank r gets the states from splitter r - 1 up to splitter r, merged. Returns how many rows it got."""
    limits = np.zeros((len(splitters), particles.words + particles.vectors), U64)
    limits[:, : particles.words] = splitters
    cuts = np.full(team.size + 1, len(particles))
    cuts[0] = 0
    count_below(particles.state_layout, particles.flat, len(particles), limits.reshape(-1), cuts[1:-1])
    counts = team.transpose(cuts[1:] - cuts[:-1])
    counts[team.rank] = 0
    edges = np.concatenate([[0], np.cumsum(counts)])
    foreign = Particles(particles.words, particles.vectors)
    foreign.resize(int(edges[-1]))
    team.exchange(_parts(particles.rows, cuts), _parts(foreign.rows, edges))

    own = particles.rows[cuts[team.rank] : cuts[team.rank + 1]]
    received = len(own) + len(foreign)
    if np.count_nonzero(counts) > 1:
        sort_and_merge(foreign, spare, bits, None)
    shorter, longer = sorted((own, foreign.rows), key=len)
    spare.resize(len(own) + len(foreign))
    spare.resize(merge_lists(particles.layout, longer.reshape(-1), shorter.reshape(-1), spare.flat))
    particles.swap(spare)
    return received


def _parts(rows: np.ndarray, edges: np.ndarray) -> dict[int, np.ndarray]:
    return {
        rank: rows[edges[rank] : edges[rank + 1]] for rank in np.flatnonzero(edges[1:] > edges[:-1]).tolist()
    }


def _samples(particles: Particles, rank: int) -> np.ndarray:
    """Evenly spaced rows of the sorted list. In place of their weights, they hold the list's length."""
    count = len(particles)
    if not count:
        return np.zeros((SAMPLES_PER_RANK, particles.words + particles.vectors), U64)
    # Each rank samples at its own phase, or ranks with like lists would all offer the same states.
    phase = (rank * 0.6180339887 + 0.5) % 1
    samples = particles.rows[((np.arange(SAMPLES_PER_RANK) + phase) * count / SAMPLES_PER_RANK).astype(int)]
    samples[:, particles.words :] = count
    return samples


def _splitters_from_pool(samples: np.ndarray, population: Population) -> np.ndarray:
    """Every rank sorts all the samples, and takes their quantiles."""
    team, words = population.team, population.particles.words
    pooled = team.stack(samples).reshape(-1, samples.shape[1])
    order = in_state_order(pooled[:, :words])
    stood_for = np.cumsum(pooled[order, words].view(np.int64))
    return pooled[order[np.searchsorted(stood_for, _quantiles(stood_for[-1], team.size))], :words]


def _splitters_in_two_levels(samples: np.ndarray, population: Population) -> np.ndarray:
    """The same quantiles, from a sample sort of the samples. Only one state a rank goes to everyone."""
    team, bits = population.team, population.bits
    words, vectors = population.particles.words, population.particles.vectors
    coarse = team.stack(samples[team.rank * len(samples) // team.size, :words])
    own, spare = Particles(words, vectors), Particles(words, vectors)
    own.resize(len(samples) if samples[0, words] else 0)
    own.rows[:] = samples[: len(own)]
    sort_and_merge(own, spare, bits, None)
    _deliver(own, spare, bits, coarse[in_state_order(coarse)[1:]], team)

    stood_for = np.cumsum(own.rows[:, words].view(np.int64))
    subtotal = stood_for[-1:] if len(own) else np.zeros(1, np.int64)
    wanted = _quantiles(team.sum(subtotal)[0], team.size) - team.sum_below(subtotal)
    here = (wanted > 0) & (wanted <= subtotal)
    splitters = np.zeros((team.size - 1, words), U64)
    splitters[here] = own.states[np.searchsorted(stood_for, wanted[here])]
    return team.sum(splitters)  # each comes from one rank


def _quantiles(total: np.int64, ranks: int) -> np.ndarray:
    return np.ceil(np.arange(1, ranks) / ranks * total).astype(np.int64)
