"""What the search has found, and what it hands from one stage to the next."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpimc.functions.site_functions import SiteFunctionsForm
from mpimc.interface.tuning import Tuning
from mpimc.pilot.search.coordinates import Coordinates


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """A round is two stages: one finds `coordinates`, and the next the levels within their products."""

    states: np.ndarray
    weights: np.ndarray
    round: int = 0
    lag: float = 1.0
    spent: float = 0.0  # in nanoseconds, by the formulas that size the stages
    well_rate: float = np.inf  # of the slowest well that the walk does not take in
    rugged: bool = False  # it met a true well, and the survey may have missed a deeper one
    wells: np.ndarray | None = None  # states of those that it does
    feeds: int = 0  # how often it took in more
    fed_rate: float = 0.0  # of the slowest that it last took in, which a lag must not outlast
    rates: np.ndarray | None = None  # the last round's, for each function
    coordinates: Coordinates | None = None
    spread: SiteFunctionsForm | None = None  # the walk is densest where these functions are largest

    def next_round(self, **changes: Any) -> "Progress":
        return dataclasses.replace(self, round=self.round + 1, coordinates=None, **changes)


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchTuning(Tuning):
    searched: bool = False
    test_form: SiteFunctionsForm | None = None
    trial_form: SiteFunctionsForm | None = None
    progress: Progress | None = None

    def with_jump_scaled(self, factor: float) -> Self:
        """For a jump that is `factor` times as long as the one that was searched with."""
        assert self.rates is not None
        return dataclasses.replace(self, rates=factor * self.rates, trial_rate=factor * self.trial_rate)
