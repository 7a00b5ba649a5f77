"""Multi-vector power steps that keep the earlier steps too: a block Krylov-Schur method.

With the basis vectors as rows, A basis[:size] = projected[: size + block, :size]ᵀ basis[: size + block].
That holds through every step and restart. Whatever the shift, its power steps span this same space, so a
shift only decides which eigenvalues come first. A block of k vectors finds k-fold eigenvalues.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from mpimc.interface.family import Product

Priority = Callable[[np.ndarray], np.ndarray]  # eigenvalues -> larger for those that are wanted more

ROUNDING = 32 * np.finfo(float).eps  # of a product, relative to the norm of the matrix
DENSE_DIMENSION = 400
_LAST_RESORT_DIMENSION = 3000
_CHUNK = 16_384


class Problem(NamedTuple):
    product: Product
    dimension: int
    dtype: Any
    hermitian: bool
    priority: Priority


class Pairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray  # rows of length 1
    residuals: np.ndarray  # |A x - λ x|, with rounding
    converged: np.ndarray
    norm: float  # roughly that of the matrix
    iterations: int
    slack: np.ndarray | None = None  # where known, a bound on each component of each residual
    completed: Callable[[np.ndarray], np.ndarray] = np.asarray  # vectors -> the same, if the last was put off


def leading_pairs(
    problem: Problem,
    count: int,
    capacity: int,
    tolerance: float,
    limit: int,
    guesses: Sequence[np.ndarray] | np.ndarray = (),
    least: int = 0,
) -> Pairs:
    """Steps `least` to `limit` times, in `capacity` vectors, until each residual is below tolerance × |λ|.

    The rows of `guesses` begin the first block, and random vectors complete it.
    """
    if problem.dimension <= max(DENSE_DIMENSION, capacity):
        return whole_space(problem, count)
    random = np.random.default_rng(0)
    basis = np.empty((capacity, problem.dimension), problem.dtype)
    projected = np.zeros((capacity, capacity), problem.dtype)
    for row in range(count):
        _fresh_vector(basis, row, random, guesses[row] if row < len(guesses) else None)
    size, iterations, norm = 0, 0, 0.0
    while True:
        _power_step(problem.product, basis, projected, size, count, random)
        size, iterations = size + count, iterations + 1
        full = size + 2 * count > capacity
        # For short vectors the small eigenproblem costs more than a step does.
        if full or iterations == limit or problem.dimension > capacity**3:
            values, mixes = _sorted_eigenpairs(projected[:size, :size], problem)
            norm = max(norm, abs(values).max(), abs(projected).max())
            values, mixes = values[:count], mixes[:, :count]
            residuals = np.linalg.norm(projected[size : size + count, :size] @ mixes, axis=0)
            converged = residuals <= np.maximum(tolerance * abs(values), ROUNDING * norm)
            if (converged.all() and iterations >= least) or iterations == limit:
                residuals += ROUNDING * norm * (1 + iterations / 100) ** 0.5  # each restart adds some
                return Pairs(values, _combine(mixes, basis[:size]), residuals, converged, norm, iterations)
        # Eigenvalues all round a circle, as a periodic Markov chain has, defeat any power method.
        if not problem.hermitian and problem.dimension <= min(iterations, _LAST_RESORT_DIMENSION):
            return whole_space(problem, count)._replace(iterations=iterations)
        if full:
            size = _restart(basis, projected, size, count, problem.priority)


def whole_space(problem: Problem, count: int) -> Pairs:
    """By LAPACK, from the product with every unit vector."""
    images = np.empty((problem.dimension, problem.dimension), problem.dtype)
    problem.product(np.eye(problem.dimension, dtype=problem.dtype), images)
    values, mixes = _sorted_eigenpairs(images.T, problem)
    norm = max(abs(values).max(), abs(images).max())
    values, vectors = values[:count], mixes.T[:count]
    slack = abs(vectors @ images - values[:, None] * vectors) + ROUNDING * abs(vectors) @ abs(images)
    residuals = np.linalg.norm(slack, axis=1) + ROUNDING * norm
    return Pairs(values, vectors, residuals, np.ones(count, bool), norm, 1, slack)


def priority_for(which: str, centre: float) -> Priority:
    if which == "magnitude":
        return lambda values: abs(values - centre)
    return (lambda values: values.real) if which == "highest" else (lambda values: -values.real)


def wanted_order(values: np.ndarray, priority: Priority) -> np.ndarray:
    """Among equally wanted values, such as ±λ or a conjugate pair, rounding must not decide the order."""
    priorities = priority(values)
    order = np.argsort(-priorities)
    tied = -np.diff(priorities[order]) <= 1e-12 * abs(values[order][1:])
    rank = np.cumsum(np.r_[0, ~tied])
    return order[np.lexsort((-values.imag[order], -np.sign(values[order]).real.round(8), rank))]


def real_basis(vectors: np.ndarray) -> np.ndarray:
    """Orthonormal real rows that span the given rows and their conjugates."""
    rows = np.r_[vectors.real, vectors.imag] if np.iscomplexobj(vectors) else vectors
    _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
    return basis[sizes > 1e-8 * sizes[0]]


def _sorted_eigenpairs(matrix: np.ndarray, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    values, mixes = np.linalg.eigh(matrix) if problem.hermitian else np.linalg.eig(matrix)
    order = wanted_order(values, problem.priority)
    return values[order], mixes[:, order]


def _power_step(
    product: Product,
    basis: np.ndarray,
    projected: np.ndarray,
    size: int,
    block: int,
    random: np.random.Generator,
) -> None:
    """Multiplies the newest block by the matrix, and adds what is new in the result to the basis."""
    top = size + block
    images, recent = basis[top : top + block], max(0, size - block)
    product(basis[size:top], images)
    # Under a Hermitian matrix the last two blocks hold all but rounding, and one full pass then does.
    projected[recent:top, size:top] = _remove(basis[recent:top], images)
    for _ in range(3):
        parts = _remove(basis[:top], images)
        projected[:top, size:top] += parts
        if (np.linalg.norm(parts, axis=0) <= [np.linalg.norm(image) for image in images]).all():
            break
    for row in range(top, top + block):
        vector, column = basis[row : row + 1], projected[:, row - block]
        column[top:row] = _remove(basis[top:row], vector)[:, 0]
        length = np.linalg.norm(vector)
        if length < np.linalg.norm(column[top:row]) / 8:  # what is left is no longer orthogonal enough
            column[:row] += _remove(basis[:row], vector)[:, 0]
            length = np.linalg.norm(vector)
        if length > ROUNDING * np.linalg.norm(column):
            column[row] = length
            vector /= length
        else:  # the basis holds an invariant subspace
            _fresh_vector(basis, row, random)


def _remove(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Takes the parts along the basis out of the vectors, and returns them with a column for each vector."""
    parts = np.zeros((len(basis), len(vectors)), basis.dtype)
    if len(basis):
        for chunk in _chunks(basis):
            parts += (basis[:, chunk] @ vectors[:, chunk].conj().T).conj()
        for chunk in _chunks(basis):
            vectors[:, chunk] -= parts.T @ basis[:, chunk]
    return parts


