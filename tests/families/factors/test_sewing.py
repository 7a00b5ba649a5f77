"""Sewing and Arnow's pairs keep every expected weight."""

import functools
import itertools

import numpy as np
import pytest
from dense import dense
from jumping import assert_columns_unbiased, assert_jump_unbiased, assert_odd_one_jumps_alone
from particle_lists import population_of
from unbiased import LIMIT

import mpimc
from mpimc.families.factors.lattice import blocks, coordinates, tables
from mpimc.families.factors.lattice.family import LatticeTuning
from mpimc.functions.polynomials import Polynomial
from mpimc.interface.family import family_of
from mpimc.interface.propagator import TILE
from mpimc.particles.random import Stream
from mpimc.trees import from_tree


def ising(size, **options):
    return mpimc.model("ising2d", size=size, **options)


def dead_ends():
    """State 2 has no successor, and unlike neighbours 0 and 3 are forbidden."""
    layer = [[1, 2, 0, 1], [2, 0, 0, 1], [0, 0, 0, 0], [1, 1, 0, 3]]
    bond = [[2, 1, 1, 0], [1, 1, 1, 1], [1, 1, 1, 1], [0, 1, 1, 2]]
    ring = [(0, 1), (1, 2), (2, 3), (3, 0)]
    return mpimc.LatticeOperator(sites=4, bonds=ring, bond_weights=bond, layer_weights=layer)


# name: (operator, block bits, table bits). Table bits beyond twice the block bits give blocks a context.
CASES = {
    "direct": (lambda: ising(6), 6, 0),
    "two sites": (lambda: ising(2), 1, 0),
    "blocks that divide": (lambda: ising(8), 4, 0),
    "blocks that do not divide": (lambda: ising(8), 3, 0),
    "more than four blocks": (lambda: ising(9, coupling=0.2), 1, 0),
    "ten bits": (lambda: ising(11), 10, 0),
    "field": (lambda: ising(7, field=0.3), 4, 0),
    "open": (lambda: ising(7, boundary="open"), 3, 0),
    "three states": (lambda: mpimc.model("blume-capel", size=5, coupling=0.5, crystal_field=0.4), 4, 0),
    "five states": (lambda: mpimc.model("potts", size=4, states=5, coupling=0.8), 8, 0),
    "forbidden states": (lambda: mpimc.model("hard-squares", size=9), 4, 0),
    "dead ends": (dead_ends, 4, 0),
    "context": (lambda: ising(8), 3, 8),
    "context and level": (lambda: ising(10, field=-0.1), 2, 8),
    "context in a plane": (lambda: mpimc.model("ising3d", size="3x3"), 3, 11),
    "context of three states": (lambda: mpimc.model("potts", size=5, states=3), 4, 12),
    "context and forbidden states": (lambda: mpimc.model("hard-squares", size=9), 2, 8),
    "context and dead ends": (dead_ends, 2, 8),
}
STEERED = [*itertools.product(CASES, ["plain", "tilts and guide"]), ("field", "guide"), ("field", "tilts")]


def propagator_of(operator, block_bits, table_bits, steering):
    """Any guide and any tilts must leave the jump unbiased, so they are random."""
    random, tuning = np.random.default_rng(1), {"block_bits": block_bits, "table_bits": table_bits}
    if "guide" in steering:
        half = coordinates.not_in_state(operator, 0, range(0, operator.sites, 2))
        basis = Polynomial.basis(operator._space, "", [half], [(0,), (0, 0)])
        basis = basis.scaled_to(operator._space.pack(random_layers(operator, 100)))
        tuning["guide"] = basis.combined(0.5 * random.normal(size=(2, 1))).form
    if "tilts" in steering:
        tuning["tilts"] = {
            str(block.kind): random.uniform(
                -0.4,
                0.4,
                (
                    2 ** tables.context_bits(operator, block),
                    2 ** (len(block.sites) * operator._space.site_bits),
                ),
            )
            for block in blocks.plan(operator, block_bits, table_bits)
        }
    return family_of(operator).propagator(from_tree(LatticeTuning, tuning))


def random_layers(operator, count):
    return np.random.default_rng(2).integers(operator._space.site_states, size=(count, operator.sites))


@functools.lru_cache(maxsize=1)
def dense_case(name):
    operator = CASES[name][0]()
    return operator, *dense(operator)


