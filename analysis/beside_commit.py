"""This tree beside an earlier commit: each family's efficiency, with the pilot counted.

python analysis/beside_commit.py 3e0f0a0
"""

import math
import re
import subprocess
import tempfile
from pathlib import Path

import common

ROOT = Path(__file__).parents[1]
PROBLEMS = {  # and their CPU seconds
    "ising2d --size 48": 30,
    "ising3d --size 10x10": 60,
    "tfim --size 64": 60,
    "heisenberg --size 8x8": 60,
    "tfim --size 10x10 --field 3.04438": 60,
    "tfim --size 32x32 --field 3.04438": 200,
    "hubbard --size 12 --up 6 --down 6 --interaction 4 --particles 1e5": 30,
    "rydberg_ring.py --particles 2e4": 30,
    "slab --width 60": 20,
    "slab --width 3.707444": 20,
}


def efficiencies(result: dict) -> list[float]:
    """Of λ1 and of the gap."""
    errors = result["eigenvalues"][0]["relative_error"], result["gaps"][0]["error"]
    return [common.efficiency(error or math.nan, result["cpu_seconds"]) for error in errors]


def main() -> None:
    parser = common.timed_parser(__doc__)
    parser.add_argument("commit")
    arguments = parser.parse_args()
    common.print_head(["Problem", f"λ1, over {arguments.commit}", "Gap", "Reliable then", "Now"])
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", arguments.commit, "mpimc"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for line in (line for line in PROBLEMS if re.search(arguments.only, line)):
            example, results = ROOT / "examples" / line.split()[0], []
            file = example.read_text("utf-8") if example.exists() else ""
            for tree in (folder, str(ROOT)):
                if "32x32" not in line:  # whose kernels an earlier row has compiled
                    common.run_for(f"{line} --iterations 2", 1e6, 1, file, arguments, PYTHONPATH=tree)
                results.append(common.run_for(line, PROBLEMS[line], 1, file, arguments, PYTHONPATH=tree))
            before, now = map(efficiencies, results)
            common.print_row(
                f"`{line}`",
                *(f"{ours / theirs:.2g}" for ours, theirs in zip(now, before, strict=True)),
                *(sum(level["reliable"] for level in result["eigenvalues"]) for result in results),
            )


if __name__ == "__main__":
    main()
