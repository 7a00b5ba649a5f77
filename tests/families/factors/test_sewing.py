"""Sewing and Arnow's pairs keep every expected weight."""

import functools

import numpy as np
import pytest
from dense import dense
from jumping import assert_columns_unbiased, assert_jump_unbiased, assert_odd_one_jumps_alone
from particle_lists import population_of
from unbiased import LIMIT

import mpimc
from mpimc.families.factors.lattice import tables
from mpimc.families.factors.lattice.family import LatticeTuning
from mpimc.interface.family import family_of
from mpimc.interface.propagator import TILE
from mpimc.particles.random import Stream


def ising(size, **options):
    return mpimc.model("ising2d", size=size, **options)


def dead_ends():
    """State 2 has no successor, and unlike neighbours 0 and 3 are forbidden."""
    layer = [[1, 2, 0, 1], [2, 0, 0, 1], [0, 0, 0, 0], [1, 1, 0, 3]]
    bond = [[2, 1, 1, 0], [1, 1, 1, 1], [1, 1, 1, 1], [0, 1, 1, 2]]
    ring = [(0, 1), (1, 2), (2, 3), (3, 0)]
    return mpimc.LatticeOperator(sites=4, bonds=ring, bond_weights=bond, layer_weights=layer)


# name: (operator, block bits)
CASES = {
    "direct": (lambda: ising(6), 6),
    "two sites": (lambda: ising(2), 1),
    "blocks that divide": (lambda: ising(8), 4),
    "blocks that do not divide": (lambda: ising(8), 3),
    "more than four blocks": (lambda: ising(9, coupling=0.2), 1),
    "ten bits": (lambda: ising(11), 10),
    "field": (lambda: ising(7, field=0.3), 4),
    "open": (lambda: ising(7, boundary="open"), 3),
    "three states": (lambda: mpimc.model("blume-capel", size=5, coupling=0.5, crystal_field=0.4), 4),
    "five states": (lambda: mpimc.model("potts", size=4, states=5, coupling=0.8), 8),
    "forbidden states": (lambda: mpimc.model("hard-squares", size=9), 4),
    "dead ends": (dead_ends, 4),
}


def propagator_of(operator, block_bits):
    return family_of(operator).propagator(LatticeTuning(block_bits=block_bits))


def random_layers(operator, count):
    return np.random.default_rng(2).integers(operator._space.site_states, size=(count, operator.sites))


@functools.lru_cache(maxsize=1)
def dense_case(name):
    operator = CASES[name][0]()
    return operator, *dense(operator)


