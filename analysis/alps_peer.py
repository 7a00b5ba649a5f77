"""The ground-state energy, or another observable, of a periodic L × L model from ALPS's loop algorithm.

    pip install pyalps
    python alps_peer.py heisenberg|tfim L BETA SWEEPS [FIELD] [--observable NAME]

It prints the CPU time too. The energy is in mpimc's units, and the spins are ½.
BETA times the gap must be about 8 or more for the energy to be the ground state's.
"""

import json
import resource
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import pyalps

observable = "Energy"
if "--observable" in sys.argv:
    observable, _ = sys.argv.pop(), sys.argv.pop()
model, side, beta, sweeps = sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), int(float(sys.argv[4]))
couplings = {"J": 1} if model == "heisenberg" else {"Jz": -4, "Jxy": 0, "Gamma": 2 * float(sys.argv[5])}
parameters = {"LATTICE": "square lattice", "L": side, "MODEL": "spin", "local_S": 0.5, "ALGORITHM": "loop"}
parameters |= {"T": 1 / beta, "SWEEPS": sweeps, "THERMALIZATION": 500, "SEED": 1, **couplings}

with tempfile.TemporaryDirectory() as folder, chdir(folder):
    job = pyalps.writeInputFiles("peer", [parameters])
    program = Path(sys.executable).with_name("loop")
    subprocess.run([program, "--threads-per-clone", "1", job], check=True, stdout=subprocess.DEVNULL)
    (found,) = pyalps.loadMeasurements(pyalps.getResultFiles(prefix="peer"), observable)[0][0].y
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps({"value": found.mean, "error": found.error, "cpu_seconds": usage.ru_utime + usage.ru_stime}))
