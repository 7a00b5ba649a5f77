"""The estimators on synthetic series, whose answers are known."""

import numpy as np
import pytest
import scipy.signal

from mpimc.statistics.analysis import Question, analyse
from mpimc.statistics.estimates import estimate
from mpimc.statistics.pencil import Pencil, jackknife, unresolved_groups
from mpimc.statistics.reblocking import burn_in_from, choose_level, finite_block_factors, reblock
from mpimc.statistics.series import Series


def correlated(shape, memory, seed):
    """Unit innovations that decay by `memory` a step: the sum of n has a variance of n / (1 - memory)²."""
    return scipy.signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=shape), axis=0)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_reblocking_finds_the_error_of_a_correlated_sum(memory):
    errors = []
    for seed in range(200):
        curve = reblock([correlated((800, 1), memory, seed)])
        level = choose_level(curve, 1)
        errors.append(curve.errors[level] * finite_block_factors(curve, level))
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.sqrt(800) / (1 - memory), rel=0.06)


def test_the_burn_in_covers_a_transient_and_little_else():
    noise = correlated((2000, 1), 0.0, 1)
    assert burn_in_from(noise) < 100
    assert 100 < burn_in_from(noise + 30 * np.exp(-np.arange(2000) / 50)[:, None]) < 400


def noisy_blocks(matrix, seed):
    random = np.random.default_rng(seed)
    P = np.eye(len(matrix)) + 0.01 * random.normal(size=(32, *matrix.shape))
    return P, matrix @ P + 0.01 * random.normal(size=P.shape)


def test_the_jackknife_leaves_each_block_out():
    P, Q = noisy_blocks(np.array([[2.0, 0, 0], [0, 1, -1], [0, 1, 1]]), 1)
    left_out = jackknife(Pencil.of(P, Q), P, Q)
    assert left_out[5] == pytest.approx(Pencil.of(np.delete(P, 5, 0), np.delete(Q, 5, 0)).values)
    assert left_out[5] == pytest.approx([2, 1 + 1j, 1 - 1j], abs=0.01)


def test_only_a_degenerate_level_is_averaged():
    P, Q = noisy_blocks(np.diag([1.0, 0.9, 0.9, 0.85]), 2)
    groups = unresolved_groups(Pencil.of(P, Q), P, Q)
    assert groups.tolist() == [[1, 0, 0, 0], [0, 0.5, 0.5, 0], [0, 0.5, 0.5, 0], [0, 0, 0, 1]]


def test_reweighting_removes_the_bias_of_population_control():
    """Each step grows by exp(x), with x correlated. The eigenvalue is the growth of the mean product."""
    count, memory, size = 200_000, 0.6, 0.03
    growth = np.exp(size * correlated((count, 1, 1), memory, 3))
    zeros = np.zeros(count, int)
    series = Series(
        growth**0, growth, 1 / growth, growth[:, 0] ** 0, zeros * 1.0, np.arange(count), zeros, {}, 1
    )
    found = estimate([series], np.array([4.0]), None)
    scale, exact = np.exp(found.log_scale), np.exp(size**2 / (1 - memory) ** 2 / 2)
    error = found.errors[0] * scale
    assert abs(found.values[0] * scale - exact) < 3 * error
    assert found.by_lag[0].values[0] * scale < exact - 8 * error


def test_a_chance_agreement_of_few_blocks_does_not_shrink_an_error():
    """Two eigenvalues share most of their noise, and the gap has the rest. Each has 16 blocks."""
    count, shared, own = 640, 1e-3, 1e-4
    question = Question(2, "magnitude", 0.0, 1.0, np.array([0, 0.01, 0.1]), 0)
    zeros, identity, errors = np.zeros(count, int), np.tile(np.eye(2), (count, 1, 1)), []
    for seed in range(150):
        noise = correlated((count, 2), 0.0, seed) @ np.array([[shared, shared], [0, own]])
        Q = identity * (np.array([1, 0.99]) * (1 + noise))[:, None]
        norms, ages = np.ones((count, 2)), np.arange(count)
        found = analyse(
            [Series(identity, Q, np.linalg.inv(Q), norms, zeros * 1.0, ages, zeros, {}, 1)], question
        )
        assert len(found.found.parts) == 16
        errors.append([*found.errors / found.values, *found.gap_errors])
    ratios = np.array(errors) / [shared, np.hypot(shared, own), own] * np.sqrt(count)
    # From 16 blocks alone, one error in 28 would be under 0.72 of the truth; from 64, one in 1,800.
    assert (np.count_nonzero(ratios < 0.72, axis=0) <= 1).all()
    assert (np.median(ratios, axis=0) < 1.25).all()
