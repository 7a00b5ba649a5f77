"""Sums of terms as dense matrices, by np.kron and by mpimc's columns. Site 0 is the most significant."""

import itertools

import numpy as np

import mpimc

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def all_digits(sites, states):
    return np.array(list(itertools.product(range(states), repeat=sites)))


def numbers_of(space, rows):
    return np.ravel_multi_index(tuple(space.for_user(rows).T), space.sizes)


def by_kronecker(terms, sites, states=2):
    total = 0
    for where, matrix in terms:
        order = np.argsort([*where, *(site for site in range(sites) if site not in where)])
        whole = np.kron(matrix, np.eye(states ** (sites - len(where)))).reshape((states,) * 2 * sites)
        total = total + whole.transpose([*order, *(sites + order)]).reshape(states**sites, -1)
    return total


def by_columns(tables):
    space = tables.space
    matrix = np.zeros((space.dimension,) * 2, tables.dtype)
    for batch in tables.columns(space.pack(np.indices(space.sizes).reshape(space.sites, -1).T)):
        columns = batch.first + np.repeat(np.arange(len(batch.ends)), np.diff(batch.ends, prepend=0))
        matrix[numbers_of(space, batch.rows), columns] = batch.values
    return matrix


def random_terms(random, sites, states, count=6, most_sites=3):
    """With about half their elements zero."""
    terms = []
    for _ in range(count):
        where = tuple(random.permutation(sites)[: random.integers(1, most_sites + 1)].tolist())
        shape = (states ** len(where),) * 2
        terms.append((where, random.normal(size=shape) * (random.random(shape) < 0.5)))
    return terms


def ring(size):
    return [(site, (site + 1) % size) for site in range(size)]


def heisenberg(bonds, site_states=2):
    spins = [mpimc.site_operator(name, site_states) for name in ("sx", "sy", "sz")]
    return sum(spin(i) * spin(j) for i, j in bonds for spin in spins)


def free_fermions(bonds):
    create, remove = mpimc.site_operator("c+"), mpimc.site_operator("c")
    return -sum(create(i) * remove(j) + create(j) * remove(i) for i, j in bonds)


def flux_ring(sites, flux, **keywords):
    """Hard-core bosons at half filling."""
    b = mpimc.site_operator("b")
    hops = sum(-np.exp(1j * flux / sites) * b(j).dag() * b(i) for i, j in ring(sites))
    return mpimc.TermOperator(sites=sites, terms=hops + hops.dag(), count=sites // 2, **keywords)
