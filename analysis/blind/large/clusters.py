"""Clusters that nothing couples, whose levels add, and a code that is such clusters in other variables."""

import itertools

import numpy as np
from blind.large.solvable import TINY, Solvable, kron, lowest_sums, some
from blind.sums import X, Z


def dense(sizes, terms):
    """Of terms (sites, matrix)."""
    total = np.zeros((np.prod(sizes),) * 2)
    for sites, matrix in terms:
        order = [*sites, *(x for x in range(len(sizes)) if x not in sites)]
        places = np.arange(len(total)).reshape(sizes).transpose(order).ravel()
        total[np.ix_(places, places)] += np.kron(matrix, np.eye(len(total) // len(matrix)))
    return total


def _side_by_side(random, sizes, clusters, **more):
    terms = [
        (tuple(n * len(sizes) + x for x in sites), matrix)
        for n, cluster in enumerate(clusters)
        for sites, matrix in cluster
    ]
    levels = lowest_sums(np.linalg.eigvalsh(dense(sizes, cluster)) for cluster in clusters)
    return Solvable(sizes * len(clusters), terms, some(random, levels), **more)


def glassy_clusters(random, sites):
    """Four spins with frustrated couplings in random fields. The softest clusters have the low levels."""

    def cluster():
        terms = [(pair, random.normal(0, 0.5) * kron(Z, Z)) for pair in itertools.combinations(range(4), 2)]
        return terms + [((x,), random.normal(0, 0.2) * Z - random.uniform(0.7, 1.3) * X) for x in range(4)]

    return _side_by_side(random, [2] * 4, [cluster() for _ in range(sites // 4)])


def spins_and_modes(random, sites):
    """Each spin is coupled to an oscillator of its own, which has four states."""
    lower = np.diag(np.sqrt([1.0, 2, 3]), 1)

    def cluster():
        coupling = random.uniform(0.2, 0.7) * kron(Z, lower + lower.T)
        return [((0,), -random.uniform(0.3, 1) * X), ((1,), lower.T @ lower), ((0, 1), coupling)]

    return _side_by_side(
        random, [2, 4], [cluster() for _ in range(min(sites, 120) // 2 if sites > TINY else 2)], counts=True
    )


def toric_code(random, sites):
    """With fields on some edges, so that its stars and plaquettes pair off. Four levels are equal."""
    width = max(int(np.sqrt(min(sites, 100) / 2) + 0.6), 2)

    def edge(x, y, axis):
        return int(2 * (x % width * width + y % width) + axis)

    cells, terms, energy = list(itertools.product(range(width), repeat=2)), [], 0.0
    stars = {(x, y): (edge(x, y, 0), edge(x - 1, y, 0), edge(x, y, 1), edge(x, y - 1, 1)) for x, y in cells}
    faces = {(x, y): (edge(x, y, 0), edge(x, y + 1, 0), edge(x, y, 1), edge(x + 1, y, 1)) for x, y in cells}
    for checks, own, other in ((stars, X, Z), (faces, Z, X)):
        strengths = {cell: random.uniform(0.8, 1.2) for cell in cells}
        terms += [(checks[cell], -strength * kron(*[own] * 4)) for cell, strength in strengths.items()]
        # The stars' fields are on edges along one axis, and the plaquettes' on those along the other.
        for x, y in itertools.product(range(0, width - 1, 2), range(width)):
            field, where = random.uniform(0.1, 0.5), edge(x, y, 0) if own is X else edge(x + 1, y, 1)
            terms.append(((where,), -field * other))
            energy -= np.hypot(strengths.pop((x, y)) + strengths.pop((x + 1, y)), field)
        energy -= sum(strengths.values())
    return Solvable([2] * 2 * width**2, terms, some(random, [energy] * 4, 2, 4), turns=True)


GENERATORS = [glassy_clusters, toric_code]
KEPT_ASIDE = [spins_and_modes]
