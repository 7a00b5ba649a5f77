"""Sums of terms: what a run of a given length reaches, beside known values, clusters and ALPS.

The efficiency is 1 / (error² × CPU seconds) of the first eigenvalue, with the pilot counted.
"""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import common
import numpy as np
from scipy.optimize import brentq

CRITICAL_FIELD = 3.04438
EXCLUSION = """
import numpy as np
import mpimc
hop = np.zeros((4, 4))
hop[1, 2], hop[2, 2] = np.exp(0.25), -1
terms = [((i, (i + 1) % 64), hop) for i in range(64)]
operator = mpimc.TermOperator(sites=64, terms=terms, which="highest", start=[1, 0] * 32)
"""
BOSONS = """
import mpimc
square = mpimc.lattice("square", ({side}, {side}))
create, remove, count = (mpimc.site_operator(name, {states}) for name in ("b+", "b", "n"))
hops = [-create(i) * remove(j) - create(j) * remove(i) for i, j in square.bonds()]
repulsion = [{repulsion} / 2 * count(i) * (count(i) - 1) for i in range(square.sites)]
operator = mpimc.TermOperator(
    sites=square.sites, site_states={states}, terms=[hops, repulsion], start=[1] * square.sites
)
"""
# A periodic array with a blockade radius of 1.2 spacings, near the onset of the checkerboard.
RYDBERG = """
import itertools, numpy
import mpimc
sx, n, places = mpimc.site_operator("sx"), mpimc.site_operator("n"), numpy.argwhere(numpy.ones((16, 16)))
steps = abs(places[:, None] - places)
distances = numpy.linalg.norm(numpy.minimum(steps, 16 - steps), axis=2)
tails = [(1.2 / distances[i, j]) ** 6 * n(i) * n(j) for i, j in itertools.combinations(range(256), 2)]
operator = mpimc.TermOperator(sites=256, terms=[tails, [-sx(i) - 1.09 * n(i) for i in range(256)]])
"""
HEAT_BATH = """
import numpy as np
import mpimc
side, spins = {side}, 1 - 2 * np.indices((2,) * 5).reshape(5, -1)
rates = 1 / (1 + (1 + np.sqrt(2)) ** (spins[0] * spins[1:].sum(axis=0)))
flip = np.roll(np.diag(rates), 16, axis=0) - np.diag(rates)
star = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
terms = [([(x + a) % side + (y + b) % side * side for a, b in star], flip) for x, y in np.ndindex(side, side)]
operator = mpimc.TermOperator(sites=side**2, terms=terms, which="highest")
"""


class Row(NamedTuple):
    line: str
    seconds: float
    ranks: int = 1
    known: tuple[float, ...] = ()
    alps: str = ""  # the arguments of alps_peer.py
    clusters: bool = False  # whether worldline_baseline.cpp runs beside it
    file: str = ""  # the text of the file that the line names


def exclusion_eigenvalue(size: int, tilt: float) -> float:
    """By the Bethe ansatz. At half filling each root has (1 - w) / w² = c ω, and their product fixes c."""
    count = size // 2
    phases = np.exp(1j * np.pi * (2 * np.arange(count) + 1 - count) / count)

    def roots(c: float) -> np.ndarray:
        return 2 / (1 + np.sqrt(1 + 4 * c * phases))

    c = brentq(lambda c: np.log(roots(c)).real.mean() + tilt, 0, np.exp(2 * tilt + 1), xtol=1e-15)
    return float((1 / roots(c) - 1).real.sum())


def ising_ring_energies(size: int) -> tuple[float, float]:
    """At the critical field, by free fermions."""
    return -2 / np.sin(np.pi / (2 * size)), -2 / np.tan(np.pi / (2 * size))


def open_ising_text(side: int) -> str:
    sites = range(side**2)
    bonds = [(i, i + 1) for i in sites if (i + 1) % side] + [(i, i + side) for i in sites[:-side]]
    return " +\n".join(
        [*(f"-1.0 [Z{i} Z{j}]" for i, j in bonds), *(f"-{CRITICAL_FIELD} [X{i}]" for i in sites)]
    )


