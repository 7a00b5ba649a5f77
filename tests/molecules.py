"""Small generated molecules, and their Hamiltonians straight from the definition."""

import itertools

import numpy as np
import scipy.sparse

import mpimc


def integrals(irreps, seed=0, spins=1):
    """(h, eri) with these irreps, counted from 0. With two spins, h for each and the blocks αα, αβ and ββ."""
    random, n = np.random.default_rng(seed), len(irreps)
    products = np.bitwise_xor.outer(irreps, irreps)

    def noise(irrep):
        values = random.normal(size=(spins, n, n)) * (products == irrep)
        return values + values.swapaxes(1, 2)

    h = np.diag(0.5 * np.arange(n) - 4) + 0.03 * noise(0)
    factors = np.array([0.6 * np.eye(n) + 0.03 * noise(0), *(0.05 * noise(m % 4) for m in range(8))])
    blocks = [
        np.einsum("mpq,mrs->pqrs", factors[:, s], factors[:, t]) for s, t in ((0, 0), (0, -1), (-1, -1))
    ]
    return (h[0], blocks[0]) if spins == 1 else (h, blocks)


def molecule(irreps, /, electrons, seed=0, spins=1, **options):
    h, eri = integrals(irreps, seed, spins)
    return mpimc.MolecularOperator(one_body=h, two_body=eri, electrons=electrons, constant=1.5, **options)


def by_definition(h, eri, electrons, constant=1.5):
    """(the determinants' numbers in rising order, H, S²), from Jordan and Wigner's matrices."""
    n = np.shape(h)[-1]
    h, blocks = (h, eri) if np.ndim(h) == 3 else ([h, h], [eri] * 3)
    every = np.arange(4**n)
    remove = [
        scipy.sparse.csr_array(
            ((every >> p & 1) * (-1.0) ** np.bitwise_count(every % 2**p), (every ^ 2**p, every))
        )
        for p in range(2 * n)
    ]
    kept = every[
        (np.bitwise_count(every % 2**n) == electrons[0]) & (np.bitwise_count(every >> n) == electrons[1])
    ]
    hops = np.array(
        [
            (remove[s * n + p].T @ remove[s * n + q])[kept][:, kept].toarray()
            for s, p, q in np.ndindex(2, n, n)
        ]
    ).reshape(2, n, n, len(kept), -1)
    matrix = constant * np.eye(len(kept))
    for s, t in itertools.product(range(2), repeat=2):
        block = blocks[s + t] if s <= t else blocks[1].transpose(2, 3, 0, 1)
        matrix += np.tensordot(hops[s], np.tensordot(block, hops[t]), ([0, 1, 3], [0, 1, 2])) / 2
        matrix += (s == t) * np.tensordot(h[s] - np.einsum("pqqs->ps", block) / 2, hops[s])
    raised, sz = (
        sum(remove[p].T @ remove[n + p] for p in range(n))[:, kept],
        (electrons[0] - electrons[1]) / 2,
    )
    return kept, matrix, (raised.T @ raised).toarray() + sz * (sz + 1) * np.eye(len(kept))
