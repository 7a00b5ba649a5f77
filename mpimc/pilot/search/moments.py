"""Second moments of a basis along the paths, and the slow combinations that they show."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpimc.pilot.search.chain import Paths
from mpimc.pilot.search.group import Group

_SAME_LEVEL = 1e-5  # averaging over the group leaves partners far closer than this


class Moments(NamedTuple):
    """With x a walker's ancestor and y the walker, and each function less its mean."""

    mean: np.ndarray
    same: np.ndarray  # the mean of f(x) f(x)ᵀ and f(y) f(y)ᵀ
    cross: np.ndarray  # f(y) f(x)ᵀ


def moments_of(
    paths: Paths, basis: Callable[[np.ndarray], np.ndarray], group: Group, reversible: bool
) -> Moments:
    """Averaged over the group, whose matrices must act on this basis."""
    count, before = paths.weights.shape[1], np.empty(0)
    mean = same = cross = np.zeros(())
    centre = basis(paths.states[-1]).mean(axis=1)  # so that single precision will do
    for n, states in enumerate(paths.states):
        values = basis(states)
        values -= centre[:, None]
        arrived, weights = paths.weights[n].astype(values.dtype), paths.weights[n] / 2 * bool(n)
        if n + 1 < len(paths.states):
            weights += np.bincount(paths.origins[n + 1], paths.weights[n + 1], count) / 2
        mean = mean + (values @ weights.astype(values.dtype)).astype(float)
        same = same + _square(values * np.sqrt(weights).astype(values.dtype))
        if n:
            earlier = np.take(before, paths.origins[n], axis=1)
            if reversible:  # the change's square costs half as much as the product, and rounds better
                earlier -= values
                cross = cross - _square(np.multiply(earlier, np.sqrt(arrived / 2), out=earlier))
            else:
                cross = cross + (values @ np.multiply(earlier, arrived, out=earlier).T).astype(float)
        before = values
    steps = len(paths.states) - 1
    mean, same, cross = mean / steps, same / steps, (cross + same if reversible else cross) / steps
    overall = group.averaged_mean(centre + mean)
    recentring = np.outer(centre + mean - overall, centre + mean - overall) - np.outer(mean, mean)
    return Moments(overall, group.averaged(same + recentring), group.averaged(cross + recentring))


def _square(values: np.ndarray) -> np.ndarray:
    return (values @ values.T).astype(float)


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Columns that combine functions into uncorrelated ones of variance 1, without the dependent ones."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > max(1e-9 * variances.max(initial=0), 1e-20)
    return axes[:, kept] / np.sqrt(variances[kept])


def levels_of(values: np.ndarray) -> list[np.ndarray]:
    """The indices of each set of equal or conjugate values, largest in magnitude first."""
    points, waiting, levels = values.real + 1j * abs(values.imag), np.argsort(-abs(values), kind="stable"), []
    while len(waiting):
        alike = abs(points[waiting] - points[waiting[0]]) < _SAME_LEVEL
        levels.append(waiting[alike])
        waiting = waiting[~alike]
    return levels


def real_span(vectors: np.ndarray, dimension: int) -> np.ndarray:
    """So many orthonormal columns, that span the real and imaginary parts of these."""
    return np.linalg.svd(np.hstack([vectors.real, vectors.imag]), full_matrices=False)[0][:, :dimension]


def rate_of(value: float, lag: float) -> float:
    """ln|λ1 / λn| for one jump."""
    return float(np.log(1 / np.clip(abs(value), 1e-12, 1)) / lag)
