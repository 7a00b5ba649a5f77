"""Ranks that disagree, groups that fail apart, single tasks, pools, threads and memory."""

import os
import sys

import launching
import pytest

import mpimc
from mpimc import memory
from mpimc.parallel import launch

QUICK = {"method": "paper", "particles": 1001, "iterations": 10, "seed": 5}
FLAGS = [word for name, value in QUICK.items() for word in (f"--{name}", value)]
SRUN = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "PMI_SIZE": 4, "PMI_RANK": 0, "PMI_FD": 99}
SHELL = SRUN | {"SLURM_PTY_PORT": 1, "SLURM_TASK_PID": 1}


def test_ranks_with_different_flags_are_refused():
    run = [*launching.MPIMC, "run", "ising2d", *FLAGS, "--size"]
    done = launching.run(launching.launcher(2)[0], "-n", 1, *run, 12, ":", "-n", 1, *run, 10)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("differ in their --size") == 1


@pytest.mark.parametrize(
    ("variables", "tasks"),
    [
        ({"PMI_SIZE": 1, "PMI_RANK": 0, "PMI_FD": 99}, 1),
        ({"PMIX_RANK": 0, "SLURM_STEP_NUM_TASKS": 1, "SLURM_PROCID": 0}, 1),
        ({"PMI_NO_FORK": 1}, 1),
        (SHELL, 1),
        (SHELL | {"PMI_SIZE": 3, "MPI_LOCALNRANKS": 3}, 3),
        (SHELL | {"SLURM_TASK_PID": "ours"}, 4),
        (SRUN, 4),
        ({"PMIX_RANK": 0}, None),
    ],
    ids=["one task", "one of pmix", "a module", "shell", "mpirun there", "srun there", "srun", "uncounted"],
)
def test_the_tasks_are_counted_without_mpi(monkeypatch, variables, tasks):
    monkeypatch.setattr(launch, "is_a_worker", lambda: False)
    for name, value in variables.items():
        monkeypatch.setenv(name, str(os.getpid() if value == "ours" else value))
    assert launch._launched_as() == (tasks, 0)


def test_one_task_can_hold_two_runs_and_a_pool(tmp_path):
    (tmp_path / "scan.py").write_text(f"""
import mpimc, multiprocessing, sys
def ranks(size):
    return mpimc.solve(mpimc.model("ising2d", size=size), **{QUICK}).ranks
ranks(12)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(ranks, [10, 12]), "mpi4py.MPI" in sys.modules)
""")
    twice = f"{sys.executable} scan.py && {sys.executable} scan.py"
    done = launching.run(launching.launcher(2)[0], "-n", 1, "sh", "-c", twice, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, "[1, 1] False\n" * 2)


def test_a_pool_that_is_closed_ends_the_runs_of_its_workers():
    program = f"""
import mpimc, multiprocessing
begun = multiprocessing.Event()
def endless():
    operator = mpimc.model("ising2d", size=12)
    mpimc.solve(operator, progress=lambda now: begun.set(), **{QUICK | {"iterations": 10**9}})
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(endless)
    begun.wait()
"""
    assert launching.run_python("-c", program).returncode == 0


def test_an_exception_that_one_group_does_not_catch_ends_the_others_too():
    program = f"""
import mpimc
from mpi4py import MPI
group = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2)
if group.size == 2:
    mpimc.solve(mpimc.model("ising2d", size=12), comm=group, progress=lambda now: 1 / 0, **{QUICK})
MPI.COMM_WORLD.Barrier()
"""
    done = launching.run_python("-c", program, ranks=3)
    assert (done.returncode, done.stderr.count("ZeroDivisionError")) == (1, 1)


def test_a_library_that_loads_during_a_run_has_one_thread_too():
    program = f"""
import mpimc, threadpoolctl
def look(now):
    import scipy.linalg
    assert {{pool["num_threads"] for pool in threadpoolctl.threadpool_info()}} == {{1}}
mpimc.solve(mpimc.model("ising2d", size=12), progress=look, **{QUICK})
"""
    done = launching.run_python("-c", program, env={"OMP_NUM_THREADS": 2, "OPENBLAS_NUM_THREADS": 2})
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce it")
@pytest.mark.parametrize("limit", ["-v", "-d"])
def test_a_population_beyond_ulimit_is_refused_at_once(limit):
    command = f"ulimit {limit} 2000000; exec {sys.executable} -m mpimc run ising2d --size 30 --particles 4e7"
    done = launching.run("sh", "-c", command)
    assert done.returncode == 2
    assert "particles need" in done.stderr and len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "")),
        ("4:memory:/job/step", "memory/job", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")),
    ],
    ids=["version 2", "version 1"],
)
def test_memory_in_use_counts_against_a_control_group_but_cached_files_do_not(
    tmp_path, monkeypatch, line, folder, files
):
    (limit, usage, prefix), group = files, tmp_path / folder
    group.mkdir(parents=True)
    (group / limit).write_text("9000000\n")
    (group / usage).write_text("8000000\n")
    (group / "memory.stat").write_text(f"anon 5000000\n{prefix}inactive_file 3000000\n")
    (tmp_path / "own").write_text(line + "\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert (memory.free_memory(), memory.free_memory(sharers=4)) == (4_000_000, 1_000_000)
    with pytest.raises(mpimc.InputError, match="particles need"):
        mpimc.solve(mpimc.model("ising2d", size=12), **QUICK | {"particles": 100_000})
