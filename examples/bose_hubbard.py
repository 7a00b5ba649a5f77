"""A sum of terms: the Bose-Hubbard ring, with one boson a site on average and at most three.

Run it with `python bose_hubbard.py` or `mpimc run bose_hubbard.py`.
"""

import mpimc

STATES = 4
create, remove, count = (mpimc.site_operator(name, STATES) for name in ("b+", "b", "n"))


def bose_hubbard(size, interaction):
    hops = sum(create(i) * remove(j) + create(j) * remove(i) for i, j in mpimc.lattice("chain", size).bonds())
    pairs = sum(count(i) * (count(i) - 1) / 2 for i in range(size))
    terms = interaction * pairs - hops
    return mpimc.TermOperator(sites=size, site_states=STATES, terms=terms, start=[1] * size)


operator = bose_hubbard(8, 4.0)
small = bose_hubbard(4, 4.0)

if __name__ == "__main__":
    result = mpimc.solve(operator, seed=1)
    for value, error in zip(result.eigenvalues, result.errors, strict=True):
        print(f"eigenvalue {value:.7g} ± {error:.2g}")
