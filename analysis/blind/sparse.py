"""Generated problems for SparseOperator, stored matrices and SampledOperator, for the blind study.

Each function returns (operator, eigenpairs), of about 2**bits states.
The column functions reach more states than the pilot lists whole, so they try its search for wells, its
cores and its functions of all states.
"""

import numpy as np
import scipy.sparse

import mpimc
from mpimc.models.files import operator_of

MOST_BITS_WITHOUT_SYMMETRY = 15  # their exact answers are dearer
ROOM = 512  # max_entries: with so many, the pilot does not list these spaces whole
Problem = tuple[object, int]


def _scale(random: np.random.Generator) -> float:
    return float(random.choice([1.0, 1.0, 1e-200, 1e200]))


def _community_edges(random: np.random.Generator, size: int, count: int) -> scipy.sparse.csr_array:
    """Directed edges, most of them within communities of unequal density, whose members are shuffled."""
    members = size // count
    sources = np.repeat(np.arange(count * members), np.repeat(random.integers(4, 6, count), members))
    near = sources - sources % members + random.integers(members, size=len(sources))
    far = random.random(len(sources)) < random.uniform(0.01, 0.08)
    targets, labels = np.where(far, random.integers(size, size=len(sources)), near), random.permutation(size)
    return scipy.sparse.csr_array((np.ones(len(sources)), (labels[targets], labels[sources])), (size, size))


def communities(random: np.random.Generator, bits: int = 16) -> Problem:
    """An undirected graph with spread-out leading vectors, and a clique whose vector rivals them."""
    size, count = int(2**bits * random.uniform(0.6, 1)), int(random.integers(2, 5))
    edges, clique = _community_edges(random, size, count), random.choice(size, random.integers(4, 10), False)
    pairs = np.array([(a, b) for a in clique for b in clique if a < b]).T
    edges += scipy.sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), edges.shape)
    return operator_of((edges + edges.T) * _scale(random), None), int(random.integers(1, count + 1))


def bipartite(random: np.random.Generator, bits: int = 16) -> Problem:
    """A directed graph whose eigenvalues come in pairs of nearly opposite sign."""
    size = int(2**bits * random.uniform(0.3, 0.5))
    there, back = (_community_edges(random, size, 1) for _ in range(2))
    loops = scipy.sparse.diags_array(random.uniform(-0.4, 0.2, size))
    return operator_of(scipy.sparse.block_array([[loops, back], [there, None]]), None), 2


def convection(random: np.random.Generator, bits: int = 16) -> Problem:
    """Diffusion with a drift and random losses on a long strip, which is far from normal."""
    length, width = int(2**bits / 12 * random.uniform(0.6, 1)), 12
    along = scipy.sparse.diags_array([random.uniform(1.1, 1.6), 0.7], offsets=[-1, 1], shape=(length, length))
    across = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(width, width))
    losses = scipy.sparse.diags_array(random.uniform(0, random.uniform(0.5, 4), length * width))
    return operator_of(scipy.sparse.kronsum(across, along) - losses, "highest"), int(random.integers(1, 4))


def _transverse_magnet(
    couplings: np.ndarray, fields: np.ndarray, transverse: float, scale: float = 1.0
) -> object:
    """H = -Σ J[a, b] σz σz - Σ h σz - Γ Σ σx, with J above the diagonal."""
    bits = len(fields)
    firsts, seconds = np.nonzero(couplings)
    strengths = couplings[firsts, seconds]

    def column(state, rows, values):
        energy = 0.0
        for bond in range(len(strengths)):
            energy -= strengths[bond] * (1 - 2 * ((state >> firsts[bond] ^ state >> seconds[bond]) & 1))
        for site in range(bits):
            energy -= fields[site] * (2 * (state >> site & 1) - 1)
            rows[site], values[site] = state ^ 1 << site, -transverse * scale
        rows[bits], values[bits] = state, energy * scale
        return bits + 1

    return mpimc.SparseOperator(
        dimension=2**bits, column=column, max_entries=ROOM, which="lowest", symmetric=True
    )


def wells(random: np.random.Generator, bits: int = 16) -> Problem:
    """Hopfield's couplings, which make a well of each stored pattern and of its opposite."""
    patterns = random.choice([-1, 1], (random.integers(1, 4), bits))
    couplings = np.triu((patterns.T * random.uniform(0.85, 1.15, len(patterns))) @ patterns, 1) * 4 / bits
    fields = random.normal(0, 0.05, bits)
    return _transverse_magnet(couplings, fields, random.uniform(0.5, 2), _scale(random)), int(
        random.integers(1, 4)
    )


def spin_glass(random: np.random.Generator, bits: int = 16) -> Problem:
    couplings = np.triu(random.normal(size=(bits, bits)) * (random.random((bits, bits)) < 4 / bits), 1)
    return _transverse_magnet(couplings, random.normal(0, 0.2, bits), random.uniform(0.3, 1.5)), int(
        random.integers(1, 4)
    )


