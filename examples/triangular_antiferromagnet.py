"""Frustration: the Ising antiferromagnet on the triangular lattice. Its entropy at T = 0 is 0.3231 a site."""

import numpy as np

import mpimc

SITES, TEMPERATURE = 24, 0.5


def antiferromagnet(sites):
    bond = np.exp(np.array([[-1, 1], [1, -1]]) / TEMPERATURE)
    within = [(pair, (), bond) for pair in mpimc.lattice("chain", sites).bonds()]
    between = [((x,), ((x + step) % sites,), bond) for x in range(sites) for step in (0, 1)]
    return mpimc.FactorOperator(sites=sites, layers=[within + between])


operator, small = antiferromagnet(SITES), antiferromagnet(9)

if __name__ == "__main__":
    result = mpimc.solve(operator, eigenpairs=1, particles=10_000, seed=1)
    print(f"free energy a site {-TEMPERATURE * result.log_abs[0] / SITES:.5f}")
