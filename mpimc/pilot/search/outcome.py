"""From the measured levels to the functions, rates and doubts that a run takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from mpimc.errors import RunError
from mpimc.functions.site_functions import SiteFunctionsForm
from mpimc.interface.tuning import Doubt
from mpimc.pilot.search.chain import Chain
from mpimc.pilot.search.doubts import doubts_about
from mpimc.pilot.search.group import Group
from mpimc.pilot.search.levels import MOST_GUARDS, Level, count_to_track, couplings, trial_rate
from mpimc.pilot.search.moments import Moments
from mpimc.pilot.search.polynomial_basis import PolynomialBasis
from mpimc.pilot.search.tuning import Progress

# A relaxation of so many jumps doubles the cost of a run: of trial vectors, and of the first vector alone.
_SHORT_FOR_TRIALS, _SHORT_FOR_BURN_IN = 8.0, 100.0
# The share of a function's variance for which a monomial is worth its time.
_WANTED_TOLERANCE, _GUARD_TOLERANCE = 2e-5, 5e-4
_PRECISE = 0.15  # the range of a wanted rate, over the first rate that is left out


@dataclass(frozen=True, eq=False)
class Outcome:
    tests: SiteFunctionsForm
    trials: SiteFunctionsForm
    spread: SiteFunctionsForm  # the trial functions and the next few, without the constant
    rates: np.ndarray
    trial_rate: float
    sector_basis: np.ndarray | None
    all_rates: np.ndarray  # of every function that was measured
    doubts: list[Doubt]
    is_precise: bool

    def fields(self) -> dict[str, Any]:
        """There may be functions for fewer levels than are wanted. The statistics flags the others."""
        if self.sector_basis is not None and not self.sector_basis.size:
            raise RunError("the pilot found no test function in this sector; give the operator some tests")
        return {
            "test_form": self.tests,
            "trial_form": self.trials,
            "rates": self.rates,
            "trial_rate": self.trial_rate,
            "sector_basis": self.sector_basis,
            "doubts": self.doubts or None,
        }


def outcome_of(
    levels: list[Level],
    basis: PolynomialBasis,
    moments: Moments,
    group: Group,
    wanted: int,
    progress: Progress,
    chain: Chain,
) -> Outcome:
    """`wanted` counts the functions beside the constant."""
    levels, coupled = _relevant(levels, moments, group, wanted, chain.reversible)
    count = count_to_track(levels, coupled, wanted, _SHORT_FOR_TRIALS if wanted else _SHORT_FOR_BURN_IN)
    rates = [0.0, *(level.rate for level in levels[:count] for _ in range(level.size))]
    left_out = trial_rate(levels, coupled, count)

    def functions(columns: list[np.ndarray]) -> SiteFunctionsForm:
        tolerances, first = [], 0
        for each in columns:
            tolerances += [_WANTED_TOLERANCE if first < wanted else _GUARD_TOLERANCE] * each.shape[1]
            first += each.shape[1]
        stacked = np.hstack([np.empty((len(moments.mean), 0)), *columns])
        return basis.with_constant(basis.pruned(stacked, moments.same, np.array(tolerances)), moments.mean)

    pairs = [_in_pairs(level, moments, group) for level in levels[:count]]
    trials = functions([level.right for level in pairs])
    near = np.hstack([np.empty((len(moments.mean), 0)), *(level.right for level in levels[: count + 2])])
    ranges = [level.most_rate - level.least_rate for level in levels[: min(count, wanted)]]
    return Outcome(
        tests=trials if chain.reversible else functions([level.left for level in pairs]),
        trials=trials,
        spread=basis.with_constant(near, moments.mean).combined(np.eye(near.shape[1] + 1)[:, 1:]),
        rates=np.array([*rates, levels[count].rate if count < len(levels) else left_out]),
        trial_rate=left_out,
        sector_basis=_sector_basis(len(rates), group) if group.sector_elements else None,
        all_rates=np.array([level.rate for level in levels for _ in range(level.size)]),
        doubts=doubts_about(levels, count, wanted, group, progress, chain),
        is_precise=max(ranges, default=0) <= _PRECISE * left_out,
    )


def _relevant(
    levels: list[Level], moments: Moments, group: Group, wanted: int, reversible: bool
) -> tuple[list[Level], np.ndarray]:
    """The levels that matter, and for each whether the wanted vectors can hold it."""
    coupled = np.ones(len(levels), bool)
    if not group.sector_elements:
        last = int(np.searchsorted(np.cumsum([0, *(level.size for level in levels)]), wanted))
        coupled &= couplings(levels, moments.same, group)[min(last, 1) : last + 1, 1:].any(axis=0)
    if not wanted:  # nothing overtakes the first vector
        return [level for level, held in zip(levels, coupled, strict=True) if held], coupled[coupled]
    if reversible and group.functions_per_level == 1:
        # Any part of an exactly degenerate level decays as the whole does, so a large one need not be whole.
        levels = [
            level._replace(left=level.left[:, :wanted], right=level.right[:, :wanted])
            if level.size > MOST_GUARDS
            else level
            for level in levels
        ]
    return levels, coupled


def _in_pairs(level: Level, moments: Moments, group: Group) -> Level:
    """In a complex sector, with the real and the imaginary part of each of its functions side by side."""
    if group.functions_per_level == 1:
        return level

    def paired(functions: np.ndarray) -> np.ndarray:
        own = group.in_sector(functions)
        variances, axes = np.linalg.eigh(own.conj().T @ moments.same @ own)
        half = slice(level.size // 2, None)
        return np.ascontiguousarray(own @ axes[:, half] / np.sqrt(variances[half] / 2)).view(float)

    return level._replace(left=paired(level.left), right=paired(level.right))


def _sector_basis(functions: int, group: Group) -> np.ndarray:
    if group.functions_per_level == 1:
        return np.eye(functions, dtype=complex)[:, int(not group.holds_constant) :]
    return linalg.block_diag(np.empty((1, 0)), *[[[1], [1j]]] * (functions // 2)).astype(complex)
