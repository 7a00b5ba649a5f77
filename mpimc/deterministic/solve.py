"""`mpimc.exact`: picks the product, iterates, and bounds the errors."""

import math
from typing import NamedTuple

import numpy as np

from mpimc import parsing
from mpimc.deterministic.krylov import ROUNDING, Pairs, Problem, Product, leading_pairs
from mpimc.deterministic.solution import Solution
from mpimc.errors import InputError
from mpimc.interface.budget import Budget
from mpimc.interface.family import Family, VectorSpace, family_of
from mpimc.interface.operator import Operator
from mpimc.settings import MOST_EIGENPAIRS

_TOLERANCE = 2e-11
_TOLERANCE_WITHOUT_SYMMETRY = 1e-14  # the error is then the residual times a condition number
_ILL_CONDITIONED = 1e-8  # an error this large beside the norm is beyond first-order theory


class _Request(NamedTuple):
    eigenpairs: int
    limit: int
    which: str
    shift: float
    dtype: type
    budget: Budget


class _Found(NamedTuple):
    """Values and errors are in units of exp(space.log_scale)."""

    space: VectorSpace
    pairs: Pairs
    errors: np.ndarray
    reliable: np.ndarray
    warnings: list[str]


def exact(operator: Operator, eigenpairs: int = 2, *, iterations: int = 20_000) -> Solution:
    """The leading eigenpairs to 1e-10, without sampling, in this process alone.

    `iterations` limits the power steps. An operator whose vectors do not fit in memory is an InputError.
    The result has the `eigenvalues`, `errors`, `reliable`, `gaps`, `vectors` and `to_json()` of a Result.

    >>> import mpimc
    >>> mpimc.exact(mpimc.model("heisenberg", size=4), eigenpairs=2).eigenvalues.round(9)
    array([-2., -1.])
    """
    family = family_of(operator)
    count = parsing.parse("eigenpairs", parsing.count(1, MOST_EIGENPAIRS), eigenpairs)
    limit = parsing.parse("iterations", parsing.count(1, 10**9), iterations)
    budget = Budget(count, np.dtype(family.dtype).itemsize, family.symmetric)
    request, space = (
        _Request(count, limit, family.which, family.shift, family.dtype, budget),
        family.vector_space(budget),
    )
    found = _solve(space, request)
    return _solution(family, _beside(found, _solve(space.coarser, request)) if space.coarser else found)


def _beside(fine: _Found, coarse: _Found) -> _Found:
    # The error falls as the square of the cell's width, so this change is about three times what is left.
    errors = fine.errors + abs(fine.pairs.values - coarse.pairs.values)
    precision = (errors / abs(fine.pairs.values)).max()
    cells = fine.space.dimension
    note = f"discretised into {cells} cells: half as many change the values by a relative {precision:.1e}"
    return fine._replace(errors=errors, warnings=[*fine.warnings, note])


def _solve(space: VectorSpace, request: _Request) -> _Found:
    if request.eigenpairs > space.dimension:
        raise InputError(
            f"cannot find {request.eigenpairs} eigenpairs of a matrix with {space.dimension} states"
        )
    unit = _probe(space, request.dtype)
    pairs = _iterate(space.product, space, request, unit)
    errors, converged = pairs.residuals, pairs.converged
    if space.transposed is not None:
        left = _iterate(space.transposed, space, request, unit)
        errors, converged = _errors_without_symmetry(pairs, left), converged & left.converged
    sensitive = converged & (errors > _ILL_CONDITIONED * pairs.norm)
    causes = (
        (~converged, f"did not converge in {request.limit} iterations: other eigenvalues lie too close"),
        (sensitive, "cannot be found precisely: the matrix is so far from normal that rounding moves them"),
    )
    warnings = [
        f"{', '.join(f'λ{n + 1}' for n in np.flatnonzero(affected))} {cause}"
        for affected, cause in causes
        if affected.any()
    ]
    # An imaginary part within the error is rounding, as when a real eigenvalue is degenerate.
    values = np.where(
        abs(pairs.values.imag) <= errors * ~sensitive * converged, pairs.values.real, pairs.values
    )
    pairs = pairs._replace(values=(values if values.imag.any() else values.real) * unit)
    return _Found(space, pairs, errors * unit, converged & ~sensitive, warnings)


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


