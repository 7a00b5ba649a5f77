"""The scripts in jobs/ on a real Slurm. Start one with jobs/slurm-local, then run pytest -m slurm.

They use the mpirun beside this Python, so each MPI library is tried from an environment of its own.
"""

import os
import re
import shutil
import subprocess
import time
from pathlib import Path

import launching
import pytest
from interrupting import bits

import mpimc

pytestmark = pytest.mark.slurm

JOBS = Path(__file__).parents[2] / "jobs"
SRUN = "srun -K --mpi=pmi2"
QUICK = "run ising2d --size 8 --method paper --particles 1000 --iterations 5 --json"
TWO_NODES = ("--ntasks-per-node=1",)  # with long-run.sbatch's own two nodes


def slurm(*command, **how):
    done = launching.run(*command, **how)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


class Job:
    def __init__(self, folder, *words, launcher="", **env):
        self._folder = folder
        env |= {"MPIMC_LAUNCHER": launcher}
        self.id = slurm("sbatch", "--parsable", "--partition=debug", *words, cwd=folder, env=env)

    def log(self):
        return "".join(file.read_text() for file in sorted(self._folder.glob("slurm-*.out")))

    def outcomes(self):
        """Waits for the end. Returns (state, times requeued) for each task."""
        launching.wait_until(lambda: time.sleep(0.3) or not slurm("squeue", "--noheader", "--jobs", self.id))
        lines = slurm("squeue", "--noheader", "--states=all", "--jobs", self.id, "--Format=State,RestartCnt")
        return sorted((state, int(count)) for state, count in map(str.split, lines.splitlines()))


@pytest.fixture
def submit(tmp_path):
    jobs = []

    def submitted(*words, **how):
        jobs.append(Job(tmp_path, *words, **how))
        return jobs[-1]

    yield submitted
    for job in jobs:
        print(job.log())  # shown if the test fails
        subprocess.run(["scancel", "--quiet", job.id], check=False)


@pytest.fixture
def hurried(tmp_path):
    """Variables under which the first job that asks is told that it has one second left."""
    squeue = tmp_path / "bin" / "squeue"
    squeue.parent.mkdir()
    squeue.write_text(f'#!/bin/sh\nmkdir "$0.asked" && echo 0:01 || {shutil.which("squeue")} "$@"\n')
    squeue.chmod(0o755)
    return {"PATH": os.pathsep.join([str(squeue.parent), launching.environment()["PATH"]])}


def ising(size, **settings):
    return bits(mpimc.solve(mpimc.model("ising2d", size=size), **settings))


@pytest.mark.parametrize("launcher", ["", SRUN], ids=["mpirun, mid-run", "srun, during start-up"])
def test_a_long_run_is_stopped_requeues_itself_and_ends_with_the_same_bits(submit, tmp_path, launcher):
    # A checkpoint at every step makes a few iterations last until the signal comes.
    flags = "--size 12 --method paper --particles 5001 --iterations 150 --seed 1 --checkpoint-every 0.001s"
    job = submit(*TWO_NODES, JOBS / "long-run.sbatch", "run.h5", "ising2d", *flags.split(), launcher=launcher)
    if launcher:
        launching.wait_until(lambda: f"{job.id}.0" in slurm("squeue", "--steps", "--format=%i").split())
    else:
        launching.wait_until((tmp_path / "run.h5.particles").exists)
    slurm("scancel", "--batch", "--signal=USR1", job.id)  # what Slurm does near the time limit
    assert job.outcomes() == [("COMPLETED", 1)]
    assert "stopped early" in job.log()
    result = mpimc.load(tmp_path / "run.h5")
    assert result.ranks == 2
    assert bits(result) == ising(12, method="paper", particles=5001, iterations=150, seed=1)


def test_a_launcher_that_leaves_every_task_alone_fails_the_job_without_a_requeue(submit):
    job = submit(
        *TWO_NODES, JOBS / "long-run.sbatch", "run.h5", "ising2d", "--size=8", launcher="srun --mpi=none"
    )
    assert job.outcomes() == [("FAILED", 0)]
    assert job.log().count("cannot see each other") == 1


def test_an_array_shares_out_its_files_despite_a_bad_one_and_an_index_can_be_retried(
    submit, tmp_path, hurried
):
    settings = "method = 'paper'\nparticles = 1000\niterations = 20\nseed = 1"
    (tmp_path / "my jobs").mkdir()
    for size in (0, 6, 8):
        text = f"model = 'ising2d'\nsize = {size}\noutput = '{size}.h5'\n{settings}"
        (tmp_path / "my jobs" / f"{size}.toml").write_text(text)
    script = "--ntasks=2", JOBS / "array.sbatch", "my jobs"
    assert submit("--array=1-3:2", *script).outcomes() == [("COMPLETED", 0), ("FAILED", 0)]
    (tmp_path / "my jobs" / "6.h5").unlink()
    assert submit("--array=3", *script, **hurried).outcomes() == [("COMPLETED", 1)]
    for size in (6, 8):
        result = mpimc.load(tmp_path / "my jobs" / f"{size}.h5")
        assert result.ranks == 2
        assert bits(result) == ising(size, method="paper", particles=1000, iterations=20, seed=1)


def test_the_papers_runs(submit, tmp_path, hurried):
    job = submit("--array=16,48", JOBS / "paper.sbatch", "--particles=1000", "--iterations=10", **hurried)
    assert job.outcomes() == [("COMPLETED", 0), ("COMPLETED", 1)]
    for size in (16, 48):
        expected = ising(size, method="paper", particles=1000, iterations=10, runs=20, seed=size)
        assert bits(mpimc.load(tmp_path / "results" / f"paper-{size}.h5")) == expected


def test_one_task_holds_two_runs():
    printed = slurm("srun", "--mpi=pmi2", "-n", 1, "sh", "-c", f"mpimc {QUICK} && mpimc {QUICK}")
    assert printed.count('"status": "complete"') == 2


def test_commands_in_an_interactive_shell_run_once_or_on_the_ranks_of_their_own_launcher(tmp_path):
    wrapped = f"srun --mpi=pmi2 -n 2 sh -c 'mpimc {QUICK}; true'"
    (tmp_path / "typed").write_text(f"mpimc {QUICK}; mpimc {QUICK}; mpirun -n 2 mpimc {QUICK}; {wrapped}")
    sharing = {"SLURM_OVERLAP": 1}  # or a second step waits for the shell's cores
    shell = "srun --mpi=pmi2 -N 1 -n 2 --pty bash --norc"
    terminal = f"echo 'source typed; exit' | script --quiet --return --command '{shell}' {os.devnull}"
    printed = slurm("sh", "-c", terminal, cwd=tmp_path, env=sharing)
    assert re.findall(r'"ranks": (\d)', printed) == ["1", "1", "2", "2"]
