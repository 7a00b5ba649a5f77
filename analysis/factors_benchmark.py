"""Products of factors: what a run of a given length reaches, beside known values and Wolff clusters.

The efficiency is 1 / (error² × CPU seconds), with the pilot counted. It is given for ln λ1 and the first gap.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

import common

import mpimc

FOLDER = Path(__file__).parent
BAXTER = math.log(1.395485972479302)  # a site of hard hexagons at fugacity 1
WOLFF_SECONDS = 60


class Row(NamedTuple):
    line: str
    seconds: float
    ranks: int = 1
    example: str = ""  # the file in examples/ that the line names
    known: float | None = None  # ln λ1, where the model has no closed form and `exact` cannot reach it


def rows() -> list[Row]:
    xx = "xxz --temperature 0.04 --anisotropy 0 --trotter 24"
    return [
        *(Row(f"ising3d --size {size}", 100) for size in ("8x8", "10x10", "9x11")),
        *(Row(f"ising3d --size {size}", 300) for size in ("16x16", "32x32")),
        Row("ising2d --size 48", 30),
        Row("ising2d --size 512", 600, 2),
        Row("hard_hexagons.py --eigenpairs 1", 120, 2, "hard_hexagons.py", 48 * BAXTER),
        Row("spin_glass.py --eigenpairs 3 --particles 5e4", 120, 2, "spin_glass.py"),
        Row("six_vertex.py --eigenpairs 1 --particles 5e4", 120, 2, "six_vertex.py"),
        Row(xx, 60),
        Row(f"{xx} --correlation transverse --eigenpairs 1", 60),
    ]


def known_logs(row: Row, levels: list[dict]) -> list[float]:
    if row.known is not None:
        return [row.known]
    if row.example:
        operator = mpimc.model("operator", file=FOLDER.parent / "examples" / row.example)
        return mpimc.exact(operator, len(levels)).log_abs.tolist()
    return [level["exact_log_abs"] for level in levels if level["exact_log_abs"] is not None]


def main() -> None:
    arguments = common.timed_parser(__doc__).parse_args()
    names = "Problem, CPU s, ln λ, Off by σ, Gap, Reliable, Efficiencies, Wolff clusters"
    common.print_head(names.split(", "))
    for row in (row for row in rows() if re.search(arguments.only, row.line)):
        file = (FOLDER.parent / "examples" / row.example).read_text("utf-8") if row.example else ""
        result = common.run_for(row.line, row.seconds, row.ranks, file, arguments)
        levels, seconds = result["eigenvalues"], result["cpu_seconds"]
        if not all(level["relative_error"] for level in levels):
            common.print_row(f"`{row.line}`", f"{seconds:.0f}", "none yet")
            continue
        errors = [levels[0]["relative_error"], *(gap["error"] for gap in result["gaps"][:1])]
        efficiencies, beside = [common.efficiency(error, seconds) for error in errors], ""
        if result["model"] == "ising3d":
            beside = common.beside_clusters(
                "cluster_baseline.cpp", result, WOLFF_SECONDS * arguments.time, arguments.seed
            )
        common.print_row(
            f"`{row.line}`",
            f"{seconds:.0f}",
            ", ".join(common.with_error(level["log_abs"], level["relative_error"]) for level in levels),
            ", ".join(
                f"{(level['log_abs'] - known) / level['relative_error']:+.1f}"
                for level, known in zip(levels, known_logs(row, levels), strict=False)
            ),
            ", ".join(common.with_error(gap["value"], gap["error"]) for gap in result["gaps"]),
            ", ".join("yes" if level["reliable"] else "no" for level in levels),
            ", ".join(f"{each:.2g}" for each in efficiencies),
            beside,
        )


if __name__ == "__main__":
    main()
