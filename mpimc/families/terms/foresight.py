"""A factor of the guide that foresees a particle's weight from its diagonal element and its rate of hopping.

The hops do not follow it, so it costs nothing: it is known at both ends of every path. But the comb does, and
keeps more of the particles that are about to gain weight. Fewer ancestors then die out, which lowers both
the noise and the bias of a finite population.
"""

import numpy as np

from mpimc.families.terms.hop_kernel import NO_FORESIGHT, Foresight
from mpimc.families.terms.propagator import TimePropagator
from mpimc.families.terms.troops import combed
from mpimc.particles.random import Purpose, Stream

_JUMPS = 4
_NEWTON_STEPS = 6
_REACH = 4.0  # standard deviations of its logarithm, beyond which no sample tells what it should be
_LEAST_DEVIATION, _MOST_DEVIATION = (
    0.15,
    1.5,
)  # of its logarithm: less gains nothing, and more is not believed


def fitted_foresight(
    propagator: TimePropagator, states: np.ndarray, stream: Stream
) -> tuple[Foresight, np.ndarray]:
    """With it, neither number predicts a jump's weight factor. Also returns states as it distributes them."""
    starts, ends, logarithms = [], [], []
    for _ in range(_JUMPS):
        stream = stream._replace(iteration=stream.iteration + 1)
        paths = propagator.paths(states, stream)
        after = propagator.paths(paths.arrivals, stream, duration=0.0)
        starts.append([paths.diagonals, paths.rates])
        ends.append([after.diagonals, after.rates])
        logarithms.append(np.log(paths.factors / paths.factors.mean() + 1e-300))
        offset = stream.uniforms(Purpose.COMB, 0, 1)[0]
        states = paths.arrivals[combed(paths.factors, len(states), offset)]
    before, logarithm = np.hstack(starts), np.concatenate(logarithms)
    changes, centre = np.hstack(ends) - before, before.mean(axis=1)
    before -= centre[:, None]

    slopes = np.zeros(2)
    for _ in range(_NEWTON_STEPS):
        weights = np.exp(logarithm + slopes @ changes)
        weights /= weights.sum()
        jacobian = (before * weights) @ (changes - (changes @ weights)[:, None]).T
        slopes -= np.linalg.lstsq(jacobian, before @ weights, rcond=1e-6)[0]
        slopes /= max(1.0, (slopes @ before).std() / _MOST_DEVIATION)
    deviation = float((slopes @ before).std())
    if deviation < _LEAST_DEVIATION:
        return NO_FORESIGHT, states
    foresight = Foresight(float(slopes[0]), float(slopes[1]), float(-slopes @ centre), _REACH * deviation)
    last = propagator.paths(states, stream, duration=0.0)
    weights = np.exp(
        np.clip(slopes @ ([last.diagonals, last.rates] - centre[:, None]), -foresight.limit, foresight.limit)
    )
    return foresight, states[combed(weights, len(states), 0.5)]
