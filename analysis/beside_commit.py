"""This tree beside an earlier commit: efficiency with the pilot counted, and the time to compile.

python analysis/beside_commit.py 0933db3
"""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import common

ROOT = Path(__file__).parents[1]
FIRST_RUN = "ising2d --size 48 --seed 1"  # the README's
PROBLEMS = {"ising2d --size 48": 30, "ising3d --size 10x10": 100, "tfim --size 64": 90}  # and their seconds


def timed(source: Path, cache: Path, line: str) -> tuple[dict, float]:
    """(JSON, wall seconds) of a run of the package in `source`."""
    environment = os.environ | {"PYTHONPATH": str(source), "MPIMC_CACHE_DIR": str(cache)}
    with tempfile.TemporaryDirectory() as folder:
        began, words = time.perf_counter(), common.command(["run", *line.split(), "--json"])
        done = subprocess.run(words, env=environment, cwd=folder, capture_output=True, text=True)
    if done.returncode not in (0, common.STOPPED):
        raise SystemExit(done.stderr)
    return json.loads(done.stdout), time.perf_counter() - began


def compile_seconds(source: Path, cache: Path) -> float:
    cold, warm = (timed(source, cache, FIRST_RUN)[1] for _ in range(2))
    return cold - warm


def efficiencies(source: Path, cache: Path, problem: str) -> dict[str, float]:
    timed(source, cache, f"{problem} --seed 1 --particles 2000 --iterations 20")  # compiles
    limits = f"--seed 1 --target-error 1e-9 --walltime {PROBLEMS[problem]}s --output run.h5"
    result = timed(source, cache, f"{problem} {limits}")[0]
    errors = {f"λ{n}": level["relative_error"] for n, level in enumerate(result["eigenvalues"], 1)}
    errors["gap"] = result["gaps"][0]["error"]
    return {
        name: common.efficiency(error or float("nan"), result["cpu_seconds"])
        for name, error in errors.items()
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("commit")
    commit = parser.parse_args().commit
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "mpimc"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        trees = [(Path(folder), Path(folder, "their kernels")), (ROOT, Path(folder, "our kernels"))]
        common.print_head(["Measure", commit, "This tree", "Ratio"])
        theirs, ours = (compile_seconds(*tree) for tree in trees)
        common.print_row("seconds to compile", f"{theirs:.1f}", f"{ours:.1f}", f"{ours / theirs:.2f}")
        for problem in PROBLEMS:
            before, now = (efficiencies(*tree, problem) for tree in trees)
            for name in now:
                cells = (before[name], now[name], now[name] / before[name])
                common.print_row(f"`{problem}`, {name}", *(f"{cell:.3g}" for cell in cells))


if __name__ == "__main__":
    main()
