"""Made the files in format-2/, one for each family of operators and one with a direct answer:

    python tests/data/make_format_2.py

Once a release has written this format, they stand for checkpoints that users hold. Do not make them again.
"""

import os
import signal
from pathlib import Path

import numpy as np
import scipy.sparse

import mpimc
from mpimc.families.sparse.family import SparseFamily


def stop(now):
    if (now.stage, now.iteration) == ("run", 30):
        signal.raise_signal(signal.SIGUSR1)


(folder := Path(__file__).parent / "format-2").mkdir(exist_ok=True)
os.chdir(folder)  # so that the files name no folder
chain = scipy.sparse.diags_array([np.ones(39), 1 + 0.5 * np.arange(40.0), np.ones(39)], offsets=[-1, 0, 1])
scipy.sparse.save_npz("chain.npz", chain.tocsc())
mpimc.solve(mpimc.model("matrix", file="chain.npz"), output="direct.h5", seed=1)
SparseFamily.pilot_states = 0  # or so small a matrix is never sampled
for name, operator, method in [
    ("paper", mpimc.model("ising2d", size=6), "paper"),
    ("lattice", mpimc.model("ising2d", size=10), "subspace"),
    ("factors", mpimc.model("xxz", temperature=0.5, trotter=4), "subspace"),
    ("terms", mpimc.model("tfim", size=8, expectations=True), "subspace"),
    ("sparse", mpimc.model("matrix", file="chain.npz"), "subspace"),
    ("sampled", mpimc.model("slab", width=4), "subspace"),
]:
    settings = {"particles": 500, "iterations": 50, "seed": 1, "method": method}
    mpimc.solve(operator, output=f"{name}.h5", progress=stop, **settings)
    Path(f"{name}.h5.particles/previous.h5").unlink()
