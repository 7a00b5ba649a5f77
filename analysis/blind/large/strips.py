"""Transfer matrices. Their levels are logarithms."""

import itertools

import numpy as np
from blind.large.solvable import TINY, Solvable, lowest_sums, some
from blind.products import ALIKE
from blind.sums import ring
from scipy import linalg, special


def dense(sizes, factors):
    """Of factors (new sites, old sites, table)."""
    rows = np.indices(sizes).reshape(len(sizes), -1)
    matrix = np.ones((rows.shape[1],) * 2)
    for new, old, table in factors:
        matrix *= table[(*rows[[*new], :, None], *rows[[*old], None, :])]
    return matrix


def _ising_strip(random, within, between, *wanted):
    """With open ends. Both halves of the matrix turn Majorana fermions, in planes that overlap."""
    sites, duals = len(between), -np.log(np.tanh(between)) / 2
    halves = [np.zeros(2 * sites - 1) for _ in range(2)]
    halves[0][::2], halves[1][1::2] = duals, 2 * within
    outer, inner = (linalg.expm(np.diag(each, 1) + np.diag(each, -1)) for each in halves)
    energies = np.log(linalg.eigvalsh(outer @ inner @ outer))[sites:]
    first = (np.log(2 * np.sinh(2 * between)).sum() + energies.sum()) / 2
    factors = [(pair, (), np.exp(each * ALIKE)) for pair, each in zip(ring(sites), within, strict=False)]
    factors += [((x,), (x,), np.exp(each * ALIKE)) for x, each in enumerate(between)]
    levels = first - lowest_sums([0, energy] for energy in energies)
    return Solvable([2] * sites, factors, some(random, levels, *wanted), "magnitude")


def layered_ising(random, sites):
    """Bonds that vary across the strip but not along it, around the critical coupling."""
    sites, coupling = min(sites, 128), random.uniform(0.3, 0.46)
    return _ising_strip(random, *(coupling * random.uniform(0.8, 1.2, n) for n in (sites - 1, sites)), 1, 2)


def seamed_ising(random, sites):
    """An ordered strip with one weak seam, on which a domain wall can lie."""
    sites = min(sites, 96)
    within = np.full(sites - 1, random.uniform(0.55, 0.75))
    within[random.integers(sites // 4, 3 * sites // 4)] = random.uniform(0.02, 0.15)
    return _ising_strip(random, within, np.full(sites, within.max()), 2, 4)


def potts_ribbons(random, sites):
    """Uncoupled ribbons, each two sites wide, with three states and random tables."""

    def table():
        noise = random.normal(0, 0.1, (3, 3))
        return np.exp(random.uniform(0.3, 1.2) * np.eye(3) + noise + noise.T)

    ribbons = [
        [((0, 1), (), table()), ((0,), (0,), table()), ((1,), (1,), table())]
        for _ in range(min(sites, 80) // 2 if sites > TINY else 2)
    ]
    levels = -lowest_sums(-np.log(abs(np.linalg.eigvals(dense([3, 3], each)))) for each in ribbons)
    factors = [
        (*(tuple(2 * n + x for x in part) for part in (new, old)), weights)
        for n, ribbon in enumerate(ribbons)
        for new, old, weights in ribbon
    ]
    return Solvable([3] * 2 * len(ribbons), factors, some(random, levels, 1, 2), "magnitude")


def mean_field_layers(random, sites):
    """All spins of a layer are coupled alike, in a weak field. The second level opposes the field."""
    sites, between = min(sites, 48), random.uniform(0.3, 0.5)
    coupling, field = random.uniform(0.9, 1.3) / sites, random.uniform(0, 0.2) / sites
    m = np.arange(sites + 1)
    # [new, old] number of up spins: the coefficients of a product with one binomial for each old spin.
    up, down = (np.polynomial.Polynomial(np.exp([-sign * between, sign * between])) for sign in (1, -1))
    steps = np.array([(up**n * down ** (sites - n)).coef for n in m.tolist()]).T
    spin = 2 * m - sites
    weights, counts = np.exp(coupling * (spin**2 - sites) / 2 + field * spin), special.comb(sites, m)
    levels = linalg.eigvalsh(np.sqrt(weights / counts)[:, None] * steps * np.sqrt(weights * counts))[::-1]
    factors = [(pair, (), np.exp(coupling * ALIKE)) for pair in itertools.combinations(range(sites), 2)]
    factors += [((x,), (x,), np.exp(between * ALIKE + [[field], [-field]])) for x in range(sites)]
    return Solvable([2] * sites, factors, np.log(some(random, levels, 1, 2)), "magnitude")


GENERATORS = [layered_ising, mean_field_layers]
KEPT_ASIDE = [seamed_ising, potts_ribbons]