@pytest.mark.parametrize("name", CASES)
def test_single_jumps_and_pairs_are_unbiased(name):
    operator, states, matrix = dense_case(name)
    propagator, random = propagator_of(operator, CASES[name][1]), np.random.default_rng(3)
    alive = np.flatnonzero(matrix.any(axis=0))
    assert_columns_unbiased(propagator, states, matrix, [alive[0], *random.choice(alive, 2)], 2000)

    # Neighbours in state order, twins, strangers, and a partner that may have no successor.
    a, b, c = random.choice(alive[1:], 3)
    parents = [a - 1, a, b, b, alive[0], c, alive[-1], len(states) // 2]
    # The first vector lives on one side of each pair, so that an error in their shares cannot cancel.
    weights = np.column_stack([[1, 0, 1, 0, 0, 1, 1, 0], random.normal(size=8)])
    assert_jump_unbiased(propagator, states, matrix, parents, weights, 1100)


@pytest.mark.parametrize("count", [1, 3, TILE + 1])
def test_the_last_of_an_odd_count_jumps_alone(count):
    operator = ising(8)
    assert_odd_one_jumps_alone(
        propagator_of(operator, 3), operator._space.pack(random_layers(operator, count))
    )


def test_weights_beyond_the_range_of_a_float_are_rescaled():
    operator = ising(1024, coupling=2)
    propagator, states = propagator_of(operator, 8), np.zeros((2, 16), np.uint64)
    population = population_of(states, np.ones((2, 2)), 1024)
    log_scale = propagator.jump(population, Stream(1, 0, 0), 0.0).log_scale
    assert log_scale + np.log(population.particles.weights.max()) == pytest.approx(2 * 2 * 1024, abs=10)


def log_element(operator, new, old):
    """ln A[i, j] for layers of site states."""
    bonds = operator._bond[new[:, operator._pairs[:, 0]], new[:, operator._pairs[:, 1]]]
    return np.log(operator._site[new] * operator._layer[new, old]).sum(axis=1) + np.log(bonds).sum(axis=1)


def block_chances(propagator, new, old):
    """[block, particle]: the chance of the block that was drawn, and the mean of that over all draws."""
    operator, drawn, means = propagator.operator, [], []

    def index(digits):
        return sum((digit.astype(int) << n * operator._space.site_bits for n, digit in enumerate(digits)), 0)

    for block in propagator.blocks:
        chances, row = tables.probabilities(operator, block)[0], index(old.T[block])
        drawn.append(chances[row, index(new.T[block])])
        means.append((chances**2).sum(axis=1)[row])
    return np.array(drawn), np.array(means)


WIDE = {
    "a full word": (lambda: ising(64), 7),
    "one bit more": (lambda: ising(65, field=0.1), 6),
    "three words": (lambda: ising(150), 4),
    "a plane": (lambda: mpimc.model("ising3d", size="9x9"), 3),
    "three states": (lambda: mpimc.model("blume-capel", size=37), 4),
    "five states": (lambda: mpimc.model("potts", size=19, states=5), 4),
}


@pytest.mark.parametrize("name", WIDE)
def test_wide_blocks_are_drawn_with_the_chances_that_their_weights_assume(name):
    """No dense matrix exists here. But if each weight is A / q, and the draws follow q, there is no bias."""
    operator = WIDE[name][0]()
    propagator, old = propagator_of(operator, WIDE[name][1]), random_layers(operator, 10_000)
    moves = propagator.transitions(operator._space.pack(old), Stream(1, 0, 0))
    new = operator._space.for_user(moves.arrivals)
    assert np.array_equal(operator._space.pack(new), moves.arrivals)
    drawn, means = block_chances(propagator, new, old)
    expected = log_element(operator, new, old) - np.log(drawn).sum(axis=0)
    np.testing.assert_allclose(np.log(moves.factors) + moves.log_scale, expected, atol=1e-9)

    # Each block's surprise has mean 0 whatever was drawn before, unless two blocks share random numbers.
    surprises = (drawn - means) / (drawn - means).std(axis=1, keepdims=True)
    assert abs(surprises.mean(axis=1)).max() < LIMIT / np.sqrt(len(old))
    assert abs(np.triu(np.corrcoef(surprises), 1)).max() < LIMIT / np.sqrt(len(old))


@pytest.mark.parametrize("name", WIDE)
def test_wide_pairs_carry_the_weights_of_arnows_rule(name):
    operator = WIDE[name][0]()
    propagator, old = propagator_of(operator, WIDE[name][1]), random_layers(operator, 600)
    partners, random = np.arange(len(old)) ^ 1, np.random.default_rng(4)
    old[1::2] = np.where(random.random(old[::2].shape) < 0.05, old[1::2], old[::2])
    weights = random.random((len(old), 2))
    population = population_of(operator._space.pack(old), weights, operator._space.bits)
    log_scale = propagator.jump(population, Stream(1, 0, 0), 0.0).log_scale

    new = operator._space.for_user(population.particles.states)
    a1, a2 = (np.exp(log_element(operator, new, j) - log_scale)[:, None] for j in (old, old[partners]))
    q1, q2 = (block_chances(propagator, new, j)[0].prod(axis=0)[:, None] for j in (old, old[partners]))
    expected = (weights * a1 + weights[partners] * a2) / (q1 + q2)
    np.testing.assert_allclose(population.particles.weights, expected, rtol=1e-9)


def test_opposite_weights_in_one_state_cancel_in_the_jump():
    operator = ising(20)
    states = np.repeat(operator._space.pack(random_layers(operator, 50)), 2, axis=0)
    population = population_of(states, np.tile([[1.0, 1.0], [1.0, -1.0]], (50, 1)), 20)
    propagator_of(operator, 6).jump(population, Stream(1, 0, 0), 0.0)
    assert population.particles.weights[:, 0].all()
    assert not population.particles.weights[:, 1].any()
