"""Fermions beside bosons: the Holstein polaron, one electron on a ring with an oscillator at each site.

Run it with `python holstein.py` or `mpimc run holstein.py`.
"""

import mpimc

STATES = 5  # of an oscillator, so up to four phonons
create, remove, electrons = (mpimc.site_operator(name) for name in ("c+", "c", "n"))
absorb, phonons = (mpimc.site_operator(name, STATES) for name in ("b", "n"))


def holstein(size, frequency, coupling):
    """Site i is an orbital, and site size + i is its oscillator."""
    hops = sum(create(i) * remove(j) for i, j in mpimc.lattice("chain", size).bonds())
    pulls = sum(electrons(i) * absorb(size + i) for i in range(size))
    return mpimc.TermOperator(
        site_states=[2] * size + [STATES] * size,
        terms=[
            -(hops + hops.dag()),
            coupling * (pulls + pulls.dag()),
            [frequency * phonons(size + i) for i in range(size)],
        ],
        start=[1] + [0] * (2 * size - 1),
    )


operator = holstein(5, 1.0, 1.0)
small = holstein(3, 1.0, 1.0)

if __name__ == "__main__":
    result = mpimc.solve(operator, seed=1)
    for value, error in zip(result.eigenvalues, result.errors, strict=True):
        print(f"eigenvalue {value:.7g} ± {error:.2g}")
