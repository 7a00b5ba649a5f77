"""Expectation values ⟨left|O|right⟩ / ⟨left|right⟩ from whole eigenvectors.

Any mixture of a degenerate level's vectors is one too, so such a level gets the mean over all its states:
the trace of O on it, over its multiplicity.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimc.deterministic.eigenpairs import Found, Request, eigenpairs_of
from mpimc.deterministic.krylov import ROUNDING
from mpimc.deterministic.responses import responses_of
from mpimc.interface.family import Measure, VectorSpace
from mpimc.result import Expectation, Response

MOST_PAIRS = 128  # that are sought, to see where the last level ends
_SAME_LEVEL = 4  # eigenvalues closer than this many times their errors cannot be told apart
_PRECISE = 1e-4  # of the size of O; a larger error comes from a level that is all but degenerate


class Measured(NamedTuple):
    expectations: dict[str, Expectation]
    responses: dict[str, Response]


def with_measurements(space: VectorSpace, request: Request) -> tuple[Found, Measured]:
    """The requested pairs. To measure in them it also seeks the rest of the last level, and one more."""
    if not (space.expectations or space.responses):
        return eigenpairs_of(space, request), Measured({}, {})
    count, most = request.eigenpairs, min(space.dimension, MOST_PAIRS)
    sought = count + 1
    while True:
        sought = max(count, min(sought, most))
        request.budget.allow_for(eigenpairs=sought)
        found = eigenpairs_of(space, request._replace(eigenpairs=sought))
        if sought >= most or not same_level(found)[:count, -1].any():
            break
        sought *= 2
    fields = ("values", "errors", "converged", "sensitive", "right")
    wanted = found._replace(**{name: getattr(found, name)[:count] for name in fields})
    if not wanted.values.imag.any():
        wanted = wanted._replace(values=wanted.values.real)
    with np.errstate(over="ignore", invalid="ignore"):
        left, is_simple = _duals(space, found, [0])[0][0], same_level(found)[0].sum() == 1
        responses = responses_of(space, found, left, is_simple, request) if space.responses else {}
        return wanted, Measured(_expectations(space, found, count), responses)


def doubts_of(measured: Measured) -> list[str]:
    doubted = sorted({n for each in measured.expectations.values() for n in np.flatnonzero(~each.reliable)})
    levels = ", ".join(f"λ{n + 1}" for n in doubted)
    cause = "other levels lie too close to tell their vectors apart; choose a sector"
    doubts = [f"expectation values of {levels} are not precise: {cause}"] if doubted else []
    if not all(each.reliable for each in measured.responses.values()):
        doubts.append(
            "responses are not precise: λ1 is complex, or another level lies too close; choose a sector"
        )
    return doubts


def _expectations(space: VectorSpace, found: Found, count: int) -> dict[str, Expectation]:
    """For the first `count` pairs. An error is the first-order bound, from the residual over the gap."""
    same, results = same_level(found), {}
    distances = abs(found.values[:, None] - found.values)
    gaps = np.where(same, np.inf, distances).min(axis=1)[:count]
    whole = (len(found.values) == space.dimension) | ~same[:count, -1]
    levels = {tuple(np.flatnonzero(row).tolist()) for row in same[:count]}
    duals = {level: _duals(space, found, list(level)) for level in levels}
    for name, measure in (space.expectations or {}).items():
        values, errors, sizes = np.empty(count, complex), np.empty(count), np.empty(count)
        needed = sorted({n for level in levels for n in level})
        images = dict(zip(needed, _images(measure, found, needed), strict=True))
        for n in range(count):
            level = tuple(np.flatnonzero(same[n]).tolist())
            lefts, residual = duals[level]
            values[n] = np.mean([left @ images[m] for left, m in zip(lefts, level, strict=True)])
            sizes[n] = max(np.linalg.norm(images[m]) for m in level) * np.linalg.norm(lefts, axis=1).max()
            errors[n] = sizes[n] * ((found.errors[list(level)].max() + residual) / gaps[n] + ROUNDING)
        values = np.where(abs(values.imag) <= errors, values.real, values)
        reliable = (
            found.reliable[:count] & whole & (errors <= _PRECISE * np.maximum(sizes.min(), abs(values)))
        )
        results[name] = Expectation(values if values.imag.any() else values.real, errors, reliable)
    return results


def same_level(found: Found) -> np.ndarray:
    """[n, m], with neighbours of neighbours joined."""
    near = abs(found.values[:, None] - found.values) <= _SAME_LEVEL * (found.errors[:, None] + found.errors)
    return np.linalg.matrix_power(near, len(near))


def _duals(space: VectorSpace, found: Found, level: list[int]) -> tuple[np.ndarray, float]:
    """The level's left vectors, mixed so that left · rightᵀ is the identity; and their residual."""
    overlaps = found.left @ found.right[level].T
    partners = np.argsort(-np.linalg.norm(overlaps, axis=1), kind="stable")[: len(level)]
    return np.linalg.pinv(overlaps[partners]) @ found.left[partners], float(
        found.left_residuals[partners].max()
    )


def _images(measure: Measure, found: Found, numbers: list[int]) -> Iterator[np.ndarray]:
    """O × each of those right vectors, in the basis in which the matrix was balanced."""
    scales = 1.0 if found.logs is None else np.exp(found.logs - np.median(found.logs))
    return (image * scales for image in measure(found.right[numbers] / scales))
