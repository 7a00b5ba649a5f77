"""A sum of terms: the J1-J2 Heisenberg model on a periodic square, at Sᶻ = 0.

Run it with `python j1_j2.py` or `mpimc run j1_j2.py`.
"""

import mpimc

SPINS = [mpimc.site_operator(name) for name in ("sx", "sy", "sz")]


def j1_j2(side, j2):
    square = mpimc.lattice("square", (side, side))
    terms = [
        coupling * spin(i) * spin(j)
        for shell, coupling in [(1, 1), (2, j2)]
        for i, j in square.bonds(shell)
        for spin in SPINS
    ]
    return mpimc.TermOperator(sites=square.sites, terms=terms, start=[i % 2 for i in range(square.sites)])


operator = j1_j2(4, 0.3)
small = j1_j2(2, 0.3)

if __name__ == "__main__":
    result = mpimc.solve(operator, seed=1)
    for value, error in zip(result.eigenvalues, result.errors, strict=True):
        print(f"eigenvalue {value:.7g} ± {error:.2g}")
