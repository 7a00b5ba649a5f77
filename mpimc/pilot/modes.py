"""The slowest modes of a walk within a basis of functions, which approximate the leading eigenvectors."""

from typing import NamedTuple

import numpy as np

from mpimc.interface.propagator import Transitions

MAX_GUARDS = 8
_CLEAR_GAP = 0.06
_CLEAR_SHARE = 0.12
_CLEAR_NOISES = 5
_NEGLIGIBLE_RATE = 18.0  # such an eigenvalue is 0 but for rounding


class Modes(NamedTuple):
    """Columns are coefficients in the basis. `right` is relative to the density of the walk."""

    rates: np.ndarray  # ln|λ1 / λn|, from n = 1
    left: np.ndarray
    right: np.ndarray


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Columns that combine functions into uncorrelated ones of variance 1, without the dependent ones."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > max(1e-9 * variances.max(initial=0), 1e-20)
    return axes[:, kept] / np.sqrt(variances[kept])


def general_modes(before: np.ndarray, after: np.ndarray, moves: Transitions) -> Modes:
    count = before.shape[1]
    white = whitening(before @ before.T / count)
    step = white.T @ ((before[:, moves.parents] * moves.factors) @ after.T / count) @ white
    values, left = np.linalg.eig(step)
    order = np.argsort(-abs(values), kind="stable")
    left = real_span(values[order], left[:, order])
    left /= np.linalg.norm(left, axis=0)
    left[:, 0] *= np.sign(before.mean(axis=1) @ white @ left[:, 0]) or 1
    return Modes(rates_of(values[order]), white @ left, white @ np.linalg.pinv(left).T)


def real_span(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Replaces each pair of conjugate columns by their real and imaginary parts."""
    real = np.array(vectors.real)
    for n in np.flatnonzero(values.imag):
        if (
            n
            and real[:, n - 1] @ real[:, n - 1]
            and np.isclose(values[n], values[n - 1].conj(), rtol=1e-8, atol=0)
        ):
            real[:, n] = vectors[:, n - 1].imag
    return real


def rates_of(values: np.ndarray) -> np.ndarray:
    sizes = abs(values) / (abs(values).max() or 1)
    return -np.log(np.maximum(sizes, np.exp(-2 * _NEGLIGIBLE_RATE)))


def tracked_rates(rates: np.ndarray, wanted: int, complete: bool, jumps: float = np.inf) -> np.ndarray:
    """The rates of the vectors to iterate, followed by that of the first one left out.

    A subspace converges only as fast as the gap after it allows, and not at all if it splits a degenerate
    level or a conjugate pair. So guard vectors are added up to a clear gap. Unless the
    rates are `complete`, the last one stands for all that follow, and is not tracked. Rates that were
    fitted to a number of `jumps` are noisy, which splits a degenerate level, so a clear gap exceeds that too.
    """
    usable = max(min(int(np.count_nonzero(rates < _NEGLIGIBLE_RATE)), len(rates) - (not complete)), wanted)
    rates = np.r_[rates, rates[-1] + 1]
    counts = np.arange(wanted, min(wanted + MAX_GUARDS, usable) + 1)
    gaps, spreads = rates[counts] - rates[counts - 1], rates[np.minimum(counts + 3, len(rates) - 1)]
    noise = np.sqrt(np.expm1(2 * rates[counts - 1]) / jumps)
    clearness = gaps / np.maximum(np.clip(_CLEAR_SHARE * spreads, 1e-12, _CLEAR_GAP), _CLEAR_NOISES * noise)
    best = np.argmax(clearness >= 1) if clearness.max() >= 1 else np.argmax(clearness / counts)
    return rates[: counts[best] + 1]
