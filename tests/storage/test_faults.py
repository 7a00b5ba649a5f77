"""What goes wrong on clusters: signals, dying ranks, full disks, damaged files and mismatched launchers.

test_resume.py has the faults of resuming, and test_kernel_cache.py those of the compiler's cache.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path

import launching
import numpy as np
import psutil
import pytest
import scipy.signal
from interrupting import bits, stop_at
from launching import MPIMC, finished, mpimc_json, run_mpimc, run_python, started, wait_until

import mpimc
from mpimc.solver.record import Record
from mpimc.solver.results import result_of
from mpimc.storage.main_file import read_tree

SETTINGS = {"method": "paper", "particles": 1001, "seed": 5}
RUN = ["run", "ising2d", "--size", 12, *(word for k, v in SETTINGS.items() for word in (f"--{k}", v))]
ENDLESS = [*RUN, "--iterations", "1e9", "--checkpoint-every", "0.2s"]


def solve(**changes):
    return mpimc.solve(mpimc.model("ising2d", size=12), **SETTINGS | changes)


def assert_resumable(path):
    iterations = mpimc.load(path).iterations + 5
    assert bits(mpimc.resume(path, iterations=iterations)) == bits(solve(iterations=iterations))


def ranks_of(job):
    return [child for child in launching.descendants(job) if child.cmdline()[:1] == [sys.executable]]


def complaints(done):
    """mpimc's error lines. Open MPI's launcher adds a notice of its own."""
    assert "Traceback" not in done.stderr
    return [line for line in done.stderr.splitlines() if line.startswith("mpimc: error:")]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture
def stopped(path):
    solve(output=path, iterations=20, progress=stop_at("run", 10))
    return path


@pytest.mark.parametrize("target", ["launcher", "one rank"])
def test_a_signal_stops_all_ranks_with_a_checkpoint(path, target):
    with started(*MPIMC, *ENDLESS, "--output", path, ranks=2) as job:
        wait_until(path.exists, job)
        if target == "launcher":
            job.send_signal(signal.SIGUSR1)
        else:
            ranks_of(job)[-1].terminate()
        done = finished(job)
    assert done.returncode == 75, done.stderr
    assert f"mpimc resume {path}" in done.stderr
    assert_resumable(path)


def test_a_job_ends_by_itself_near_its_walltime_and_can_be_continued(path):
    assert mpimc_json(*ENDLESS, "--output", path, "--walltime", "2s", status=75)["status"] == "stopped"
    assert_resumable(path)


def test_signals_that_go_on_until_the_process_is_gone_do_not_change_its_exit_status(path):
    with started(*MPIMC, *ENDLESS, "--output", path) as job:
        wait_until(path.exists, job)
        deadline = time.monotonic() + launching.TIMEOUT
        while job.poll() is None and time.monotonic() < deadline:
            job.send_signal(signal.SIGUSR1)
            time.sleep(0.002)
        assert job.returncode == 75


def test_a_running_job_can_be_reported_but_not_joined_and_once_killed_blocks_nobody(path):
    with started(*MPIMC, *ENDLESS, "--output", path) as job:
        wait_until(path.exists, job)
        job.send_signal(signal.SIGSTOP)  # it keeps its lock, and the run stays short
        assert mpimc_json("report", path)["status"] == "stopped"
        second = run_mpimc("resume", path, ranks=2)
        assert second.returncode == 2
        (complaint,) = complaints(second)
        assert f"another job (process {job.pid}" in complaint
    assert_resumable(path)


def test_a_killed_rank_ends_the_job(path):
    with started(*MPIMC, *ENDLESS, "--output", path, ranks=3) as job:
        wait_until(path.exists, job)
        ranks = ranks_of(job)
        assert len(ranks) == 3
        ranks[1].kill()
        assert finished(job, timeout=20).returncode not in (0, 75)
    assert_resumable(path)


@pytest.mark.parametrize("exception", ["ZeroDivisionError", "SystemExit"])
def test_an_exception_on_one_rank_ends_the_job_with_one_message(stopped, exception):
    program = f"""
import mpimc
from mpimc.solver.record import Record
def fail(now):
    if now.iteration == 15:
        raise {exception}("only on rank " + str(0))
mpimc.resume({str(stopped)!r}, progress=fail)
"""
    done = run_python("-c", program, ranks=3)
    assert done.returncode == 1
    assert done.stderr.count("only on rank 0") == 1
    assert_resumable(stopped)


def test_a_full_disk_under_one_rank_ends_the_job_and_leaves_the_last_checkpoint(stopped):
    before = sorted(stopped.parent.rglob("*"))
    program = f"""
