"""A complex vector is two neighbouring weights of each particle, its real and its imaginary part.

A complex test function u is two real ones in the same way. Once P and Q are `paired`, they are the real form
of u†ψ and u†Aψ. Mixing by the inverse of that form is a complex mixing, so the loop needs nothing else.
"""

import numpy as np

from mpimc.compiled import inlined
from mpimc.particles.bits import U64, as_float


def real_form(array: np.ndarray) -> np.ndarray:
    """With two columns for each complex one. A real array stays as it is."""
    return np.ascontiguousarray(array).view(float) if np.iscomplexobj(array) else array


def pair_basis(count: int) -> np.ndarray:
    """The columns B for which Bᵀ P conj(B) is u†ψ."""
    return np.kron(np.eye(count), np.array([[1], [-1j]]) / np.sqrt(2))


def paired(sums: np.ndarray) -> np.ndarray:
    """From [test function, weight], the blocks ((Re, Im), (-Im, Re)) of u†ψ. An odd last weight gets 0."""
    blocks, end = np.zeros_like(sums), sums.shape[1] // 2 * 2
    real = sums[::2, :end:2] + sums[1::2, 1:end:2]
    imaginary = sums[::2, 1:end:2] - sums[1::2, :end:2]
    blocks[::2, :end:2], blocks[::2, 1:end:2] = real, imaginary
    blocks[1::2, :end:2], blocks[1::2, 1:end:2] = -imaginary, real
    return blocks


def balanced(vectors: np.ndarray) -> np.ndarray:
    """Complex columns at the phases that make their two parts equally long, as both get as many teeth."""
    if not np.iscomplexobj(vectors):
        return vectors
    return vectors * np.exp(0.5j * (np.pi / 2 - np.angle((vectors**2).sum(axis=0))))


@inlined
def times(factor: complex, flat: np.ndarray, first: int, b: int) -> float:
    """Weight b of those that begin at the cell `first`, once they are all multiplied by the factor."""
    product = factor.real * as_float(flat[U64(first) + U64(b)])
    if factor.imag != 0:  # for a real factor this compiles to nothing
        product += (2 * (b & 1) - 1) * factor.imag * as_float(flat[U64(first) + U64(b ^ 1)])
    return product