def rows() -> list[Row]:
    critical = f"--field {CRITICAL_FIELD}"
    return [
        Row("heisenberg --size 6x6", 60, known=(-24.439397, -24.439397 + 0.287689)),
        Row("tfim --size 6x6 --field 3", 60, known=(-115.232707,)),
        Row("tfim --size 64", 90, known=ising_ring_energies(64)),
        Row("heisenberg --size 8x8", 100, alps="heisenberg 8 48 1e5"),
        Row("heisenberg --size 10x10", 100, alps="heisenberg 10 72 5e4"),
        Row(f"tfim --size 8x8 {critical}", 100, alps=f"tfim 8 16 5e4 {CRITICAL_FIELD}"),
        Row(f"tfim --size 10x10 {critical}", 100, alps=f"tfim 10 20 3e4 {CRITICAL_FIELD}"),
        Row(f"tfim --size 16x16 {critical}", 100, clusters=True),
        Row(f"tfim --size 32x32 {critical}", 200, clusters=True),
        Row("heisenberg --size 16x16", 300, 2, (-171.514,)),
        *(
            Row(
                f"bosons-{side}-{repulsion}.py --eigenpairs 1",
                time,
                ranks,
                file=BOSONS.format(side=side, repulsion=repulsion, states=states),
            )
            for side, repulsion, states, time, ranks in (
                (6, 16, 5, 120, 1),
                (6, 8, 6, 120, 1),
                (8, 16, 5, 300, 2),
            )
        ),
        Row("rydberg-16.py", 300, 2, file=RYDBERG),
        Row("terms open-ising-14.txt --eigenpairs 1", 70, 2, file=open_ising_text(14)),
        Row("exclusion-64.py --eigenpairs 1", 30, 2, (exclusion_eigenvalue(64, 0.25),), file=EXCLUSION),
        *(
            Row(f"heat-bath-{side}.py", time, file=HEAT_BATH.format(side=side))
            for side, time in ((5, 20), (12, 100))
        ),
    ]


def beside_alps(row: Row, python: str | None, ours: float) -> str:
    if not row.alps or python is None:
        return ""
    words = [python, str(Path(__file__).with_name("alps_peer.py")), *row.alps.split()]
    peer = json.loads(subprocess.run(words, capture_output=True, text=True, check=True).stdout)
    ratio = ours / common.efficiency(peer["error"], peer["cpu_seconds"])
    value = common.with_error(peer["value"], peer["error"])
    return f"{value} in {peer['cpu_seconds']:.0f} s: {ratio:,.0f} times"


def main() -> None:
    parser = common.timed_parser(__doc__)
    parser.add_argument("--alps", metavar="PYTHON", help="an interpreter that has pyalps")
    arguments = parser.parse_args()

    common.print_head(
        [
            "Problem",
            "CPU s",
            "Eigenvalues",
            "Relative error",
            "Gap",
            "Off by σ",
            "Reliable",
            "Efficiency",
            "Peer",
        ]
    )
    for row in (row for row in rows() if re.search(arguments.only, row.line)):
        result = common.run_for(row.line, row.seconds, row.ranks, row.file, arguments)
        levels = [level for level in result["eigenvalues"] if level["error"]]
        if not levels:
            common.print_row(f"`{row.line}`", f"{result['cpu_seconds']:.0f}", "none yet")
            continue
        ours = common.efficiency(levels[0]["error"], result["cpu_seconds"])
        common.print_row(
            f"`{row.line}`",
            f"{result['cpu_seconds']:.0f}",
            ", ".join(common.with_error(level["value"], level["error"]) for level in levels),
            f"{levels[0]['error'] / (abs(levels[0]['value']) or 1):.1e}",
            ", ".join(
                common.with_error(gap["value"], gap["error"]) for gap in result["gaps"] if gap["error"]
            ),
            ", ".join(
                f"{(level['value'] - x) / level['error']:+.1f}"
                for level, x in zip(levels, row.known, strict=False)
            ),
            ", ".join("yes" if level["reliable"] else "no" for level in levels),
            f"{ours:.3g}",
            common.beside_clusters(
                "worldline_baseline.cpp", result, row.seconds * arguments.time, arguments.seed
            )
            if row.clusters
            else beside_alps(row, arguments.alps, ours),
        )
        for warning in result["warnings"]:
            print(warning, file=sys.stderr)


if __name__ == "__main__":
    main()