import resource, sys
from mpi4py import MPI
from mpimc.cli.main import main
if MPI.COMM_WORLD.rank == 1:
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))
sys.exit(main(["resume", {str(stopped)!r}]))
"""
    done = run_python("-c", program, ranks=2)
    assert done.returncode == 1
    (complaint,) = complaints(done)
    assert "File too large" in complaint
    assert sorted(stopped.parent.rglob("*")) == before
    assert mpimc.load(stopped).iterations == 10
    assert_resumable(stopped)


def test_damage_that_only_the_last_rank_reads_is_one_clear_note(path):
    solve(output=path, particles=400_000, iterations=4, progress=stop_at("run", 2))
    shard = max(Path(f"{path}.particles").iterdir(), key=os.path.getsize)
    contents = bytearray(shard.read_bytes())
    contents[-100_000] ^= 1
    shard.write_bytes(contents)
    done = run_mpimc("resume", path, ranks=2)
    assert (done.returncode, complaints(done)) == (0, [])
    assert f"{shard.name} is damaged" in done.stderr and "falling back" in done.stderr


def test_ranks_without_particles_can_write_and_read_a_checkpoint(path):
    few = {"particles": 3, "iterations": 10}
    assert mpimc_json(*RUN, "--particles", 3, "--iterations", 5, "--output", path, ranks=4)["ranks"] == 4
    mpimc_json("resume", path, "--iterations", 10, ranks=3)
    assert bits(mpimc.load(path)) == bits(solve(**few))


def test_one_rank_needs_no_mpi_library_and_several_say_that_they_do(tmp_path):
    no_library = {"MPI4PY_LIBMPI": tmp_path / "libmpi.so"}
    # As srun starts a single task.
    alone = no_library | {"PMI_SIZE": 1, "PMI_RANK": 0}
    assert mpimc_json(*RUN, "--iterations", 5, env=alone)["status"] == "complete"
    done = run_mpimc(*RUN, ranks=2, env=no_library)
    assert done.returncode == 2
    (complaint,) = complaints(done)
    assert "no MPI library" in complaint


def test_tasks_that_cannot_see_each_other_refuse_to_run(path):
    done = run_mpimc(*RUN, "--output", path, env={"SLURM_STEP_NUM_TASKS": 2, "SLURM_PROCID": 0})
    assert done.returncode == 2
    (complaint,) = complaints(done)
    assert "cannot see each other" in complaint and "--mpi=pmi2" in complaint
    assert not path.exists()


@pytest.mark.parametrize(
    "step",
    [{}, {"SLURM_STEP_NUM_TASKS": 64, "SLURM_PTY_PORT": 1, "SLURM_TASK_PID": os.getpid()}],
    ids=["batch script", "srun --pty bash"],
)
def test_one_process_inside_a_larger_allocation_runs(step):
    shell = {"SLURM_JOB_ID": 7, "SLURM_NTASKS": 64, "SLURM_PROCID": 0} | step
    assert mpimc_json(*RUN, "--iterations", 5, env=shell)["ranks"] == 1


def test_no_two_jobs_runs_or_neighbouring_seeds_share_random_numbers():
    results = [solve(seed=seed, runs=3, iterations=2) for seed in (None, None, 5, 6, 7)]
    assert len({run.Q[-1].tobytes() for result in results for run in result.series}) == 15


@pytest.mark.parametrize("method", ["subspace", "paper"])
@pytest.mark.parametrize("iterations", [1, 2, 3, 5, 9])
def test_a_very_short_series_is_unreliable_and_no_error(path, method, iterations):
    solve(method=method, iterations=iterations, output=path)
    result = mpimc.load(path)
    assert result.warnings and not result.reliable.any()
    json.dumps(result.to_json(), allow_nan=False)


def test_error_bars_allow_for_correlation_between_iterations(path):
    iterations, memory = 2000, 0.9
    solve(output=path, iterations=iterations, burn_in=0)
    record = read_tree(path)
    # Slow noise that swamps the run's own. Taking iterations as independent gives a quarter of its error.
    kicks = np.random.default_rng(1).normal(0, 0.02, iterations)
    series = record["runs"]["0"]["series"]
    series["log_scale"] = series["log_scale"] + scipy.signal.lfilter([1], [1, -memory], kicks)
    expected = 0.02 / (1 - memory) / np.sqrt(iterations)
    assert 0.6 < result_of(Record.read(record)).relative_errors[0] / expected < 2


def test_no_weight_is_lost_when_one_rank_receives_nearly_every_particle():
    # The field puts most of the weight on one state, which only one rank can own.
    flags = ["--field", 1.5, "--method", "subspace", "--eigenpairs", 1, "--iterations", 60]
    (found,) = mpimc_json(*RUN, *flags, ranks=3)["eigenvalues"]
    operator = mpimc.model("ising2d", size=12, field=1.5)
    alone = mpimc.solve(operator, particles=1001, seed=5, eigenpairs=1, iterations=60)
    assert found["value"] == alone.eigenvalues[0]
    assert found["value"] == pytest.approx(mpimc.exact(operator, eigenpairs=1).eigenvalues[0], rel=2e-3)


@pytest.mark.parametrize("method", ["subspace", "paper"])
def test_memory_and_open_files_stay_flat_through_iterations_runs_and_checkpoints(path, method):
    process, particles, usage = psutil.Process(), 50_000, []

    def measure(now):
        if now.stage == "run" and now.iteration == 5:
            usage.append((process.memory_info().rss, process.num_fds()))

    long = {"particles": particles, "iterations": 6, "runs": 10, "checkpoint_every": 0.1}
    solve(method=method, output=path, progress=measure, **long)
    (memory_before, files_before), (memory_after, files_after) = usage[2], usage[-1]
    # Keeping one population of 24 bytes a particle for each of these seven runs would exceed this.
    assert memory_after - memory_before < 5 * 24 * particles
    assert files_after <= files_before
