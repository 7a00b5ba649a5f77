"""A job ends when it is told to, and not long before its walltime."""

import os
import signal
import time
import types

import launching
import numpy as np
import pytest
from interrupting import stop_at

import mpimc
from mpimc.interface.family import family_of
from mpimc.solver import stopping, supervisor

SETTINGS = {"method": "paper", "particles": 1001, "iterations": 30, "seed": 5}


def solve(**changes):
    return mpimc.solve(mpimc.model("ising2d", size=12), **SETTINGS | changes)


def test_after_sigterm_only_the_stopped_run_may_go_on(tmp_path):
    path, other = tmp_path / "run.h5", tmp_path / "other.h5"
    solve(output=other, progress=stop_at("run", 3))
    assert solve(output=path, progress=stop_at("run", 3, number=signal.SIGTERM)).status == "stopped"
    assert mpimc.resume(os.path.relpath(path)).status == "complete"
    for start in (solve, lambda: solve(output=path, overwrite=True), lambda: mpimc.resume(other)):
        with pytest.raises(SystemExit, match="143"):
            start()


def test_sigterm_for_one_rank_ends_the_scan_of_all():
    program = f"""
import mpimc, signal
from mpi4py import MPI
def terminate(now):
    signal.raise_signal(signal.SIGTERM)
print(mpimc.solve(mpimc.model("ising2d", size=12), progress=terminate, **{SETTINGS}).status)
mpimc.solve(mpimc.model("ising2d", size=12), comm=MPI.COMM_SELF, **{SETTINGS})
print("survived")
"""
    done = launching.run_python("-c", program, ranks=2)
    assert done.returncode == 143
    assert "stopped" in done.stdout and "survived" not in done.stdout


def test_the_stop_file_stops_one_job(tmp_path):
    path, stop = tmp_path / "run.h5", tmp_path / "run.h5.stop"
    stop.touch()
    assert solve(output=path).status == "stopped"
    assert mpimc.resume(path).status == "complete"


@pytest.mark.parametrize(
    ("slow_step", "its_seconds", "usual_seconds"),
    [(1, 20, 1), (1, 48, 1), (40, 20, 1), (1, 12, 12)],
    ids=["slow first", "very slow first", "one slow midway", "all slow"],
)
def test_a_run_uses_its_walltime_and_reports_its_estimates(
    tmp_path, monkeypatch, slow_step, its_seconds, usual_seconds
):
    now, steps = [0.0], []
    clock = types.SimpleNamespace(
        monotonic=lambda: now[0], perf_counter=lambda: now[0], process_time=time.process_time
    )
    for module in (stopping, supervisor):
        monkeypatch.setattr(module, "time", clock)
    operator = mpimc.model("ising2d", size=12)
    family = type(family_of(operator))
    propagator = family.propagator

    def slowed(self, tuning):
        made = propagator(self, tuning)
        jump = made.jump

        def slow_jump(*arguments):
            steps.append(None)
            now[0] += its_seconds if len(steps) == slow_step else usual_seconds
            return jump(*arguments)

        made.jump = slow_jump
        return made

    solve()  # compiles
    monkeypatch.setattr(family, "propagator", slowed)
    result = mpimc.solve(operator, output=tmp_path / "run.h5", walltime=100, **SETTINGS | {"iterations": 999})
    assert result.status == "stopped"
    assert 93 - usual_seconds < now[0] < 100
    assert usual_seconds > 1 or np.isfinite(result.errors).all()


def test_a_direct_solution_that_would_outlast_the_walltime_is_not_begun(tmp_path):
    def stop(now):
        raise KeyError(now.stage)

    operator = mpimc.model("ising2d", size=24)
    with pytest.raises(KeyError, match="pilot"):
        mpimc.solve(operator, target_error=1e-9, walltime=60, output=tmp_path / "run.h5", progress=stop)


def test_jobs_too_short_for_a_direct_solution_still_end_it(tmp_path):
    path, matrix = tmp_path / "run.h5", np.array([[2.0, 1.0], [1.0, 2.0]])
    assert mpimc.solve(matrix, output=path, walltime=1e-6).status == "stopped"
    assert mpimc.resume(path, matrix, walltime=1e-6).status == "complete"
