"""A level that cannot be resolved is flagged, and costs none of the levels before it."""

from dataclasses import replace

import numpy as np
import pytest
from in_process import cli

import mpimc
from mpimc.interface.tuning import Tuning
from mpimc.statistics.analysis import analyse
from mpimc.statistics.question import Question
from mpimc.statistics.series import Series

VALUES, LENGTH = np.array([1.0, 0.8, 0.5]), 400


def unmixed_series():
    random = np.random.default_rng(1)
    P = np.tile(np.eye(3), (LENGTH, 1, 1))
    Q = P * VALUES + random.normal(0, 1e-3, P.shape)
    mixing, steps = np.linalg.inv(Q * np.eye(3)), np.arange(LENGTH)
    return Series(P, Q, mixing, np.ones((LENGTH, 3)), np.zeros(LENGTH), steps, 0 * steps, {}, 1)


def question(eigenpairs):
    return Question(eigenpairs, "magnitude", Tuning(rates=-np.log([*VALUES, 0.2])))


def test_levels_beyond_the_pilots_functions_are_unknown():
    found = analyse([unmixed_series()], question(5))
    assert found.values[:3] * np.exp(found.log_scale) == pytest.approx(VALUES, abs=1e-3)
    assert np.isnan([*found.values[3:], *found.gaps[2:]]).all() and not found.reliable()[3:].any()
    assert np.isfinite(found.precision)


@pytest.mark.parametrize("mixed_in", [False, True])
def test_the_levels_before_a_dead_vector_remain(mixed_in):
    series = unmixed_series()
    series.P[:, :, 2] = series.Q[:, :, 2] = 0
    series.mixing[:, 2, 0] = mixed_in
    found = analyse([series], question(3))
    assert found.values[:2] * np.exp(found.log_scale) == pytest.approx(VALUES[:2], abs=1e-3)
    assert np.isnan(found.values[2]) and found.reliable().tolist() == [not mixed_in] * 2 + [False]


def test_a_window_that_begins_as_a_run_of_format_1_ends_costs_no_value():
    series, late = unmixed_series(), np.arange(LENGTH) >= 357
    series = replace(series, window=302 * late, age=series.age - 357 * late)
    found = analyse([series], question(2))
    assert found.values * np.exp(found.log_scale) == pytest.approx(VALUES[:2], abs=1e-3)


def test_a_walk_that_rests_on_one_state_gives_the_first_level(tmp_path):
    model, path = "blume-capel --size 10 --crystal-field 20", tmp_path / "run.h5"
    done = cli(f"run {model} --particles 500 --iterations 100 --seed 1 --output {path} --expectations")
    result = mpimc.load(path)
    assert done.status == 0 and result.reliable.tolist() == [True, False]
    assert result.eigenvalues[0] == pytest.approx(1, abs=1e-5) and result.vectors.weights.shape[1] == 2
    assert cli(f"report {path} --json --plot {tmp_path}/run.png --csv {tmp_path}/run.csv").status == 0
