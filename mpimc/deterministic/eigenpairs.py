"""The leading eigenpairs of a vector space: picks the solver, and bounds the errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpimc.deterministic import balancing
from mpimc.deterministic.arnoldi import Arnoldi
from mpimc.deterministic.inversion import Inversion
from mpimc.deterministic.krylov import (
    DENSE_DIMENSION,
    ROUNDING,
    Pairs,
    Problem,
    leading_pairs,
    priority_for,
)
from mpimc.deterministic.lanczos import leading_pairs_in_turn
from mpimc.deterministic.sparse_matrix import SparseMatrix
from mpimc.deterministic.stored import row_by_row
from mpimc.errors import InputError
from mpimc.interface.budget import Budget
from mpimc.interface.family import Product, VectorSpace

_TOLERANCE = 2e-11
_TOLERANCE_WITHOUT_SYMMETRY = 1e-14  # the error is then the residual times a condition number
_LEFT_TOLERANCE = 1e-8  # ARPACK's, for vectors that only have to give that number
_ILL_CONDITIONED = 1e-8  # an error this large beside the norm is beyond first-order theory
_WORTH_BALANCING = 1e-10
_USUAL_WORK = 50  # of a product, for each state, where the space does not say
_FEWEST_STEPS = 60  # that are tried before a factorisation
_TRIFLE = 1e8  # work that is not worth saving
_FACTORISATIONS = 4  # that shift and invert usually needs
_MOST_FACTOR_WORK = 1e12
_LONG_VECTORS = 2**17  # beyond it, a Hamiltonian's product costs less than keeping a basis orthogonal
_OFF_AXIS = 0.1  # the sine of an angle


class Request(NamedTuple):
    eigenpairs: int
    limit: int
    which: str
    shift: float
    dtype: type
    budget: Budget


class Found(NamedTuple):
    """Values and errors are in units of exp(space.log_scale). Vectors are rows.

    They are those of a matrix that may have been balanced; `restored` gives the space's own right vectors.
    """

    values: np.ndarray
    errors: np.ndarray
    converged: np.ndarray
    sensitive: np.ndarray  # so far from normal that rounding moves them
    right: np.ndarray
    left: np.ndarray  # eigenvectors of the transpose, in about the same order
    iterations: int
    norm: float
    left_residuals: np.ndarray
    logs: np.ndarray | None = None  # of the balancing
    restored: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def reliable(self) -> np.ndarray:
        return self.converged & ~self.sensitive


def eigenpairs_of(space: VectorSpace, request: Request) -> Found:
    if request.eigenpairs > space.dimension:
        raise InputError(
            f"cannot find {request.eigenpairs} eigenpairs of a matrix with {space.dimension} states"
        )
    work = space.matrix.nnz if space.matrix is not None else space.work or _USUAL_WORK * space.dimension
    request.budget.require_products(space.dimension, work)
    unit = _probe(space, request.dtype)
    request = request._replace(shift=request.shift / unit)
    if space.matrix is not None:
        found = _of_stored(SparseMatrix(space.matrix / unit, space.transposed is None), request)
    else:

        def pairs(product: Product) -> Pairs:
            problem = _problem(product, space.dimension, space.transposed is None, request, work, unit)
            lazily = not (space.expectations or space.responses) and request.budget.work == math.inf
            return _power_steps(problem, request, request.limit, lazily)

        found = _bounded(pairs(space.product), space.transposed and pairs(space.transposed))
    return found._replace(values=found.values * unit, errors=found.errors * unit, norm=found.norm * unit)


def _probe(space: VectorSpace, dtype: type) -> float:
    """A power of two near the elements' size, so that no square overflows. Tests a claim of symmetry."""
    vectors: np.ndarray = (np.random.default_rng(0).random((2, space.dimension)) - 0.5).astype(
        dtype, copy=False
    )
    images = np.empty_like(vectors)
    space.product(vectors, images)
    largest = max(abs(image).max() for image in images)
    if not np.isfinite(largest):
        raise InputError("the matrix's elements are so large that a product overflows")
    unit = 2.0 ** max(math.frexp(largest)[1] - 1, -1000)
    images /= unit
    mismatch = abs(np.vdot(vectors[0], images[1]) - np.vdot(images[0], vectors[1]))
    if space.transposed is None and mismatch > 1e-11 * np.linalg.norm(images):
        raise InputError("the operator says that it is symmetric, but it is not; `mpimc check` shows where")
    return unit


