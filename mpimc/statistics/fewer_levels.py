"""What is left of a series when its last vectors are left out, because they have died or collapsed."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpimc.statistics.question import Question
from mpimc.statistics.reweighting import inverses
from mpimc.statistics.series import YOUNG_SETS, Series


def with_fewer_vectors(
    series: Sequence[Series], question: Question
) -> Iterator[tuple[list[Series], Question]]:
    """With one vector fewer each time, and without the expectation values."""
    tuning = question.tuning
    rates = np.array([0.0, 1.0]) if tuning.rates is None else tuning.rates  # the paper method measures none
    for count in range(series[0].P.shape[1] - 1, 0, -1):
        if (basis := tuning.sector_basis) is not None:
            basis = basis[:count, ~basis[count:].any(axis=0)]
            if not basis.size:
                return
        fewer = question._replace(
            tuning=replace(tuning, rates=rates[: count + 1], sector_basis=basis), parts=()
        )
        yield [_first_vectors(one, count) for one in series], fewer._replace(eigenpairs=fewer.resolvable)


def never_mixed_in(series: Sequence[Series], count: int) -> bool:
    """Whether the first `count` vectors went on, in the second half of each run, as if they were alone."""
    return not any(one.mixing[len(one) // 2 :, count:, :count].any() for one in series)


def _first_vectors(series: Series, count: int) -> Series:
    length, k, _ = series.P.shape

    def young(sets: np.ndarray | None) -> np.ndarray | None:
        if sets is None or count == 1:
            return None
        return sets.reshape(length, k, YOUNG_SETS, k - 1)[:, :count, :, : count - 1].reshape(
            length, count, -1
        )

    Q, mixing = series.Q[:, :count, :count], series.mixing[:, :count, :count]
    took_others = series.mixing[:, count:, :count].any(axis=(1, 2), keepdims=True)
    return replace(
        series,
        P=series.P[:, :count, :count],
        Q=Q,
        mixing=np.where(took_others, inverses(Q) @ (series.Q @ series.mixing)[:, :count, :count], mixing),
        norms=series.norms[:, :count],
        window=series.window * (count > 1),
        histograms={name: sums[:, :, :count] for name, sums in series.histograms.items()},
        young_P=young(series.young_P),
        young_Q=young(series.young_Q),
        probe_P=None,
    )
