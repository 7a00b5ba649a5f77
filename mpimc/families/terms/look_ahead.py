"""Fits the part of the guide that only the comb follows: the look-ahead weight, and the user's own guide.

The look-ahead weight foretells a particle's weight from its diagonal element and its rate of hopping. Those
are known at both ends of every path, so it costs nothing. With it the comb keeps more of the particles that
are about to gain weight, and fewer ancestors die out. That lowers both the noise and the population bias.
"""

import numpy as np

from mpimc.families.terms.propagator import OUTSET, LookAhead, TimePropagator, Timing
from mpimc.pilot.guide.newton import Steps, newton_step
from mpimc.pilot.subpopulations import Trajectories

_NEWTON_STEPS = 4
_REACH = 4.0  # standard deviations of its logarithm, beyond which no sample tells what it should be
# Of its logarithm: less gains nothing, and more is not believed.
_LEAST_DEVIATION, _MOST_DEVIATION = 0.15, 1.5


def fitted_look_ahead(
    propagator: TimePropagator, trajectories: Trajectories, steps: Steps
) -> tuple[LookAhead, float, Timing]:
    """With it and the strength of the user's guide, none of the three numbers predicts a jump's factor.

    The timing is the propagator's, with the mean local growths of these trajectories.
    """
    space = propagator.layout.space

    def numbers(states: np.ndarray) -> np.ndarray:
        states = states.reshape(-1, space.words)
        outset = propagator.outset(states)
        users = space.evaluate("guide", states)[0] if space.functions["guide"] else np.zeros(len(states))
        return np.reshape([outset.diagonals[OUTSET], outset.rates[OUTSET], users], (3, *steps.gains.shape))

    before, after = numbers(steps.parents), numbers(steps.arrivals)
    growths, centres, scales = before[0] + before[1], before.mean(axis=(1, 2)), after.std(axis=(1, 2))
    scales[scales <= 1e-6 * abs(centres)] = np.inf  # constant but for rounding
    before, after = ((each - centres[:, None, None]) / scales[:, None, None] for each in (before, after))

    def slopes_of(rows: slice) -> np.ndarray:
        slopes = np.zeros(3)
        for _ in range(_NEWTON_STEPS):
            gains = steps.groups.gains(trajectories.logs + np.tensordot(slopes, after - before, 1))
            slopes[rows] += newton_step(before[rows], after[rows], steps._replace(gains=gains))
        return slopes

    slopes = slopes_of(slice(None))
    # Weighed by what follows it, the local growth has the mean with which an evaluation changes no weight.
    future = steps.groups.gains(trajectories.logs + np.tensordot(slopes, after, 1))
    timing = propagator.timing._replace(growth=float(growths.mean()), excess=float(np.mean(growths * future)))
    deviation = float(np.tensordot(slopes[:2], before[:2], 1).std())
    if deviation < _LEAST_DEVIATION:
        return LookAhead(), float(slopes_of(slice(2, 3))[2] / scales[2]), timing
    share = min(1, _MOST_DEVIATION / deviation)
    own = share * slopes[:2] / scales[:2]
    look_ahead = LookAhead(*map(float, (*own, -centres[:2] @ own, _REACH * share * deviation)))
    return look_ahead, float(slopes[2] / scales[2]), timing