def _problem(
    product: Product, dimension: int, hermitian: bool, request: Request, work: float, unit: float = 1.0
) -> Problem:
    def counted(vectors: np.ndarray, out: np.ndarray) -> None:
        request.budget.spend_on_products(len(vectors), dimension, work)
        product(vectors, out)
        out *= 1 / unit

    return Problem(counted, dimension, request.dtype, hermitian, priority_for(request.which, request.shift))


def _tolerance(hermitian: bool) -> float:
    return _TOLERANCE if hermitian else _TOLERANCE_WITHOUT_SYMMETRY


def _power_steps(problem: Problem, request: Request, limit: int, lazily: bool = False) -> Pairs:
    many_steps = request.which != "magnitude" and problem.dimension > _LONG_VECTORS
    if problem.hermitian and (many_steps or not request.budget.has_room_for_blocks(problem.dimension)):
        return leading_pairs_in_turn(problem, request.eigenpairs, _TOLERANCE, limit, lazily=lazily)
    capacity = request.budget.capacity(problem.dimension)
    return leading_pairs(problem, request.eigenpairs, capacity, _tolerance(problem.hermitian), limit)


def _of_stored(stored: SparseMatrix, request: Request) -> Found:
    """Balances the matrix where that makes it Hermitian, or where it proves to be far from normal."""

    def balanced(logs: np.ndarray, hermitian: bool) -> Found:
        matrix = balancing.similar(stored.matrix, logs)
        found = _as_it_is(
            SparseMatrix((matrix + matrix.conj().T) / 2 if hermitian else matrix, hermitian), request
        )
        return found._replace(logs=logs, restored=lambda rows: _restored(stored, found.values, rows, logs))

    if not stored.hermitian and (logs := balancing.symmetrising_logs(stored.matrix)) is not None:
        return balanced(logs, True)
    found = _as_it_is(stored, request)
    if stored.hermitian or found.errors.max() <= _WORTH_BALANCING * found.norm:
        return found
    logs = balancing.balancing_logs(stored.matrix, stored.factor_work, request.budget.spend)
    if np.ptp(logs) < 1:
        return found
    return min(found, balanced(logs, False), key=lambda each: (-each.reliable.sum(), each.errors.max()))


