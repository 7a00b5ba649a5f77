"""The scripts in jobs/, with stand-ins for Slurm's commands and for launchers."""

import os
import signal
from pathlib import Path

import launching
import pytest

import mpimc

JOBS = Path(__file__).parents[2] / "jobs"
FILES = [f"{n}.toml" for n in range(9)]
COMMANDS = {
    "squeue": "echo 10:00",
    "scontrol": 'echo "$@" >>requeued',
    "intel": f'shift; {" ".join(launching.MPIMC)} "$@"; exit $?',  # like Intel's mpirun, it does not exec
    "noting": """echo "$3" >>taken; echo '{"status": "complete"}'""",
}


@pytest.fixture
def slurm(tmp_path):
    for name, text in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    return {"PATH": os.pathsep.join([str(tmp_path), launching.environment()["PATH"]]), "SLURM_JOB_ID": 7}


def test_the_warning_signal_leads_to_a_checkpoint_and_a_requeue_under_a_launcher_that_it_kills(
    tmp_path, slurm
):
    path, flags = tmp_path / "run.h5", "--size 12 --method paper --particles 1001 --iterations 1e9".split()  # noqa: SIM905
    command = "bash", JOBS / "long-run.sbatch", path, "ising2d", *flags
    with launching.started(*command, env=slurm | {"MPIMC_LAUNCHER": "intel"}, cwd=tmp_path) as job:
        launching.wait_until(Path(f"{path}.lock").exists, job)
        job.send_signal(signal.SIGUSR1)
        done = launching.finished(job)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
    assert mpimc.load(path).iterations > 0


@pytest.fixture
def array(tmp_path, slurm):
    def taken_by(indices, status=0):
        """The files of each task. A range stands for Slurm's MIN-MAX:STEP, and a list for a list."""
        shape = {"MIN": min(indices), "MAX": max(indices), "COUNT": len(indices)}
        shape["STEP"] = getattr(indices, "step", 1)
        taken = {}
        for index in indices:
            env = {f"SLURM_ARRAY_TASK_{name}": value for name, value in (shape | {"ID": index}).items()}
            env |= slurm | {"SLURM_ARRAY_JOB_ID": 7, "MPIMC_LAUNCHER": "noting"}
            (tmp_path / "taken").write_text("")
            done = launching.run("bash", JOBS / "array.sbatch", *FILES, env=env, cwd=tmp_path)
            assert done.returncode == status, done.stderr
            taken[index] = (tmp_path / "taken").read_text().split()
        return taken

    return taken_by


@pytest.mark.parametrize("indices", [range(4), range(0, 7, 2), range(1, 12), range(2, 30, 9)], ids=str)
def test_an_array_takes_each_file_once_and_a_retry_takes_the_same_files_again(array, indices):
    first = array(indices)
    assert sorted(file for files in first.values() for file in files) == FILES
    for retried in ([indices[2]], [indices[0], indices[3]]):
        assert array(retried) == {index: first[index] for index in retried}


def test_a_retry_with_no_note_goes_by_the_default_array_and_other_indices_are_refused(array):
    assert array([2]) == {2: ["2.toml", "6.toml"]}
    assert array([16, 32, 48], status=2) == {16: [], 32: [], 48: []}


def test_a_scan_is_requeued_until_no_point_is_left_even_if_one_fails(tmp_path, slurm):
    (tmp_path / "mine.py").write_text(
        "import mpimc, pathlib\n"
        "def operator(size):\n"
        "    if size == 3 and not pathlib.Path('requeued').exists():\n"
        "        pathlib.Path('scan.stop').touch()\n"
        "    return mpimc.model('ising2d', size=size)\n"
    )
    command = "bash", JOBS / "long-run.sbatch", "scan", "mine.py", "--vary", "size=1:4:4"
    jobs = [launching.run(*command, env=slurm | {"MPIMC_LAUNCHER": "env"}, cwd=tmp_path) for _ in range(2)]
    assert [job.returncode for job in jobs] == [0, 1], jobs[-1].stderr
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
    assert mpimc.load(tmp_path / "scan" / "size=4.h5").status == "complete"