def paramagnet(random: np.random.Generator, bits: int = 16) -> Problem:
    """A ring whose vectors no core holds. Most of its levels are degenerate."""
    couplings = random.choice([-1, 1]) * (np.eye(bits, k=1) + np.eye(bits, k=bits - 1))
    return _transverse_magnet(couplings, np.zeros(bits), random.uniform(1.2, 2.5)), int(random.integers(1, 5))


def first_order(random: np.random.Generator, bits: int = 16) -> Problem:
    """A narrow ordered well, -N m^p, beside a wide paramagnetic one of nearly the same energy."""
    power, transverse = int(random.choice([5, 7, 9])), random.uniform(0.95, 1.25)

    def column(state, rows, values):
        ones = 0
        for site in range(bits):
            ones += state >> site & 1
            rows[site], values[site] = state ^ 1 << site, -transverse
        rows[bits], values[bits] = state, -bits * (2 * ones / bits - 1) ** power
        return bits + 1

    operator = mpimc.SparseOperator(
        dimension=2**bits, column=column, max_entries=ROOM, which="lowest", symmetric=True
    )
    return operator, int(random.integers(1, 3))


def frustrated(random: np.random.Generator, bits: int = 16) -> Problem:
    """An XXZ ring with second neighbours, in the plain basis, where its signs must cancel."""
    sites, second, anisotropy = 18 if bits < 17 else 20, random.uniform(0, 0.5), random.uniform(1, 3)

    def column(state, rows, values):
        count, energy = 1, 0.0
        for site in range(sites):
            for reach, coupling in ((1, 1.0), (2, second)):
                other = (site + reach) % sites
                unlike = (state >> site ^ state >> other) & 1
                energy += coupling * anisotropy * (0.25 - 0.5 * unlike)
                if unlike:
                    rows[count], values[count] = state ^ 1 << site ^ 1 << other, coupling / 2
                    count += 1
        rows[0], values[0] = state, energy
        return count

    operator = mpimc.SparseOperator(
        dimension=2**sites,
        start=2 ** (sites // 2) - 1,
        column=column,
        max_entries=ROOM,
        which="lowest",
        symmetric=True,
    )
    return operator, int(random.integers(1, 4))


def epidemic(random: np.random.Generator, bits: int = 16) -> Problem:
    """The generator of an infection on a random graph, less the state in which it has died out."""
    bits = min(bits, MOST_BITS_WITHOUT_SYMMETRY)
    contacts = np.triu(random.random((bits, bits)) < 0.3, 1) | np.eye(bits, k=1, dtype=bool)
    neighbours, infection = (contacts | contacts.T) @ (1 << np.arange(bits)), random.uniform(0.25, 1)

    def column(state, rows, values):
        count, total = 1, 0.0
        for site in range(bits):
            rate, sick = 1.0, state & neighbours[site]
            if not state >> site & 1:
                rate = 0.0
                while sick:
                    rate, sick = rate + infection, sick & sick - 1
            total += rate
            if state != 1 << site:
                rows[count], values[count] = state ^ 1 << site, rate
                count += 1
        rows[0], values[0] = state, -total
        return count

    operator = mpimc.SparseOperator(
        dimension=2**bits, start=2**bits - 1, column=column, max_entries=ROOM, which="highest"
    )
    return operator, int(random.integers(1, 3))


def exclusion(random: np.random.Generator, bits: int = 16) -> Problem:
    """Particles that hop along an open chain, with the generator tilted to count their current."""
    bits = min(bits, MOST_BITS_WITHOUT_SYMMETRY)
    rates, back, tilt = (
        random.uniform(0.6, 1.4, bits + 1),
        random.uniform(0, 0.8),
        np.exp(random.uniform(-0.05, 0.05)),
    )
    rates[[0, bits]] *= random.uniform(0.2, 1, 2)

    def column(state, rows, values):
        count, total, padded = 1, 0.0, state << 1 | 1  # a full reservoir, the sites, and an empty one
        for bond in range(bits + 1):
            pair = padded >> bond & 3
            if pair == 1 or (pair == 2 and 0 < bond < bits):
                rate = rates[bond] * (1.0 if pair == 1 else back)
                rows[count] = (padded ^ 3 << bond) >> 1 & 2**bits - 1
                values[count], total = rate * (tilt if pair == 1 else 1 / tilt), total + rate
                count += 1
        rows[0], values[0] = state, -total
        return count

    # The user's own test sees only the total, and must not hide the other modes.
    tests = (lambda state: state % 7) if random.random() < 0.5 else None
    operator = mpimc.SparseOperator(
        dimension=2**bits, column=column, max_entries=ROOM, which="highest", tests=tests
    )
    return operator, int(random.integers(1, 3))


def glauber_sampler(random: np.random.Generator, bits: int = 16) -> Problem:
    """A sampler of heat-bath flips of 12 spins, with weights that favour one sign of the order."""
    sites = 12
    couplings = np.triu(random.uniform(0, random.uniform(0.1, 0.35), (sites, sites)), 1)
    couplings, tilt, scale = couplings + couplings.T, random.normal(0, 0.002), _scale(random)
    spins = 2 * (np.arange(2**sites)[:, None] >> np.arange(sites) & 1) - 1
    flips = 1 / (1 + np.exp(2 * spins * (spins @ couplings)))
    weights = scale * np.exp(tilt * spins.sum(axis=1))

    def sample(state, random):
        site = int(sites * mpimc.uniform(random))
        return (state ^ 1 << site if mpimc.uniform(random) < flips[state, site] else state), weights[state]

    def element(arrival, state):
        change = arrival ^ state
        if change & change - 1:
            return 0.0
        chance = 1 - flips[state].mean() if change == 0 else flips[state, int(np.log2(change) + 0.5)] / sites
        return chance * weights[state]

    return mpimc.SampledOperator(dimension=2**sites, sample=sample, element=element), int(
        random.integers(1, 3)
    )


def ring_sampler(random: np.random.Generator, bits: int = 16) -> Problem:
    """A walker on a ring takes long odd steps through two fertile patches, so -λ is an eigenvalue too."""
    size, reach = 4000, int(random.integers(40, 120))
    places, centres = np.arange(size), random.uniform(0.15, 0.35) * size + np.array([0, size / 2])
    births = 1 + random.uniform(0.3, 0.4, 2) @ np.exp(-(((places - centres[:, None]) / 200) ** 2))

    def sample(state, random):
        return (state + 2 * int(2 * reach * mpimc.uniform(random)) - 2 * reach + 1) % size, births[state]

    def element(arrival, state):
        step = (arrival - state + size // 2) % size - size // 2
        return births[state] / (2 * reach) if step % 2 and abs(step) < 2 * reach else 0.0

    return mpimc.SampledOperator(dimension=size, sample=sample, element=element), int(random.integers(1, 5))


def helix(random: np.random.Generator, bits: int = 16) -> Problem:
    """An Ising helix that grows by a spin a step, so a choice is weighed a whole turn later."""
    oldest, second, newest = np.meshgrid([-1, 1], [-1, 1], [-1, 1], indexing="ij")
    weights = np.exp(oldest * (second + newest + random.uniform(0.005, 0.1)) / random.uniform(2, 4))

    def column(state, rows, values):
        for new in range(2):
            rows[new] = (state << 1 | new) % 2**bits
            values[new] = weights[state >> bits - 1 & 1, state >> bits - 2 & 1, new]
        return 2

    return mpimc.SparseOperator(dimension=2**bits, start=2**bits - 1, column=column, max_entries=ROOM), 1


def clock_chain(random: np.random.Generator, bits: int = 16) -> Problem:
    """A three-state quantum clock model with random bonds, whose states are numbers in base 3."""
    sites = round(bits / np.log2(3))
    bonds, transverse, places = (
        random.uniform(0.5, 1.5, sites),
        random.uniform(0.15, 0.8),
        3 ** np.arange(sites),
    )

    def column(state, rows, values):
        energy = 0.0
        for site in range(sites):
            digit = state // places[site] % 3
            energy -= bonds[site] * (digit == state // places[(site + 1) % sites] % 3)
            for turn in range(2):
                rows[2 * site + turn] = state + ((digit + 1 + turn) % 3 - digit) * places[site]
                values[2 * site + turn] = -transverse
        rows[2 * sites], values[2 * sites] = state, energy
        return 2 * sites + 1

    operator = mpimc.SparseOperator(
        dimension=3**sites, column=column, max_entries=ROOM, which="lowest", symmetric=True
    )
    return operator, int(random.integers(1, 5))


def reactions(random: np.random.Generator, bits: int = 16) -> Problem:
    """The master equation of three genes in a ring, each of which represses the next."""
    most = round(2 ** (min(bits, MOST_BITS_WITHOUT_SYMMETRY) / 3))
    births, threshold = random.uniform(0.4, 0.7, 3) * most, random.uniform(0.15, 0.4) * most

    def column(state, rows, values):
        for gene in range(3):
            place = most**gene
            count, before = state // place % most, state // most ** ((gene + 2) % 3) % most
            rows[2 * gene] = state + place * (count < most - 1)
            values[2 * gene] = births[gene] / (1 + (before / threshold) ** 2)
            rows[2 * gene + 1], values[2 * gene + 1] = state - place * (count > 0), count
        rows[6], values[6] = state, -values[:6].sum()
        return 7

    operator = mpimc.SparseOperator(dimension=most**3, column=column, max_entries=ROOM, which="highest")
    return operator, int(random.integers(1, 4))


GENERATORS = [
    communities,
    bipartite,
    convection,
    wells,
    spin_glass,
    paramagnet,
    first_order,
    frustrated,
    epidemic,
    exclusion,
    glauber_sampler,
    ring_sampler,
    helix,
]
KEPT_ASIDE = [clock_chain, reactions]  # never run while the pilot was developed
