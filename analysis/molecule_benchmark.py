"""Molecules and a Hubbard square, with default settings but for the target, beside selected CI.

    python analysis/molecule_benchmark.py --chemistry other-venv/bin/python --only Ne --ranks 1

That Python needs pyscf and qc-pyci. A row ends at its target or after its time, and then shows what it has.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from common import STOPPED, command, print_head, print_row, timed_parser


class Row(NamedTuple):
    name: str
    truths: list[float]
    target: float  # in the units of the energy
    minutes: float
    molecule: tuple[str, ...] = ()  # atoms, unit, basis, group, frozen orbitals
    epsilon: float | None = None  # of the selected CI
    line: str = "fcidump FCIDUMP"


WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
# The truths: FRIES for Ne and N2 with a frozen core, CDFCI for all of N2, PySCF for water, and diagonalisation.
ROWS = [
    Row("Ne", [-128.709476], 3e-5, 2, ("Ne 0 0 0", "bohr", "aug-cc-pvdz", "D2h", "1"), 5e-4),
    Row("N2", [-109.276527], 1e-4, 5, ("N 0 0 0; N 0 0 2.068", "bohr", "cc-pvdz", "D2h", "2"), 1e-3),
    Row("N2 stretched", [-108.96695], 1e-3, 10, ("N 0 0 0; N 0 0 4.2", "bohr", "cc-pvdz", "D2h", "2"), 1e-3),
    Row(
        "N2, all",
        [-109.282173],
        2e-4,
        10,
        ("N 0 0 0; N 0 0 1.12079733", "angstrom", "cc-pvdz", "D2h", "0"),
        1e-3,
    ),
    Row(
        "water", [-76.12086754, -75.83586044, -75.80897066], 1e-4, 4, (WATER, "angstrom", "6-31g", "C2v", "0")
    ),
    Row("hubbard", [-19.580938], 1.958e-3, 3, line="hubbard --size 4x4 --up 5 --down 5"),
]


def main():
    arguments = timed_parser(__doc__)
    arguments.add_argument("--chemistry", default=sys.executable, help="a Python with pyscf and qc-pyci")
    arguments.add_argument("--ranks", type=int, default=2)
    given = arguments.parse_args()
    peers = [given.chemistry, str(Path(__file__).resolve().with_name("molecule_peers.py"))]
    options = {
        "capture_output": True,
        "text": True,
        "env": os.environ | {"OMP_NUM_THREADS": "1", "PYCI_NUM_THREADS": "1"},
    }
    print_head(
        [
            "Problem",
            "Particles",
            "CPU s",
            "Error",
            "Less the truth",
            "Reliable",
            "PyCI less the truth",
            "CPU s",
        ]
    )
    for row in (row for row in ROWS if re.search(given.only, row.name)):
        with tempfile.TemporaryDirectory() as folder:
            if row.molecule:
                subprocess.run(
                    [*peers, "integrals", "FCIDUMP", *row.molecule], cwd=folder, check=True, **options
                )
            flags = (
                f"--eigenpairs {len(row.truths)} --target-error {row.target / abs(row.truths[0]):.3g} --seed {given.seed}"
                f" --walltime {60 * row.minutes * given.time}s --output run.h5 --json"
            )
            words = command(["run", *row.line.split(), *flags.split()], given.ranks, given.launcher)
            done = subprocess.run(words, cwd=folder, **options)
            if done.returncode not in (0, STOPPED):
                sys.exit(done.stderr)
            peer = ["", ""]
            if row.epsilon:
                selected = subprocess.run(
                    [*peers, "selected", "FCIDUMP", str(row.epsilon)], cwd=folder, check=True, **options
                )
                energy, seconds = map(float, selected.stdout.split())
                peer = [f"{energy - row.truths[0]:+.1e}", f"{seconds:.0f}"]
        report = json.loads(done.stdout)
        known = [
            (one, truth) for one, truth in zip(report["eigenvalues"], row.truths, strict=True) if one["error"]
        ]
        print_row(
            row.name + " (solved directly)" * report["direct"] + " (stopped)" * bool(done.returncode),
            report["particles"],
            f"{report['cpu_seconds']:.0f}",
            ", ".join(f"{one['error']:.1e}" for one, _ in known),
            ", ".join(f"{one['value'] - truth:+.1e}" for one, truth in known),
            "yes" if all(one["reliable"] for one in report["eigenvalues"]) else "no",
            *peer,
        )


if __name__ == "__main__":
    main()
