"""The initiators' bias, from runs with a sixteenth and a quarter of the population.

The bias vanishes as the population grows, but it may change sign on the way. So nothing is extrapolated: the
last two steps of the ladder say how far the value may still have to go, and that joins its error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimc.interface.tuning import Rung

RATIO, LOWER_RUNGS = 4, 2  # of one population to the last, and how many a value needs below its own
_SLOWEST = 0.75  # of one step to the last; a series that falls more slowly may not end
_AT_A_TURN = 1 / 8  # of the step before; where the bias turns, the last step is small by chance
_MOST_UNRECOVERED = 1 / 2  # of the second order, whose own error may be nearly as large
_SURE = 3.0  # standard errors


class Bias(NamedTuple):
    """For each level, and then for each gap."""

    sizes: np.ndarray
    unbounded: np.ndarray
    measured: bool


def unrecovered(values: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """What each value lacks of the core's second order, if that is most of it.

    Populations that are far smaller than the core all stay near its variational value, and so agree.
    """
    estimates, corrections = predictions
    shares = (estimates - values) / np.where(corrections == 0, np.inf, corrections)
    return abs(corrections) * np.where(shares > _MOST_UNRECOVERED, np.minimum(shares, 1), 0)


def bias_of(rungs: Sequence[Rung]) -> Bias:
    """Of the last rung."""
    least = rungs[-1].least_bias
    least = np.r_[least, np.maximum(least[0], least[1:])]
    if len(rungs) <= LOWER_RUNGS:
        return Bias(least, np.zeros(len(least), bool), False)
    values, errors = (np.array([getattr(rung, name) for rung in rungs[-3:]]) for name in ("values", "errors"))
    (before, last), noise = abs(np.diff(values, axis=0)), np.hypot(errors[:-1], errors[1:])
    ratio = (last - 2 * noise[1]) / np.maximum(before - noise[0], 1e-9 * noise[0] + 1e-300)
    # The steps to come, if each is that share of the one before; but no less than the last, or its noise.
    slowed = ratio.clip(1 / 2, _SLOWEST)
    sizes = np.max([np.maximum(last, noise[1]) * slowed / (1 - slowed), before * _AT_A_TURN, least], axis=0)
    unbounded = (ratio > _SLOWEST) & (last > _SURE * noise[1]) & (last > least) | np.isnan(sizes)
    return Bias(np.where(np.isnan(sizes), least, sizes), unbounded, True)
