"""Tells long-lived phases apart, by the ordered row that a state is closest to."""

import numpy as np

from mpimc import csgraph

_LASTING = 0.2  # A phase is left by a smaller share of its steps than this.


def lasting_phases(
    landmarks: np.ndarray, parents: np.ndarray, arrivals: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """A number from 0 for each parent. Landmarks between which the steps pass freely are one phase."""
    before, after = (_distances(states, landmarks) for states in (parents, arrivals))
    count = len(landmarks)
    steps = before.argmin(axis=0) * count + after.argmin(axis=0)
    flows = np.bincount(steps, weights, count**2).reshape(count, count)
    visits = flows.sum(axis=1)
    _, phases = csgraph.connected_components(flows > _LASTING * visits[:, None], connection="strong")
    escapes = (flows * (phases[:, None] != phases)).sum(axis=1)
    lasts = (np.bincount(phases, escapes) < _LASTING * np.bincount(phases, visits))[phases]
    if not lasts.any():
        return np.zeros(len(parents), int)
    return np.unique(phases[lasts][before[lasts].argmin(axis=0)], return_inverse=True)[1]


def unvisited(landmarks: np.ndarray, states: np.ndarray) -> np.ndarray:
    """For each landmark, whether every state is closer to another."""
    distances = _distances(states, landmarks)
    return ~(distances == distances.min(axis=0)).any(axis=1)


def _distances(states: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """[landmark, state], in bits."""
    return np.array([np.bitwise_count(states ^ each).sum(axis=1, dtype=np.int16) for each in landmarks])
