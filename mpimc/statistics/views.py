"""The matrices P and Q of each iteration, reweighted, for vectors in one range of ages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimc.statistics.reweighting import Aligned, history_sums, last_mixings, log_growths, old_enough
from mpimc.statistics.series import YOUNG_SETS

_AGES_IN_A_STRIDE = 3  # finer steps would change a trial vector's error by less than a factor 1.6
_MOST_LOG_WEIGHT = 200.0


class View(NamedTuple):
    age: float  # of its youngest vectors; infinite for those that are never renewed
    span: int  # the iterations in which it sees each of its ages once
    window_part: tuple[float, float] | None  # for the main vectors; None for the young sets


def views_of(runs: Sequence[Aligned]) -> list[View]:
    """Youngest first. The last is the oldest view of the main vectors."""
    series, window = runs[0].series, max(int(run.series.window[-1]) for run in runs)
    main = View(window / 2, window, (1 / 2, 1)) if window else View(np.inf, 1, (1 / 2, 1))
    if series.young_P is None:  # format 1 has only the main vectors to show a drift in
        # A window that was set late may not have been a quarter through before the run ended.
        has_younger = old_enough(series, 1 / 4, 1 / 2)[len(series) // 2 :, 0, -1].any()
        return [View(window / 4, window, (1 / 4, 1 / 2)), main] if window and has_younger else [main]
    ages = np.linspace(0, (YOUNG_SETS - 1) * series.stride, (YOUNG_SETS - 1) * _AGES_IN_A_STRIDE + 1)
    return [*(View(age, series.stride, None) for age in np.unique(ages.round())), main]


class Reweighted:
    """All runs one after another. `measured` picks the iterations after each burn-in."""

    def __init__(self, runs: Sequence[Aligned], burn_in: int, history: int, mixing_history: int) -> None:
        self.runs, first = runs, burn_in // 2
        self.measured = np.concatenate([np.arange(len(run.P)) >= burn_in for run in runs])
        logs = [history_sums(log_growths(run, first), history) for run in runs]
        self.weights = [np.exp(np.minimum(one, _MOST_LOG_WEIGHT))[:, None, None] for one in logs]
        mixings = [last_mixings(run, first, min(history, mixing_history)) for run in runs]
        self._main = [
            (run.P @ m * w, run.Q @ m * w) for run, m, w in zip(runs, mixings, self.weights, strict=True)
        ]

    def matrices(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        P, Q = zip(*(self._of_run(n, view) for n in range(len(self.runs))), strict=True)
        return np.concatenate(P), np.concatenate(Q)

    def _of_run(self, number: int, view: View) -> tuple[np.ndarray, np.ndarray]:
        run, weights, (P, Q) = self.runs[number], self.weights[number], self._main[number]
        series, (count, k, _) = run.series, P.shape
        if view.window_part is not None:
            mask = old_enough(series, *view.window_part)
            return P * mask, Q * mask
        # In each iteration one set is within a stride of the view's age: the last one renewed so long ago.
        made = np.arange(count) - int(view.age)
        sets, weights = made // series.stride % YOUNG_SETS, weights * (made >= 0)[:, None, None]

        def joined(main: np.ndarray, young: np.ndarray | None, factors: np.ndarray) -> np.ndarray:
            assert young is not None
            chosen = young.reshape(count, k, YOUNG_SETS, k - 1)[np.arange(count), :, sets]
            return np.concatenate([main[:, :, :1], chosen * factors], axis=2)

        return joined(P, series.young_P, weights), joined(Q, series.young_Q, weights * run.scales)
