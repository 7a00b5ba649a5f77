"""The error of the mean of a correlated series, from the flat part of its spectrum.

The variance of a mean is the spectrum at frequency 0, over the length. Each of the series' first cosine
transforms estimates that independently, as long as its period is far longer than the correlations (Lazarus,
Lewis, Stock and Watson, 2018). So their count is the degrees of freedom, and says how far to trust the error.
"""

from typing import NamedTuple

import numpy as np

LEAST_FREEDOM = 12  # with fewer degrees of freedom, an error is too uncertain to be called reliable
LEAST_EVENTS = 6  # the same for those that rare events allow: about three of them
_MOST_FREEDOM = 256  # by then the error is known to 4%
_TAIL = 0.00135  # errors are widened until 3σ is as rare as for a normal variable
_SLOPE_BY_CHANCE = 0.01  # how often a flat spectrum is taken for a rising one
_LOW_BANDS = np.array([4, 16, 64])  # the lowest parts of a band that are compared with the rest of it
_ROUGHEST = 4  # degrees of freedom below which widening would hide even the size of the error


class Noise(NamedTuple):
    """Each has an entry for each series."""

    errors: np.ndarray
    periods: np.ndarray  # the degrees of freedom that the length allows
    events: np.ndarray  # and those that the few largest terms allow


def noise_of_mean(series: np.ndarray, memories: np.ndarray | float) -> Noise:
    """Columns are series. `memories` is the length that is known to hold one independent sample at most."""
    from scipy.special import stdtrit  # slow to import, and `mpimc --help` need not wait

    count, centred = len(series), series - series.mean(axis=0)
    sizes = abs(centred).max(axis=0)
    centred = centred / np.where(sizes > 0, sizes, 1)
    powers, squares = _cosine_powers(centred), abs(centred) ** 2
    variances = np.maximum(squares.mean(axis=0), 1e-300)
    running = np.cumsum(powers / variances, axis=0)
    periods = _flat_bands(running, count, np.broadcast_to(memories, len(variances)))
    levels = running[periods - 1, np.arange(len(periods))] / periods
    # What exponential correlations of this strength lose towards the end of the band is put back.
    strengths = np.maximum(levels, 1)
    ends = np.pi * periods / count * (strengths - 1 / strengths) / 2 + 1e-9
    levels = levels * variances * ends / np.arctan(ends)
    excess = np.maximum((squares**2).mean(axis=0) / variances / variances - 3, 1e-9)
    events = 2 * count / excess
    freedoms = np.maximum(1 / (1 / periods + 1 / events), _ROUGHEST)
    # A skewed series that missed its rare large terms has both a low mean and a low error. Edgeworth's first
    # correction gives the further reach of that tail.
    skew = abs((centred * squares).mean(axis=0)) / variances / np.sqrt(variances * count)
    sigmas = -stdtrit(np.inf, _TAIL)
    widening = (skew * (2 * sigmas**2 + 1) / 6 - stdtrit(freedoms, _TAIL)) / sigmas
    return Noise(sizes * np.sqrt(levels / count) * widening, periods, events)


def _flat_bands(running: np.ndarray, count: int, memories: np.ndarray) -> np.ndarray:
    """How many of each series' first powers estimate that at frequency 0.

    `running` has their running sums, over the series' variance.
    """
    from scipy.special import fdtri

    bands, every = np.minimum(_freedom(count / np.fmax(memories, 1)), len(running)), np.arange(len(memories))
    while True:
        # Exponential correlations make one sample of so many iterations. Their spectrum falls beyond that.
        allowed = _freedom(count / np.fmax(2 * running[bands - 1, every] / bands, 1))
        if not (wide := bands > np.maximum(allowed, _ROUGHEST)).any():
            break
        bands = np.where(wide, np.maximum(allowed, bands // 2), bands)
    sloped, settled = np.zeros((2, len(bands)), bool)
    while (band := bands.max(where=~settled, initial=0)) > _ROUGHEST:
        tested = np.flatnonzero(~settled & (bands == band))
        low = np.unique(np.maximum(band // _LOW_BANDS, 1))[:, None]
        limits = fdtri(low, band - low, 1 - _SLOPE_BY_CHANCE / len(low))
        below, whole = running[low - 1, tested], running[band - 1, tested]
        rises = (below / low > limits * (whole - below) / (band - low)).any(axis=0)
        sloped[tested] |= rises  # a slope goes on after it has become too slight to be sure of
        bands[tested], settled[tested] = np.where(sloped[tested], band // 2, band), ~rises
    return bands


def _freedom(samples: np.ndarray) -> np.ndarray:
    """Grows more slowly than the samples, so that the bias from the spectrum's slope shrinks too."""
    return np.clip(np.minimum(samples, 2.5 * samples ** (2 / 3)), 1, _MOST_FREEDOM).astype(int)


def _cosine_powers(series: np.ndarray) -> np.ndarray:
    """The squared cosine transforms from the first on, scaled so that white noise gives its variance."""
    mirrored = np.fft.fft(np.concatenate([series, series[::-1]]), axis=0)
    return abs(mirrored[1 : min(len(series), _MOST_FREEDOM + 1)]) ** 2 / (2 * len(series))
