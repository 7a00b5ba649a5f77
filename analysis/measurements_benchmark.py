"""Expectation values and responses: what a run of a given CPU time reaches, beside known values and peers.

The efficiency is 1 / (error² × CPU seconds), with the pilot counted. The last rows time a run of fixed length
with one diagonal expectation value, and with a thousand.
"""

import json
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import common
import numpy as np

import mpimc

BOSONS = """
import mpimc
create, remove, count = (mpimc.site_operator(name, 5) for name in ("b+", "b", "n"))
hops = sum(create(i) * remove(j) + create(j) * remove(i) for i, j in mpimc.lattice("square", (6, 6)).bonds())
repulsion = sum(8 * count(i) * (count(i) - 1) for i in range(36))
fraction = {"condensate fraction": sum(map(create, range(36))) * sum(map(remove, range(36))) / 36**2}
operator = mpimc.TermOperator(
    sites=36, site_states=5, terms=repulsion - hops, start=[1] * 36, expectations=fraction
)
"""
ISING_RING = """
import mpimc
x, z = map(mpimc.site_operator, "xz")
field, bonds = sum(map(x, range(40))), sum(z(i) * z((i + 1) % 40) for i in range(40))
operator = mpimc.TermOperator(sites=40, terms=-bonds - field, responses={"transverse field": field})
"""
XX_RING = """
import mpimc
up, down, z = map(mpimc.site_operator, ("s+", "s-", "sz"))
hops = [(up(i) * down((i + 1) % 42) + down(i) * up((i + 1) % 42)) / 2 for i in range(42)]
asked = {{"staggered field": map(z, range(42)), "dimerisation": hops}}["{name}"]
wave = sum((-1) ** i * term for i, term in enumerate(asked))
operator = mpimc.TermOperator(sites=42, terms=-sum(hops), count=21, responses={{"{name}": wave}})
"""


class Row(NamedTuple):
    line: str
    name: str
    seconds: float
    ranks: int = 1
    known: float = np.nan
    alps: tuple[str, str, float] | None = None  # alps_peer.py's arguments, its observable, a factor on that
    file: str = ""
    released: tuple[str, float] | None = None  # what commit 3e0f0a0 calls it, and a factor on that


def rows() -> list[Row]:
    """The rings' values are those of second-order perturbation theory for free fermions."""
    k = np.pi * np.arange(1, 80, 2) / 40
    ising = -(np.sin(k) ** 2 / (2 - 2 * np.cos(k)) ** 1.5).sum()
    k = 2 * np.pi * np.arange(-10, 11) / 42
    waves = {"staggered field": -(1 / np.cos(k)).sum(), "dimerisation": -(np.sin(k) ** 2 / np.cos(k)).sum()}
    return [
        Row(
            "tfim --size 12x12 --field 3.04438 --expectations",
            "magnetisation squared",
            60,
            alps=("tfim 12 32 2e3 3.04438", "Magnetization Density^2", 4),
        ),
        Row("ising-ring.py", "transverse field", 30, known=ising, file=ISING_RING),
        *(Row("xx-ring.py", name, 30, known=x, file=XX_RING.format(name=name)) for name, x in waves.items()),
        Row("bosons.py", "condensate fraction", 300, 2, file=BOSONS),
        Row(
            "heisenberg --size 10x10 --expectations",
            "structure factor 5,5",
            100,
            known=5.3124,  # Sandvik, Phys. Rev. B 56, 11678 (1997)
            alps=("heisenberg 10 72 1e4", "Staggered Magnetization Density^2", 100),
            released=("staggered magnetisation squared", 100),
        ),
        Row(
            "heisenberg --size 8x8 --responses",
            "stiffness",
            300,
            2,
            alps=("heisenberg 8 48 1e4", "Stiffness", 1),
        ),
    ]


def measured(result: dict, name: str) -> dict:
    return result.get("responses", {}).get(name) or result["expectations"][name][0]


def beside(peer: dict, factor: float, seconds: float, ours: float) -> str:
    if not peer["error"]:
        return f"no value in {seconds:.0f} s"
    value, error = factor * peer["value"], factor * peer["error"]
    doubt = "" if peer.get("reliable", True) else ", not reliable"
    ratio = ours / common.efficiency(error, seconds)
    return f"{common.with_error(value, error)} in {seconds:.0f} s{doubt}: {ratio:.2g} times"


def many_and_one(eigenpairs: int) -> tuple[float, float]:
    """The CPU seconds of building the operator and solving it, the estimates included."""
    x, z = map(mpimc.site_operator, "xz")
    terms = -sum(z(i) * z(j) for i, j in mpimc.lattice("square", (8, 8)).bonds()) - 3.2 * sum(
        map(x, range(64))
    )
    seconds = []
    for count, iterations in ((1, 100), (1, None), (1000, None)):  # the first only compiles
        pairs, began = [(i, j) for j in range(64) for i in range(j)][:count], time.process_time()
        sums = {f"{i},{j}": z(i) * z(j) for i, j in pairs}
        operator = mpimc.TermOperator(sites=64, terms=terms, expectations=sums)
        mpimc.solve(
            operator,
            eigenpairs=eigenpairs,
            particles=200 if iterations else 2000,
            iterations=iterations or 400,
            seed=1,
        )
        seconds.append(time.process_time() - began)
    return seconds[1], seconds[2]


def main() -> None:
    parser = common.timed_parser(__doc__)
    parser.add_argument("--alps", metavar="PYTHON", help="an interpreter that has pyalps")
    parser.add_argument("--released", metavar="FOLDER", help="a checkout of commit 3e0f0a0")
    arguments = parser.parse_args()

    common.print_head(
        ["Problem", "Quantity", "CPU s", "Value", "Error", "Reliable", "Known", "ALPS", "3e0f0a0"]
    )
    for row in (row for row in rows() if re.search(arguments.only, f"{row.line} {row.name}")):
        given = f"{row.line} --eigenpairs 1", row.seconds, row.ranks, row.file, arguments
        result = common.run_for(*given)
        found, seconds = measured(result, row.name), result["cpu_seconds"]
        if not found["error"]:
            common.print_row(f"`{row.line}`", row.name, f"{seconds:.0f}", "none yet")
            continue
        ours, alps, released = common.efficiency(found["error"], seconds), "", ""
        if row.alps and arguments.alps:
            words = [arguments.alps, Path(__file__).with_name("alps_peer.py"), *row.alps[0].split()]
            peer = json.loads(subprocess.check_output([*words, "--observable", row.alps[1]]))
            alps = beside(peer, row.alps[2], peer["cpu_seconds"], ours)
        if row.released and arguments.released:
            old = common.run_for(*given, PYTHONPATH=arguments.released)
            released = beside(measured(old, row.released[0]), row.released[1], old["cpu_seconds"], ours)
        common.print_row(
            f"`{row.line}`",
            row.name,
            f"{seconds:.0f}",
            common.with_error(found["value"], found["error"]),
            f"{found['error'] / abs(found['value']):.2%}",
            "yes" if found["reliable"] else "no",
            "" if np.isnan(row.known) else f"{row.known:.5g}",
            alps,
            released,
        )
        print(*result["warnings"], sep="\n", file=sys.stderr)
    if re.search(arguments.only, "thousand"):
        common.print_head(["Eigenpairs", "CPU s with one", "With a thousand", "Ratio"])
        for eigenpairs in (1, 2):
            one, many = many_and_one(eigenpairs)
            common.print_row(eigenpairs, f"{one:.1f}", f"{many:.1f}", f"{many / one:.1f}")


if __name__ == "__main__":
    main()
