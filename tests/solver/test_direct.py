import os
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import mpimc
from mpimc.cli import spreadsheet, tables
from mpimc.cli.plots.page import render
from mpimc.interface.budget import Budget
from mpimc.solver import direct

CASES = Path(__file__).parents[1] / "data" / "cases"
PAIR = np.array([[2.0, 1.0], [1.0, 2.0]])


def case(name):
    return mpimc.model("operator", file=str(CASES / f"{name}.py"))


def test_a_direct_answer_is_a_whole_result(tmp_path):
    operator, path = mpimc.model("ising2d", size=8), tmp_path / "direct.h5"
    result = mpimc.solve(operator, output=path, runs=2)
    sampled = mpimc.solve(operator, particles=2000, iterations=300, seed=1)
    assert result.direct and not sampled.direct and result.particle_steps == 0
    assert result.reliable.all() and result.eigenvalues == pytest.approx(result.exact, rel=1e-10)
    assert result.to_json().keys() == sampled.to_json().keys()
    assert result.settings.keys() == sampled.settings.keys()

    series = result.series[1]
    assert len(series) == result.iterations
    values = np.linalg.eigvals(np.linalg.solve(series.P[0], series.Q[0])) * np.exp(series.log_scale[0])
    assert values == pytest.approx(result.eigenvalues)
    assert (
        result.vectors.states.shape == (256, 8)
        and result.vectors.states.dtype == sampled.vectors.states.dtype
    )
    ours, theirs = (each.projections["magnetisation"] for each in (result, sampled))
    assert (abs(ours.values - theirs.values) <= 6 * theirs.errors + 1e-9).all()

    for again in (
        mpimc.load(path),
        mpimc.resume(path),
        mpimc.resume(path, iterations=5000, target_error=1e-6),
    ):
        assert again.to_json() == result.to_json()
        assert np.array_equal(again.vectors.weights, result.vectors.weights)
    assert "solved directly" in tables.one_result(result)
    assert spreadsheet.render([("direct.h5", result)]).splitlines()[1].endswith(b'"true","[0]",1')
    assert render("direct.h5", result, "png").startswith(b"\x89PNG")


@pytest.mark.parametrize("settings", [{"particles": 500}, {"method": "paper", "particles": 500}])
def test_sampling_can_be_asked_for(settings):
    result = mpimc.solve(mpimc.model("ising2d", size=6), iterations=20, seed=1, **settings)
    assert not result.direct and result.particle_steps >= 500 * 20


@pytest.mark.parametrize(("size", "is_direct"), [(8192, True), (8193, False)])
def test_given_particles_only_a_small_stored_matrix_is_solved_whole(size, is_direct):
    matrix = scipy.sparse.diags_array(0.5 ** np.arange(size))
    assert (
        mpimc.solve(matrix + 1e-3 * scipy.sparse.eye_array(size), particles=500, iterations=20).direct
        == is_direct
    )


@pytest.mark.parametrize("form", [np.array, np.int32, scipy.sparse.coo_matrix, scipy.sparse.lil_array])
def test_matrices_are_taken_as_they_are(form):
    for find in (mpimc.solve, mpimc.exact):
        assert find(form(PAIR)).eigenvalues == pytest.approx([3, 1])
        assert find(form(PAIR), which="lowest").eigenvalues == pytest.approx([1, 3])


@pytest.mark.parametrize(
    ("given", "which", "cause"),
    [
        (np.ones((2, 3)), None, "must be square"),
        (np.ones(4), None, "must be square"),
        (PAIR * np.nan, None, "not finite"),
        (PAIR.astype(str), None, "must hold numbers"),
        (PAIR, "smallest", "which"),
        (mpimc.SparseOperator(dimension=2, column=len, max_entries=1), "lowest", "an operator has its own"),
    ],
)
def test_bad_matrices_are_refused(given, which, cause):
    with pytest.raises(mpimc.InputError, match=cause):
        mpimc.solve(given, which=which)


def test_a_complex_matrix_that_is_not_hermitian_is_solved_but_never_sampled():
    matrix = np.array([[1, 1j], [0, 2]])
    assert mpimc.solve(matrix).eigenvalues == pytest.approx([2, 1])
    with pytest.raises(mpimc.InputError, match="real matrices"):
        mpimc.solve(matrix, particles=100)


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (np.outer(np.arange(1.0, 7), np.arange(1.0, 7)), [91, 0]),
        (np.kron(np.eye(4), np.full((4, 4), 0.25)), [1, 1, 1, 1, 0]),
        (1e-200 * PAIR, [3e-200, 1e-200]),
    ],
)
def test_low_rank_multiplicity_and_scale(matrix, expected):
    result = mpimc.solve(matrix, eigenpairs=len(expected), particles=20_000)
    assert result.reliable.all() and (abs(result.eigenvalues - expected) <= result.errors).all()
    assert result.errors.max() < 1e-12 * expected[0]


def test_a_stiff_generator():
    result = mpimc.solve(case("toggle_switch"))
    assert result.direct and result.reliable.all()
    assert result.eigenvalues == pytest.approx([0, -0.0300348], abs=1e-7)


def test_what_takes_too_much_work_is_sampled(monkeypatch):
    monkeypatch.setattr(direct, "_STEP_WORK", 0.2)
    assert mpimc.solve(mpimc.model("ising2d", size=8), iterations=8).direct
    assert not mpimc.solve(mpimc.model("ising2d", size=12), iterations=8).direct


def test_a_signal_stops_the_attempt_and_a_resume_repeats_it(monkeypatch, tmp_path):
    spend, path = Budget.spend, tmp_path / "stopped.h5"

    def interrupted(budget, work):
        os.kill(os.getpid(), signal.SIGUSR1)
        spend(budget, work)

    with monkeypatch.context() as patch:
        patch.setattr(Budget, "spend", interrupted)
        assert mpimc.solve(PAIR, which="lowest", output=path).status == "stopped"
    resumed = mpimc.resume(path, PAIR)
    assert resumed.direct and resumed.eigenvalues == pytest.approx([1, 3])
