"""Generators whose gap is that of one particle, or whose sites are independent."""

import numpy as np
from blind.large.solvable import TINY, Solvable, kron, lowest_sums, some
from blind.sums import EXCHANGE, X, Z, random_graph, ring

_FLIP = X - np.eye(2)


def _generator(random, terms, single, **more):
    """`single` is the matrix that moves the means of the sites."""
    rates = np.sort(np.linalg.eigvals(single).real)[::-1]
    levels = [0, rates[1] if "start" in more else rates[0]]
    return Solvable([2] * len(single), terms, some(random, levels, 2, 2), "highest", **more)


def _exchanges(sites, bonds, rates):
    terms, single = [], np.zeros((sites, sites))
    for (a, b), rate in zip(bonds, rates, strict=True):
        terms.append(((a, b), rate * (EXCHANGE - np.diag([0, 1, 1, 0]))))
        single[[a, b, a, b], [b, a, a, b]] += rate * np.array([1, 1, -1, -1])
    return terms, single


def noisy_voters(random, sites):
    """Each copies its neighbours on a directed graph, and sometimes changes its mind."""
    noise = random.uniform(0.02, 0.2, sites)
    terms, single = [((x,), rate * _FLIP) for x, rate in enumerate(noise)], np.diag(-2 * noise)
    for a, b in random_graph(random, sites, sites):
        rate = random.uniform(0.3, 1)
        terms.append(((a, b), rate * kron(_FLIP, np.eye(2)) @ np.diag([0, 1, 1, 0])))
        single[a, [a, b]] += -rate, rate
    return _generator(random, terms, single)


def glauber_ring(random, sites):
    """The heat bath of an Ising ring with random bonds."""
    bonds, terms, single = random.uniform(0.2, 0.9, sites), [], -np.eye(sites)
    for x in range(sites):
        both, apart = np.tanh(bonds[x - 1] + bonds[x]), np.tanh(bonds[x - 1] - bonds[x])
        left, right, one = (both + apart) / 2, (both - apart) / 2, np.eye(2)
        rates = (np.eye(8) - left * kron(Z, Z, one) - right * kron(one, Z, Z)) / 2
        terms.append((((x - 1) % sites, x, (x + 1) % sites), kron(one, _FLIP, one) @ rates))
        single[x, [x - 1, (x + 1) % sites]] += left, right
    return _generator(random, terms, single)


def stirred_graph(random, sites):
    """Symmetric exclusion on a random graph, whose gap is that of one walker."""
    bonds = random_graph(random, sites, sites)
    terms, single = _exchanges(sites, bonds, random.uniform(0.3, 1, len(bonds)))
    return _generator(random, terms, single, start=np.arange(sites) % 2)


def open_exclusion(random, sites):
    """A chain that some reservoirs of unequal densities drive, so that it is not reversible."""
    terms, single = _exchanges(sites, ring(sites)[:-1], random.uniform(0.5, 1, sites - 1))
    for x in random.choice(sites, max(sites // 8, 2), replace=False).tolist():
        gain, loss = random.uniform(0.1, 1, 2)
        terms.append(((x,), np.array([[-gain, loss], [gain, -loss]])))
        single[x, x] -= gain + loss
    return _generator(random, terms, single)


def tilted_rotors(random, sites):
    """Independent sites of three states, with their jumps counted."""
    tilt, terms = np.exp(random.uniform(-0.3, 0.3)), []
    for x in range(min(sites, 150) if sites > TINY else 4):
        rates, shares = random.uniform(0.2, 1, (3, 3)) * (1 - np.eye(3)), random.uniform(0.5, 1.5, (3, 1))
        rates = (rates + rates.T) * shares
        terms.append(((x,), tilt * rates - np.diag(rates.sum(axis=0))))
    levels = -lowest_sums(-np.linalg.eigvals(matrix).real for _, matrix in terms)
    return Solvable([3] * len(terms), terms, some(random, levels, 1, 2), "highest")


GENERATORS = [noisy_voters, glauber_ring, tilted_rotors]
KEPT_ASIDE = [stirred_graph, open_exclusion]
