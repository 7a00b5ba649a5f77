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
# mpimc, told to stop once this rank has had so many CPU seconds, however busy the machine is.
LIMITED = """
import signal, sys
from mpimc.cli.main import main
signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGUSR1))
signal.setitimer(signal.ITIMER_PROF, float(sys.argv.pop(1)))
sys.exit(main())
"""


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
    arguments.add_argument("--one-rank", action="store_true", help="give one rank the CPU time of all")
    return arguments


def run_for(
    line: str, seconds: float, ranks: int, file: str, arguments: argparse.Namespace, **environment: str
) -> dict[str, Any]:
    """The JSON of a run until each rank's CPU time is up. `file` is the text of a file that it names."""
    seconds, ranks = (seconds * ranks, 1) if arguments.one_rank else (seconds, ranks)
    words = shlex.split(arguments.launcher.format(ranks=ranks)) if ranks > 1 else []
    words += [sys.executable, "-c", LIMITED, str(seconds * arguments.time), "run", *line.split()]
    words += f"--target-error 1e-9 --seed {arguments.seed} --output run.h5 --json".split()
    with tempfile.TemporaryDirectory() as folder:
        if file:
            Path(folder, next(word for word in line.split() if "." in word)).write_text(file)
        done = subprocess.run(words, capture_output=True, text=True, cwd=folder, env=os.environ | environment)
    if done.returncode not in (0, STOPPED):
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def beside_clusters(source: str, result: dict[str, Any], seconds: float, seed: str) -> str:
    """The first gap by that C++ program, from the shortest distance that agrees with all the longer ones."""
    with tempfile.TemporaryDirectory() as folder:
        program, sides = Path(folder, "clusters"), result["options"]["size"].split("x")
        subprocess.run(
            ["g++", "-O3", "-march=native", "-o", program, Path(__file__).with_name(source)], check=True
        )
        peer = json.loads(subprocess.check_output([program, *sides, str(seconds), seed]))
    value, error = next(
        (gap["value"], gap["error"])
        for n, gap in enumerate(peer["gaps"])
        if all(abs(gap["value"] - later["value"]) <= 2 * later["error"] for later in peer["gaps"][n:])
    )
    ours, spent = (
        efficiency(result["gaps"][0]["error"] or math.inf, result["cpu_seconds"]),
        peer["cpu_seconds"],
    )
    return (
        f"clusters {with_error(value, error)} in {spent:.0f} s: {ours / efficiency(error, spent):.2g} times"
    )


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
