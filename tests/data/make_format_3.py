"""Makes the files in format-3/: one for each family, a direct answer, and an extended old result.

    python tests/data/make_format_3.py

Once a release has written this format, they stand for checkpoints that users hold. Then do not remake them.
"""

import os
import shutil
import signal
from pathlib import Path

import mpimc
from mpimc.solver import direct


def stop(now):
    if (now.stage, now.iteration) == ("run", 30):
        signal.raise_signal(signal.SIGUSR1)


folder = Path(__file__).resolve().parent / "format-3"
shutil.rmtree(folder, ignore_errors=True)
folder.mkdir()
os.chdir(folder)  # so that the files name no folder
shutil.copy("../format-2/chain.npz", ".")
mpimc.solve(mpimc.model("ising2d", size=4), output="direct.h5", seed=1)
direct.most_states = lambda *_: 0  # or so small a matrix is never sampled
matrix = mpimc.model("matrix", file="chain.npz")
matrix._family.source["options"]["file"] = "chain.npz"
for name, operator, method in [
    ("paper", mpimc.model("ising2d", size=6), "paper"),
    ("lattice", mpimc.model("ising2d", size=10), "subspace"),
    ("factors", mpimc.model("xxz", temperature=0.5, trotter=4), "subspace"),
    ("terms", mpimc.model("tfim", size=8, expectations=True), "subspace"),
    ("sparse", matrix, "subspace"),
    ("sampled", mpimc.model("slab", width=4), "subspace"),
]:
    settings = {"particles": 200, "iterations": 50, "seed": 1, "method": method}
    mpimc.solve(operator, output=f"{name}.h5", progress=stop, **settings)
shutil.copy("../format-1/sparse.h5", "further.h5")
shutil.copytree("../format-1/sparse.h5.particles", "further.h5.particles")
mpimc.resume("further.h5", progress=stop)
for previous in Path().glob("*.particles/previous.h5"):
    previous.unlink()
