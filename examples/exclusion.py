"""A tilted Markov generator: the totally asymmetric exclusion process on a half-filled ring.

Each hop is weighted by exp(tilt), so the first eigenvalue generates the cumulants of the current.
Run it with `python exclusion.py` or `mpimc run exclusion.py`.
"""

import numpy as np

import mpimc


def exclusion(size, tilt):
    hop = np.zeros((4, 4))  # [new, old], of the states 00, 01, 10 and 11 of a bond
    hop[0b01, 0b10], hop[0b10, 0b10] = np.exp(tilt), -1
    terms = [(bond, hop) for bond in mpimc.lattice("chain", size).bonds()]  # each from i to i + 1
    return mpimc.TermOperator(sites=size, terms=terms, which="highest", start=[1, 0] * (size // 2))


operator = exclusion(14, 0.25)
small = exclusion(6, 0.25)

if __name__ == "__main__":
    result = mpimc.solve(operator, seed=1)
    for value, error in zip(result.eigenvalues, result.errors, strict=True):
        print(f"eigenvalue {value:.7g} ± {error:.2g}")
