"""Chooses among estimates from seeds of different ages, and bounds the drift that is left in each."""

import itertools
from typing import NamedTuple

import numpy as np

from mpimc.statistics.noise import noise_of_mean

_DRIFT_WEIGHT = 2  # a bias is worse than noise of the same size, since its bound rests on a model
_SEEN = 2.0  # standard errors at which a drift contradicts the assumed relaxation time
_SLOWER = 2.0 ** np.arange(7)  # multiples of the pilot's relaxation time that are tried


class Choice(NamedTuple):
    place: int
    drift: float  # a bound on the bias of that estimate


def choose_age(
    ages: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    noise: np.ndarray,
    relaxation: float,
    memory: float,
) -> Choice:
    """The estimate with the least error and drift. Ages ascend, and `noise` has a column for each.

    An unusable estimate has an infinite error, and one that was never seeded again an infinite age.
    """
    usable = np.flatnonzero(np.isfinite(errors))
    if len(usable) < 2:
        alone = int(usable[0]) if len(usable) else 0
        return Choice(alone, 0.0 if len(usable) and ages[alone] == np.inf else np.inf)
    young, old = np.array(list(itertools.combinations(usable, 2))).T
    moves = abs(values[young] - values[old])
    scatters = noise_of_mean(noise[:, young] - noise[:, old], memory).errors
    for slower in _SLOWER:
        drifts = _drifts(ages, young, old, moves + scatters, max(relaxation, 0.25) * slower)
        if (moves - _SEEN * scatters <= drifts[young]).all():
            break
    else:  # no decay explains the moves, so each is taken at its face value
        drifts = np.array(
            [np.max(moves + scatters, where=(young == n) | (old == n), initial=0) for n in range(len(ages))]
        )
        drifts[ages == np.inf] = 0
    best = int(usable[np.argmin(np.hypot(errors, _DRIFT_WEIGHT * drifts)[usable])])
    return Choice(best, float(drifts[best]))


def _drifts(
    ages: np.ndarray, young: np.ndarray, old: np.ndarray, moves: np.ndarray, relaxation: float
) -> np.ndarray:
    """A bias that falls as exp(-age / relaxation) or faster is bounded by any move from a younger age."""
    amplitudes = moves / -np.expm1((ages[young] - ages[old]) / relaxation)
    since = ages[:, None] - ages[young]
    return np.where(since >= 0, amplitudes * np.exp(-abs(since) / relaxation), np.inf).min(axis=1)