def _fresh_vector(
    basis: np.ndarray, row: int, random: np.random.Generator, guess: np.ndarray | None = None
) -> None:
    vector = basis[row : row + 1]
    vector[:] = random.random(basis.shape[1]) - 0.5
    if guess is not None and guess.any():  # a trace of noise keeps it apart from the other guesses
        vector[:] = guess / np.linalg.norm(guess) + ROUNDING * vector / np.linalg.norm(vector)
    for _ in range(2):
        _remove(basis[:row], vector)
    vector /= np.linalg.norm(vector)


def _restart(basis: np.ndarray, projected: np.ndarray, size: int, block: int, priority: Priority) -> int:
    """Shrinks the basis to its most wanted invariant part, and returns the new size."""
    triangle, rotation = scipy.linalg.schur(projected[:size, :size])
    values = np.diag(triangle if np.iscomplexobj(triangle) else scipy.linalg.rsf2csf(triangle, rotation)[0])
    wanted = np.zeros(size, np.int32)
    wanted[np.argsort(-priority(values))[: max(block + 1, 2 * size // 5)]] = 1
    reorder = scipy.linalg.get_lapack_funcs("trsen", (triangle,))
    triangle, rotation, *_, kept, _, _, _ = reorder(wanted, triangle, rotation, job="N")
    kept += triangle[kept, kept - 1] != 0  # a failed swap can leave a conjugate pair across the cut

    coupling = projected[size : size + block, :size] @ rotation[:, :kept]
    projected[:] = 0
    projected[:kept, :kept], projected[kept : kept + block, :kept] = triangle[:kept, :kept], coupling
    for chunk in _chunks(basis):
        basis[:kept, chunk] = rotation[:, :kept].T @ basis[:size, chunk]
        basis[kept : kept + block, chunk] = basis[size : size + block, chunk]
    return int(kept)


def _combine(mixes: np.ndarray, basis: np.ndarray) -> np.ndarray:
    vectors = np.empty((mixes.shape[1], basis.shape[1]), np.result_type(mixes, basis))
    for chunk in _chunks(basis):
        vectors[:, chunk] = mixes.T @ basis[:, chunk]
    return vectors


def _chunks(basis: np.ndarray) -> list[slice]:
    """Pieces of the vectors, so that temporary arrays stay in the cache."""
    return [slice(first, first + _CHUNK) for first in range(0, basis.shape[1], _CHUNK)]
