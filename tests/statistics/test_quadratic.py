"""The paper's quadratic in η, against the eigenproblem Q x = λ P x that it stands for."""

import numpy as np
import pytest
import scipy.linalg

from mpimc.solver.methods import eta_update
from mpimc.statistics.quadratic import eta_roots

P = np.array([[0.5, 0.4], [0.45, -0.3]])


def with_roots(roots, eigenvalues=(3.0, -2.0)):
    return P @ roots @ np.diag(eigenvalues) @ np.linalg.inv(roots)


def test_roots_solve_the_eigenproblem_or_are_nan_where_it_is_complex():
    Ps, Qs = np.random.default_rng(1).normal(size=(2, 300, 2, 2))
    eigenvalues, roots = eta_roots(Ps, Qs)
    assert 30 < np.isnan(eigenvalues[:, 0]).sum() < 270
    for p, q, values, columns in zip(Ps, Qs, eigenvalues, roots, strict=True):
        expected = scipy.linalg.eigvals(q, p)
        if expected.imag.any():
            assert np.isnan(values).all()
        else:
            np.testing.assert_allclose(values, sorted(expected.real, key=abs, reverse=True), rtol=1e-9)
            np.testing.assert_allclose(q @ columns, p @ columns * values, atol=1e-9)
            assert (columns[0] > 0).all()


@pytest.mark.parametrize("small", [1e-4, 1e-9, 1e-15, 0])
def test_nothing_is_lost_as_q2_vanishes_and_one_root_goes_to_infinity(small):
    expected = np.array([[1, small], [0.25, 1]])
    eigenvalues, roots = eta_roots(P, with_roots(expected))
    np.testing.assert_allclose(eigenvalues, [3, -2], rtol=1e-14)
    np.testing.assert_allclose(abs(roots), expected, atol=1e-14)


def test_vectors_that_are_already_apart_stay_so():
    eigenvalues, roots = eta_roots(P, P * [2.0, 4.0])  # q2 = q0 = 0 exactly
    assert eigenvalues.tolist() == [4, 2]
    assert abs(roots).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_matrix_does_not_matter(scale):
    eigenvalues, _ = eta_roots(P, scale * with_roots(np.array([[1, 1], [0.25, -2]])))
    np.testing.assert_allclose(eigenvalues / scale, [3, -2])


def test_the_update_mixes_by_the_roots():
    mixing = eta_update(P, with_roots(np.array([[1, 1], [0.25, -2]])), np.array([2.0, 5.0]))
    np.testing.assert_allclose(mixing[1] / mixing[0], [0.25, -2])


@pytest.mark.parametrize("Q", [P @ [[1, -1], [1, 1]], 2 * P, 0 * P], ids=["complex", "any η", "no weight"])
def test_without_two_real_roots_the_update_only_normalises(Q):
    assert np.array_equal(eta_update(P, Q, np.array([2.0, 4.0])), np.diag([0.5, 0.25]))
