"""Generated molecules for the blind study: clusters of hydrogen atoms, in a basis of s Gaussians.

Each function returns (operator, eigenpairs), of about 2**bits determinants. They range from bound to nearly
dissociated, and may be ions, open shells, or restricted to one spin.
"""

import math

import numpy as np
from scipy import linalg, special

import mpimc

Problem = tuple[object, int]


def _boys(x: np.ndarray) -> np.ndarray:
    root = np.sqrt(x + 1e-30)
    return math.sqrt(math.pi) / 2 * special.erf(root) / root


def _integrals(atoms: np.ndarray, exponents: list[float]) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """(overlap, h, (pq|rs), the nuclei's repulsion), with a Gaussian of each exponent on each atom."""
    centres, a = np.repeat(atoms, len(exponents), axis=0), np.tile(exponents, len(atoms))
    total, squares = a[:, None] + a, ((centres[:, None] - centres) ** 2).sum(axis=2)
    reduced, middles = np.outer(a, a) / total, (a[:, None] * centres + (a[:, None] * centres)[:, None])
    middles /= total[:, :, None]
    overlap = (4 * reduced / total) ** 0.75 * np.exp(-reduced * squares)
    to_nuclei = ((middles[:, :, None] - atoms) ** 2).sum(axis=3)
    attraction = 2 * np.sqrt(total / np.pi) * _boys(total[:, :, None] * to_nuclei).sum(axis=2)
    h = overlap * (reduced * (3 - 2 * reduced * squares) - attraction)
    joint = 1 / np.add.outer(1 / total, 1 / total)
    apart = ((middles[:, :, None, None] - middles) ** 2).sum(axis=4)
    eri = np.multiply.outer(overlap, overlap) * 2 * np.sqrt(joint / np.pi) * _boys(joint * apart)
    distances = np.linalg.norm(atoms[:, None] - atoms, axis=2)[np.triu_indices(len(atoms), 1)]
    return overlap, h, eri, float((1 / distances).sum())


def _molecule(
    random: np.random.Generator, atoms: np.ndarray, exponents: list[float], electrons: int
) -> Problem:
    """In the orbitals of a rough mean field, listed in a random order."""
    overlap, h, eri, constant = _integrals(atoms, exponents)
    density, filling = 0 * h, np.clip(electrons / 2 - np.arange(len(h)), 0, 1)
    for _ in range(40):
        fock = h + 2 * np.einsum("pqrs,rs", eri, density) - np.einsum("prsq,rs", eri, density)
        orbitals = linalg.eigh(fock, overlap)[1]
        density += 0.3 * ((orbitals * filling) @ orbitals.T - density)
    orbitals = orbitals[:, random.permutation(len(h))]
    operator = mpimc.MolecularOperator(
        one_body=orbitals.T @ h @ orbitals,
        two_body=np.einsum("pqrs,pa,qb,rc,sd", eri, *[orbitals] * 4, optimize=True),
        electrons=electrons,
        constant=constant,
        spin=electrons % 2 / 2 if random.random() < 0.25 else None,
    )
    return operator, int(random.integers(1, 4))


def hydrogen_ring(random: np.random.Generator, bits: int = 16) -> Problem:
    """One orbital an atom. Alternating bonds and an ellipse leave it some symmetry."""
    count, bond = 9 + (bits > 14), random.uniform(1.6, 3.6)
    angles = 2 * np.pi * (np.arange(count) + random.uniform(0, 0.15) * (np.arange(count) % 2)) / count
    atoms = (
        np.c_[np.cos(angles) * random.uniform(1, 1.3), np.sin(angles), 0 * angles]
        * bond
        * count
        / (2 * np.pi)
    )
    return _molecule(random, atoms, [0.35], count - int(random.integers(2)))


def hydrogen_cluster(random: np.random.Generator, bits: int = 16) -> Problem:
    """Two orbitals an atom, near the corners of a prism, with no symmetry."""
    corners = np.array([[np.cos(t), np.sin(t), z] for z in (0, 1.6) for t in np.arange(3) * 2 * np.pi / 3])
    atoms = (corners + random.normal(0, 0.15, corners.shape)) * random.uniform(1, 2.4)
    return _molecule(random, atoms, [1.3, 0.2], 5 + (bits > 14))


GENERATORS = [hydrogen_ring, hydrogen_cluster]
KEPT_ASIDE = []