@pytest.mark.parametrize(("name", "steering"), STEERED)
def test_single_jumps_and_pairs_are_unbiased(name, steering):
    operator, states, matrix = dense_case(name)
    propagator, random = propagator_of(operator, *CASES[name][1:], steering), np.random.default_rng(3)
    alive = np.flatnonzero(matrix.any(axis=0))
    assert_columns_unbiased(propagator, states, matrix, [alive[0], *random.choice(alive, 2)], 2000)

    # Neighbours in state order, twins, strangers, and a partner that may have no successor.
    a, b, c = random.choice(alive[1:], 3)
    parents = [a - 1, a, b, b, alive[0], c, alive[-1], len(states) // 2]
    # The first vector lives on one side of each pair, so that an error in their shares cannot cancel.
    weights = np.column_stack([[1, 0, 1, 0, 0, 1, 1, 0], random.normal(size=8)])
    assert_jump_unbiased(propagator, states, matrix, parents, weights, 1100)


@pytest.mark.parametrize("steering", ["plain", "tilts and guide"])
@pytest.mark.parametrize("count", [1, 3, TILE + 1])
def test_the_last_of_an_odd_count_jumps_alone(count, steering):
    operator = ising(8)
    assert_odd_one_jumps_alone(
        propagator_of(operator, 3, 0, steering), operator._space.pack(random_layers(operator, count))
    )


def test_weights_beyond_the_range_of_a_float_are_rescaled():
    operator = ising(1024, coupling=2)
    propagator, states = propagator_of(operator, 8, 0, "plain"), np.zeros((2, 16), np.uint64)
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
        chances, _ = tables.probabilities(
            operator, block, propagator.tilts[block.kind] if propagator.tilts else None
        )
        context = index((new if site.new else old)[:, site.number] for site in block.context)
        if block.level_sites:
            multiplier = int(tables.draw_fields(operator, block)[-1, -1])
            level = old[:, block.level_sites].sum(axis=1) * multiplier + 2**15 >> 16
            context = context + (level << len(block.context))
        row = context, index(old.T[block.sites])
        drawn.append(chances[*row, index(new.T[block.sites])])
        means.append((chances**2).sum(axis=2)[row])
    return np.array(drawn), np.array(means)


WIDE = {
    "a full word": (lambda: ising(64), 7, 0),
    "one bit more": (lambda: ising(65, field=0.1), 6, 0),
    "three words": (lambda: ising(150), 4, 12),
    "a plane": (lambda: mpimc.model("ising3d", size="9x9"), 3, 13),
    "three states": (lambda: mpimc.model("blume-capel", size=37), 4, 12),
    "five states": (lambda: mpimc.model("potts", size=19, states=5), 4, 12),
}


@pytest.mark.parametrize("name", WIDE)
def test_wide_blocks_are_drawn_with_the_chances_that_their_weights_assume(name):
    """No dense matrix exists here. But if each weight is A / q, and the draws follow q, there is no bias."""
    operator = WIDE[name][0]()
    propagator, old = (
        propagator_of(operator, *WIDE[name][1:], "tilts and guide"),
        random_layers(operator, 10_000),
    )
    moves = propagator.transitions(operator._space.pack(old), Stream(1, 0, 0))
    new = operator._space.for_user(moves.arrivals)
    assert np.array_equal(operator._space.pack(new), moves.arrivals)
    guides = propagator.log_guide(moves.arrivals) - propagator.log_guide(operator._space.pack(old))
    drawn, means = block_chances(propagator, new, old)
    expected = log_element(operator, new, old) + guides - np.log(drawn).sum(axis=0)
    np.testing.assert_allclose(np.log(moves.factors) + moves.log_scale, expected, atol=1e-9)

    # Each block's surprise has mean 0 whatever was drawn before, unless two blocks share random numbers.
    surprises = (drawn - means) / (drawn - means).std(axis=1, keepdims=True)
    assert abs(surprises.mean(axis=1)).max() < LIMIT / np.sqrt(len(old))
    assert abs(np.triu(np.corrcoef(surprises), 1)).max() < LIMIT / np.sqrt(len(old))


@pytest.mark.parametrize("name", WIDE)
def test_wide_pairs_carry_the_weights_of_arnows_rule(name):
    operator = WIDE[name][0]()
    propagator, old = propagator_of(operator, WIDE[name][1], 0, "plain"), random_layers(operator, 600)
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


@pytest.mark.parametrize("steering", ["plain", "tilts and guide"])
def test_opposite_weights_in_one_state_cancel_in_the_jump(steering):
    operator = ising(20)
    states = np.repeat(operator._space.pack(random_layers(operator, 50)), 2, axis=0)
    population = population_of(states, np.tile([[1.0, 1.0], [1.0, -1.0]], (50, 1)), 20)
    propagator_of(operator, 6, 0, steering).jump(population, Stream(1, 0, 0), 0.0)
    assert population.particles.weights[:, 0].all()
    assert not population.particles.weights[:, 1].any()
