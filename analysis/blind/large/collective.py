"""Groups of spins that are all coupled alike, so that each group's total spin is conserved."""

import itertools
import math

import numpy as np
from blind.large.solvable import MOST_LEVELS, TINY, Solvable, kron, some
from blind.sums import EXCHANGE, X, Z
from scipy import linalg

_MOST_SITES = 64  # since every pair has a term


def _total_spin(count):
    """The diagonal of Σ z, and Σ x, for so many spins in their symmetric states."""
    m = np.arange(-count, count + 1, 2.0)
    steps = np.sqrt(count * (count + 2) - m[:-1] * (m[:-1] + 2)) / 2
    return m, np.diag(steps, 1) + np.diag(steps, -1)


def _groups(random, counts, couplings, fields, transverse, *wanted):
    """Two groups, with -m · couplings · m / 2 - fields · m - transverse · x for their sums m of z."""
    couplings, levels = np.array(couplings), []
    for singlets in itertools.product(*(range(min(count // 2, 1) + 1) for count in counts)):
        (first, x), (second, y) = (_total_spin(n - 2 * s) for n, s in zip(counts, singlets, strict=True))
        m = np.array(np.meshgrid(first, second, indexing="ij")).reshape(2, -1)
        matrix = -np.diag(np.einsum("an,ab,bn->n", m, couplings, m) / 2 + fields @ m)
        matrix -= transverse[0] * kron(x, np.eye(len(y))) + transverse[1] * kron(np.eye(len(x)), y)
        copies = math.prod((n - 1) ** s for n, s in zip(counts, singlets, strict=True))
        levels += [*linalg.eigvalsh(matrix)[:MOST_LEVELS]] * min(copies, MOST_LEVELS)
    group = np.repeat([0, 1], counts)
    terms = [
        ((x,), -fields[a] * Z - transverse[a] * X - couplings[a, a] / 2 * np.eye(2))
        for x, a in enumerate(group)
    ]
    terms += [
        ((x, y), -couplings[a, b] * kron(Z, Z))
        for (x, a), (y, b) in itertools.combinations(enumerate(group), 2)
        if couplings[a, b]
    ]
    turns = not np.any(fields) and couplings.min() >= 0
    return Solvable([2] * len(group), terms, some(random, np.sort(levels), *wanted), turns=turns)


def curie_weiss(random, sites):
    """An ordered magnet whose doublet a weak field may split."""
    sites = min(sites, _MOST_SITES)
    fields, transverse = (
        np.full(2, random.choice([0, random.uniform(0, 0.3)]) / sites),
        random.uniform(0.3, 0.8),
    )
    return _groups(random, [sites - 1, 1], np.ones((2, 2)) / sites, fields, [transverse] * 2, 1, 2)


def weak_and_strong(random, sites):
    """An anneal of two clusters near the crossing at which the one in the weaker field turns over."""
    count, progress = min(sites, _MOST_SITES) // 2, random.uniform(0.6, 0.85)
    couplings = progress / count * np.array([[1, 0.5], [0.5, 1]])
    fields = progress * np.array([1, -random.uniform(0.475, 0.5)])
    return _groups(random, [count, count], couplings, fields, [1 - progress] * 2, 1, 2)


def two_patterns(random, sites):
    """Hopfield's memory of two patterns, in weak fields. It has four wells."""
    sites = min(sites, _MOST_SITES)
    counts, across = [sites // 2, sites - sites // 2], random.uniform(-0.3, 0.3) / sites**2
    couplings = 2 / sites * np.eye(2) + across * (1 - np.eye(2))
    return _groups(
        random, counts, couplings, random.normal(0, 0.1, 2) / sites, [random.uniform(0.2, 0.6)] * 2, 2, 4
    )


def central_spin(random, sites):
    """One spin that is coupled to all others, and is slowed by them."""
    coupling, transverse = random.uniform(0.5, 2) / np.sqrt(sites), [random.uniform(0.3, 1), 1]
    return _groups(random, [1, sites - 1], coupling * (1 - np.eye(2)), np.zeros(2), transverse, 1, 2)


def hidden_colours(random, sites):
    """One colour of each Potts spin costs energy, but attracts its like. Few states lead to that order."""
    sites, colours = (min(sites, 48), int(random.integers(3, 5))) if sites > TINY else (4, 3)
    flip, attraction = random.uniform(0.03, 0.12), 4 / (sites - 1)
    cost = 2 - flip * (colours - 2) + random.normal(0, 0.5) / sites
    special, levels = np.diag(np.eye(colours)[0]), []
    # The sum of the plain colours acts as one state. Their other combinations keep the energy `flip`.
    for inert, singlets, copies in ((0, 0, 1), (1, 0, MOST_LEVELS), (0, 1, sites - 1)):
        m, x = _total_spin(sites - inert - 2 * singlets)
        m = (m + sites - inert) / 2
        diagonal = (
            cost * m - attraction * m * (m - 1) / 2 - flip * ((colours - 2) * (sites - inert - m) - inert)
        )
        levels += [*linalg.eigvalsh(np.diag(diagonal) - flip * np.sqrt(colours - 1) * x)] * copies
    terms = [((x,), cost * special - flip * (1 - np.eye(colours))) for x in range(sites)]
    terms += [
        (pair, -attraction * kron(special, special)) for pair in itertools.combinations(range(sites), 2)
    ]
    return Solvable([colours] * sites, terms, some(random, np.sort(levels), 1, 2))


def lieb_mattis(random, sites):
    """Every spin of one half is coupled to all of the other. The low levels are a tower of total spins."""
    half = min(sites, 48) // 2
    bond = (EXCHANGE / 2 + kron(Z, Z) / 4) / half
    terms = [((x, half + y), bond) for x in range(half) for y in range(half)]
    spins = np.arange(2)
    levels = (spins * (spins + 1) - half * (half / 2 + 1)) / 2 / half
    return Solvable([2] * 2 * half, terms, some(random, levels, 1, 2), start=np.arange(2 * half) % 2)


GENERATORS = [curie_weiss, weak_and_strong, central_spin, hidden_colours, lieb_mattis]
KEPT_ASIDE = [two_patterns]
