"""Whole runs by sampling, against dense matrices and closed forms."""

import numpy as np
import pytest
from products_of_factors import KINDS, example, leading

import mpimc
from mpimc.interface.family import family_of


def assert_finds(operator, expected, precision, particles=3000):
    """`expected` are eigenvalues."""
    result = mpimc.solve(operator, eigenpairs=len(expected), particles=particles, iterations=500, seed=1)
    assert not result.direct and result.reliable.all(), result.warnings
    assert (abs(result.eigenvalues - expected) < 4.5 * result.errors).all()
    assert (result.relative_errors < precision).all()
    return result


@pytest.mark.parametrize(
    ("name", "builder", "sites", "eigenpairs"),
    [
        ("spin_glass", "spin_glass", 10, 2),
        ("triangular_antiferromagnet", "antiferromagnet", 9, 1),
        ("six_vertex", "six_vertex", 10, 1),
    ],
)
def test_an_example_agrees_with_its_dense_matrix(name, builder, sites, eigenpairs):
    operator = example(name)[builder](sites)
    assert_finds(operator, leading(operator, eigenpairs), 3e-3)


def test_a_row_of_48_hard_hexagons_agrees_with_baxter():
    assert_finds(example("hard_hexagons")["operator"], [1.395485972479302**48], 1e-4, particles=1000)


@pytest.mark.parametrize("kind", ["three layers", "constraints", "negative weights"])
def test_the_first_eigenvalue_of_a_random_product(kind):
    operator = KINDS[kind]()
    assert_finds(operator, leading(operator, 1), 5e-3)


def test_signs_that_a_rotation_removes_show_in_the_values_and_the_vectors():
    operator = KINDS["signs that a rotation removes"]()
    states, weights = assert_finds(operator, leading(operator, 2), 1e-3, particles=5000).vectors
    assert abs(np.sign(weights[:, 0]) @ (-1) ** states.sum(axis=1)) == len(states)


def test_a_metastable_phase_survives_the_pilot():
    operator = mpimc.model("ising2d", size=10, coupling=0.7, field=0.02)
    assert_finds(operator, mpimc.exact(operator).eigenvalues, 1e-3)


@pytest.mark.parametrize(("correlation", "eigenpairs"), [("longitudinal", 2), ("transverse", 1)])
def test_the_xx_chain_agrees_with_its_closed_form_where_no_vector_fits(correlation, eigenpairs):
    chain = mpimc.model("xxz", temperature=0.04, anisotropy=0, trotter=17, correlation=correlation)
    assert_finds(chain, np.exp(family_of(chain).closed_form.log_abs), 0.02, particles=1000 * eigenpairs**3)


def test_a_conserved_parity_is_found_and_asks_for_no_start():
    pairs_flip = np.kron(np.eye(2), np.eye(2)) + 0.5 * np.fliplr(np.eye(4))
    rows = [[(x, (x + 1) % 6) for x in range(first, 6, 2)] for first in (0, 1)]
    layers = [[(pair, pair, pairs_flip.reshape(2, 2, 2, 2)) for pair in row] for row in rows]
    laws = family_of(mpimc.FactorOperator(sites=6, layers=layers)).stack.laws
    assert not len(laws.counts)
    assert laws.parities.tolist() == [[[0, 1]] * 6]
