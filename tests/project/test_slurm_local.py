"""jobs/slurm-local stop, with stand-ins for Slurm's daemons and commands."""

import contextlib
import os
import sys
from pathlib import Path

import launching
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="slurm-local is for Debian")

SLURM_LOCAL = Path(__file__).parents[2] / "jobs" / "slurm-local"

# Like slurmctld, it takes a moment to save its state.
DAEMON = """
import os, pathlib, signal, sys, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
pid_file = pathlib.Path(sys.argv[1] + ".pid")
pid_file.write_text(str(os.getpid()))
signal.sigwait([signal.SIGTERM])
pid_file.unlink()
time.sleep(0.3)
with open("ended", "a") as log:
    print(sys.argv[1], file=log)
"""
COMMANDS = {
    "scancel": "(sleep 0.5; echo job >>ended) >/dev/null 2>&1 &",
    "squeue": "grep -qs job ended || echo '1 debug CG'",
}


def stop(folder):
    for name, text in COMMANDS.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    path = os.pathsep.join([str(folder), os.defpath])
    done = launching.run(SLURM_LOCAL, "stop", folder, cwd=folder, env={"PATH": path})
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("daemons", "jobs"),
    [(["node1", "node2", "slurmctld", "munged"], ["job"]), (["munged"], [])],
    ids=["all up", "after a failed start"],
)
def test_stop_returns_once_everything_has_ended_and_may_be_repeated(tmp_path, daemons, jobs):
    with contextlib.ExitStack() as running:
        for name in daemons:
            daemon = running.enter_context(
                launching.started(sys.executable, "-c", DAEMON, name, cwd=tmp_path)
            )
            launching.wait_until((tmp_path / f"{name}.pid").exists, daemon)
        for _ in range(2):
            stop(tmp_path)
            assert (tmp_path / "ended").read_text().split() == [*jobs, *daemons]
