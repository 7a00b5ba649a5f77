"""Disorder: a strip of the triangular ±J spin glass, whose couplings repeat from row to row."""

import numpy as np

import mpimc

SITES, TEMPERATURE = 20, 1.5


def spin_glass(sites, seed=1):
    couplings = iter(np.random.default_rng(seed).choice([-1, 1], 3 * sites) / TEMPERATURE)
    ends = [[((x, y), ()), ((x,), (x,)), ((x,), (y,))] for x, y in mpimc.lattice("chain", sites).bonds()]
    bonds = [
        (new, old, np.exp(next(couplings) * (2 * np.eye(2) - 1))) for three in ends for new, old in three
    ]
    return mpimc.FactorOperator(sites=sites, layers=[bonds])


operator, small = spin_glass(SITES), spin_glass(8)

if __name__ == "__main__":
    result = mpimc.solve(operator, particles=10_000, seed=1)
    print(f"free energy a site {-TEMPERATURE * result.log_abs[0] / SITES:.5f}")
    print(f"correlation length {1 / result.gaps[0]:.2f}")
