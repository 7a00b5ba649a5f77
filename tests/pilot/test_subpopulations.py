"""Subpopulations never mix, and each one's growth is its own well's eigenvalue."""

from types import SimpleNamespace

import numpy as np
import pytest

from mpimc.interface.propagator import Transitions
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose, Stream
from mpimc.pilot.subpopulations import comb, step_of, walk

# States 0 and 1 are one well, and 2 and 3 a deeper one.
MATRIX = np.array([[1, 0.5, 0, 0], [0.3, 0.6, 0.01, 0], [0, 0.05, 2, 1], [0, 0, 0.2, 1.5]])


def whole_columns(states, stream):
    parents, rows = np.nonzero(MATRIX.T[states[:, 0]])
    return Transitions(parents, rows.astype(np.uint64)[:, None], MATRIX[rows, states[parents, 0]])


def test_the_comb_keeps_every_expected_weight_and_takes_no_dead_walker():
    weights, offsets = np.array([0, 0.3, 0, 2.5, 1.2, 0]), Stream(1, 0, 0).uniforms(Purpose.COMB, 0, 4000)
    copies = np.array([np.bincount(comb(weights, 5, each), minlength=6) for each in [0, 1, *offsets]])
    assert not copies[:, weights == 0].any()
    np.testing.assert_allclose(copies.mean(axis=0), weights * 5 / 4, atol=0.04)


def test_a_confined_subpopulation_finds_the_eigenvalue_of_its_well():
    step = step_of(SimpleNamespace(transitions=whole_columns))
    walkers = np.zeros((2 * 512, 1), np.uint64)

    def confinement(arrivals, owners):
        return (owners == 1) | (arrivals[:, 0] < 2)

    found = walk(step, walkers, 200, Stream(1, 0, 0), Team(), 512, confinement)
    expected = [np.linalg.eigvals(part).real.max() for part in (MATRIX[:2, :2], MATRIX)]
    assert np.exp(found.growths()[50:].mean(axis=0)) == pytest.approx(expected, rel=0.01)
    assert found.leaks[0] > 0 == found.leaks[1]
