"""Starts mpimc and other programs as a user would, alone or under mpirun, always with a time-out."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil

TIMEOUT = 240  # seconds, enough to compile on a cold cache and a busy machine
MPIMC = (sys.executable, "-m", "mpimc")

_FOR_CROWDED_CORES = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMP_NUM_THREADS": "1",
}


def environment(**changes):
    """Ours, with this Python's programs first on the path."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    return {**os.environ, **_FOR_CROWDED_CORES, "PATH": path, **{k: str(v) for k, v in changes.items()}}


def launcher(ranks):
    """The words that go before a command. A missing MPI fails the test, as a skip would go unnoticed."""
    if ranks == 1:
        return []
    mpirun = shutil.which("mpirun", path=environment()["PATH"])
    assert mpirun, 'this test needs mpirun: pip install ".[mpich]"'
    return [mpirun, "-n", str(ranks)]


@contextlib.contextmanager
def started(*command, ranks=1, env=None, cwd=None):
    """A running subprocess.Popen with text pipes. It and its ranks are killed on leaving."""
    with subprocess.Popen(
        [*launcher(ranks), *map(str, command)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment(**(env or {})),
        cwd=cwd,
    ) as job:
        try:
            yield job
        finally:
            kill(job)


def kill(job):
    """SIGKILL for a job and everything it started, as when its node fails."""
    if job.poll() is None:
        started_by_it = descendants(job)
        for process in [*started_by_it, job]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        wait_until(lambda: all(map(has_ended, started_by_it)))  # until then they hold their files and locks


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def descendants(job):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(job.pid).children(recursive=True)
    return []


def finished(job, timeout=TIMEOUT):
    """Waits for a started job, and returns its subprocess.CompletedProcess."""
    try:
        out, err = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired as late:
        output = ((late.stdout or b"") + (late.stderr or b"")).decode(errors="replace")
        raise AssertionError(f"{job.args} still ran after {timeout} s:\n{output}") from None
    err = re.sub(r"^mpimc: still .*, after .*\n", "", err, flags=re.MULTILINE)  # on a slow machine
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def run(*command, timeout=TIMEOUT, **how):
    """Runs a command to its end. `how` is ranks, env and cwd."""
    with started(*command, **how) as job:
        return finished(job, timeout)


def run_python(*words, **how):
    return run(sys.executable, *words, **how)


def run_mpimc(*words, **how):
    return run(*MPIMC, *words, **how)


def mpimc_json(*words, status=0, **how):
    """What `mpimc WORDS --json` prints, provided that it exits with the given status."""
    done = run_mpimc(*words, "--json", **how)
    assert done.returncode == status, f"exit status {done.returncode}:\n{done.stderr}"
    return json.loads(done.stdout)


def wait_until(condition, job=None, timeout=TIMEOUT):
    """Returns the condition's first true value. Fails if the job ends before that."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert job is None or job.poll() is None, f"the job ended early:\n{finished(job).stderr}"
        assert time.monotonic() < deadline, f"still waiting after {timeout} s"
        time.sleep(0.05)
    return value
