"""Spins that are free fermions, and free bosons."""

import itertools

import numpy as np
from blind.large.solvable import MOST_LEVELS, TINY, Solvable, kron, lowest_sums, some
from blind.sums import EXCHANGE, X, Z, random_graph, ring

YY = -kron(X @ Z, X @ Z)
_ONE = np.diag([0.0, 1])


def _majorana_levels(couplings, parity=None):
    """Of Σ couplings[j, k] i a_j b_k. With a `parity`, only those in which Π i a_j b_j has that value."""
    energies = np.linalg.svd(couplings, compute_uv=False)
    fillings = np.array(list(itertools.product((0, 1), repeat=min(len(energies), MOST_LEVELS + 1))))
    if parity is not None:
        fillings = fillings[(-1) ** fillings.sum(axis=1) * np.linalg.slogdet(couplings)[0] == parity]
    return np.sort(2 * fillings @ energies[-fillings.shape[1] :]) - energies.sum()


def _ising(fields, bonds, levels):
    terms = [((x,), -field * X) for x, field in enumerate(fields)]
    terms += [(pair, -bond * kron(Z, Z)) for pair, bond in zip(ring(len(fields)), bonds, strict=False)]
    return Solvable([2] * len(fields), terms, levels, turns=True)


def _open_ising(random, fields, bonds, *counts):
    return _ising(fields, bonds, some(random, _majorana_levels(np.diag(fields) + np.diag(bonds, 1)), *counts))


def random_paramagnet(random, sites):
    """An Ising chain with random fields and bonds, whose low levels are localised."""
    return _open_ising(random, random.uniform(1, 2.5, sites), random.uniform(0.3, 1.3, sites - 1))


def weak_links(random, sites):
    """An ordered chain. After its doublet comes a domain wall on one of two weak bonds."""
    bonds = random.uniform(0.9, 1.1, sites - 1)
    bonds[random.choice(sites - 1, 2, replace=False)] = random.uniform(0.05, 0.35, 2)
    return _open_ising(random, np.full(sites, random.uniform(0.2, 0.5)), bonds, 2, 4)


def ising_ring(random, sites):
    """A clean ring near its critical field. Each parity has its own boundary condition."""
    fields, bonds = np.full(sites, random.uniform(0.9, 1.3)), np.ones(sites)
    couplings, corner = np.diag(fields) - np.diag(bonds[1:], 1), np.eye(sites, k=1 - sites)
    levels = np.sort([_majorana_levels(couplings + parity * corner, parity) for parity in (1, -1)], axis=None)
    return _ising(fields, bonds, some(random, levels, 1, 2))


def xy_chain(random, sites):
    """Unequal exchange along two axes in a random field, which conserves a parity."""
    fields, across = random.uniform(0.2, 2) * random.uniform(0.7, 1.3, sites), random.uniform(0, 0.7)
    terms = [((x,), -field * Z) for x, field in enumerate(fields)]
    terms += [(pair, -kron(X, X) - across * YY) for pair in ring(sites)[:-1]]
    couplings = np.diag(fields) - np.eye(sites, k=1) - across * np.eye(sites, k=-1)
    return Solvable([2] * sites, terms, some(random, _majorana_levels(couplings), 1, 2))


def _hard_cores(random, hops, potential, count):
    """On an open chain they are free fermions."""
    sites = len(potential)
    energies = np.linalg.eigvalsh(np.diag(potential) - np.diag(hops, -1))
    frozen = max(count - MOST_LEVELS, 0)
    moved = itertools.combinations(energies[frozen : count + MOST_LEVELS], count - frozen)
    terms = [(pair, -hop * EXCHANGE) for pair, hop in zip(ring(sites), hops, strict=False)]
    terms += [((x,), value * _ONE) for x, value in enumerate(potential)]
    levels = energies[:frozen].sum() + np.sort([sum(each) for each in moved])
    start = np.diff(np.arange(sites + 1) * count // sites)
    return Solvable([2] * sites, terms, some(random, levels, 1, 2), start=start)


def dirty_bosons(random, sites):
    """Hard-core bosons in a random potential."""
    sites = min(sites, 80)
    potential = random.normal(0, random.uniform(0.1, 0.6), sites)
    return _hard_cores(random, np.ones(sites - 1), potential, int(sites * random.uniform(0.25, 0.5)))


def dimerised_chain(random, sites):
    """Half filled, with alternating hops. If the end bonds are weak, the ends hold a doublet."""
    sites, weak = sites // 2 * 2, random.uniform(0.2, 0.6)
    hops = np.resize(random.permutation([1, weak]), sites - 1) * random.uniform(0.9, 1.1, sites - 1)
    return _hard_cores(random, hops, random.normal(0, 0.05, sites), sites // 2)


def free_bosons(random, sites):
    """Three bosons on a random graph, in a random potential."""
    sites, lower = min(sites, 100) if sites > TINY else 4, np.diag(np.sqrt([1.0, 2, 3]), 1)
    potential, bonds = random.normal(0, 0.5, sites), random_graph(random, sites, sites // 2)
    single = np.diag(potential)
    for a, b in bonds:
        single[[a, b], [b, a]] -= 1
    terms = [(pair, -kron(lower.T, lower) - kron(lower, lower.T)) for pair in bonds]
    terms += [((x,), value * lower.T @ lower) for x, value in enumerate(potential)]
    energies = np.linalg.eigvalsh(single)[:MOST_LEVELS]
    levels = np.sort([sum(each) for each in itertools.combinations_with_replacement(energies, 3)])
    return Solvable(
        [4] * sites, terms, some(random, levels, 1, 2), start=1 * (np.arange(sites) < 3), counts=True
    )


def two_chains(random, sites):
    """One ordered chain and one that is not, which nothing couples."""
    fields = np.where(np.arange(sites) < sites // 2, random.uniform(0.3, 0.6), random.uniform(1.3, 2))
    bonds = random.uniform(0.8, 1.2, sites - 1) * (np.arange(1, sites) != sites // 2)
    halves = (slice(0, sites // 2), slice(sites // 2, sites))
    couplings = np.diag(fields) + np.diag(bonds, 1)
    levels = lowest_sums(_majorana_levels(couplings[half, half]) for half in halves)
    return _ising(fields, bonds, some(random, levels, 2, 3))


GENERATORS = [random_paramagnet, weak_links, ising_ring, xy_chain, dirty_bosons, dimerised_chain, free_bosons]
KEPT_ASIDE = [two_chains]
