"""Sampled eigenvectors and their time-averaged projections, against dense ones."""

import numpy as np
import pytest
from dense import dense

import mpimc
from mpimc.interface.family import family_of


def dense_vectors(operator, lowest=False):
    """The states as the user sees them, and the two leading right eigenvectors."""
    states, matrix = dense(operator)
    values, vectors = np.linalg.eig(matrix)
    return family_of(operator).shown(states), vectors[
        :, np.argsort(values.real if lowest else -abs(values))[:2]
    ].real


@pytest.mark.parametrize(
    ("model", "options", "method"),
    [
        ("ising2d", {"size": 8, "field": 0.02}, "subspace"),
        ("ising2d", {"size": 8, "field": 0.02}, "paper"),
        ("heisenberg", {"size": 10}, "subspace"),
    ],
)
def test_the_sample_is_the_eigenvector_without_the_guide(model, options, method):
    operator = mpimc.model(model, **options)
    states, exact = dense_vectors(operator, lowest=model == "heisenberg")
    sample = mpimc.solve(operator, method=method, particles=200_000, iterations=60, seed=1).vectors
    numbers = {state.tobytes(): n for n, state in enumerate(states)}
    found = np.zeros_like(exact)
    np.add.at(found, [numbers[state.tobytes()] for state in sample.states], sample.weights)
    cosines = (found * exact).sum(axis=0) / np.linalg.norm(found, axis=0)
    assert abs(cosines).min() > 0.998
    assert abs(sample.weights).sum(axis=0) == pytest.approx(1)


def test_magnetisation_histograms_agree_within_their_errors():
    operator = mpimc.model("ising2d", size=8, field=0.02)
    states, vectors = dense_vectors(operator)
    found = mpimc.solve(operator, particles=5000, iterations=2000, seed=1).projections["magnetisation"]
    exact = (found.centres[:, None] == (1 - 2 * states).sum(axis=1)) @ vectors
    exact *= np.sign((exact * found.values).sum(axis=0)) / abs(exact).sum(axis=0)
    z = (found.values - exact) / found.errors
    assert abs(z).max() < 4 and 0.5 < np.sqrt(np.mean(z**2)) < 1.6
    assert found.errors.max() < 3e-3
