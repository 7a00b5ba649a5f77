"""Kills runs at random moments, resumes them on changing rank counts, and compares every bit at the end.

Each kill is a SIGKILL, for the whole job or for one rank. A checkpoint follows every step, so that many
kills fall inside one. Between kills, a disk fills or a shard is damaged. Every family of operators has a
case, and a third of its kills are aimed at its pilot.

Starting Python costs more than the rest, so a single rank is a fork of this process. It needs Linux.
"""

import collections
import contextlib
import multiprocessing
import os
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import common
import numpy as np
import psutil
import scipy.sparse

import mpimc
from mpimc.cli import arguments, jobs
from mpimc.storage.main_file import read_tree

CASES = {
    "lattice": "ising2d --size 24",
    "paper": "ising2d --size 24 --method paper",
    "factors": "xxz --temperature 0.25 --trotter 10",
    "terms": "tfim --size 5x5 --field 4 --expectations",
    "fermions": "hubbard --size 10",
    "sparse": "matrix {folder}/well.npz --which lowest",
    "sampled": "slab --width 4",
}
SETTINGS = "--particles 2001 --iterations 60 --runs 2 --seed 1 --checkpoint-every 0.001s"
RANKS = {1: 12, 2: 3, 3: 2, 4: 1}  # and how often each is chosen
FULL_DISKS, DAMAGED_SHARDS = 2, 3  # in each case
STEP_SECONDS = 0.05  # of an iteration and its checkpoint
TIMEOUT = 600


class Case:
    """One problem, and its undisturbed run."""

    def __init__(self, line: str) -> None:
        self.words = ["run", *line.split(), *SETTINGS.split()]
        job = jobs.gather(arguments.parse(self.words))
        self.operator, self.settings = mpimc.model(job.model, **job.options), job.settings
        ends, began = [], time.process_time()
        result = mpimc.solve(
            self.operator, progress=lambda now: ends.append((now.stage, time.process_time())), **self.settings
        )
        self.bits, self.steps = bits(result), len(ends)
        self.pilot_steps = sum(stage == "pilot" for stage, _ in ends)
        self.stage_seconds = (ends[self.pilot_steps - 1][1] - began) / self.pilot_steps

    def work(self, output: Path, log: Path) -> None:
        os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
        if output.exists():
            mpimc.resume(output, self.operator)
        else:
            mpimc.solve(self.operator, output=output, **self.settings)


class Job:
    def __init__(self, case: Case, output: Path, ranks: int, launcher: str) -> None:
        self.output, self.log = output, output.with_suffix(".log")
        if ranks == 1:
            fork = multiprocessing.get_context("fork").Process(target=case.work, args=(output, self.log))
            fork.start()
            self.process, self.status = psutil.Process(fork.pid), lambda: fork.exitcode
            return
        words = common.command([*case.words, "--output", str(output), "--resume"], ranks, launcher)
        with self.log.open("a") as log:
            env = os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
            launched = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=env)
        self.process, self.status = psutil.Process(launched.pid), launched.poll

    def wait_for(self, condition: Callable[[], object]) -> None:
        """Or for the job's end."""
        deadline = time.monotonic() + TIMEOUT
        while self.status() is None and not condition():
            if time.monotonic() > deadline:
                self.kill(self.processes())
                sys.exit(f"a job hangs:\n{self.log.read_text()}")
            time.sleep(0.004)

    def wait_for_change(self, path: Path) -> None:
        before = last_written(path)
        self.wait_for(lambda: last_written(path) != before)

    def processes(self) -> list[psutil.Process]:
        with contextlib.suppress(psutil.NoSuchProcess):
            return [*self.process.children(recursive=True), self.process]
        return []

    def ranks(self) -> list[psutil.Process]:
        with contextlib.suppress(psutil.NoSuchProcess):
            return [process for process in self.processes() if process.exe() == psutil.Process().exe()]
        return []

    def kill(self, victims: list[psutil.Process]) -> None:
        everything = self.processes()
        for victim in victims:
            with contextlib.suppress(psutil.NoSuchProcess):
                victim.kill()
        self.wait_for(lambda: False)
        psutil.wait_procs(everything, timeout=0.1)


def bits(result: mpimc.Result) -> list[bytes]:
    series = [matrices for run in result.series for matrices in (run.P, run.Q)]
    arrays = result.eigenvalues, result.errors, *(result.vectors or ()), *series, result.particle_steps
    return [np.asarray(array).tobytes() for array in arrays]


