"""One rank's sort and merge, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from particle_lists import SHAPES, Recipe, merged, recipes

from mpimc.particles import key_sort, sort
from mpimc.particles.rows import Particles

SCALES = np.array([2.0**40, 1e9])


def as_integers(weights):
    return (weights * SCALES).astype(np.int64)


def holding(states, integers):
    return Particles.of(states, integers.view(float))


def assert_holds(particles, states, integers):
    assert np.array_equal(particles.states, states)
    assert np.array_equal(particles.weights.view(np.int64), integers)


def check_sort(recipe, already_integers):
    states, weights = recipe.states(), recipe.weights()
    particles = holding(states, as_integers(weights)) if already_integers else Particles.of(states, weights)
    sort.sort_and_merge(
        particles, Particles(particles.words, 2), recipe.bits, None if already_integers else SCALES
    )
    assert_holds(particles, *merged(states, as_integers(weights)))


@settings(max_examples=200)
@given(recipes(10_000), st.booleans())
def test_each_state_is_left_once_in_order_with_the_sum_of_its_weights(recipe, already_integers):
    check_sort(recipe, already_integers)


@pytest.mark.parametrize("bits", [48, 64, 128, 150])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_list_of_many_buckets(shape, bits):
    check_sort(Recipe(bits, 9 * sort.BUCKET_ROWS + 1, shape, 1), False)


def test_a_list_that_outgrows_the_most_buckets(monkeypatch):
    monkeypatch.setattr(sort, "BUCKET_ROWS", 8)
    check_sort(Recipe(64, 40 << sort.MAX_LEVELS, "uniform", 2), False)


@given(recipes(600), st.floats(0, 1))
def test_two_sorted_lists_merge_into_one(recipe, fraction):
    states, integers, cut = recipe.states(), as_integers(recipe.weights()), int(fraction * recipe.count)
    left, right = (holding(*merged(states[part], integers[part])) for part in (slice(cut), slice(cut, None)))
    both = Particles(left.words, 2)
    both.resize(len(left) + len(right))
    both.resize(sort.merge_lists(both.layout, left.rows.reshape(-1), right.rows.reshape(-1), both.flat))
    assert_holds(both, *merged(states, integers))


@given(recipes(300))
def test_splitters_are_found_in_a_sorted_list(recipe):
    every = holding(*merged(recipe.states(), as_integers(recipe.weights())))
    odd, below = Particles.of(every.states[1::2], every.weights[1::2]), np.empty(len(every), np.int64)
    sort.count_below(odd.layout, odd.flat, len(odd), every.flat, below)
    assert np.array_equal(below, np.arange(len(every)) // 2)


@pytest.mark.parametrize("partitions_slowly", [False, True])
@pytest.mark.parametrize("count", [0, 1, 256, 257, 511, 512, 513, 769, 1024, 1025, 3000, 4097, 70_001])
def test_keys_are_sorted_alike_on_any_processor(monkeypatch, count, partitions_slowly):
    monkeypatch.setattr(key_sort, "PARTITIONS_SLOWLY", partitions_slowly)
    ascending = np.arange(count, dtype=np.uint64) * 3 + 2**52
    shuffled = np.random.default_rng(count).permutation(ascending)
    for keys in (shuffled, ascending.copy(), ascending[::-1].copy(), np.roll(ascending, count // 3)):
        key_sort.sort_keys(keys, np.empty_like(keys))
        assert np.array_equal(keys, ascending)
