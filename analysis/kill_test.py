"""Kills runs at random moments, resumes them on changing rank counts, and compares every bit at the end.

    python analysis/kill_test.py --kills 50

Each kill is a SIGKILL, for the whole job or for one rank. Checkpoints follow each other as closely as they
can, so that many kills fall inside one. It ends with the first pair of runs that brings enough kills.
"""

import argparse
import collections
import contextlib
import itertools
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

import mpimc
from mpimc.storage.main_file import read_tree

RANK_COUNTS = (1, 2, 3, 4)
JOB = "ising2d --size 24 --particles 20001 --iterations 120 --runs 2 --seed 1"
LONGEST_LIFE = 0.8  # seconds from a job's first checkpoint
TIMEOUT = 600


class Kill(NamedTuple):
    victim: str
    stage: str
    seconds: float  # until the job had ended
    status: int


def start(method: str, output: Path, ranks: int) -> subprocess.Popen:
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    flags = ["--method", method, "--output", str(output), "--resume", "--checkpoint-every", "0.001s"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with output.with_suffix(".log").open("w") as log:
        return subprocess.Popen(
            [*launcher, sys.executable, "-m", "mpimc", "run", *JOB.split(), *flags],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env={**os.environ, "PATH": path, "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"},
        )


def bits(output: Path) -> list[bytes]:
    result = mpimc.load(output)
    series = [matrices for run in result.series for matrices in (run.P, run.Q)]
    return [array.tobytes() for array in (result.eigenvalues, result.errors, *result.vectors, *series)]


def last_written(output: Path) -> int | None:
    return output.stat().st_mtime_ns if output.exists() else None


def await_random_moment(job: subprocess.Popen, output: Path, chance: random.Random) -> None:
    """Start-up takes longer than anything else, so only one kill in five is spent on it."""
    if chance.random() < 0.2:
        time.sleep(chance.uniform(0, 3))
        return
    written = last_written(output)
    while job.poll() is None and last_written(output) == written:
        time.sleep(0.01)
    time.sleep(chance.uniform(0, LONGEST_LIFE))


def kill(job: subprocess.Popen, chance: random.Random) -> tuple[str, float]:
    """Returns what it killed, and the seconds until the launcher ended."""
    launcher = psutil.Process(job.pid)
    everything = [*launcher.children(recursive=True), launcher]
    ranks = [process for process in everything[:-1] if is_rank(process)]
    victims = [chance.choice(ranks)] if ranks and chance.random() < 0.5 else everything
    began = time.monotonic()
    for victim in victims:
        with contextlib.suppress(psutil.NoSuchProcess):
            victim.kill()
    job.wait(TIMEOUT)
    return "the whole job" if victims is everything else "one rank", time.monotonic() - began


def is_rank(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.cmdline()[:1] == [sys.executable]
    return False


def stage(output: Path, written_before: int | None) -> str:
    """Where the kill fell, by what it left."""
    if last_written(output) == written_before:
        return "before the job's first checkpoint"
    record = read_tree(output)
    if not record["runs"]:
        return "in the pilot"
    manifests = [run["state"].get("particles", {}) for run in record["runs"].values()]
    named = {shard["name"] for manifest in manifests for shard in manifest.get("shards", [])}
    found = {shard.name for shard in output.parent.glob(f"{output.name}.particles/*")}
    torn = found != named or any(output.parent.glob(f"{output.name}.*.partial"))
    return "in a run, with a checkpoint half written" if torn else "in a run, with none half written"


def run_under_fire(method: str, output: Path, chance: random.Random) -> list[Kill]:
    """The kills that the run suffered before it was complete."""
    kills, ranks = [], 0
    while True:
        ranks = chance.choice([count for count in RANK_COUNTS if count != ranks])
        written = last_written(output)
        job = start(method, output, ranks)
        await_random_moment(job, output, chance)
        if job.poll() == 0:
            return kills
        if job.returncode is not None:
            sys.exit(f"a job failed by itself:\n{output.with_suffix('.log').read_text()}")
        victim, seconds = kill(job, chance)
        if output.exists() and mpimc.load(output).status == "complete":  # also shows that the file is whole
            return kills
        kills.append(Kill(victim, stage(output, written), seconds, job.returncode))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50, help="at least this many (default 50)")
    parser.add_argument("--seed", type=int, default=1, help="for the moments, victims and rank counts")
    arguments = parser.parse_args()
    chance, kills = random.Random(arguments.seed), []
    with tempfile.TemporaryDirectory() as folder:
        for number, method in enumerate(itertools.cycle(["subspace", "paper"])):
            undisturbed, output = Path(folder, f"{method}.h5"), Path(folder, f"killed-{number}.h5")
            if not undisturbed.exists() and start(method, undisturbed, 1).wait(TIMEOUT) != 0:
                sys.exit(undisturbed.with_suffix(".log").read_text())
            suffered = run_under_fire(method, output, chance)
            if bits(output) != bits(undisturbed):
                sys.exit(f"{method}: DIFFERENT BITS after {len(suffered)} kills")
            print(f"{method}: the same bits after {len(suffered)} kills", flush=True)
            kills += suffered
            if len(kills) >= arguments.kills and method == "paper":
                break
    slowest, unnoticed = max(one.seconds for one in kills), sum(one.status == 0 for one in kills)
    print(f"{len(kills)} kills in all; every job ended within {slowest:.1f} s, {unnoticed} with status 0")
    for (victim, where), count in sorted(collections.Counter(one[:2] for one in kills).items()):
        print(f"{count:4}  {victim}, {where}")


if __name__ == "__main__":
    main()
