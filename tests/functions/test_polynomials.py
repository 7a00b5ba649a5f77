"""Guides and test functions, which count bits, against the same sums over unpacked sites."""

import numpy as np
import pytest

import mpimc
from mpimc.families.factors.lattice import coordinates
from mpimc.functions.polynomials import Count, Polynomial
from mpimc.interface.family import family_of

COUNT = 600  # more than the lanes of one pass, and no multiple of them
RINGS = [(7, 2), (64, 2), (65, 2), (150, 2), (9, 3), (32, 4), (40, 3), (21, 7)]


def random_layers(size, states):
    operator = mpimc.model("potts", size=size, states=states)
    layers = np.random.default_rng(size).integers(states, size=(COUNT, size))
    return operator, layers, operator._space.pack(layers)


@pytest.mark.parametrize(("size", "states"), RINGS)
def test_totals_over_sites(size, states):
    operator, layers, packed = random_layers(size, states)
    values = np.arange(states) ** 2 - 3.0
    assert np.array_equal(coordinates.total_of(operator, values)(packed)[0], values[layers].sum(axis=1))


@pytest.mark.parametrize(("size", "states"), RINGS)
def test_counts_of_unlike_pairs_at_any_distance(size, states):
    operator, layers, packed = random_layers(size, states)
    width = operator._space.site_bits
    for distance in (1, 2, size // 2, size - 1):
        everywhere = coordinates.not_in_state(operator, 0, range(size))
        counts = [count._replace(offset=distance * width) for count in everywhere]
        expected = (layers != np.roll(layers, distance, axis=1)).sum(axis=1)
        assert np.array_equal(Polynomial.basis(operator._space, "", [counts], [(0,)])(packed)[0], expected)


def test_products_scalings_and_limits():
    operator, layers, packed = random_layers(12, 2)
    counts = [[Count(0, 0x03F)], [Count(0, 0xFC0, weight=-2.0)], [Count(0, 0xFFF)]]
    basis = Polynomial.basis(operator._space, "", counts, [(), (0,), (0, 1), (1, 1, 0), (2,)])
    raw = np.array([layers[:, :6].sum(axis=1), -2 * layers[:, 6:].sum(axis=1), layers.sum(axis=1)])
    matrix = np.random.default_rng(2).normal(size=(5, 3))

    def expected(x, y, z):
        return matrix.T @ [np.ones(COUNT), x, x * y, y * y * x, z]

    np.testing.assert_allclose(basis.combined(matrix)(packed), expected(*raw), atol=1e-10)

    low, high = raw[:, :5].min(axis=1, keepdims=True), raw[:, :5].max(axis=1, keepdims=True)
    x, y, z = (2 * raw - low - high) / (high - low)
    scaled = basis.scaled_to(packed[:5]).combined(matrix).form.on(operator._space)
    np.testing.assert_allclose(scaled(packed), expected(x.clip(-1, 1), y.clip(-1, 1), z), atol=1e-10)


@pytest.mark.parametrize("size", [8, 9, 66])
def test_the_papers_groupings_are_the_two_majorities(size):
    operator, layers, packed = random_layers(size, 2)
    down = layers.sum(axis=1)
    assert np.array_equal(family_of(operator).groupings()(packed), [2 * down < size, 2 * down > size])