def _restored(stored: SparseMatrix, values: np.ndarray, balanced: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Undoing the balance can magnify rounding beyond the vector itself. Inverse iteration mends that."""
    vectors = balancing.unbalanced(balanced, logs)
    for value, vector in zip(values, vectors, strict=False):
        spoilt = np.linalg.norm(stored.matrix @ vector - value * vector) > _ILL_CONDITIONED * stored.norm
        if spoilt and stored.factor_work < _MOST_FACTOR_WORK:
            pole = value + ROUNDING * stored.norm
            solved = stored.factorised(pole).solve(np.random.default_rng(0).random(len(vector)))
            if np.isfinite(solved).all():
                solved /= abs(solved).max()
                vector[:] = solved / np.linalg.norm(solved)
    return vectors


def _as_it_is(stored: SparseMatrix, request: Request) -> Found:
    """Multiplies for as long as factorising would take, and then factorises."""
    sides = [stored] if stored.hermitian else [stored, SparseMatrix(stored.matrix.T, False)]
    problems = [
        _problem(row_by_row(side.matrix.dot), side.dimension, side.hermitian, request, side.matrix.nnz)
        for side in sides
    ]
    limit = request.limit
    if stored.dimension > DENSE_DIMENSION:
        if stored.factor_work < _MOST_FACTOR_WORK:
            step = request.eigenpairs * Budget.product_work(stored.dimension, stored.matrix.nnz)
            limit = min(
                limit, max(_FEWEST_STEPS, int((_FACTORISATIONS * stored.factor_work + _TRIFLE) / step))
            )
        if not stored.hermitian and (found := _by_arnoldi(sides, problems, request, limit)):
            return found
    if limit < request.limit:
        rough = _power_steps(problems[0], request, limit)
        if rough.converged.all():
            return _bounded(
                rough, *(_power_steps(problem, request, request.limit) for problem in problems[1:])
            )
        # Poles on the real axis cannot tell which is the largest of values all round a circle.
        around = (
            request.which == "magnitude"
            and abs(np.sin(np.angle(rough.values - request.shift))).max() > _OFF_AXIS
        )
        tolerance = _tolerance(stored.hermitian)
        inversions = [
            Inversion(side, request.which, request.shift, tolerance, request.budget) for side in sides
        ]
        inverted = [] if around else [inversion.leading(request.eigenpairs) for inversion in inversions]
        if inverted and all(pairs.converged.all() for pairs in inverted):
            return _bounded(*inverted)
    return _bounded(*(_power_steps(problem, request, request.limit) for problem in problems))


def _by_arnoldi(
    sides: list[SparseMatrix], problems: list[Problem], request: Request, steps: int
) -> Found | None:
    """None where ARPACK is too slow, or one vector is not enough."""
    count, norm = request.eigenpairs, sides[0].norm
    right, left = (Arnoldi.of(each, request.which, request.shift, norm, count * steps) for each in problems)
    rights = right.leading(count, _TOLERANCE_WITHOUT_SYMMETRY)
    if rights is None or not right.misses_none(rights):
        return None
    lefts = left.leading(count, _LEFT_TOLERANCE)
    if lefts is None:
        return None
    pairs = [
        side.judged(*each[1:], 100 * _LEFT_TOLERANCE)
        for side, each in zip(sides, (rights, lefts), strict=True)
    ]
    found = _bounded(*pairs)
    # Rough left vectors vouch for nothing where they hardly overlap the right ones.
    overlaps = abs(found.left @ found.right.T).max(axis=0)
    return found if overlaps.min() > 1e3 * _LEFT_TOLERANCE and found.reliable.all() else None


def _bounded(right: Pairs, left: Any = None) -> Found:
    """`left` has the transpose's pairs, unless the matrix is Hermitian."""
    errors, converged = right.residuals, right.converged
    if left is not None:
        errors, converged = _errors_without_symmetry(right, left), converged & left.converged
    sensitive = converged & (errors > _ILL_CONDITIONED * right.norm)
    # An imaginary part within the error is rounding, as when a real eigenvalue is degenerate.
    values = np.where(
        abs(right.values.imag) <= errors * ~sensitive * converged, right.values.real, right.values
    )
    lefts = right.vectors.conj() if left is None else left.vectors
    values = values if values.imag.any() else values.real
    return Found(
        values,
        errors,
        converged,
        sensitive,
        right.vectors,
        lefts,
        right.iterations,
        right.norm,
        (left or right).residuals,
        restored=right.completed,
    )


def _errors_without_symmetry(right: Pairs, left: Pairs) -> np.ndarray:
    """A small residual alone proves nothing: it counts over the overlap of the left and right vectors."""
    errors = np.empty(len(right.values))
    for n, (value, vector) in enumerate(zip(right.values, right.vectors, strict=True)):
        distances = abs(left.values - value)
        partners = np.flatnonzero(distances <= distances.min() + _ILL_CONDITIONED * right.norm)
        overlap = max(math.hypot(*(abs(left.vectors[partner] @ vector) for partner in partners)), 1e-280)
        residual = right.residuals[n]
        if right.slack is not None and len(partners) == 1:  # far tighter for triangular and graded matrices
            residual = abs(left.vectors[partners[0]]) @ right.slack[n]
        # The two values may differ by what a rough left vector explains.
        explained = (
            max(left.residuals[partners].max() - right.residuals[n], 0) * left.converged[partners].all()
        )
        errors[n] = max(residual / overlap, distances.min() - explained / overlap, ROUNDING * right.norm)
    return np.minimum(errors, 2 * right.norm)
