"""Closed forms for the Ising transfer matrix and the transverse-field ring. They are only ever displayed.

Both are free fermions: a level is ½ Σ ±γ over the modes, and the count of minus signs fixes its symmetry
under flipping every spin. On a ring the two symmetries have different modes.
"""

import math

import numpy as np

from mpimc.interface.operator import ClosedForm

LEVELS = 16


def ising(size: int, coupling: float, ring: bool) -> ClosedForm:
    """The eigenvalues largest in magnitude, in zero field. For the ring this is Kaufman's solution."""
    strength = abs(coupling)
    if strength < 1e-100:  # every element is 1
        return ClosedForm([1.0], [size * math.log(2)])
    dual = -0.5 * math.log(math.tanh(strength))
    if ring:
        gamma = 2 * np.arcsinh(np.hypot(math.sinh(strength - dual), np.sin(_momenta(size) / 2)))
        gamma[0] = 2 * (strength - dual)
        if coupling < 0 and size % 2:  # frustrated: flipping every other spin leaves one bond reversed
            even, odd = _levels(gamma[::2])[1], _levels(gamma[1::2])[1]
        else:
            even, odd = _levels(gamma[1::2])[0], _levels(gamma[::2])[0]
    else:
        even, odd = _levels(_open_modes(size, strength, dual))
    # A negative coupling between rows is a positive one followed by a flip of every spin.
    signs = np.repeat([1.0, math.copysign(1, coupling)], [len(even), len(odd)])
    logs = np.concatenate([even, odd]) + size / 2 * math.log(2 * math.sinh(2 * strength))
    order = np.argsort(-logs.round(11), kind="stable")[:LEVELS]
    return ClosedForm(signs[order].tolist(), logs[order].tolist())


def transverse_ising(size: int, field: float) -> ClosedForm:
    """The lowest energies, for a positive field."""
    gamma = 2 * np.hypot(1 - field, 2 * math.sqrt(field) * np.sin(_momenta(size) / 2))
    gamma[0] = 2 * (1 - field)
    energies = np.sort(-np.concatenate([_levels(gamma[1::2])[0], _levels(gamma[::2])[0]]))[:LEVELS]
    with np.errstate(divide="ignore"):
        return ClosedForm(np.sign(energies).tolist(), np.log(abs(energies)).tolist())


def _momenta(size: int) -> np.ndarray:
    return np.pi * np.arange(2 * size) / size


def _open_modes(size: int, coupling: float, dual: float) -> np.ndarray:
    """sinh(γ/2) are the singular values of a bidiagonal matrix that links neighbouring Majorana fermions."""
    from scipy.linalg import eigvalsh_tridiagonal  # slow to import, and the ring does not need it

    within, between = math.cosh(coupling) * math.sinh(dual), math.sinh(coupling) * math.cosh(dual)
    links = np.array([within, between] * (size - 1) + [math.sinh(dual)])
    return 2 * np.arcsinh(eigvalsh_tridiagonal(np.zeros(2 * size), links)[size:])


def _levels(gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest values of ½ Σ ±γ with an even count of minus signs, and those with an odd count."""
    even, odd = np.zeros(1), np.zeros(0)
    for cost in np.sort(gamma)[: LEVELS + 1]:
        even, odd = np.sort(np.r_[even, odd + cost])[:LEVELS], np.sort(np.r_[odd, even + cost])[:LEVELS]
    top = math.fsum(gamma) / 2
    return top - even, top - odd
