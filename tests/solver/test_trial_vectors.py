"""Trial vectors of several ages, and the forward-walking weights of expectation values, in whole runs."""

import numpy as np
import pytest
from interrupting import bits, stop_at

import mpimc

X, Y, Z = np.array([[0, 1.0], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
RING = [(x, (x + 1) % 10) for x in range(10)]


def magnet(field=1.3, **more):
    """Its transverse field is positive, so a run rotates the signs."""
    terms = [(bond, -np.kron(Z, Z)) for bond in RING] + [((x,), field * X) for x in range(10)]
    return mpimc.TermOperator(sites=10, terms=terms, **more)


def assert_expected(operator, eigenpairs, precision, **settings):
    found = mpimc.solve(operator, eigenpairs=eigenpairs, particles=1500, seed=1, **settings)
    for name, exact in mpimc.exact(operator, eigenpairs).expectations.items():
        values, errors, reliable = found.expectations[name]
        assert reliable.all(), found.warnings
        assert (abs(values - exact.values) <= 4 * errors + 1e-9).all(), (name, values, errors, exact.values)
        assert errors.max() < precision, "too noisy to show a fault"


def test_each_young_set_is_fresh_in_its_turn_and_then_fades():
    series = mpimc.solve(magnet(), particles=500, iterations=400, seed=1).series[0]
    k, period = series.P.shape[1], 3 * series.stride
    signals = (series.young_P[:, 1, :: k - 1] / series.P[:, :1, 0])[period : 400 // period * period]
    by_phase = signals.reshape(-1, period, 3).mean(axis=0)
    assert by_phase.argmax(axis=0).tolist() == [0, series.stride, 2 * series.stride]


@pytest.mark.parametrize(("size", "is_renewed"), [(6, False), (40, True)])
def test_the_main_vectors_are_renewed_only_where_their_signs_fail_to_cancel(size, is_renewed):
    result = mpimc.solve(mpimc.model("ising2d", size=size), particles=2000, iterations=300, seed=1)
    assert result.series[0].window.any() == is_renewed
    assert result.reliable.all() and abs(result.gaps - result.exact_gaps) < 4 * result.gap_errors
    assert result._diagnostics.coherence[0][-50:, 1].mean() > 0.1  # or the second vector would be noise


def test_a_phase_that_the_first_vector_hardly_visits_keeps_its_level():
    operator = mpimc.model("ising2d", size=14, coupling=0.7, field=0.02)
    result, exact = mpimc.solve(operator, particles=3000, iterations=300, seed=1), mpimc.exact(operator)
    assert result.reliable.all() and abs(result.gaps - exact.gaps) < 4 * result.gap_errors < 0.05 * exact.gaps


def test_expectation_values_are_pure_and_in_the_users_signs():
    sums = {"order": [((0, 3), np.kron(Z, Z))], "flip": [((x,), X / 10) for x in range(10)]}
    assert_expected(magnet(expectations=sums), 2, 0.02)


def test_a_term_that_leaves_the_sector_adds_nothing():
    exchange = (np.kron(X, X) + np.kron(Y, Y) + np.kron(Z, Z)).real / 4
    sums = {"xx": [((0, 1), np.kron(X, X) / 4)], "x": [((0,), X)]}
    ring = mpimc.TermOperator(
        sites=10, terms=[(bond, exchange) for bond in RING], start=[0, 1] * 5, expectations=sums
    )
    assert_expected(ring, 1, 0.01)


def test_a_transfer_matrix_gives_the_average_over_a_layer():
    bond = np.exp(0.42 * np.array([[1, -1], [-1, 1]]))
    layer = [(pair, (), bond) for pair in RING] + [((x,), (x,), bond) for x in range(10)]
    sums = {"bond": [(pair, np.kron(Z, Z) / 10) for pair in RING]}
    assert_expected(mpimc.FactorOperator(sites=10, layers=[layer], expectations=sums), 2, 0.01)


def test_forward_walking_weights_keep_their_bits_across_a_resume(tmp_path):
    operator, path = magnet(expectations={"flip": [((0,), X)]}), tmp_path / "a.h5"
    settings = {"particles": 300, "iterations": 150, "seed": 1}
    whole = mpimc.solve(operator, **settings)
    assert mpimc.solve(operator, output=path, progress=stop_at("run", 61), **settings).status == "stopped"
    resumed = mpimc.resume(path, operator)
    assert bits(resumed) == bits(whole)
    assert resumed.to_json()["expectations"] == whole.to_json()["expectations"] != {}


def test_the_paper_method_refuses_expectation_values():
    with pytest.raises(mpimc.InputError, match="expectation values"):
        mpimc.solve(magnet(expectations={"z": [((0,), Z)]}), method="paper")
