"""Checks the jump of any propagator against a dense matrix."""

import numpy as np
from particle_lists import population_of
from unbiased import assert_unbiased, summed_by_state

from mpimc.particles.random import Stream


def guided(matrix, states, propagator):
    """G A G⁻¹."""
    guide = np.exp(propagator.log_guide(states))
    return guide[:, None] * matrix / guide


def assert_jump_unbiased(propagator, states, matrix, parents, weights, copies, densities=0.0):
    """Each estimate is one jump of a list that repeats the parents, given by index, `copies` times."""
    listed = np.tile(states[parents], (copies, 1)), np.tile(weights, (copies, 1))

    def estimate(batch):
        population = population_of(*listed, 64 * states.shape[1])
        population.tooth_densities += densities
        log_scale = propagator.jump(population, Stream(1, batch, 0), 0.0).log_scale
        arrived = population.particles
        return summed_by_state(states, arrived.states, arrived.weights) * np.exp(log_scale) / copies

    assert_unbiased(estimate, guided(matrix, states, propagator)[:, parents], weights)


def assert_columns_unbiased(propagator, states, matrix, parents, copies):
    """Single jumps, as the pilot takes them. Each parent's column is estimated as a vector of its own."""
    listed, which = (
        np.repeat(states[parents], copies, axis=0),
        np.repeat(np.eye(len(parents)), copies, axis=0),
    )

    def estimate(batch):
        moves = propagator.transitions(listed, Stream(1, batch, 0))
        weights = which[moves.parents] * moves.factors[:, None]
        return summed_by_state(states, moves.arrivals, weights) * np.exp(moves.log_scale) / copies

    assert_unbiased(estimate, guided(matrix, states, propagator)[:, parents], np.eye(len(parents)))


def assert_odd_one_jumps_alone(propagator, states):
    """The last of an odd count takes a single jump, and the pairs before it are as they were without it."""
    weights, stream = np.random.default_rng(1).normal(size=(len(states), 2)), Stream(1, 0, 0)
    odd, even = (population_of(states[:end], weights[:end], 64 * states.shape[1]) for end in (None, -1))
    for population in (odd, even):
        assert propagator.jump(population, stream, 0.0).log_scale == 0
    moves = propagator.transitions(states, stream)
    assert np.array_equal(odd.particles.states, moves.arrivals)
    assert np.array_equal(odd.particles.rows[:-1], even.particles.rows)
    alone = weights[-1] * moves.factors[-1] * np.exp(moves.log_scale)
    assert alone.all()
    np.testing.assert_allclose(odd.particles.weights[-1], alone, rtol=1e-12)
