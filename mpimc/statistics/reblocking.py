"""Blocks of a correlated series, and the burn-in from its early drift."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_BLOCKS = 2048


class Reblocking(NamedTuple):
    """One entry for each level, from single iterations to the longest blocks."""

    per_run: np.ndarray  # the number of blocks in each run; 0 for single iterations
    counts: np.ndarray
    lengths: np.ndarray
    errors: np.ndarray


def block_sums(runs: Sequence[np.ndarray], per_run: int) -> np.ndarray:
    """Sums over `per_run` consecutive, nearly equal blocks of each run. 0 leaves the iterations apart."""
    if per_run == 0:
        return np.concatenate(runs)
    return np.concatenate([np.add.reduceat(run, np.arange(per_run) * len(run) // per_run) for run in runs])


def error_of_sum(blocks: np.ndarray) -> np.ndarray:
    """The standard error of the sum of independent blocks."""
    return np.sqrt(len(blocks) * np.var(blocks, axis=0, ddof=1))


def reblock(runs: Sequence[np.ndarray]) -> Reblocking:
    """The error of the sum over all runs, from ever longer blocks."""
    total, shortest = sum(map(len, runs)), min(map(len, runs))
    most = min(shortest // 2, max(_MOST_BLOCKS // len(runs), 1))
    levels = [0, *(2**n for n in reversed(range(most.bit_length())) if 2**n * len(runs) >= 4)]
    counts = np.array([per_run * len(runs) or total for per_run in levels])
    errors = np.array([error_of_sum(block_sums(runs, per_run)) for per_run in levels])
    return Reblocking(np.array(levels), counts, total / counts, errors)


def burn_in_from(series: np.ndarray) -> int:
    """The marginal standard error rule: drop the start while that makes the mean clearly more precise."""
    batch = max(len(series) // 128, 1)
    means = series[: len(series) // batch * batch].reshape(-1, batch, series.shape[1]).mean(axis=1)
    errors = np.array(
        [np.var(means[cut:], axis=0) / (len(means) - cut) for cut in range(len(means) // 2 + 1)]
    )
    return batch * int(np.argmax(errors <= 1.1 * errors.min(axis=0), axis=0).max())