def last_written(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def named_shards(output: Path, main: Path) -> list[list[Path]]:
    """By run."""
    manifests = [run["state"].get("particles", {}) for run in read_tree(main)["runs"].values()]
    return [[Path(f"{output}.particles", s["name"]) for s in one.get("shards", [])] for one in manifests]


def moment_of_kill(output: Path, job_has_written: bool) -> str:
    """Where a kill fell, by what it left."""
    if not job_has_written:
        return "before its first checkpoint"
    if not read_tree(output).get("tuning", {}).get("ready"):
        return "in the pilot"
    mains = filter(Path.exists, (output, Path(f"{output}.particles/previous.h5")))
    named = {shard for main in mains for run in named_shards(output, main) for shard in run}
    found = set(output.parent.glob(f"{output.name}.particles/shard-*"))
    torn = found != named or any(output.parent.rglob("*.partial"))
    return "in a checkpoint" if torn else "in a run"


def damage_a_shard(output: Path, chance: random.Random) -> Path | None:
    shards = [shard for run in named_shards(output, output)[-1:] for shard in run]
    if not shards:
        return None
    contents = bytearray((shard := chance.choice(shards)).read_bytes())
    contents[chance.randrange(len(contents))] ^= 1
    shard.write_bytes(contents)
    return shard


def run_under_fire(case: Case, output: Path, kills: int, launcher: str, chance: random.Random) -> list[str]:
    """What the run suffered before it was complete."""
    suffered: list[str] = []
    mishaps, damaged = ["full disk"] * FULL_DISKS + ["damaged shard"] * DAMAGED_SHARDS, None
    chance.shuffle(mishaps)
    while not output.exists() or mpimc.load(output).status != "complete":  # also shows that the file is whole
        tuning = read_tree(output).get("tuning", {}) if output.exists() else {}
        in_pilot = not tuning.get("ready")
        mishap = mishaps[-1] if mishaps and not in_pilot and chance.random() < 0.4 else None
        # One fault at a time: a second damaged shard must wait until the first has been replaced.
        if mishap == "damaged shard" and not (damaged and damaged.exists()):
            damaged = damage_a_shard(output, chance)
            suffered += [mishaps.pop()] if damaged else []
        written, (ranks,) = last_written(output), chance.choices(list(RANKS), list(RANKS.values()))
        job = Job(case, output, ranks, launcher)
        if mishap != "full disk" and chance.random() < 0.08:
            time.sleep(chance.uniform(0, 0.05 if ranks == 1 else 1.5))
        else:
            steps = 3 * case.pilot_steps if in_pilot else 1.2 * (case.steps - case.pilot_steps)
            # Until its pilot has a first stage, a job begins by writing the file as it was.
            for _ in range(chance.randint(1, max(round(2 * steps / kills) - 2, 1)) + (not tuning)):
                job.wait_for_change(output)
            time.sleep(chance.uniform(0, case.stage_seconds if in_pilot else STEP_SECONDS))
        if mishap == "full disk" and job.status() is None:
            with contextlib.suppress(psutil.NoSuchProcess, IndexError):
                chance.choice(job.ranks()).rlimit(resource.RLIMIT_FSIZE, (4000, 4000))
            job.wait_for(lambda: False)
            suffered += [mishaps.pop()] if job.status() == 1 else []
        elif job.status() is None:
            one = ranks > 1 and chance.random() < 0.5 and job.ranks()
            job.kill([chance.choice(one)] if one else job.processes())
            if job.status():
                where = moment_of_kill(output, last_written(output) != written)
                suffered += ["kill", where, *(["on several ranks"] if ranks > 1 else [])]
        elif job.status():
            sys.exit(f"a job failed by itself:\n{job.log.read_text()}")
    return suffered + ["fall-back"] * output.with_suffix(".log").read_text().count("falling back")


def well(folder: str) -> None:
    """A matrix too large for the pilot to solve whole."""
    sites = np.arange(10_000)
    diagonal = -3.0 * np.isin(sites, [700, 1900]) + 0.1 * np.cos(sites)
    hops = [np.full(len(sites) - reach, -0.2) for reach in (1, 1, 97, 97)]
    matrix = scipy.sparse.diags_array([diagonal, *hops], offsets=[0, 1, -1, 97, -97])
    scipy.sparse.save_npz(Path(folder, "well.npz"), matrix.tocsc())


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--kills", type=int, default=200, help="at least this many (default 200)")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=1, help="for the moments, victims and rank counts")
    given = parser.parse_args()
    chance, share = random.Random(given.seed), -(-given.kills // len(given.cases))
    columns = [
        "kill",
        "on several ranks",
        "before its first checkpoint",
        "in the pilot",
        "in a run",
        "in a checkpoint",
    ]
    columns += ["full disk", "damaged shard", "fall-back"]
    total: collections.Counter[str] = collections.Counter()
    common.print_head(["Case", *columns, "same bits"])
    with tempfile.TemporaryDirectory() as folder:
        well(folder)
        for name in given.cases:
            case, counts = Case(CASES[name].format(folder=folder)), collections.Counter()
            while counts["kill"] < share:
                output = Path(tempfile.mkdtemp(dir=folder), "run.h5")
                counts.update(run_under_fire(case, output, share, given.launcher, chance))
                if bits(mpimc.load(output)) != case.bits:
                    sys.exit(f"{name}: DIFFERENT BITS after {dict(counts)}")
            common.print_row(name, *(counts[column] for column in columns), "yes")
            total += counts
    common.print_row("all", *(total[column] for column in columns), "yes")


if __name__ == "__main__":
    main()
