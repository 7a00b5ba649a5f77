"""Eigenpairs of a Hermitian matrix whose vectors are so long that only a few fit: one pair at a time.

Lanczos's recurrence keeps three vectors. It runs once to find the eigenvalue, and again to sum the
eigenvector. Each search starts afresh, at right angles to the pairs before it, so a degenerate level is found
as often as it counts.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from mpimc.deterministic.krylov import ROUNDING, Pairs, Problem


def leading_pairs_in_turn(
    problem: Problem, count: int, tolerance: float, limit: int, *, lazily: bool = False
) -> Pairs:
    """Steps until each residual is below tolerance × |λ|, at most `limit` times for each pair.

    No search needs the last vector, so with `lazily` it is summed only when `completed` is called.
    """
    vectors = np.zeros((count, problem.dimension), problem.dtype)
    values, residuals, converged = np.empty(count), np.empty(count), np.empty(count, bool)
    norm, iterations = 0.0, 0
    for n in range(count):
        diagonal: list[float] = []
        couplings: list[float] = []
        for alpha, beta in (step[1:] for step in _recurrence(problem, vectors[:n])):
            diagonal.append(alpha)
            values[n], mix = _most_wanted(problem, diagonal, couplings)
            norm, residuals[n] = max(norm, abs(values[n]), abs(alpha), beta), beta * abs(mix[-1])
            converged[n] = residuals[n] <= max(tolerance * abs(values[n]), ROUNDING * norm)
            if converged[n] or len(diagonal) == limit:
                break
            couplings.append(beta)
        iterations += len(diagonal)
        if n + 1 < count or not lazily:
            _sum_last(problem, mix, vectors[: n + 1])
    # A search leaves out how its vector couples to those before it, which their own residuals bound.
    bounds = np.sqrt(np.cumsum(residuals**2)) + ROUNDING * norm * (1 + iterations / 100) ** 0.5
    pairs = Pairs(values, vectors, bounds, converged, norm, iterations)
    return pairs._replace(completed=functools.partial(_sum_last, problem, mix)) if lazily else pairs


def _sum_last(problem: Problem, mix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Makes the last of these vectors that mixture of its search's steps."""
    axpy = scipy.linalg.get_blas_funcs("axpy", (vectors,))
    vectors[-1] = 0
    for share, (step, _, _) in zip(mix, _recurrence(problem, vectors[:-1]), strict=False):
        axpy(step, vectors[-1], a=share)
    vectors[-1] /= np.linalg.norm(vectors[-1])
    return vectors


def _recurrence(problem: Problem, found: np.ndarray) -> Iterator[tuple[np.ndarray, float, float]]:
    """Each Lanczos vector v, with ⟨v|A|v⟩ and its coupling to the next. It gives the same bits every time."""
    axpy = scipy.linalg.get_blas_funcs("axpy", (found,))

    def without_found(vector: np.ndarray) -> float:
        for known in found:
            axpy(known, vector, a=-np.vdot(known, vector))
        return float(np.sqrt(np.vdot(vector, vector).real))

    previous, current, following = np.empty((3, problem.dimension), problem.dtype)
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
