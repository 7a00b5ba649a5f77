"""Short serial walks of troops[troop, n, word]. Each troop is combed apart, so none loses its well."""

from typing import NamedTuple

import numpy as np

from mpimc.families.terms.propagator import TimePropagator
from mpimc.particles.random import Purpose, Stream

SPREAD = 0.25  # the variance of ln(weight factor) in one jump; more wastes particles in the comb
JUMPS, _SNAPSHOTS = 16, (9, 11, 13, 15)
_LARGEST_LOGARITHM = 100.0  # of a weight factor, as far as the local energies at the outset tell
_TRIAL_PARTICLES, _MOST_TRIALS = 128, 16  # to find the duration with a given spread
_MOST_GROWTH, _CLOSE = 8.0, 1.1  # factors on the duration, from one trial to the next
_LEAST_FACTOR = 1e-300


class Timing(NamedTuple):
    duration: float
    growth: float
    hops: float  # in that duration


def thinned(troops: np.ndarray, count: int) -> np.ndarray:
    """To about so many states in all, with copies if there are fewer."""
    each = -(-count // len(troops))
    return troops[:, np.arange(each) * troops.shape[1] // each]


def combed(weights: np.ndarray, teeth: int, offset: float) -> np.ndarray:
    running = np.cumsum(weights)
    return np.searchsorted(running[:-1], (np.arange(teeth) + offset) * (running[-1] / teeth))


def timing_for(propagator: TimePropagator, troops: np.ndarray, hops: float, stream: Stream) -> Timing:
    """For a jump of so many hops, or of fewer if the weights would spread too far."""
    states = np.concatenate(thinned(troops, _TRIAL_PARTICLES))
    outset = propagator.paths(states, stream, duration=0.0)
    growth, width = float(outset.local_growths.mean()), np.ptp(outset.local_growths)
    rate = outset.rates.mean() or 1.0
    longest = 1 / max(rate / hops, width / _LARGEST_LOGARITHM)
    duration = min(longest, 1 / (outset.rates.max() + width or 1.0))  # one hop cannot overflow a weight
    for _ in range(_MOST_TRIALS):
        factors = propagator.timed(duration, growth).paths(states, stream).factors
        spread = np.log(factors + _LEAST_FACTOR).reshape(len(troops), -1).var(axis=1).mean()
        # The variance grows as the square of a short time, and as the first power of a long one.
        change = min(np.sqrt(SPREAD / spread) if spread else np.inf, _MOST_GROWTH)
        duration = min(duration * change, longest)
        if duration == longest or 1 / _CLOSE < change < _CLOSE:
            break
    return Timing(float(duration), growth, float(duration * rate))


class March(NamedTuple):
    troops: np.ndarray  # a few snapshots of each, late in the walk, with relatives side by side
    growths: np.ndarray  # the logarithm of each one's, between those
    leaks: np.ndarray  # the share of its weight that each lost in a jump, by leaving its home


def marched(propagator: TimePropagator, troops: np.ndarray, homes: np.ndarray, stream: Stream) -> March:
    """The last troops have homes, and lose walkers that are no more like them than chance."""
    space, snapshots, (growths, leaks) = propagator.layout.space, [], np.zeros((2, len(troops)))
    free = len(troops) - len(homes)
    for jump in range(JUMPS):
        stream = stream._replace(iteration=jump)
        paths = propagator.paths(np.concatenate(troops), stream)
        factors = np.clip(paths.factors, _LEAST_FACTOR, 1 / _LEAST_FACTOR).reshape(troops.shape[:2])
        digits = space.for_user(paths.arrivals).reshape(*factors.shape, -1)
        kept = factors.copy()
        kept[free:] *= (digits[free:] == space.for_user(homes)[:, None]).mean(axis=2) > 1 / space.site_states
        offset, arrivals = stream.uniforms(Purpose.COMB, 0, 1)[0], paths.arrivals.reshape(troops.shape)
        troops = np.array([own[combed(w, len(own), offset)] for own, w in zip(arrivals, kept, strict=True)])
        if jump >= _SNAPSHOTS[0]:
            growths += np.log(factors.mean(axis=1))
            leaks += (1 - kept.sum(axis=1) / factors.sum(axis=1)) / (JUMPS - _SNAPSHOTS[0])
        snapshots += [troops] * (jump in _SNAPSHOTS)
    return March(np.stack(snapshots, axis=2).reshape(len(troops), -1, space.words), growths, leaks)
