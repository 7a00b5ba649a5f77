"""Brings a series to one basis and scale, and undoes population control over a history of L iterations.

Dividing by a growth that was computed from the same noisy particles biases the vectors. Multiplying Ψ_t by
the last L divisors takes them back, and the bias falls as L outlasts the memory of the growth.
"""

from typing import NamedTuple

import numpy as np

from mpimc.statistics.series import Series


class Aligned(NamedTuple):
    """A series as if it had been mixed by steps⁻¹, with Q divided by one fixed scale."""

    series: Series
    P: np.ndarray
    Q: np.ndarray
    steps: np.ndarray  # Q, or for vectors that are not mixed the first one's growth
    scales: np.ndarray  # what the stored Q of each iteration was multiplied by
    gauge: np.ndarray  # multiplies the stored Ψ_t to give this one; it has one more entry, for the final Ψ
    mask: np.ndarray  # (iterations, 1, k): leaves out the higher vectors in the first half of a window


def inverses(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices)


def align(series: Series, log_scale: float) -> Aligned:
    identity = np.eye(series.P.shape[1])
    unmixed = (series.window > 0) & (series.mixing == series.mixing[:, :1, :1] * identity).all(axis=(1, 2))
    unmixed = unmixed[:, None, None]
    gauge = inverses(np.concatenate([series.P[:1], np.where(unmixed, identity, series.Q @ series.mixing)]))
    # Scaling in two halves keeps every factor within the range of a float.
    half = np.exp(np.clip((series.log_scale - log_scale) / 2, -700, 100))[:, None, None]
    Q = series.Q @ gauge[:-1] * half * half
    steps = np.where(unmixed, Q[:, :1, :1] * identity, Q)
    return Aligned(series, series.P @ gauge[:-1], Q, steps, half * half, gauge, old_enough(series, 1 / 2, 1))


def old_enough(series: Series, least: float, most: float) -> np.ndarray:
    """A mask for the main vectors: the higher ones count while their age is in this part of the window."""
    inside = (least * series.window <= series.age) & ((series.age < most * series.window) | (most == 1))
    return (inside[:, None] | (np.arange(series.P.shape[1]) == 0))[:, None, :]


def log_growths(run: Aligned, first: int) -> np.ndarray:
    """ln of the first vector's divisor, less its mean. Before iteration `first` it is taken as 0."""
    logs = np.log(abs(run.steps[:, 0, 0]) + 1e-300)
    return np.r_[np.zeros(first), logs[first:] - logs[first:].mean()]


def history_sums(logs: np.ndarray, history: int) -> np.ndarray:
    """For each iteration, the sum of the `history` before it."""
    running = np.r_[0, np.cumsum(logs)[:-1]]
    return running - running[np.maximum(np.arange(len(logs)) - history, 0)]


def last_mixings(run: Aligned, first: int, history: int) -> np.ndarray:
    """The product of the last `history` steps, a power of 2, each over its first element.

    It stops at the last renewal, across which only the first vector lives on, and at iteration `first`.
    """
    identity = np.eye(run.P.shape[1])
    age = np.minimum(run.series.age, np.maximum(np.arange(len(run.P)) - first, 0))[:, None, None]
    steps = run.steps / np.where(run.steps[:, :1, :1] == 0, 1, abs(run.steps[:, :1, :1]))
    steps = steps * np.sign(steps[first:, 0, 0].mean() or 1)
    product, done = np.where((age > 0) & (history > 0), np.roll(steps, 1, axis=0), identity), 1
    while done < history:
        product, done = product @ np.where(age > done, np.roll(product, done, axis=0), identity), 2 * done
    return product
