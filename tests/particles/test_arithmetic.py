"""Exact sums, and the engine's own exponential."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpimc.particles import bits, sums
from mpimc.particles.rows import ALIGNMENT, Particles

NUMBERS = st.lists(st.floats(-1e300, 1e300), max_size=40)
NO_TESTS = np.empty((0, 0))


def particles_of(weights):
    return Particles.of(np.zeros((len(weights), 1), np.uint64), weights)


def exact_sums(numbers):
    """The sums of the numbers and of their negatives, before rounding."""
    particles, totals = particles_of(np.outer(numbers, [1.0, -1.0])), sums.zeros(2)
    sums.add_to_bins(particles.layout, particles.flat, *np.zeros((2, len(numbers))), totals)
    sums.carry(totals)
    return totals


@given(NUMBERS, NUMBERS)
def test_a_sum_is_within_one_rounding_of_the_truth_however_much_cancels(numbers, cancelled):
    truth = math.fsum(numbers)
    total, negative = sums.to_floats(exact_sums([*cancelled, *numbers, *(-x for x in cancelled)]))
    assert abs(total - truth) <= math.ulp(truth)
    assert abs(negative + truth) <= math.ulp(truth)


@given(NUMBERS, st.integers(0, 40))
def test_a_sum_has_the_same_bits_in_any_order_and_however_it_is_split(numbers, cut):
    parts = exact_sums(numbers[cut:]) + exact_sums(numbers[:cut][::-1])
    assert sums.to_floats(parts).tobytes() == sums.to_floats(exact_sums(numbers)).tobytes()


@pytest.mark.parametrize("weight", [np.inf, -np.inf, np.nan, 1e308])
def test_an_overflow_or_a_nan_does_not_vanish_from_the_norm(weight):
    particles, totals = particles_of(np.array([[weight, 1.0], [-weight, 1.0]])), sums.zeros(2)
    sums.add_projections(particles.layout, particles.flat, 0, np.array([1, 2]), NO_TESTS, totals)
    assert np.isfinite(sums.to_floats(totals)).tolist() == [False, True]


@pytest.mark.parametrize("count", [1, 63, 64, 1003])
def test_projections_are_right_and_the_same_for_any_aligned_slices(count):
    random = np.random.default_rng(count)
    weights, tests = random.normal(size=(count, 2)), random.normal(size=(3, count))

    def projections(slice_rows):
        totals = sums.zeros(8)
        for first in range(0, count, slice_rows):
            own = slice(first, first + slice_rows)
            particles = particles_of(weights[own])
            ends = np.minimum(np.arange(0, len(particles), ALIGNMENT) + ALIGNMENT, len(particles))
            sums.add_projections(particles.layout, particles.flat, 0, ends, tests[:, own].copy(), totals)
        return sums.to_floats(totals).reshape(4, 2)

    expected = np.vstack([abs(weights).sum(axis=0), tests @ weights])
    np.testing.assert_allclose(projections(count), expected, rtol=1e-12, atol=1e-12)
    assert np.array_equal(projections(3 * ALIGNMENT), projections(count))


def test_bins_get_the_weights_without_the_guide():
    random = np.random.default_rng(1)
    weights, bins, log_guide = (
        random.normal(size=(500, 2)),
        random.integers(5, size=500),
        random.normal(size=500),
    )
    particles, totals = particles_of(weights), sums.zeros(10)
    sums.add_to_bins(particles.layout, particles.flat, bins.astype(float), log_guide, totals)
    expected = np.eye(5)[:, bins] @ (weights / np.exp(log_guide)[:, None])
    np.testing.assert_allclose(sums.to_floats(totals).reshape(5, 2), expected, atol=1e-11)


def test_exp_agrees_with_numpy():
    x = np.r_[np.linspace(-700, 700, 20_001), np.linspace(-1, 1, 2001), 1e-300]
    np.testing.assert_allclose([bits.exp(value) for value in x], np.exp(x), rtol=2e-14)


def test_exp_at_zero_and_beyond_its_range():
    arguments = [0.0, -700.1, -1e30, -np.inf, 700.1, 1e30, np.inf, np.nan]
    np.testing.assert_array_equal([bits.exp(x) for x in arguments], [1, 0, 0, 0, *[np.inf] * 3, np.nan])
