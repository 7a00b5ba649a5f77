"""A sum of terms: the J1-J2 Heisenberg model on a periodic square, at Sᶻ = 0.

Run it with `python j1_j2.py` or `mpimc run j1_j2.py`.
"""

import mpimc

SPINS = [mpimc.site_operator(name) for name in ("sx", "sy", "sz")]


def j1_j2(side, j2):
    terms = [
        coupling * spin(x + side * y) * spin((x + dx) % side + side * ((y + dy) % side))
        for dx, dy, coupling in [(1, 0, 1), (0, 1, 1), (1, 1, j2), (1, -1, j2)]
        for x in range(side)
        for y in range(side)
        for spin in SPINS
    ]
    return mpimc.TermOperator(sites=side**2, terms=terms, start=[site % 2 for site in range(side**2)])


operator = j1_j2(4, 0.3)
small = j1_j2(2, 0.3)

if __name__ == "__main__":
    result = mpimc.solve(operator, seed=1)
    for value, error in zip(result.eigenvalues, result.errors, strict=True):
        print(f"eigenvalue {value:.7g} ± {error:.2g}")
