"""A lattice model: the four-state clock model on a ring with first and second neighbours.

Run it with `python clock_model.py` or `mpimc run clock_model.py`.
"""

import numpy as np

import mpimc

COUPLING = 0.45
ANGLES = np.pi / 2 * np.arange(4)


def clock(size):
    ring = mpimc.lattice("chain", size)
    return mpimc.LatticeOperator(
        sites=size,
        bonds=ring.bonds() + ring.bonds(shell=2),
        bond_weights=np.exp(COUPLING * np.cos(ANGLES[:, None] - ANGLES)),
        site_values=[1, 0, -1, 0],  # cos θ, for the magnetisation histogram
    )


operator = clock(10)
small = clock(5)

if __name__ == "__main__":
    result = mpimc.solve(operator, particles=20_000, iterations=400, seed=1)
    for value, error in zip(result.eigenvalues, result.errors, strict=True):
        print(f"eigenvalue {value:.7g} ± {error:.2g}")
    print(f"correlation length {1 / result.gaps[0]:.3f}")
