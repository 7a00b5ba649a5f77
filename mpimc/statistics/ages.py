"""Chooses among estimates from trial vectors of different ages, and bounds the drift that is left in each."""

import itertools
from typing import NamedTuple

import numpy as np

from mpimc.statistics.noise import noise_of_mean
from mpimc.statistics.reblocking import block_sums

_DRIFT_WEIGHT = 2  # a bias is worse than noise of the same size, since its bound rests on a model
_QUICKEST = 0.25  # iterations; no pilot can measure a shorter relaxation
_FASTER = 2.0 ** -np.arange(1, 5)  # a trial vector's error also has parts that decay in these multiples of it
_BETTER_FIT = 4.0  # the fall in χ² that makes a slower decay credible
_SEEN = 3.0  # standard errors at which a drift contradicts the assumed relaxation time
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
    scatters: np.ndarray | None = None,
) -> Choice:
    """The estimate with the least error and drift. Ages ascend, and `noise` has a column for each.

    An unusable estimate has an infinite error, and one that was never renewed an infinite age.
    `scatters` has the errors of the moves [from, to], where a caller has found those of many values at once.
    """
    usable = np.flatnonzero(np.isfinite(errors))
    if len(usable) < 2:
        alone = int(usable[0]) if len(usable) else 0
        return Choice(alone, 0.0 if len(usable) and ages[alone] == np.inf else np.inf)
    relaxation = max(relaxation, _QUICKEST)
    young, old = np.array(list(itertools.combinations(usable, 2))).T
    moves = abs(values[young] - values[old])
    if scatters is None:
        scatters = noise_of_mean(noise[:, young] - noise[:, old], memory).errors
    else:
        scatters = scatters[young, old]
    least = _slowest_seen(ages[usable] / relaxation, values[usable], errors[usable], noise[:, usable], memory)
    for slower in _SLOWER[least <= _SLOWER]:
        drifts = _drifts(ages, young, old, moves + scatters, relaxation * slower)
        if (moves - _SEEN * scatters <= drifts[young]).all():
            break
    else:  # no decay explains the moves, so each is taken at its face value
        drifts = np.array(
            [np.max(moves + scatters, where=(young == n) | (old == n), initial=0) for n in range(len(ages))]
        )
        drifts[ages == np.inf] = 0
    best = int(usable[np.argmin(np.hypot(errors, _DRIFT_WEIGHT * drifts)[usable])])
    return Choice(best, float(drifts[best]))


def _slowest_seen(
    ages: np.ndarray, values: np.ndarray, errors: np.ndarray, noise: np.ndarray, memory: float
) -> float:
    """The least multiple of the relaxation time at which a sum of decays of one sign fits as well as any.

    Ages are in relaxation times. A slow mode that the pilot missed shows as a drift that does not level off.
    """
    turn = np.exp(-1j * np.angle(values[0] - values[-1]))
    blocks = block_sums([(noise * turn).real], max(int(len(noise) / max(memory, 1)), min(len(noise), 2)))
    if not (blocks.std(axis=0).all() and errors.all()):
        return 1.0
    doubt = min(len(ages) / len(blocks), 1)  # few blocks overstate the correlations
    variances, axes = np.linalg.eigh((1 - doubt) * np.corrcoef(blocks.T) + doubt * np.eye(len(ages)))
    white = (axes / np.sqrt(variances)).T / errors * errors.min()
    level = white.sum(axis=1) / np.linalg.norm(white.sum(axis=1))
    white -= np.outer(level, level @ white)  # the limit itself is free
    seen, misfits = white @ ((values - values[-1]) * turn).real / errors.min(), []
    for n in range(len(_SLOWER)):
        decays = white @ np.exp((ages[0] - ages[:, None]) / np.r_[_FASTER, _SLOWER[: n + 1]])
        misfits.append(min(_misfit(sign * decays, seen) for sign in (1, -1)) ** 2)
        if misfits[0] <= _BETTER_FIT:  # no other can do so much better
            break
    return float(_SLOWER[np.argmax(np.array(misfits) <= min(misfits) + _BETTER_FIT)])


def _misfit(columns: np.ndarray, seen: np.ndarray) -> float:
    """The distance from the nearest sum of the columns with no negative coefficient."""
    from scipy import optimize  # slow to import, and a run without trial vectors does not need it

    try:
        return optimize.nnls(columns, seen, maxiter=1000)[1]
    except (RuntimeError, np.linalg.LinAlgError):  # SciPy 1.14 fails on columns that are nearly dependent
        return float(np.linalg.norm(optimize.lsq_linear(columns, seen, (0, np.inf), method="bvls").fun))


def _drifts(
    ages: np.ndarray, young: np.ndarray, old: np.ndarray, moves: np.ndarray, relaxation: float
) -> np.ndarray:
    """A bias that falls as exp(-age / relaxation) or faster is bounded by any move from a younger age."""
    amplitudes = moves / -np.expm1((ages[young] - ages[old]) / relaxation)
    since = ages[:, None] - ages[young]
    return np.where(since >= 0, amplitudes * np.exp(-abs(since) / relaxation), np.inf).min(axis=1)
