"""The eigenvectors summed over the bins of an observable, averaged over the run."""

from typing import NamedTuple

import numpy as np

from mpimc.statistics.estimates import Estimates
from mpimc.statistics.pencil import Pencil
from mpimc.statistics.question import Question
from mpimc.statistics.reblocking import block_sums, error_of_sum

_LEAST_BLOCKS, _MOST_BLOCKS = 16, 32


class Projection(NamedTuple):
    """values and errors: a row for each bin, and a column for each eigenvector, with Σ|values| = 1."""

    centres: np.ndarray
    values: np.ndarray
    errors: np.ndarray


def project(
    name: str, centres: np.ndarray, found: Estimates, columns: np.ndarray, question: Question
) -> Projection | None:
    """`columns` picks the eigenvectors. None if too few histograms were taken."""
    series = [run.series for run in found.runs]
    every = series[0].histogram_every
    first = -(-found.burn_in // every)
    histograms, before, after = [], [], []
    for one, run in zip(series, found.runs, strict=True):
        taken = slice(first * every, len(one), every)
        histograms.append(one.histograms[name][first:] @ run.gauge[taken] * run.mask[taken])
        before.append((run.P * run.mask)[found.burn_in :])
        after.append((run.Q * run.mask)[found.burn_in :])
    independent = found.measured / len(series) / (2 * max(found.memories.max(), series[0].window[-1]))
    fewest = min(map(len, histograms))
    per_run = min(
        max(int(independent), max(_LEAST_BLOCKS // len(series), 1)),
        max(_MOST_BLOCKS // len(series), 1),
        fewest,
    )
    if per_run * len(series) < 2:
        return None
    blocks, P, Q = (block_sums(runs, per_run) for runs in (histograms, before, after))
    # The share of measured iterations differs between the first vector and the rest, and between H and P.
    shares = [
        sum(run.mask[picked, 0].sum(axis=0) for run in found.runs)
        for picked in (slice(found.burn_in, None), slice(first * every, -1, every))
    ]
    blocks = blocks * (shares[0] / np.maximum(shares[1], 1))

    try:
        pencil = Pencil.of(P.sum(axis=0), Q.sum(axis=0), question.tuning.sector_basis, found.pencil)
    except np.linalg.LinAlgError:  # a short run may have no higher vectors that are old enough
        return None
    sums = blocks @ pencil.right
    total = sums.sum(axis=0)
    # Noise in the matrices mixes a little of each other eigenvector in.
    gaps = pencil.values - pencil.values[:, None]
    resolved = found.values != found.values[:, None]
    admixtures = np.divide(
        pencil.influences(P, Q),
        gaps,
        out=np.zeros((len(P), *gaps.shape), gaps.dtype),
        where=resolved & (gaps != 0),
    )
    left_out = total - sums - total @ admixtures
    values = _normalised(total, total)[:, columns]
    errors = error_of_sum(_normalised(left_out, total)[:, :, columns]) * (len(sums) - 1) / len(sums)
    return Projection(centres, values if values.imag.any() else values.real, errors)


def phases(vectors: np.ndarray) -> np.ndarray:
    """For each column, the factor that makes its first large entry positive."""
    leading = vectors[
        np.argmax(abs(vectors) >= 0.7 * abs(vectors).max(axis=0), axis=0), np.arange(vectors.shape[1])
    ]
    return np.divide(abs(leading), leading, out=np.ones_like(leading), where=leading != 0)


def _normalised(vectors: np.ndarray, like: np.ndarray) -> np.ndarray:
    return vectors * phases(like) / np.maximum(abs(vectors).sum(axis=-2, keepdims=True), 1e-300)
