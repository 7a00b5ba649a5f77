"""Hard constraints: hard hexagons. At fugacity 1, Baxter's solution gives 1.395485972 a site."""

import numpy as np

import mpimc

SITES, FUGACITY = 48, 1.0


def hard_hexagons(sites):
    apart = [[1, 1], [1, 0]]  # no two neighbours on the triangular lattice are both occupied
    factors = [((x,), (), [1, FUGACITY]) for x in range(sites)]
    factors += [(bond, (), apart) for bond in mpimc.lattice("chain", sites).bonds()]
    factors += [((x,), ((x + step) % sites,), apart) for x in range(sites) for step in (0, 1)]
    return mpimc.FactorOperator(sites=sites, layers=[factors])


operator, small = hard_hexagons(SITES), hard_hexagons(12)

if __name__ == "__main__":
    result = mpimc.solve(operator, eigenpairs=1, particles=10_000, seed=1)
    print(f"partition function a site {np.exp(result.log_abs[0] / SITES):.7f}")
