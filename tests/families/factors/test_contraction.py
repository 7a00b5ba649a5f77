import numpy as np
import pytest
from products_of_factors import KINDS, dense_product, example, ising_ring, leading

import mpimc
from mpimc.interface.budget import Budget
from mpimc.interface.family import family_of


@pytest.mark.parametrize("kind", KINDS)
def test_exact_finds_the_eigenpairs_of_the_dense_matrix(kind):
    operator = KINDS[kind]()
    states, matrix = dense_product(operator)
    found = mpimc.exact(operator, eigenpairs=3)
    assert found.dimension == len(states)
    np.testing.assert_allclose(abs(found.eigenvalues), abs(leading(operator, 3)), rtol=1e-9)
    vectors = np.zeros((len(states), 3), complex)
    vectors[np.searchsorted(states[:, 0], operator._space.pack(found.vectors.states)[:, 0])] = (
        found.vectors.weights
    )
    np.testing.assert_allclose(matrix @ vectors / found.eigenvalues, vectors, atol=1e-9)


@pytest.mark.parametrize("kind", ["three layers", "three states", "negative weights", "six vertex"])
def test_the_products_are_the_matrix_and_its_transpose(kind):
    operator = KINDS[kind]()
    matrix, space = dense_product(operator)[1], family_of(operator).vector_space(Budget(1, 8, False))
    for product, expected in ((space.product, matrix.T), (space.transposed, matrix)):
        images = np.empty_like(matrix)
        product(np.eye(len(matrix)), images)
        np.testing.assert_allclose(images * np.exp(space.log_scale), expected, atol=1e-12 * abs(matrix).max())


def test_only_a_product_that_is_similar_to_a_symmetric_one_counts_as_symmetric():
    symmetric = {kind for kind, build in KINDS.items() if family_of(build()).symmetric}
    assert symmetric == {"seventeen states", "split bonds"}


def test_several_starts_give_the_levels_of_all_their_sectors():
    ice = example("six_vertex")["six_vertex"](6)
    both = mpimc.FactorOperator(sites=6, layers=ice.layers, start=[[1, 0, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0]])
    assert mpimc.exact(both).dimension == 6 + 15
    assert mpimc.exact(mpimc.FactorOperator(sites=6, layers=ice.layers)).dimension == 64


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_tables_only_scales_the_answer(scale):
    ring = ising_ring(6, 0.4)
    scaled = mpimc.FactorOperator(
        sites=6, layers=[[(new, old, scale * table) for new, old, table in ring.layers[0]]]
    )
    expected = mpimc.exact(ring).log_abs + len(ring.layers[0]) * np.log(scale)
    np.testing.assert_allclose(mpimc.exact(scaled).log_abs, expected, rtol=1e-12)


def test_a_row_too_wide_for_memory_is_refused_at_once():
    with pytest.raises(mpimc.InputError, match="memory"):
        mpimc.exact(ising_ring(60, 0.4))
