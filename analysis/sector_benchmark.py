"""`mpimc exact` beside QuSpin on the Heisenberg ring at Sz = 0, one momentum and one flip.

    python analysis/sector_benchmark.py --sizes 24 28 32 --quspin PYTHON

PYTHON has QuSpin installed (pip install quspin). Each solver runs as a process of its own with one thread,
from its imports to the lowest two energies, with mpimc's kernels already compiled.
"""

import argparse
import json
import os
import subprocess
import sys
import time

QUSPIN = """
import json, sys
import numpy as np
from quspin.basis import spin_basis_1d
from quspin.operators import hamiltonian

size, momentum, flip = map(int, sys.argv[1:])
basis = spin_basis_1d(size, Nup=size // 2, pauli=False, kblock=momentum, zblock=flip)
bonds = lambda strength: [[strength, x, (x + 1) % size] for x in range(size)]
terms = [["+-", bonds(0.5)], ["-+", bonds(0.5)], ["zz", bonds(1.0)]]
dtype = np.complex128 if 2 * momentum % size else np.float64
unchecked = {"check_symm": False, "check_herm": False, "check_pcon": False}
matrix = hamiltonian(terms, [], basis=basis, dtype=dtype, **unchecked)
values = matrix.eigsh(k=2, which="SA", tol=2e-11, return_eigenvectors=False)
print(json.dumps({"dimension": int(basis.Ns), "eigenvalues": [{"value": v} for v in sorted(values.real)]}))
"""


def measured(command):
    """The JSON that a command prints, its wall and CPU seconds, and its peak memory in GB."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | threads) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed")
    seconds = time.perf_counter() - began
    return (
        json.loads(printed.splitlines()[-1]),
        seconds,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss * 1024e-9,
    )


def ours(size, momentum, flip):
    flags = f"exact heisenberg --size {size} --momentum {momentum} --flip {flip} --json"
    return [sys.executable, "-m", "mpimc", *flags.split()]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sizes", type=int, nargs="+", default=[24, 28, 32])
    parser.add_argument("--momenta", type=int, nargs="+", default=[0, 1], help="0 is real, and 1 complex")
    parser.add_argument("--flip", type=int, default=1)
    parser.add_argument("--quspin", metavar="PYTHON", help="without it, only mpimc runs")
    options = parser.parse_args()

    print("| Sites | Momentum | Solver | States | Lowest energies | Wall s | CPU s | Peak GB |")
    print("| --- " * 8 + "|")
    for momentum in options.momenta:
        measured(ours(20, momentum, options.flip))
        for size in options.sizes:
            commands = {"mpimc": ours(size, momentum, options.flip)}
            if options.quspin:
                commands["QuSpin"] = [options.quspin, "-c", QUSPIN, *map(str, (size, momentum, options.flip))]
            for solver, command in commands.items():
                found, wall, cpu, memory = measured(command)
                energies = ", ".join(f"{entry['value']:.10f}" for entry in found["eigenvalues"])
                cells = (
                    size,
                    momentum,
                    solver,
                    f"{found['dimension']:,}",
                    energies,
                    f"{wall:.1f}",
                    f"{cpu:.1f}",
                )
                print("|", " | ".join(map(str, cells)), f"| {memory:.2f} |", flush=True)


if __name__ == "__main__":
    main()
