"""Generated products of factors for the blind study. Each takes about the bits of its space's dimension."""

import numpy as np
from blind.sums import Z, random_graph, ring

import mpimc

ALIKE = np.array([[1.0, -1], [-1, 1]])


def layer(sites, bonds, table_of):
    """Bonds within the new layer, and from each old site to its new self."""
    within = [(pair, (), table_of()) for pair in bonds]
    return within + [((x,), (x,), table_of()) for x in range(sites)]


def classical_glass(random, bits):
    """Couplings of both signs on a random graph, with the expectation of a bond's energy."""
    strength, bonds = random.uniform(0.3, 0.8), random_graph(random, bits, bits // 3)
    factors = layer(bits, bonds, lambda: np.exp(strength * random.normal(0.3, 1) * ALIKE))
    measured = {"bond": [(bonds[0], np.kron(Z, Z))]}
    operator = mpimc.FactorOperator(sites=bits, layers=[factors], expectations=measured)
    return operator, int(random.integers(1, 4))


def clean_ring(random, bits):
    """An Ising ring of either parity and sign of coupling: degenerate and negative levels."""
    coupling = random.choice([-1, 1]) * random.uniform(0.3, 0.6)
    return mpimc.model("ising2d", size=bits + int(random.integers(2)), coupling=coupling), int(
        random.integers(2, 5)
    )


def first_order_layer(random, bits):
    """The Blume-Capel model near its line of first-order transitions."""
    coupling = random.uniform(1.6, 2.2)
    field = coupling * random.uniform(1.93, 2.02)
    operator = mpimc.model(
        "blume-capel", size=int(bits / np.log2(3)) + 1, coupling=coupling, crystal_field=field
    )
    return operator, int(random.integers(1, 4))


def hard_particles(random, bits):
    """A gas with excluded neighbours on a random graph, with disorder in its fugacity."""
    sites, fugacity = bits + 3, random.uniform(0.5, 4)
    factors = layer(sites, random_graph(random, sites, 1), lambda: np.array([[1.0, 1], [1, 0]]))
    factors += [((x,), (), np.array([1, fugacity * random.uniform(0.8, 1.2)])) for x in range(sites)]
    return mpimc.FactorOperator(sites=sites, layers=[factors]), int(random.integers(1, 4))


def triangular_strip(random, bits):
    """Diagonal bonds, so that it is not symmetric, with disorder."""
    strength = random.choice([-1, 1]) * random.uniform(0.15, 0.4)

    def table():
        return np.exp(strength * random.uniform(0.6, 1.4) * ALIKE)

    factors = layer(bits, ring(bits), table) + [((x,), (y,), table()) for x, y in ring(bits)]
    return mpimc.FactorOperator(sites=bits, layers=[factors]), int(random.integers(1, 4))


def random_bricks(random, bits):
    """Two rows of random positive gates, which are far from normal."""
    sites, memory = bits // 2 * 2, random.uniform(2, 6)

    def row(first):
        gates = (np.exp(random.normal(0, 0.5, (4, 4))) + memory * np.eye(4) for _ in range(sites // 2))
        return [
            (pair, pair, gate.reshape(2, 2, 2, 2))
            for pair, gate in zip(ring(sites)[first::2], gates, strict=True)
        ]

    return mpimc.FactorOperator(sites=sites, layers=[row(0), row(1)]), int(random.integers(1, 3))


def chiral_clock(random, bits):
    """Three states with a twist along the transfer direction, whose levels are complex pairs."""
    sites, coupling, twist = int(bits / np.log2(3)) + 1, random.uniform(0.5, 0.9), random.uniform(0, 0.3)
    angles = 2 * np.pi / 3 * (np.arange(3)[:, None] - np.arange(3))
    factors = [(pair, (), np.exp(coupling * np.cos(angles))) for pair in ring(sites)]
    factors += [((x,), (x,), np.exp(coupling * np.cos(angles + twist))) for x in range(sites)]
    return mpimc.FactorOperator(sites=sites, site_states=3, layers=[factors]), int(random.integers(1, 4))


def diluted_potts(random, bits):
    """Three states on a random graph with a fifth of its bonds cut, in weak random fields."""
    sites, coupling = int(bits / np.log2(3)) + 1, random.uniform(0.7, 1.4)
    bonds = random_graph(random, sites, sites // 3)
    factors = layer(sites, bonds, lambda: np.exp(coupling * (random.random() > 0.2) * np.eye(3)))
    factors += [((x,), (), np.exp(random.normal(0, 0.05, 3))) for x in range(sites)]
    return mpimc.FactorOperator(sites=sites, site_states=3, layers=[factors]), int(random.integers(1, 4))


GENERATORS = [classical_glass, clean_ring, first_order_layer, hard_particles, triangular_strip, random_bricks]
KEPT_ASIDE = [chiral_clock, diluted_potts]