def _iterate(product: Product, space: VectorSpace, request: _Request, unit: float) -> Pairs:
    def scaled(vectors: np.ndarray, out: np.ndarray) -> None:
        product(vectors, out)
        out *= 1 / unit

    def priority(values: np.ndarray) -> np.ndarray:
        if request.which == "magnitude":
            return abs(values - request.shift / unit)
        return values.real if request.which == "highest" else -values.real

    hermitian = space.transposed is None
    problem = Problem(scaled, space.dimension, request.dtype, hermitian, priority)
    tolerance = _TOLERANCE if hermitian else _TOLERANCE_WITHOUT_SYMMETRY
    return leading_pairs(
        problem, request.eigenpairs, request.budget.capacity(space.dimension), tolerance, request.limit
    )


def _errors_without_symmetry(right: Pairs, left: Pairs) -> np.ndarray:
    """A small residual alone proves nothing: it counts over the overlap of the left and right vectors."""
    errors = np.empty(len(right.values))
    for n, (value, vector) in enumerate(zip(right.values, right.vectors, strict=True)):
        distances = abs(left.values - value)
        partners = np.flatnonzero(distances <= distances.min() + _ILL_CONDITIONED * right.norm)
        overlap = math.hypot(*(abs(left.vectors[partner] @ vector) for partner in partners))
        residual = right.residuals[n]
        if right.slack is not None and len(partners) == 1:  # far tighter for triangular and graded matrices
            residual = abs(left.vectors[partners[0]]) @ right.slack[n]
        first_order = residual / overlap if overlap > 1e-280 else math.inf
        errors[n] = max(first_order, distances.min(), ROUNDING * right.norm)
    return np.minimum(errors, 2 * right.norm)


def _solution(family: Family, found: _Found) -> Solution:
    values, log_scale = found.pairs.values, found.space.log_scale
    signs, exact_logs = np.full((2, len(values)), np.nan)
    if known := family.closed_form:
        listed = min(len(values), len(known.signs))
        signs[:listed], exact_logs[:listed] = known.signs[:listed], known.log_abs[:listed]
    with np.errstate(all="ignore"):
        logs, exact_values = np.log(abs(values)) + log_scale, signs * np.exp(exact_logs)
        errors = found.errors + abs(values) * abs(log_scale) * 4 * np.finfo(float).eps
        relative = errors / abs(values)
        if log_scale:
            values, errors = np.sign(values) * np.exp(logs), np.exp(np.log(errors) + log_scale)
        if family.which == "magnitude":
            gaps, exact_gaps = logs[0] - logs[1:], exact_logs[0] - exact_logs[1:]
            gap_errors = relative[0] + relative[1:]
        else:
            gaps, exact_gaps = abs((values[1:] - values[0]).real), abs(exact_values[1:] - exact_values[0])
            gap_errors = errors[0] + errors[1:]
    describe, vectors = found.space.describe, found.pairs.vectors
    return Solution(
        source=family.source,
        sector=family.sector_name,
        dimension=found.space.dimension,
        iterations=found.pairs.iterations,
        eigenvalues=values,
        errors=errors,
        log_abs=logs,
        relative_errors=relative,
        reliable=found.reliable,
        exact=exact_values,
        exact_log_abs=exact_logs,
        warnings=tuple(found.warnings),
        gaps=gaps,
        gap_errors=gap_errors,
        exact_gaps=exact_gaps,
        _describe=lambda: describe(vectors),
    )
