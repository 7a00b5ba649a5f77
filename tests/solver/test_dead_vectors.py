"""A vector whose weight dies spoils its own level, and overflows nothing."""

import numpy as np
import pytest

import mpimc
from mpimc.solver import job, methods


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("vector", "left"), [(0, 0.0), (0, 1e-200), (1, 0.0)])
def test_the_others_stay_finite_and_the_run_is_flagged(monkeypatch, vector, left):
    iterate, largest = job.iterate, []

    def starved(population, *arguments):
        if len(largest) >= 3:
            population.particles.weights[:, vector] *= left
        step = iterate(population, *arguments)
        largest.append(abs(population.particles.weights).max())
        return step

    monkeypatch.setattr(job, "iterate", starved)
    result = mpimc.solve(mpimc.model("ising2d", size=20), particles=200, iterations=60, seed=1)
    assert len(largest) == 60 and max(largest) < 1e101
    assert not result.reliable[vector] and result.warnings
    if vector:
        assert abs(result.eigenvalues[0] - result.exact[0]) < 5 * result.errors[0] < 0.01 * result.exact[0]


def test_a_matrix_that_only_rounding_keeps_regular_is_not_inverted():
    random, norms = np.random.default_rng(1), np.array([1.0, 2.0, 4.0])
    for _ in range(20):
        Q = random.normal(size=(3, 2)) @ random.normal(size=(2, 3))  # as from two particles
        assert (methods.invert(Q, Q, norms) == np.diag(1 / norms)).all()


def test_vectors_and_test_functions_may_have_any_scales():
    Q = np.array([[1e-20], [1e10]]) * np.array([[2.0, 1.0], [1.0, 3.0]]) * np.array([1.0, 1e-30])
    assert np.diag(Q @ methods.invert(Q, Q, np.array([1.0, 1e-30]))) == pytest.approx(1)
