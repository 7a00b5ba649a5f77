"""For each family of operators: the memory that a particle takes, and what a second rank is worth.

Two ranks are compared with two separate runs at once, which share the machine's memory and caches as they do.
"""

import json
import re
import subprocess
from pathlib import Path
from statistics import median

import common

EXAMPLES = Path(__file__).parents[1] / "examples"
# name -> (model, iterations of a timed run)
FAMILIES = {
    "the paper's method": ("ising2d --size 48 --method paper", 100),
    "factors": ("ising3d --size 8x8", 40),
    "terms": ("heisenberg --size 6x6", 15),
    "terms with signs": ("hubbard --size 12 --up 6 --down 6 --interaction 4", 150),
    "sparse columns": (str(EXAMPLES / "rydberg_ring.py"), 200),
    "a sampler": ("slab --width 60", 100),
}
TIMED_PARTICLES = 400_000
FEW, MANY = 2_000_000, 4_000_000  # both well above the pilot's own memory


def loop_seconds(result: dict) -> float:
    """Of the slowest rank. One rank's wait is another's work, so the phases' maxima would count it twice."""
    return max(map(sum, zip(*(phase["seconds"] for phase in result["profile"].values()), strict=True)))


def two_rank_efficiency(line: str, launcher: str) -> float:
    words = common.command(["run", *line.split(), "--json"])
    separate = [subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) for _ in range(2)]
    apart = sum(loop_seconds(json.loads(each.communicate()[0])) for each in separate) / 2
    return apart / 2 / loop_seconds(common.run(line, ranks=2, launcher=launcher, quiet=True))


def bytes_a_particle(line: str) -> float:
    few, many = (common.whole_process(f"run {line} --particles {n} --iterations 2")[1] for n in (FEW, MANY))
    return (many - few) / (MANY - FEW)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("measure", choices=["memory", "ranks"])
    parser.add_argument("--only", default="", help="a pattern that the families must contain")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    is_memory = arguments.measure == "memory"
    common.print_head(["Family", *(["Bytes, one eigenpair", "Two"] if is_memory else ["Median", "Range"])])
    for name, (model, iterations) in FAMILIES.items():
        if not re.search(arguments.only, name):
            continue
        line = f"{model} --seed 1"
        compiling = f"{line} --particles {TIMED_PARTICLES} --iterations 2"
        common.run(compiling, ranks=1 if is_memory else 2, launcher=arguments.launcher, quiet=True)
        if is_memory:
            counts = (2, 2) if "paper" in model else (1, 2)
            common.print_row(name, *(f"{bytes_a_particle(f'{line} --eigenpairs {k}'):.0f}" for k in counts))
        else:
            timed = f"{line} --particles {TIMED_PARTICLES} --iterations {iterations}"
            shares = [two_rank_efficiency(timed, arguments.launcher) for _ in range(arguments.rounds)]
            common.print_row(name, f"{median(shares):.0%}", f"{min(shares):.0%} to {max(shares):.0%}")


if __name__ == "__main__":
    main()
