"""Eigenpairs of a Hermitian matrix whose vectors are so long that only a few fit: one pair at a time.

Lanczos's recurrence keeps three vectors. It runs once to find the eigenvalue, and again to sum the
eigenvector. Each search starts afresh, at right angles to the pairs before it, so a degenerate level is found
as often as it counts.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from mpimc.deterministic.krylov import ROUNDING, Pairs, Problem


def leading_pairs_in_turn(problem: Problem, count: int, tolerance: float, limit: int) -> Pairs:
    """Steps until each residual is below tolerance × |λ|, at most `limit` times for each pair."""
    vectors = np.zeros((count, problem.dimension), problem.dtype)
    work = np.empty((3, problem.dimension), problem.dtype)
    axpy = scipy.linalg.get_blas_funcs("axpy", (work,))
    values, residuals, converged = np.empty(count), np.empty(count), np.empty(count, bool)
    norm, iterations = 0.0, 0
    for n, vector in enumerate(vectors):
        diagonal: list[float] = []
        couplings: list[float] = []
        for _, alpha, beta in _recurrence(problem, vectors[:n], work):
            diagonal.append(alpha)
            value, mix = _most_wanted(problem, diagonal, couplings)
            norm = max(norm, abs(value), abs(alpha), beta)
            converged[n] = beta * abs(mix[-1]) <= max(tolerance * abs(value), ROUNDING * norm)
            if converged[n] or len(diagonal) == limit:
                break
            couplings.append(beta)
        for share, (step, _, _) in zip(mix, _recurrence(problem, vectors[:n], work), strict=False):
            axpy(step, vector, a=share)
        vector /= np.linalg.norm(vector)
        problem.product(vector[None], work[:1])
        values[n] = np.vdot(vector, work[0]).real
        residuals[n] = np.linalg.norm(axpy(vector, work[0], a=-values[n]))
        iterations += len(diagonal)
    return Pairs(values, vectors, residuals + ROUNDING * norm, converged, norm, iterations)


def _recurrence(
    problem: Problem, found: np.ndarray, work: np.ndarray
) -> Iterator[tuple[np.ndarray, float, float]]:
    """Each Lanczos vector v, with ⟨v|A|v⟩ and its coupling to the next. It gives the same bits every time."""
    axpy = scipy.linalg.get_blas_funcs("axpy", (work,))

    def without_found(vector: np.ndarray) -> float:
        for known in found:
            axpy(known, vector, a=-np.vdot(known, vector))
        return float(np.sqrt(np.vdot(vector, vector).real))

    previous, current, following = work
    np.random.default_rng(len(found)).standard_normal(out=current.view(float))
    beta = without_found(current)
    for step in itertools.count():
        current *= 1 / beta
        problem.product(current[None], following[None])
        if step:
            axpy(previous, following, a=-beta)
        alpha = float(np.vdot(current, following).real)
        beta = without_found(axpy(current, following, a=-alpha))
        yield current, alpha, beta
        previous, current, following = current, following, previous


def _most_wanted(problem: Problem, diagonal: list[float], couplings: list[float]) -> tuple[float, np.ndarray]:
    """The tridiagonal matrix's eigenpair at the wanted end. Where both ends tie, the higher."""
    low, high = (
        scipy.linalg.eigh_tridiagonal(diagonal, couplings, select="i", select_range=(end, end))
        for end in (0, len(couplings))
    )
    ahead = problem.priority(low[0]) - problem.priority(high[0])
    value, mix = low if ahead > ROUNDING * abs(high[0]) else high
    return value[0], mix[:, 0]
