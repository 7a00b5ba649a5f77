"""Speed and efficiency on the critical Ising ring of 48 sites, beside the plain C++ of baseline.cpp.

Run it with nothing else running. It needs g++ and two cores, and takes about three minutes.
Each round times every variant once, and a ratio is the median over rounds.
"""

import json
import subprocess
import tempfile
from pathlib import Path
from statistics import median

import common

MODEL = "ising2d --size 48 --seed 1"
PAPER = f"{MODEL} --method paper"
# name -> (arguments, ranks)
VARIANTS = {
    "paper": (f"{PAPER} --particles 1e6 --iterations 60", 1),
    "paper, 2 ranks": (f"{PAPER} --particles 1e6 --iterations 60", 2),
    "paper, 1e7": (f"{PAPER} --particles 1e7 --iterations 10", 1),
}
EFFICIENCY = {
    "paper": f"{PAPER} --particles 1e6 --iterations 500",
    "subspace": f"{MODEL} --particles 3e4 --iterations 1000",
}
SMALL = "run ising2d --size 8 --particles 1e3 --iterations 100 --seed 1"


def nanoseconds(result: dict) -> float:
    return 1e9 * result["iteration_seconds"] / result["particle_steps"]


def timed_rounds(count: int, launcher: str) -> list[dict[str, dict]]:
    with tempfile.TemporaryDirectory() as folder:
        baseline, source = Path(folder, "baseline"), Path(__file__).with_name("baseline.cpp")
        subprocess.run(["g++", "-O3", "-march=native", "-o", baseline, source], check=True)
        return [
            {"baseline": json.loads(subprocess.check_output([baseline, "48", "1000000", "15", "1"]))}
            | {
                name: common.run(line, ranks=ranks, launcher=launcher, quiet=True)
                for name, (line, ranks) in VARIANTS.items()
            }
            for _ in range(count)
        ]


def print_phases(rounds: list[dict[str, dict]]) -> None:
    phases = list(rounds[0]["paper"]["profile"])
    common.print_head(["ns per particle step", "all", *phases])
    for name in rounds[0]:
        results = [one[name] for one in rounds]
        parts = [
            f"{median(1e9 * max(r['profile'][phase]['seconds']) / r['particle_steps'] for r in results):.1f}"
            if name != "baseline"
            else ""
            for phase in phases
        ]
        common.print_row(name, f"{median(map(nanoseconds, results)):.1f}", *parts)


def print_ratios(rounds: list[dict[str, dict]]) -> None:
    common.print_head(["Measure", "Median", "Range"])
    for text, slow, fast in (
        ("speed of one rank over the baseline", "baseline", "paper"),
        ("speed of two ranks over one", "paper", "paper, 2 ranks"),
        ("time per particle, 1e7 over 1e6", "paper, 1e7", "paper"),
    ):
        ratios = [nanoseconds(one[slow]) / nanoseconds(one[fast]) for one in rounds]
        common.print_row(text, f"{median(ratios):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}")
    peak = common.whole_process(f"run {PAPER} --particles 1e7 --iterations 3")[1]
    common.print_row("peak bytes a particle at 1e7, Python included", f"{peak / 1e7:.0f}", "")
    common.whole_process(SMALL)  # compiles
    for text, line in (("seconds for a small run", SMALL), ("seconds for --help", "--help")):
        seconds = [common.whole_process(line)[0] for _ in range(5)]
        common.print_row(text, f"{median(seconds):.2f}", f"{min(seconds):.2f} to {max(seconds):.2f}")


def print_efficiency() -> None:
    common.print_head(
        ["Method", "Steps", "CPU s", "n", "Relative error", "σ from exact", "1/(error² × CPU s)"]
    )
    for method, line in EFFICIENCY.items():
        result = common.run(line, quiet=True)
        for n, entry in enumerate(result["eigenvalues"]):
            common.print_row(
                method,
                f"{result['particle_steps']:.3g}",
                f"{result['cpu_seconds']:.0f}",
                n + 1,
                f"{entry['relative_error']:.1e}",
                f"{(entry['value'] - entry['exact']) / entry['error']:+.1f}",
                f"{1 / (entry['relative_error'] ** 2 * result['cpu_seconds']):.1e}",
            )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    rounds = timed_rounds(arguments.rounds, arguments.launcher)
    print_phases(rounds)
    print_ratios(rounds)
    print_efficiency()


if __name__ == "__main__":
    main()
