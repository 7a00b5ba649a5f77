"""Whatever the fitted numbers are, a jump keeps every expected weight, and its readings their means."""

from dataclasses import replace

import guides
import numpy as np
import pytest
from jumping import assert_columns_unbiased, guided
from particle_lists import population_of
from products_of_factors import KINDS, dense_product, ising_ring, random_product
from unbiased import LIMIT

from mpimc.families.factors.controls import Controls
from mpimc.families.factors.draw_kernel import SEGMENTS
from mpimc.families.factors.propagator import FactorPropagator
from mpimc.interface.family import family_of
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.settings import Settings


def random_tuning(family, size=0.1):
    tuning, random = (
        family.tune(Settings(seed=1), None, Team()),
        np.random.default_rng(1),
    )

    def shaken(part, name):
        values = getattr(part, name)
        return part._replace(**{name: values + size * random.standard_normal(len(values), np.float32)})

    tables, fields = tuning.draw
    return replace(
        tuning,
        draw=tuning.draw._make([shaken(tables, "values"), shaken(fields, "coefficients")]),
        guide_form=guides.shaken(tuning.guide_form, random, size),
    )


@pytest.mark.parametrize(
    ("kind", "power"), [*((kind, 1) for kind in KINDS), ("split bonds", 3), ("six vertex", 3)]
)
def test_a_jump_samples_the_guided_power_of_the_matrix(kind, power):
    family = family_of(KINDS[kind]())
    states, matrix = dense_product(family.operator)
    propagator = family.propagator(replace(random_tuning(family, 0.04), power=power))
    if rotation := family.stack.rotation:
        signs = family.stack.signs_of(states)
        matrix = rotation.overall * signs[:, None] * matrix * signs
    kept = np.isfinite(propagator.log_guide(states))
    states, matrix = states[kept], np.linalg.matrix_power(matrix[np.ix_(kept, kept)], power)
    parents = np.flatnonzero(matrix.any(axis=0))[[0, 5, -1]]
    assert_columns_unbiased(propagator, states, matrix, parents, 3000)


def test_signs_are_removed_only_where_that_is_possible():
    assert family_of(KINDS["negative weights"]()).stack.rotation is None
    assert family_of(KINDS["signs that a rotation removes"]()).stack.rotation.overall == -1


@pytest.mark.parametrize("kind", ["constraints", "three states", "five states"])
def test_any_control_variate_leaves_the_readings_unbiased(kind):
    family, count = family_of(KINDS[kind]()), 200_000
    (states, matrix), tuning, random = (
        dense_product(family.operator),
        random_tuning(family),
        np.random.default_rng(2),
    )
    sampler, guide = tuning.sampler(family.stack), tuning.guide_form.on(family.space)

    def tests(rows):
        return np.array([np.ones(len(rows)), np.cos(rows[:, 0] % 7.0)])

    kept = np.isfinite(family.stack.log_old_weights(states))
    states, matrix = states[kept], matrix[np.ix_(kept, kept)]
    expected = tests(states) @ guided(matrix, states, FactorPropagator(family.stack, sampler, guide))[:, 0]
    directions = random.standard_normal((1, sampler.layers, sampler.logits), np.float32)
    strengths = np.ones((sampler.layers * SEGMENTS, 3, 1, 1), np.float32)
    controls = Controls(np.log(expected[0]), directions, np.ones(1), np.ones((1, 1), np.float32), strengths)
    population = population_of(np.repeat(states[:1], count, axis=0), np.ones((count, 2)), family.space.bits)
    jump = FactorPropagator(family.stack, sampler, guide, 1, tests, controls).jump(
        population, Stream(1, 0, 0), 0.0
    )
    Q = jump.readings[2:] * np.exp(jump.log_scale)
    assert np.array_equal(jump.readings[:2, 0], tests(states[:1])[:, 0])
    assert (abs(Q.mean(axis=1) - expected) < LIMIT * Q.std(axis=1) / np.sqrt(count)).all()
    assert (abs(Q[1]) > abs(Q[0])).mean() > 0.2  # which only the control variate can cause


@pytest.mark.parametrize(("sites", "states"), [(64, 2), (65, 2), (200, 2), (37, 3), (19, 5)])
def test_a_wide_path_weighs_its_elements_over_the_chances_that_it_was_drawn_with(sites, states):
    """No dense matrix exists here. But if each weight is A / q, and the draws follow q, there is no bias."""
    family, count = family_of(random_product(sites, states, 1, seed=sites)), 6400
    sampler, old = (
        random_tuning(family).sampler(family.stack),
        np.random.default_rng(3).integers(states, size=(count, sites)),
    )
    workspace = sampler.workspace(count // 64)
    drawn = sampler.paths(family.space.pack(old), Stream(1, 0, 0).key(0), 0, range(1), workspace=workspace)
    new, scores = family.space.for_user(drawn.arrivals), np.hstack(list(workspace.scores)).astype(float)
    assert np.array_equal(family.space.pack(new), drawn.arrivals)
    own = np.take_along_axis(scores.reshape(sites, -1, count), new.T[:, None] * (states > 2), axis=1)[:, 0]
    logs = sum(np.log(t[(*new.T[list(a)], *old.T[list(b)])]) for a, b, t in family.stack.drawn_layers[0])
    np.testing.assert_allclose(drawn.logs, logs - np.log(1 - abs(own)).sum(axis=0), atol=1e-9)

    scores = scores.reshape(sites, -1, count)[:, 0]
    assert abs(scores.mean(axis=1) / scores.std(axis=1)).max() < LIMIT / np.sqrt(count)
    assert abs(np.triu(np.corrcoef(scores), 1)).max() < LIMIT / np.sqrt(count)


def test_weights_beyond_the_range_of_a_float_are_rescaled():
    family = family_of(ising_ring(200, 4.0))
    population = population_of(np.zeros((3, 4), np.uint64), np.ones((3, 1)), 200)
    log_scale = family.propagator(family.tuning_type()).jump(population, Stream(1, 0, 0), 0.0).log_scale
    assert log_scale + np.log(population.particles.weights.max()) == pytest.approx(2 * 4 * 200, abs=0.1)
