"""The comb has one random number, so its mean is an integral over that offset, which needs no statistics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particle_lists import Recipe, merged, norms_of, population_of, recipes, sort_and_comb
from unbiased import summed_by_state

from mpimc.parallel.population import slice_edges
from mpimc.particles.rows import ALIGNMENT

OFFSETS = 500
MIXING = np.array([[1.0, 0.3], [-0.2, 1.0]])


def combed(states, weights, mixing, teeth, offset, whole, bits=48):
    return sort_and_comb(
        population_of(states, weights, bits), norms_of(weights), mixing, teeth, offset, whole
    )


def mean_over_offsets(states, weights, mixing, teeth, whole):
    total = np.zeros(weights.shape)
    for offset in (np.arange(OFFSETS) + 0.5) / OFFSETS:
        particles = combed(states, weights, mixing, teeth, offset, whole).particles
        total += summed_by_state(states, particles.states, particles.weights)
    return total / OFFSETS


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(("vectors", "teeth"), [(1, 7), (2, 7), (2, 101), (5, 20)])
def test_the_comb_keeps_every_expected_weight(vectors, teeth, whole):
    random = np.random.default_rng(teeth)
    states = np.arange(30, dtype=np.uint64)[:, None]
    weights = (
        random.normal(size=(30, vectors)) * np.exp(random.normal(size=(30, 1))) * 1e3 ** np.arange(vectors)
    )
    weights[4] = 0
    mixing = random.normal(size=(vectors, vectors)) / norms_of(weights)[:, None]
    expected = weights @ mixing
    # The grid counts a state's hits to within one, and a hit carries at most vectors × Σ|w| / teeth.
    allowed = vectors * norms_of(expected) / teeth / OFFSETS
    assert (abs(mean_over_offsets(states, weights, mixing, teeth, whole) - expected) <= 1.001 * allowed).all()


@pytest.mark.parametrize("left", [0, 3e-18])
def test_a_vector_that_cancels_to_rounding_error_does_not_bias_the_others(left):
    states, weights = np.arange(21, dtype=np.uint64)[:, None], np.ones((21, 3))
    weights[1:, :2] = np.outer(np.linspace(0.1, 1, 20), [left, 0])
    mixing = np.array([[0.0, 1, 0], [0, -1, 0], [1, 0, 1]])
    mean = mean_over_offsets(states, weights, mixing, 30, False)
    np.testing.assert_allclose(mean[:, 0], 1, atol=3 * 21 / 30 / OFFSETS)


@given(recipes(500).filter(lambda recipe: recipe.count), st.integers(1, 2000), st.floats(0.001, 0.999))
def test_a_state_is_copied_once_for_each_tooth_that_hits_it(recipe, teeth, offset):
    states, weights = recipe.states(), recipe.weights()
    distinct, mixed = merged(states, weights @ MIXING)
    expected = teeth * (abs(mixed) / abs(mixed).sum(axis=0)).mean(axis=1)
    copies = np.diff(np.floor(offset + np.cumsum(expected)), prepend=0).astype(int)

    population = combed(states, weights, MIXING, teeth, offset, False, recipe.bits)
    assert population.total == teeth
    assert np.array_equal(population.particles.states, np.repeat(distinct, copies, axis=0))
    each = np.repeat(mixed / expected[:, None], copies, axis=0)
    np.testing.assert_allclose(population.particles.weights, each, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(abs(population.particles.weights) @ population.tooth_densities, 1)


def test_whole_states_appear_once_and_heavy_ones_keep_their_weights():
    recipe = Recipe(48, 300, "ascending", 1)
    states, weights = recipe.states(), recipe.weights()
    weights[::50] *= 100
    particles = combed(states, weights, np.eye(2), 100, 0.4, True).particles
    assert len(np.unique(particles.states)) == len(particles) < 100
    np.testing.assert_allclose(
        summed_by_state(states, particles.states, particles.weights)[::50], weights[::50]
    )


@given(st.integers(0, 2**40), st.integers(1, 4096))
def test_slices_are_aligned_and_even(total, ranks):
    edges = slice_edges(total, ranks)
    assert (edges[0], edges[-1]) == (0, total)
    assert ((edges % ALIGNMENT == 0) | (edges == total)).all()
    assert 0 <= np.diff(edges).min() <= np.diff(edges).max() <= total / ranks + ALIGNMENT
