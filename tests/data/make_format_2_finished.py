"""Made format-2/finished.h5 with commit 3e0f0a0. Do not make it again.

It is long enough to be reliable, so it counts beside a further run.
"""

import os
from pathlib import Path

import mpimc

os.chdir(Path(__file__).parent / "format-2")  # so that the file names no folder
operator = mpimc.model("ising2d", size=6, expectations=True)
mpimc.solve(operator, particles=1000, iterations=400, seed=1, output="finished.h5")
Path("finished.h5.particles/previous.h5").unlink(missing_ok=True)
