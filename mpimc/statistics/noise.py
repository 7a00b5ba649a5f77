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
    levels, periods = np.empty((2, series.shape[1]))
    for n, (power, memory) in enumerate(zip(powers.T, np.broadcast_to(memories, len(levels)), strict=True)):
        freedom = _flat_band(power / variances[n], count, memory)
        # What exponential correlations of this strength lose towards the end of the band is put back.
        strength = max(power[:freedom].mean() / variances[n], 1)
        end = np.pi * freedom / count * (strength - 1 / strength) / 2 + 1e-9
        levels[n], periods[n] = power[:freedom].mean() * end / np.arctan(end), freedom
    excess = np.maximum((squares**2).mean(axis=0) / variances / variances - 3, 1e-9)
    events = 2 * count / excess
    freedoms = np.maximum(1 / (1 / periods + 1 / events), _ROUGHEST)
    # A skewed series that missed its rare large terms has both a low mean and a low error. Edgeworth's first
    # correction gives the further reach of that tail.
    skew = abs((centred * squares).mean(axis=0)) / variances / np.sqrt(variances * count)
    sigmas = -stdtrit(np.inf, _TAIL)
    widening = (skew * (2 * sigmas**2 + 1) / 6 - stdtrit(freedoms, _TAIL)) / sigmas
    return Noise(sizes * np.sqrt(levels / count) * widening, periods, events)


def _flat_band(power: np.ndarray, count: int, memory: float) -> int:
    """How many of the first powers, which are over the series' variance, estimate that at frequency 0."""
    from scipy.special import fdtri

    band = min(_freedom(count / max(memory, 1)), len(power))
    # Exponential correlations make one sample of so many iterations, and their spectrum falls beyond that.
    while band > max(allowed := _freedom(count / max(2 * power[:band].mean(), 1)), _ROUGHEST):
        band = max(allowed, band // 2)
    sloped = False
    while band > _ROUGHEST:
        low, running = np.unique(np.maximum(band // _LOW_BANDS, 1)), np.cumsum(power[:band])
        limits = fdtri(low, band - low, 1 - _SLOPE_BY_CHANCE / len(low))
        if not (running[low - 1] / low > limits * (running[-1] - running[low - 1]) / (band - low)).any():
            return (
                band // 2 if sloped else band
            )  # a slope goes on after it has become too slight to be sure of
        band, sloped = band // 2, True
    return band


def _freedom(samples: float) -> int:
    """Grows more slowly than the samples, so that the bias from the spectrum's slope shrinks too."""
    return max(int(min(samples, 2.5 * samples ** (2 / 3), _MOST_FREEDOM)), 1)


def _cosine_powers(series: np.ndarray) -> np.ndarray:
    """The squared cosine transforms from the first on, scaled so that white noise gives its variance."""
    mirrored = np.fft.fft(np.concatenate([series, series[::-1]]), axis=0)
    return abs(mirrored[1 : min(len(series), _MOST_FREEDOM + 1)]) ** 2 / (2 * len(series))
