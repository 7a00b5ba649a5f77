"""Made the ring Hamiltonians' files in format-1/ with mpimc 0.1.0. Do not make them again.

Their weights hold that release's guides, and the largest ring also its test functions.
"""

import os
import signal
from pathlib import Path

import mpimc


def stop(now):
    if (now.stage, now.iteration) == ("run", 30):
        signal.raise_signal(signal.SIGUSR1)


os.chdir(Path(__file__).parent / "format-1")  # so that the files name no folder
for name, operator, chosen in [
    ("tfim", mpimc.model("tfim", size=22, field=-2), {"eigenpairs": 1, "particles": 2000}),
    ("heisenberg", mpimc.model("heisenberg", size=10), {}),
    ("heisenberg-paper", mpimc.model("heisenberg", size=6), {"method": "paper"}),
    ("hubbard", mpimc.model("hubbard", size=5, up=3, down=1), {}),
]:
    settings = {"particles": 500, "iterations": 50, "seed": 1} | chosen
    mpimc.solve(operator, output=f"{name}.h5", progress=stop, **settings)
