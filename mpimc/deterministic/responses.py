"""Responses of the first eigenpair (λ, L, R) from whole vectors: a linear solve, and a decay in time."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import linalg

from mpimc.deterministic.eigenpairs import Found, Request
from mpimc.deterministic.krylov import ROUNDING
from mpimc.interface.family import VectorSpace
from mpimc.result import Response

Map = Callable[[np.ndarray], np.ndarray]

_TOLERANCE, _PRECISE = 1e-11, 1e-4  # of the linear solve; and of a reliable value, relative to its scale
_TIMES, _DECAYS = 12, 6.0  # a correlation has about so many points, over so many times 1 / gap
_MOST_STEPS = 500  # or as far as so many layers reach, or times 1 / ‖A‖
_FADED = 1e-4  # of OR, when what is left of it no longer shows in a plot
_TAYLOR_STEP = 4.0  # times 1 / ‖A‖, over which a Taylor series loses no precision
_RESTART = 30  # vectors of GMRES


def responses_of(
    space: VectorSpace, found: Found, left: np.ndarray, is_simple: bool, request: Request
) -> dict[str, Response]:
    """`left` · R is 1. A level that is not simple has no one second derivative, and so no value."""
    if not is_simple or found.values[0].imag:
        nothing = np.empty(0)
        return dict.fromkeys(
            space.responses or {}, Response(np.nan, np.nan, False, nothing, nothing, nothing)
        )
    value, right = found.values[0].real, found.right[0]
    scales = 1.0 if found.logs is None else np.exp(found.logs - np.median(found.logs))
    gap = abs(found.values[1:] - value).min(initial=np.inf)
    vagueness = (found.errors[0] + found.left_residuals[0]) / gap + ROUNDING  # of R and L

    def balanced(product: Map) -> Map:
        return lambda vector: product((vector / scales)[None])[0] * scales

    @balanced
    def times_operator(vectors: np.ndarray) -> np.ndarray:
        request.budget.spend_on_products(1, space.dimension, space.work or 0)
        is_split = np.iscomplexobj(vectors) and request.dtype is float
        parts = np.r_[vectors.real, vectors.imag] if is_split else vectors.astype(request.dtype)
        images = np.empty_like(parts)
        space.product(parts, images)
        return images[:1] + 1j * images[1:] if is_split else images

    def connected(vector: np.ndarray) -> np.ndarray:
        return vector - right * (left @ vector)

    # G = s (λ - A) decays, for the sign s of the end of the spectrum at which λ lies.
    sign = {"lowest": -1.0, "highest": 1.0}.get(request.which, math.copysign(1, value))

    def decay(vector: np.ndarray) -> np.ndarray:
        return sign * (value * vector - times_operator(vector))

    responses = {}
    for name, (first, second) in (space.responses or {}).items():
        perturb = balanced(first)
        image = perturb(right)
        source, size = connected(image), float(np.linalg.norm(image) * np.linalg.norm(left))
        solution, residual = _solved(
            lambda x: decay(x) + found.norm * right * (left @ x),
            source,
            found.logs is None and not space.transposed,
            request.limit,
        )
        if space.in_layers:
            rate = math.log(abs(value) / max(abs(found.values[1:2]).max(initial=0), 1e-300 * abs(value)))
            steps = _in_layers(lambda x: connected(times_operator(x)) / value, source, rate)
        else:
            rate = abs(found.values[1:2].real - value).min(initial=found.norm)
            steps = _in_time(lambda x: connected(decay(x)), source, rate, found.norm)
        times, correlation = np.array([(time, (left @ perturb(vector)).real) for time, vector in steps]).T
        weight, response = 2 * (abs(value) if space.in_layers else sign), perturb(solution)
        curving = balanced(second)(right)
        total = (weight * (left @ response) + left @ curving).real - correlation[0] * space.in_layers
        scale = abs(weight) * (
            np.linalg.norm(response) * np.linalg.norm(left) + size * np.linalg.norm(solution)
        )
        scale += np.linalg.norm(curving) * np.linalg.norm(left) + size**2 * (
            space.in_layers or 1 / found.norm
        )
        error = float(2 * scale * (vagueness + residual))
        reliable = bool(found.reliable[0] and error <= _PRECISE * scale)
        errors = np.full(len(times), 2 * size**2 * (vagueness + _TOLERANCE))
        responses[name] = Response(float(total), error, reliable, times, correlation, errors)
    return responses


def _solved(product: Map, source: np.ndarray, is_hermitian: bool, limit: int) -> tuple[np.ndarray, float]:
    """Also the relative residual."""
    if not (size := np.linalg.norm(source)) > 0:
        return source, 0.0
    matrix = linalg.LinearOperator((len(source),) * 2, product, dtype=source.dtype)
    if is_hermitian:
        solution = linalg.cg(matrix, source, rtol=_TOLERANCE, maxiter=limit)[0]
    else:
        solution = linalg.lgmres(
            matrix, source, rtol=_TOLERANCE, inner_m=_RESTART, maxiter=limit // _RESTART + 1
        )[0]
    return solution, float(np.linalg.norm(product(solution) - source) / size)


def _in_layers(layer: Map, vector: np.ndarray, rate: float) -> Iterator[tuple[float, np.ndarray]]:
    last, least = min(_DECAYS / max(rate, 1e-9) + 1, _MOST_STEPS), _FADED * np.linalg.norm(vector)
    shown = {1, *np.ceil(last * np.linspace(0, 1, _TIMES + 1) ** 2).astype(int).tolist()}
    for time in range(max(shown) + 1):
        if time in shown:
            yield time, vector
            if np.linalg.norm(vector) <= least:
                return
        vector = layer(vector)


def _in_time(decay: Map, vector: np.ndarray, rate: float, norm: float) -> Iterator[tuple[float, np.ndarray]]:
    """exp(-t G) × the vector. The times lie closest where it changes fastest."""
    last, least = min(_DECAYS / max(rate, 1e-300), _MOST_STEPS / norm), _FADED * np.linalg.norm(vector)
    times = last * np.linspace(0, 1, _TIMES + 1) ** 2
    yield 0.0, vector
    for time, span in zip(times[1:], np.diff(times), strict=True):
        if np.linalg.norm(vector) <= least:
            return
        for _ in range(count := math.ceil(span * norm / _TAYLOR_STEP)):
            term, order = vector, 0
            while np.linalg.norm(term) > ROUNDING * np.linalg.norm(vector):
                order += 1
                term = decay(term) * (-span / count / order)
                vector = vector + term
        yield time, vector
