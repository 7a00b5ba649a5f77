"""Monte Carlo on sums of terms, against exact diagonalisation."""

import numpy as np
import pytest
from sums_of_terms import free_fermions, heisenberg, ring

import mpimc

pytestmark = pytest.mark.usefixtures("never_direct")
x, z, n, up, down = map(mpimc.site_operator, ("x", "z", "n", "b+", "b"))


def bose_hubbard(size):
    create, remove, count = (mpimc.site_operator(name, 3) for name in ("b+", "b", "n"))
    return sum(2 * count(i) ** 2 - create(i) * remove(j) - create(j) * remove(i) for i, j in ring(size))


def heat_bath(size, coupling):
    bias = np.tanh(2 * coupling) / 2
    return sum((x(i) - 1) * (1 - bias * z(i) * (z(j) + z((i - 1) % size))) / 2 for i, j in ring(size))


def exclusion(size, tilt):
    return sum(np.exp(tilt) * up(j) * down(i) - n(i) * (1 - n(j)) for i, j in ring(size))


PROBLEMS = {
    "spins with Marshall's signs": {"sites": 12, "terms": heisenberg(ring(12)), "start": [0, 1] * 6},
    "bosons": {"sites": 6, "site_states": 3, "terms": bose_hubbard(6), "start": [1] * 6},
    "a conserved parity and no start": {"sites": 10, "terms": sum(-x(i) * x(j) - z(i) for i, j in ring(10))},
    "a generator": {"sites": 10, "terms": heat_bath(10, 0.4), "which": "highest"},
    "a tilted generator": {
        "sites": 10,
        "terms": exclusion(10, 0.25),
        "which": "highest",
        "start": [0, 1] * 5,
    },
    "tiny elements": {"sites": 10, "terms": sum(-1e-90 * (z(i) * z(j) + x(i)) for i, j in ring(10))},
    "signs that remain": {"sites": 10, "terms": free_fermions([*ring(10), (0, 3)]), "start": [0, 1] * 5},
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_run_agrees_with_exact(name):
    operator = mpimc.TermOperator(**PROBLEMS[name])
    expected = mpimc.exact(operator).eigenvalues.real
    result = mpimc.solve(operator, particles=1000, iterations=400, seed=1)
    assert all(result.reliable), result.warnings
    assert (abs(result.eigenvalues - expected) < 4 * result.errors + 1e-12 * abs(expected).max()).all()
    assert (result.errors < 0.2 * abs(expected[1] - expected[0])).all()


def test_the_sampled_vector_is_in_the_users_basis():
    operator = mpimc.TermOperator(sites=6, terms=heisenberg(ring(6)), start=[0, 1] * 3)
    sampled = mpimc.solve(operator, eigenpairs=1, particles=4000, iterations=50, seed=1).vectors
    exact = mpimc.exact(operator, eigenpairs=1).vectors
    vectors = [
        np.bincount(each.states @ 2 ** np.arange(6), each.weights[:, 0], 64) for each in (sampled, exact)
    ]
    assert abs(vectors[0] @ vectors[1]) > 0.99 * np.prod(np.linalg.norm(vectors, axis=1))
