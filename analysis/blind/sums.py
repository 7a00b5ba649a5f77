"""Generated sums of terms for the blind study. Each takes about the bits of its space's dimension."""

import numpy as np

import mpimc

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
EXCHANGE = np.outer([0, 1.0, 0, 0], [0, 0, 1, 0]) + np.outer([0, 0, 1.0, 0], [0, 1, 0, 0])


def random_graph(random, sites, extra):
    """A ring with `extra` chords, with its sites in no order."""
    labels = random.permutation(sites).tolist()
    chords = [tuple(random.choice(sites, 2, replace=False).tolist()) for _ in range(extra)]
    return [(labels[x], labels[(x + 1) % sites]) for x in range(sites)] + chords


def ring(sites):
    return [(x, (x + 1) % sites) for x in range(sites)]


def half_filled(sites):
    return [x % 2 for x in range(sites)]


def quantum_glass(random, bits):
    """Frustrated couplings on a random graph, in transverse and weak longitudinal fields."""
    transverse, bonds = random.uniform(0.8, 2.5), random_graph(random, bits, bits // 2)
    terms = [(bond, random.normal() * np.kron(Z, Z)) for bond in bonds]
    terms += [
        ((x,), -transverse * random.uniform(0.7, 1.3) * X + random.normal(0, 0.1) * Z) for x in range(bits)
    ]
    return mpimc.TermOperator(sites=bits, terms=terms), int(random.integers(1, 4))


def ordered_magnet(random, bits):
    """A ferromagnet with two wells, which a weak field may tilt."""
    transverse, field = random.uniform(0.8, 3), random.choice([0, 0.02, -0.05])
    terms = [(bond, -np.kron(Z, Z)) for bond in random_graph(random, bits, bits // 2)]
    terms += [((x,), -transverse * X - field * Z) for x in range(bits)]
    return mpimc.TermOperator(sites=bits, terms=terms), int(random.integers(1, 4))


def xxz_ring(random, bits):
    """A clean ring, whose levels are degenerate, with the expectation of a bond that is not diagonal."""
    sites, bond = bits // 2 * 2 + 2, EXCHANGE / 2 + random.uniform(-0.6, 2) * np.kron(Z, Z) / 4
    measured = {"exchange": [(pair, EXCHANGE / sites) for pair in ring(sites)]}
    terms = [(pair, bond) for pair in ring(sites)]
    operator = mpimc.TermOperator(sites=sites, terms=terms, start=half_filled(sites), expectations=measured)
    return operator, int(random.integers(1, 5))


def magnet_sector(random, bits):
    """One momentum and parity of a ring with second neighbours."""
    second, transverse = random.uniform(-0.3, 0.5), random.uniform(1.2, 2.5)
    terms = [((x, (x + d) % bits), -j * np.kron(Z, Z)) for x in range(bits) for d, j in ((1, 1), (2, second))]
    terms += [((x,), -transverse * X) for x in range(bits)]
    turn = np.exp(-2j * np.pi * random.integers(0, 4) / bits)
    sector = [
        mpimc.Symmetry(sites=np.roll(np.arange(bits), -1), eigenvalue=turn),
        mpimc.Symmetry(states=[1, 0], eigenvalue=-1),
    ]
    return mpimc.TermOperator(sites=bits, terms=terms, symmetries=sector), 1


def frustrated_exchange(random, bits):
    """Exchange on a graph with odd loops, so that signs remain."""
    sites, anisotropy = bits // 2 * 2 + 2, random.uniform(1.5, 4)
    bond = EXCHANGE / 2 + anisotropy * np.kron(Z, Z) / 4
    terms = [(pair, random.uniform(0.5, 1) * bond) for pair in random_graph(random, sites, 3)]
    return mpimc.TermOperator(sites=sites, terms=terms, start=half_filled(sites)), int(random.integers(1, 3))


def tilted_exclusion(random, bits):
    """Hops with disorder and a drift, tilted by their current. Its higher levels are complex."""
    sites, back, tilt = bits // 2 * 2 + 2, random.uniform(0, 0.9), random.uniform(-0.2, 0.4)
    terms = []
    for pair in ring(sites):
        rate, hops = random.uniform(0.7, 1.3), np.zeros((4, 4))
        hops[1, 2], hops[2, 1] = np.exp(tilt), back * np.exp(-tilt)
        terms.append((pair, rate * (hops - np.diag([0, back, 1, 0]))))
    operator = mpimc.TermOperator(sites=sites, terms=terms, start=half_filled(sites), which="highest")
    return operator, int(random.integers(1, 3))


def bosons(random, bits):
    """Up to two bosons on each site of a random graph."""
    sites, repulsion, lower = int(bits / np.log2(3)) + 2, random.uniform(1, 8), np.diag(np.sqrt([1.0, 2]), 1)
    hop = -np.kron(lower.T, lower) - np.kron(lower, lower.T)
    terms = [(pair, hop) for pair in random_graph(random, sites, 2)]
    terms += [((x,), np.diag([0, 0, repulsion] + random.normal(0, 0.3) * np.arange(3))) for x in range(sites)]
    measured = {"pairs": [((x,), np.diag([0, 0, 1.0])) for x in range(sites)]}
    operator = mpimc.TermOperator(
        sites=sites, site_states=3, terms=terms, start=[1] * sites, expectations=measured
    )
    return operator, int(random.integers(1, 3))


def facilitated_flips(random, bits):
    """A generator whose spins flip fast only beside an excited one, tilted by its activity."""
    density, leak, tilt = random.uniform(0.25, 0.5), random.uniform(0.05, 0.3), random.uniform(-0.2, 0.05)
    flips = np.array([[-density, (1 - density) * np.exp(-tilt)], [density * np.exp(-tilt), density - 1]])
    terms = [(pair, np.kron(np.diag([leak, 1]), flips)) for pair in random_graph(random, bits, bits // 2)]
    return mpimc.TermOperator(sites=bits, terms=terms, which="highest"), int(random.integers(1, 3))


def rydberg_atoms(random, bits):
    """Driven atoms at random places in a plane, which all repel, so that several patterns compete."""
    places = np.array([divmod(x, 4) for x in range(bits)]) + random.normal(0, 0.1, (bits, 2))
    blockade, detuning, excited = random.uniform(0.9, 1.4), random.uniform(0, 2), np.diag([0.0, 1])
    terms = [((x,), X / 2 - detuning * excited) for x in range(bits)]
    terms += [
        ((x, y), (blockade / np.linalg.norm(places[x] - places[y])) ** 6 * np.kron(excited, excited))
        for x in range(bits)
        for y in range(x)
    ]
    return mpimc.TermOperator(sites=bits, terms=terms), int(random.integers(1, 4))


GENERATORS = [
    quantum_glass,
    ordered_magnet,
    xxz_ring,
    magnet_sector,
    frustrated_exchange,
    tilted_exclusion,
    facilitated_flips,
    rydberg_atoms,
]
KEPT_ASIDE = [bosons]
