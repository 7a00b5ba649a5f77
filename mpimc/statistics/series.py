"""What a run records at each iteration. Every estimate is made from this alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

YOUNG_SETS = 3


@dataclass(frozen=True, eq=False)
class Series:
    """The first axis of each array is the iteration. k counts the guard vectors too.

    P:          UᵀΨ, k × k, with a row for each test function and a column for each vector.
    Q:          Uᵀ A Ψ / exp(log_scale), for the operator as it is iterated, with any shift.
    mixing:     the matrix M: the next Ψ is a sample of A Ψ M / exp(log_scale).
    norms:      each vector's Σ|w|.
    age:        the iterations since the higher vectors were last renewed.
    window:     the age at which they will be renewed, or 0 for never.
    histograms: by name, Ψ without the guide summed over each bin, at every `histogram_every`-th iteration.

    A run may carry more weights (see solver/trial_vectors.py), which are not mixed but divided by Q[0, 0].

    young_P, young_Q: P and Q of the young sets of k - 1 trial vectors, one of them renewed every `stride`.
    probe_P:          P of the forward-walking weights of expectation values.

    excursion_P, excursion_logs: the readings of each excursion for responses, and ln of their scales.
    ancestor_P, ancestor_logs:   the same for the expectation values that are read from ancestors.
    """

    P: np.ndarray
    Q: np.ndarray
    mixing: np.ndarray
    norms: np.ndarray
    log_scale: np.ndarray
    age: np.ndarray
    window: np.ndarray
    histograms: Mapping[str, np.ndarray]
    histogram_every: int
    stride: int = 0
    young_P: np.ndarray | None = None
    young_Q: np.ndarray | None = None
    probe_P: np.ndarray | None = None
    excursion_P: np.ndarray | None = None
    excursion_logs: np.ndarray | None = None
    ancestor_P: np.ndarray | None = None
    ancestor_logs: np.ndarray | None = None

    @classmethod
    def empty(cls, vectors: int, bins: Mapping[str, int], histogram_every: int, stride: int = 0) -> "Series":
        matrices, norms, integers = (
            np.empty((0, vectors, vectors)),
            np.empty((0, vectors)),
            np.empty(0, np.int64),
        )
        histograms = {name: np.empty((0, count, vectors)) for name, count in bins.items()}
        return cls(
            matrices,
            matrices,
            matrices,
            norms,
            np.empty(0),
            integers,
            integers,
            histograms,
            histogram_every,
            stride,
        )

    def __len__(self) -> int:
        return len(self.P)
