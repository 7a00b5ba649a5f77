"""A conserved count: the six-vertex model, from diagonal to diagonal. Lieb's ice has 1.5396 a vertex."""

import numpy as np

import mpimc

SITES, A, B, C = 20, 1.0, 1.0, 1.0


def six_vertex(sites):
    vertex = np.array([[A, 0, 0, 0], [0, C, B, 0], [0, B, C, 0], [0, 0, 0, A]]).reshape(2, 2, 2, 2)
    rows = [mpimc.lattice("chain", sites).bonds()[first::2] for first in (0, 1)]
    layers = [[(pair, pair, vertex) for pair in row] for row in rows]
    return mpimc.FactorOperator(sites=sites, layers=layers, start=[0, 1] * (sites // 2))  # half the arrows up


operator, small = six_vertex(SITES), six_vertex(10)

if __name__ == "__main__":
    result = mpimc.solve(operator, eigenpairs=1, particles=10_000, seed=1)
    print(f"partition function a vertex {np.exp(result.log_abs[0] / SITES):.5f}")
