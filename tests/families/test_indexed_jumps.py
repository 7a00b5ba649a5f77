"""Sparse columns and bare samplers keep every expected weight."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from jumping import assert_columns_unbiased, assert_jump_unbiased, assert_odd_one_jumps_alone
from particle_lists import population_of

import mpimc
from mpimc.families.sparse.matrix import MatrixOperator
from mpimc.interface.family import family_of
from mpimc.interface.propagator import TILE
from mpimc.particles.random import Stream
from mpimc.pilot.columns.guide import _pairs_of_bits
from mpimc.pilot.columns.tuning import SearchedTuning

SIZE = 12
STATES = np.arange(SIZE, dtype=np.uint64)[:, None]
_random = np.random.default_rng(1)
# Signs, zeros, entries of very unlike sizes, an empty column, and one with only a diagonal.
MATRIX = _random.normal(size=(SIZE, SIZE)) ** 3 * (_random.random((SIZE, SIZE)) < 0.6)
MATRIX[:, 4:6] = 0
MATRIX[5, 5] = 2
# The sampler reaches every entry, and some zeros too, but not all.
CHANCES = np.sqrt(abs(MATRIX)) + 0.3 * (np.eye(SIZE) + (_random.random((SIZE, SIZE)) < 0.4))
CHANCES /= CHANCES.sum(axis=0)
RUNNING = np.cumsum(CHANCES, axis=0)

PARENTS = [0, 1, 2, 2, 3, 4, 5, 11, 7, 8]
WEIGHTS = np.column_stack([[1, 0, 1, 0, 1, 1, 0, 1, 0, 1], _random.normal(size=10)])
GUIDED = pytest.mark.parametrize("guided", [False, True], ids=["plain", "guided"])


def propagator_of(operator, guided, **tuning):
    if guided:
        form = _pairs_of_bits(operator._space)[0]
        tuning["guide_form"] = replace(form, coefficients=np.resize(np.float32([0.5, -0.3]), len(form.pairs)))
    return family_of(operator).propagator(SearchedTuning(**tuning))


@pytest.fixture(scope="module")
def sparse():
    return MatrixOperator(scipy.sparse.csc_array(MATRIX))


@pytest.fixture(scope="module")
def paired():
    def sample(state, random):
        draw, arrival = mpimc.uniform(random), 0
        while arrival < SIZE - 1 and RUNNING[arrival, state] < draw:
            arrival += 1
        return arrival, MATRIX[arrival, state] / CHANCES[arrival, state]

    return mpimc.SampledOperator(
        dimension=SIZE,
        sample=sample,
        probability=lambda i, j: CHANCES[i, j],
        element=lambda i, j: MATRIX[i, j],
    )


@GUIDED
@pytest.mark.parametrize("teeth", [0.0, 1.5, 6.0])
def test_spawning_is_unbiased_for_any_number_of_teeth(sparse, teeth, guided):
    propagator, shifted = propagator_of(sparse, guided, shift=0.7, sign=-1.0), 0.7 * np.eye(SIZE) - MATRIX
    assert_jump_unbiased(propagator, STATES, shifted, PARENTS, WEIGHTS, 900, densities=teeth)


def test_the_diagonal_is_exact_and_a_heavy_state_gets_its_whole_column():
    matrix = 0.5 * np.eye(SIZE) + np.sign(MATRIX) * (1 + np.arange(SIZE)[:, None] / SIZE)
    propagator = propagator_of(MatrixOperator(scipy.sparse.csc_array(matrix)), False)
    for rate in (0.0, 1e30):
        population = population_of(STATES[:1], np.array([[1.0, -2.0]]), 4)
        population.tooth_densities += rate
        propagator.jump(population, Stream(1, 0, 0), 0.0)
        arrivals, weights = population.particles.states[:, 0], population.particles.weights
        assert len(arrivals) == (np.count_nonzero(matrix[:, 0]) if rate else 2)
        exact = slice(None if rate else 1)
        assert np.array_equal(weights[exact], np.outer(matrix[arrivals[exact], 0], [1, -2]))


def test_wide_columns_with_repeated_rows():
    """State (low, high) stays, twice over, and moves to states that differ from it in only one word."""

    def column(state, rows, values):
        for entry in range(4):
            rows[entry, 0], rows[entry, 1] = state[0] + (entry == 1), state[1] + (entry == 2)
            values[entry] = entry + 1.0
        return 4

    propagator = propagator_of(mpimc.SparseOperator(dimension=2**100, column=column, max_entries=4), False)
    count = TILE + 65
    states = np.arange(2 * count, dtype=np.uint64).reshape(count, 2)
    population = population_of(states, np.ones((count, 2)), 100)
    population.tooth_densities += 10
    jump = propagator.jump(population, Stream(1, 0, 0), 0.0)
    steps = np.array([[0, 0], [1, 0], [0, 1]], np.uint64)
    assert np.array_equal(population.particles.states, (states[:, None] + steps).reshape(-1, 2))
    assert np.array_equal(population.particles.weights[:, 0], np.tile([5, 2, 3], count))
    assert np.array_equal(jump.chunk_ends, 3 * population_of(states, np.ones((count, 2)), 100).chunk_ends())


@GUIDED
@pytest.mark.parametrize("kind", ["sparse", "paired"])
def test_single_jumps_are_unbiased(request, kind, guided):
    assert_columns_unbiased(
        propagator_of(request.getfixturevalue(kind), guided), STATES, MATRIX, [0, 5, 9], 2000
    )


@GUIDED
@pytest.mark.parametrize("pairs", [True, False], ids=["in pairs", "alone"])
def test_a_sampler_is_unbiased(paired, monkeypatch, pairs, guided):
    if not pairs:
        monkeypatch.setattr(paired, "element", None)
    assert_jump_unbiased(propagator_of(paired, guided), STATES, MATRIX, PARENTS, WEIGHTS, 900)


@GUIDED
@pytest.mark.parametrize("count", [1, 3, TILE + 1])
def test_the_last_of_an_odd_count_is_sampled_alone(paired, count, guided):
    assert_odd_one_jumps_alone(propagator_of(paired, guided), np.resize(STATES[:3], (count, 1)))


def test_opposite_weights_in_one_state_cancel_in_a_sampled_pair(paired):
    population = population_of(np.repeat(STATES, 2, axis=0), np.tile([[1.0, 1.0], [1.0, -1.0]], (SIZE, 1)), 4)
    propagator_of(paired, True).jump(population, Stream(1, 0, 0), 0.0)
    assert population.particles.weights[:, 0].any()
    assert not population.particles.weights[:, 1].any()
