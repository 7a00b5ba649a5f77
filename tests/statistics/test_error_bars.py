"""An estimate is within its error bar or is marked unreliable. analysis/error_bars.py is the long form."""

import dataclasses

import numpy as np
import pytest
import scipy.stats

import mpimc
from mpimc.solver import planning
from mpimc.solver.record import Record
from mpimc.solver.results import result_of
from mpimc.storage.main_file import read_tree


def deviations(result):
    return (result.log_abs - result.exact_log_abs) / result.relative_errors


def test_deviations_over_many_runs_are_standard_normal(tmp_path):
    count, path = 40, tmp_path / "runs.h5"
    mpimc.solve(
        mpimc.model("ising2d", size=10), particles=400, iterations=300, runs=count, seed=1, output=path
    )
    record = Record.read(read_tree(path))
    results = [result_of(dataclasses.replace(record, runs=[run])) for run in record.runs]
    z = np.array([[*deviations(r), *(r.gaps - r.exact_gaps) / r.gap_errors] for r in results])
    least, most = np.sqrt(np.array(scipy.stats.chi2.interval(0.999, count)) / count)
    assert all(least < rms < most for rms in np.sqrt(np.mean(z**2, axis=0)))
    assert abs(z.mean(axis=0)).max() < 3.3 / np.sqrt(count)
    assert sum(result.reliable.all() for result in results) >= 0.95 * count


def test_runs_combine_like_independent_measurements():
    operator = mpimc.model("ising2d", size=10)
    one, nine = (mpimc.solve(operator, particles=500, iterations=300, runs=runs, seed=1) for runs in (1, 9))
    assert nine.series[0].Q.tolist() == one.series[0].Q.tolist() != nine.series[1].Q.tolist()
    assert one.errors / nine.errors == pytest.approx(3, rel=0.4)
    assert abs(deviations(nine)).max() < 4


@pytest.mark.parametrize(
    ("options", "settings", "remedy"),
    [
        ({"size": 32}, {"particles": 2000, "iterations": 10}, "iterations"),
        ({"size": 32}, {"particles": 2000, "iterations": 1}, "iterations"),
        (
            {"size": 32, "coupling": 0.1, "boundary": "open"},
            {"particles": 20, "iterations": 300},
            "particles",
        ),
        ({"size": 48}, {"particles": 100_000, "iterations": 60, "method": "paper"}, "particles"),
    ],
)
def test_a_starved_run_says_so(options, settings, remedy):
    result = mpimc.solve(mpimc.model("ising2d", **options), seed=1, **settings)
    assert not result.reliable[1]
    assert any(f"use more {remedy}" in warning for warning in result.warnings)
    assert (abs(deviations(result))[result.reliable] < 4).all()


@pytest.mark.parametrize(("size", "particles", "sure"), [(48, 100, 1), (64, 1000, 2)])
def test_a_small_population_is_right_or_says_that_it_is_not(size, particles, sure):
    result = mpimc.solve(mpimc.model("ising2d", size=size), particles=particles, iterations=300, seed=1)
    assert result.reliable[:sure].all()
    assert (abs(deviations(result))[result.reliable] < 4).all()


def test_the_paper_method_warns_of_its_own_bias():
    result = mpimc.solve(
        mpimc.model("ising2d", size=10), method="paper", particles=2000, iterations=2000, seed=1
    )
    assert result.gaps[0] - result.exact_gaps[0] > 3 * result.gap_errors[0]
    assert not result.reliable.all() and any("bias" in warning for warning in result.warnings)


def test_a_sign_problem_is_named():
    operator = mpimc.model("hubbard", size=10, up=4, down=4, interaction=8)
    result = mpimc.solve(operator, particles=300, iterations=500, seed=1)
    assert not result.reliable.any()
    assert any("a sign problem" in text and "more particles" in text for text in result.warnings)


def test_a_population_that_mpimc_chose_grows_when_it_fails(monkeypatch, never_direct):
    monkeypatch.setattr(planning, "chosen_particles", lambda *_: 2)  # which cannot hold four vectors
    monkeypatch.setattr(planning, "_MORE_PARTICLES", 1000)  # straight to a population that is ample
    ring, settings = mpimc.model("ising2d", size=20), {"eigenpairs": 4, "target_error": 0.1}
    result = mpimc.solve(ring, seed=1, **settings)
    assert result.settings["particles"] == 2000 and result.reliable.all()
    assert abs(deviations(result)).max() < 4


def test_a_doubt_that_a_pilot_raises_reaches_the_verdict_and_spares_the_level_before(tmp_path):
    """λ2 / λ1 is 1e-6, so no walk can tell the second level from the rest."""
    operator, path = mpimc.model("ising2d", size=12, coupling=1e-6), tmp_path / "a.h5"
    result = mpimc.solve(operator, particles=1000, iterations=200, seed=1, output=path)
    (doubt,) = Record.read(read_tree(path)).tuning.doubts
    assert doubt.level == 1 and any(doubt.cause in warning for warning in result.warnings)
    assert result.reliable.tolist() == [True, False]
