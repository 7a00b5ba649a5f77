"""Whole runs on problems whose levels a fixed list of test functions would skip."""

import numpy as np
import pytest
from sums_of_terms import X, Z, ring

import mpimc

SPINS = np.array([[1.0, -1.0], [-1.0, 1.0]])


def assert_right_and_reliable(result, expected):
    assert result.reliable.all(), result.warnings
    assert (abs(result.eigenvalues - expected) < 4.5 * result.errors).all()


COLOURINGS = mpimc.LatticeOperator(sites=11, bonds=ring(11), bond_weights=1 - np.eye(3))


@pytest.mark.parametrize(
    ("operator", "eigenpairs", "length"),
    [
        (mpimc.model("hard-squares", size=18, fugacity=3.7962), 4, {"iterations": 100}),
        (mpimc.model("ising2d", size=17, coupling=-0.6), 3, {"iterations": 100}),
        (COLOURINGS, 2, {"target_error": 1e-3}),
    ],
    ids=["a wave of hard squares", "a domain wall on an odd ring", "colourings that wind either way"],
)
def test_no_level_of_a_lattice_is_skipped(operator, eigenpairs, length):
    result = mpimc.solve(operator, eigenpairs=eigenpairs, particles=20_000, seed=1, **length)
    assert_right_and_reliable(result, mpimc.exact(operator, eigenpairs=eigenpairs).eigenvalues)


def spin_glass(random):
    def bond():
        return np.exp(0.6 * random.normal() * SPINS)

    layer = [(pair, (), bond()) for pair in ring(12)] + [((x,), (x,), bond()) for x in range(12)]
    return mpimc.FactorOperator(sites=12, layers=[layer]), 3


def metastable_phase(random):
    return mpimc.model("ising2d", size=16, coupling=0.65, field=random.uniform(0.005, 0.02)), 2


def conserved_parity(random):
    field = random.uniform(1.0, 1.5)
    terms = [(pair, -np.kron(X, X)) for pair in ring(12)] + [((x,), field * Z) for x in range(12)]
    return mpimc.TermOperator(sites=12, terms=terms), 2


def frustrated_chain(random):
    terms = [
        ((x, (x + step) % 11), j * np.kron(Z, Z))
        for step, j in ((1, 1), (2, random.uniform(0.3, 1)))
        for x in range(11)
    ]
    return mpimc.TermOperator(sites=11, terms=terms + [((x,), -X) for x in range(11)]), 3


@pytest.mark.parametrize("generate", [spin_glass, metastable_phase, conserved_parity, frustrated_chain])
def test_no_level_of_a_generated_problem_is_skipped(generate):
    operator, eigenpairs = generate(np.random.default_rng(1))
    result = mpimc.solve(operator, eigenpairs=eigenpairs, particles=3000, iterations=300, seed=1)
    assert_right_and_reliable(result, mpimc.exact(operator, eigenpairs=eigenpairs).eigenvalues)


def test_a_walk_that_rests_on_one_state_gives_its_eigenvalue():
    blocked = [(pair, -np.kron(np.diag([0, 1]), X)) for pair in ring(12)] + [((x,), Z) for x in range(12)]
    operator = mpimc.TermOperator(sites=12, terms=blocked, start=[0] * 12)
    assert mpimc.solve(
        operator, eigenpairs=1, particles=200, iterations=100, seed=1
    ).eigenvalues == pytest.approx([12])


def test_the_lowest_odd_level_at_a_momentum_is_one_free_fermion():
    momentum = 19
    fermions = 2 * abs(1.5 - np.exp(2j * np.pi * np.arange(48) / 48))
    operator = mpimc.model("tfim", size=48, field=1.5, momentum=momentum, flip=-1)
    result = mpimc.solve(operator, eigenpairs=1, particles=1000, iterations=300, seed=1)
    assert_right_and_reliable(result, fermions[momentum] - fermions.sum() / 2)
    assert result.relative_errors[0] < 5e-4
