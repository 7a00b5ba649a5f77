"""Combines product states, each of which may have some regions in their best well and others not.

Where two states differ in regions that no term joins, each region can be grafted on its own. So the best well
of every cluster is found, though no start may have led to all of them at once.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mpimc import csgraph

_ALIKE = 0.9  # the overlap of two states of a site
_MOST_ROUNDS, _MOST_TRIALS = 8, 128
_ROUNDING = 1e-9  # of a mean


def grafted(
    states: np.ndarray, adjacency: sparse.csr_array, means_of: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The best state that grafts lead to, and then each graft on that, the best first.

    The arrays are amplitudes [site, state, product state].
    """
    best = states[..., means_of(states).argmax()].copy()
    for _ in range(_MOST_ROUNDS):
        trials, regions = [best.copy()], _regions(best, states, adjacency)
        for donor, sites in regions:
            trials.append(best.copy())
            trials[-1][sites] = states[sites, :, donor]
        tried = np.stack(trials, axis=2)
        means = means_of(tried)
        order, touched = np.argsort(-means[1:], kind="stable"), np.zeros(len(best), bool)
        for n in order[means[1:][order] > means[0] + _ROUNDING * abs(means[0])]:
            donor, sites = regions[n]
            if not touched[sites].any():  # so the gains add
                best[sites] = states[sites, :, donor]
                touched[sites] = touched[adjacency[sites].indices] = True
        if not touched.any():
            break
    return np.dstack([best, tried[..., 1 + order]])


def _regions(
    best: np.ndarray, states: np.ndarray, adjacency: sparse.csr_array
) -> list[tuple[int, np.ndarray]]:
    """(donor, sites) for each distinct connected part of a difference from the best, the smallest first."""
    found, likeliest = {}, states.argmax(axis=1)
    for donor, overlaps in enumerate(np.einsum("sq,sqn->ns", best, states)):
        if len(differing := np.flatnonzero(overlaps < _ALIKE)):
            count, parts = csgraph.connected_components(adjacency[differing][:, differing], directed=False)
            for sites in (differing[parts == n] for n in range(count)):
                found[sites.tobytes(), likeliest[sites, donor].tobytes()] = donor, sites
    return sorted(found.values(), key=lambda region: len(region[1]))[:_MOST_TRIALS]
