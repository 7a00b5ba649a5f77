"""Molecules and lattices with a sign problem, sampled with default settings but for the target.

    python analysis/molecule_benchmark.py --chemistry other-venv/bin/python --only Ne --ranks 1

That Python needs pyscf and qc-pyci, whose selected CI runs beside mpimc. A row ends at its target or when
its CPU time is up, and then shows what it has.
"""

import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from common import STOPPED, print_head, print_row, timed_parser


class Row(NamedTuple):
    name: str
    truths: list[float]
    target: float  # in the units of the energy
    minutes: float  # of CPU time, over all ranks
    molecule: tuple[str, ...] = ()  # atoms, unit, basis, group, frozen orbitals
    epsilon: float | None = None  # of the selected CI
    line: str = "fcidump FCIDUMP"


def nitrogen(bond, unit, frozen):
    return f"N 0 0 0; N 0 0 {bond}", unit, "cc-pvdz", "D2h", str(frozen)


WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", "angstrom", "6-31g", "C2v", "0"
SITES, FLUX = 24, np.pi / 2
BOSONS = f"""
import cmath, mpimc
b = mpimc.site_operator("b")
hops = sum(-cmath.exp(1j * {FLUX / SITES}) * b((i + 1) % {SITES}).dag() * b(i) for i in range({SITES}))
operator = mpimc.TermOperator(sites={SITES}, terms=hops + hops.dag(), count={SITES // 2})
"""
# An even number of hard-core bosons are free fermions on an antiperiodic ring.
BAND = np.sort(-2 * np.cos((np.pi * (2 * np.arange(SITES) + 1) + FLUX) / SITES))
# The other truths are from FRIES for Ne and N2 with a frozen core, CDFCI for all of N2, and PySCF for water.
ROWS = [
    Row("Ne", [-128.709476], 3e-5, 2, ("Ne 0 0 0", "bohr", "aug-cc-pvdz", "D2h", "1"), 5e-4),
    Row("N2, frozen core", [-109.276527], 1e-4, 10, nitrogen(2.068, "bohr", 2), 1e-3),
    Row("N2, stretched", [-108.96695], 1e-3, 20, nitrogen(4.2, "bohr", 2), 1e-3),
    Row("N2, all electrons", [-109.282173], 2e-4, 20, nitrogen(1.12079733, "angstrom", 0), 1e-3),
    Row("water", [-76.12086754, -75.83586044, -75.80897066], 1e-4, 8, WATER, 5e-4),
    Row("hubbard", [-19.580938], 1.958e-3, 6, line="hubbard --size 4x4 --up 5 --down 5"),
    Row("bosons", [BAND[: SITES // 2].sum()], -1e-4 * BAND[: SITES // 2].sum(), 6, line="bosons.py"),
]
# The `mpimc` command, but that it never answers directly, and that it stops after so many CPU seconds.
SAMPLING = """
import signal, sys
from mpimc.cli.main import main
from mpimc.solver import direct, stopping
direct.most_states = lambda *_: 0
signal.signal(signal.SIGPROF, lambda *_: stopping.ask_to_stop())
signal.setitimer(signal.ITIMER_PROF, float(sys.argv.pop(1)))
sys.exit(main())
"""
ONE_THREAD = {"OMP_NUM_THREADS": "1", "PYCI_NUM_THREADS": "1"}


def call(words, folder):
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, env=os.environ | ONE_THREAD)
    if done.returncode not in (0, STOPPED):
        sys.exit(done.stderr)
    return done.stdout


def sampled(row, given, folder):
    Path(folder, "bosons.py").write_text(BOSONS)
    launcher = shlex.split(given.launcher.format(ranks=given.ranks)) if given.ranks > 1 else []
    line = (
        f"{60 * row.minutes * given.time / given.ranks} run {row.line} --eigenpairs {len(row.truths)}"
        f" --target-error {row.target / abs(row.truths[0]):.3g} --seed {given.seed} --output run.h5 --json"
    )
    report = json.loads(call([*launcher, sys.executable, "-c", SAMPLING, *line.split()], folder))
    with h5py.File(Path(folder, "run.h5")) as file:
        draws = report["particle_steps"] * file["tuning"].attrs["draws"]  # about: it is the last core's
        rungs = [
            (one.attrs["particles"], one["values"][0]) for one in file["tuning"].get("ladder", {}).values()
        ]
    known = [
        (one, truth) for one, truth in zip(report["eigenvalues"], row.truths, strict=True) if one["error"]
    ]
    return [
        f"{report['particles']:,}" + " (stopped)" * (report["status"] != "complete"),
        f"{report['cpu_seconds']:.0f}",
        f"{1e9 * report['cpu_seconds'] / draws:.0f}",
        ", ".join(f"{one['error']:.1e}" for one, _ in known),
        ", ".join(f"{one['value'] - truth:+.1e}" for one, truth in known),
        "yes" if all(one["reliable"] for one in report["eigenvalues"]) else "no",
        ", ".join(f"{value - row.truths[0]:+.1e} with {particles:,}" for particles, value in rungs),
    ]


def main():
    arguments = timed_parser(__doc__)
    arguments.add_argument("--chemistry", default=sys.executable, help="a Python with pyscf and qc-pyci")
    arguments.add_argument("--ranks", type=int, default=2)
    given = arguments.parse_args()
    peers = [given.chemistry, str(Path(__file__).resolve().with_name("molecule_peers.py"))]
    ours = [
        "Particles",
        "CPU s",
        "ns a draw",
        "Error",
        "Less the truth",
        "Reliable",
        "Earlier populations less the truth",
    ]
    print_head(["Problem", *ours, "PyCI less the truth", "CPU s"])
    for row in (row for row in ROWS if re.search(given.only, row.name)):
        with tempfile.TemporaryDirectory() as folder:
            if row.molecule:
                call([*peers, "integrals", "FCIDUMP", *row.molecule], folder)
            cells, peer = sampled(row, given, folder), ["", ""]
            if row.epsilon:
                printed = call([*peers, "selected", "FCIDUMP", str(row.epsilon)], folder)
                energy, seconds = map(float, printed.split())
                peer = [f"{energy - row.truths[0]:+.1e}", f"{seconds:.0f}"]
        print_row(row.name, *cells, *peer)


if __name__ == "__main__":
    main()
