"""When the excursions of a run set out, and at which lags and ages they measure."""

import math
from dataclasses import dataclass

import numpy as np

FIRST_EXCURSION = 3  # spacings, in which the slowest level that matters has left the first vector
_BINS, _AGES = 12, 7
_DECAYS, _FORWARD = 5.0, 5.0  # relaxation times that the lags span, and then the ages
_SLOWEST = 1 / 16  # of the rate of the levels left out. A slower level is taken as a second phase.
_MOST_STEPS = 20_000
_POISSON_REACH = 6.0  # standard deviations
_MOST_TICKS = 48  # that a particle remembers for a response
BLOCKS = 4  # of readings in an excursion for expectation values, each as long as the oldest age
_OLDEST = 7.0  # relaxation times, which leave a thousandth of the bias
_OLDEST_TICKS = 14, 28  # usually, and where a higher level would fade in few of them
_FADING_IN_A_TICK = 0.25  # ln of the signal that a level may lose
_AGE_SHARES = np.array([0, 1, 2, 4, 7, 11, 16, 22, 28]) / 28  # close where a higher level still has a signal


@dataclass(frozen=True, eq=False)
class Ages:
    """Of the expectation values that are read from ancestors. docs/file-format.md has each field."""

    names: list[str]
    spacing: int
    tick: int
    ages: np.ndarray
    depth: int
    every: int
    also_carried: int = 0

    @classmethod
    def planned(
        cls, names: list[str], relaxation: float, rate: float, has_trials: bool, jumps_a_reading: float
    ) -> "Ages":
        """`rate` is that of the last wanted level. Trial vectors must age too, before they meet O.

        Readings are as frequent as keeps them cheaper than the walk.
        """
        steps = min(max(math.ceil(_OLDEST * relaxation), 4), _MOST_STEPS)
        tick = math.ceil(steps / np.clip(steps * rate / _FADING_IN_A_TICK, *_OLDEST_TICKS))
        oldest = math.ceil(steps / tick)
        ages = np.unique(np.ceil(oldest * _AGE_SHARES)).astype(int)
        every = min(math.ceil(jumps_a_reading / tick), oldest)
        return cls(names, 2 * oldest * tick, tick, ages, oldest * (1 + has_trials), every)

    def is_due(self, iteration: int) -> bool:
        return iteration > 0 and iteration % self.spacing == 0

    @property
    def oldest(self) -> int:
        return int(self.ages[-1])

    @property
    def length(self) -> int:
        """The jumps of one excursion."""
        return self.tick * (self.depth + BLOCKS * self.oldest)


@dataclass(frozen=True, eq=False)
class Lags:
    """Lags and ages count the steps of an excursion. docs/file-format.md has each field."""

    spacing: int
    edges: np.ndarray
    ages: np.ndarray
    duration: float
    layers: int

    @classmethod
    def planned(cls, rates: np.ndarray, relaxation: float, duration: float, layers: int) -> "Lags":
        """From the pilot's rates of decay, and the relaxation time of the first left vector."""
        steps, rates = max(layers, 1), rates[np.isfinite(rates)]
        slowest = max(rates[rates >= _SLOWEST * rates[-1]].min(), 1e-9)
        reach = min(max(math.ceil(_DECAYS * steps / slowest), 4), _MOST_STEPS)
        oldest = min(max(math.ceil(_FORWARD * steps * relaxation), 2), _MOST_STEPS)
        tick = math.ceil((reach + oldest) / _MOST_TICKS)
        edges = np.unique(np.r_[1, np.ceil(reach / tick * np.linspace(0, 1, _BINS + 1) ** 2)]).astype(int)
        ages = np.unique(np.ceil(np.linspace(0, oldest / tick, _AGES))).astype(int)
        return cls(math.ceil(reach / steps / 4), tick * edges, tick * ages, duration, layers)

    def is_due(self, iteration: int) -> bool:
        return iteration >= FIRST_EXCURSION * self.spacing and iteration % self.spacing == 0

    @property
    def tick(self) -> int:
        """Of which every edge and age is a multiple."""
        return int(self.edges[1])

    @property
    def steps(self) -> int:
        """In one iteration."""
        return max(self.layers, 1)

    @property
    def bins(self) -> int:
        return len(self.edges) - 1

    def kernels(self) -> np.ndarray:
        """[reading, lag]: the weight of each lag in the correlation at each first edge, and then in each bin.

        The powers of a shifted matrix make its exponential with Poisson's weights.
        """
        from scipy.special import gammaln, xlogy

        means = self.edges[:-1, None]
        if self.duration or self.layers:
            points = 1.0 * (means == np.arange(self.edges[-1]))
        else:
            reach = means + _POISSON_REACH * (np.sqrt(means) + (means > 0))
            lags = np.arange(max(int(reach.max()) + 1, self.edges[-1]))
            points = np.exp(xlogy(lags, means) - means - gammaln(lags + 1)) * (
                abs(lags - means) <= reach - means
            )
        lags = np.arange(points.shape[1])
        return np.vstack([points, (means <= lags) & (lags < self.edges[1:, None])])

    @property
    def length(self) -> int:
        """About the steps of one excursion."""
        return int(self.edges[-1] + self.ages[-1]) + 2
