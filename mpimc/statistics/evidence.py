"""What each kind of estimate shows about its own soundness. The checks in health.py read these."""

from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from mpimc.interface.tuning import Doubt
from mpimc.statistics.estimates import Estimates
from mpimc.statistics.levels import SAMPLE_RELAXATIONS
from mpimc.statistics.noise import LEAST_FREEDOM, Noise
from mpimc.statistics.paper import PaperEstimates
from mpimc.statistics.question import Question


class Sampled:
    """Eigenvalues by either method. Arrays have an entry for each of the `columns` that are reported."""

    def __init__(self, found: Estimates, columns: np.ndarray, question: Question) -> None:
        self.found, self.columns, self.question = found, columns, question
        self.noise = found.noise_of(found.noise[:, columns], found.memories[columns])
        self.places = np.arange(len(columns))
        self.noisy = self.noise.errors > found.floor / 4
        self.scatter = np.hypot(self.noise.errors, found.floor)

    @cached_property
    def short(self) -> np.ndarray:
        """An early part of a long run weighs little, so a hundredth of the run counts as burn-in."""
        settling = self.found.burn_in + self.found.measured / len(self.found.runs) / 100
        unsettled = settling < SAMPLE_RELAXATIONS * self.question.relaxations
        return self.noisy & ~(self.noise.periods >= LEAST_FREEDOM) | unsettled

    @cached_property
    def log_variance(self) -> np.ndarray:
        """That which ln|λ| gathers in one relaxation time."""
        per_iteration = (self.noise.errors / abs(self.found.values[self.columns])) ** 2 * self.found.measured
        return per_iteration * np.clip(self.question.relaxations, 1, self.found.measured)

    @cached_property
    def unrenewed(self) -> np.ndarray:
        """Whether it comes from main vectors that were never replaced by trial vectors."""
        return np.array([self.found.views[n].age == np.inf for n in self.columns])


class Subspace(Sampled):
    """Eigenvalues of the summed matrices."""


class Paper(Sampled):
    """Means of each iteration's own eigenvalues."""

    def __init__(self, paper: PaperEstimates, question: Question) -> None:
        super().__init__(paper.estimates, np.arange(question.eigenpairs), question)
        self.complex_share, self.biases = paper.complex_share, paper.biases[self.columns]


Why = Literal["short", "unresolved", "singular", "mixed"]


class Missing(NamedTuple):
    """Levels that have no estimate, or that were mixed with one that has none."""

    levels: np.ndarray
    why: Why


class Pilot(NamedTuple):
    doubt: Doubt
    eigenpairs: int


class Bounded(NamedTuple):
    """How far the first value falls short of the pilot's variational bound."""

    shortfall: float  # in errors
    eigenpairs: int


class Walked(NamedTuple):
    """One expectation value in each eigenpair, by forward walking."""

    blocks: int
    noise: Noise
    noisy: np.ndarray
    drifts: np.ndarray
    floor: np.ndarray


class Excursions(NamedTuple):
    """One response. `drift` bounds both the tail of its integral and what forward walking has left."""

    eigenpairs: int
    blocks: int
    noise: Noise
    noisy: bool
    drift: float
    outlasted: bool  # O reaches a level that decays far more slowly than an excursion lasts

    def first(self, applies: Any) -> np.ndarray:
        """A response belongs to the first eigenpair."""
        return (np.arange(self.eigenpairs) == 0) & applies

    @property
    def short(self) -> bool:
        return self.noisy and not self.noise.periods[0] >= LEAST_FREEDOM


class Parts(NamedTuple):
    """Runs with different pilots."""

    discordant: np.ndarray


class Ladder(NamedTuple):
    """A run with initiators, beside those of smaller populations."""

    unbounded: np.ndarray
    measured: bool
    shares: np.ndarray  # each bias over the distance from the shift, which is about the spectrum's width


class Unsound(NamedTuple):
    """A finished rung of the ladder, which stands in for one that was stopped."""

    doubted: np.ndarray


class Flagged(NamedTuple):
    """The verdict of the other checks."""

    doubted: np.ndarray
    remedy: str  # for the first that is
