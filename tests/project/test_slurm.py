"""The scripts in jobs/ on a real Slurm. Start one with jobs/slurm-local, then run pytest -m slurm."""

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
TWO_NODES = ("--ntasks-per-node=1",)  # with long-run.sbatch's own two nodes


def slurm(*command, **how):
    done = launching.run(*command, **how)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


class Job:
    def __init__(self, folder, *words, launcher=""):
        self._folder = folder
        env = {"MPIMC_LAUNCHER": launcher}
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
        launching.wait_until((tmp_path / "run.h5").exists)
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


def test_an_array_shares_out_its_job_files_and_a_bad_one_stops_no_other(submit, tmp_path):
    settings = "method = 'paper'\nparticles = 1000\niterations = 20\nseed = 1"
    (tmp_path / "my jobs").mkdir()
    for size in (0, 6, 8):
        text = f"model = 'ising2d'\nsize = {size}\noutput = '{size}.h5'\n{settings}"
        (tmp_path / "my jobs" / f"{size}.toml").write_text(text)
    job = submit("--array=1-2", "--ntasks=2", JOBS / "array.sbatch", "my jobs")
    assert job.outcomes() == [("COMPLETED", 0), ("FAILED", 0)]
    for size in (6, 8):
        result = mpimc.load(tmp_path / "my jobs" / f"{size}.h5")
        assert result.ranks == 2
        assert bits(result) == ising(size, method="paper", particles=1000, iterations=20, seed=1)


def test_the_papers_runs(submit, tmp_path):
    job = submit("--array=16,48", JOBS / "paper.sbatch", "--particles=1000", "--iterations=10")
    assert job.outcomes() == [("COMPLETED", 0)] * 2
    for size in (16, 48):
        expected = ising(size, method="paper", particles=1000, iterations=10, runs=20, seed=size)
        assert bits(mpimc.load(tmp_path / "results" / f"paper-{size}.h5")) == expected
