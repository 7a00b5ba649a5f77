"""What the studies share: running mpimc as a user would, and Markdown tables."""

import argparse
import json
import math
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

STOPPED = 75


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    arguments.add_argument("--launcher", default="mpirun -n {ranks}", help="default: %(default)s")
    return arguments


def command(words: Sequence[str], ranks: int = 1, launcher: str = "mpirun -n {ranks}") -> list[str]:
    start = shlex.split(launcher.format(ranks=ranks)) if ranks > 1 else []
    return [*start, sys.executable, "-m", "mpimc", *words]


def run(
    line: str, *more: str, ranks: int = 1, launcher: str = "mpirun -n {ranks}", quiet: bool = False
) -> dict[str, Any]:
    """The JSON of `mpimc run LINE MORE...`. The study ends if the run does not complete."""
    words = command(["run", *line.split(), *more, "--json"], ranks, launcher)
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE if quiet else None, text=True)
    if done.returncode:
        sys.exit(f"{done.stderr or ''}{shlex.join(words)} ended with status {done.returncode}")
    return json.loads(done.stdout)


def whole_process(line: str) -> tuple[float, float]:
    """(seconds, peak bytes)"""
    began = time.perf_counter()
    child = subprocess.Popen(command(line.split()), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"mpimc {line} failed")
    return time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def timed_parser(description: str | None) -> argparse.ArgumentParser:
    """For a benchmark whose rows each run for a given time."""
    arguments = parser(description)
    arguments.add_argument("--only", default="", help="a pattern that the problems must contain")
    arguments.add_argument("--time", type=float, default=1.0, help="a factor on the length of every run")
    arguments.add_argument("--seed", default="1")
    return arguments


def run_for(
    line: str, seconds: float, ranks: int, file: str, arguments: argparse.Namespace
) -> dict[str, Any]:
    """The JSON of a run that goes on until its time is up. `file` is the text of a file that it names."""
    limits = f"--target-error 1e-9 --walltime {seconds * arguments.time}s --seed {arguments.seed}"
    words = command(["run", *f"{line} {limits} --output run.h5 --json".split()], ranks, arguments.launcher)
    with tempfile.TemporaryDirectory() as folder:
        if file:
            Path(folder, next(word for word in line.split() if "." in word)).write_text(file)
        done = subprocess.run(words, capture_output=True, text=True, cwd=folder)
    if done.returncode not in (0, STOPPED):
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def efficiency(error: float, seconds: float) -> float:
    return 1 / (error**2 * seconds)


def with_error(value: float, error: float) -> str:
    """As in 2.93307(8): the error's two leading digits stand in brackets."""
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{decimals}f}({error * 10**decimals:.0f})"


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(names: Iterable[str]) -> None:
    names = list(names)
    print()
    print_row(*names)
    print_row(*["---"] * len(names))
