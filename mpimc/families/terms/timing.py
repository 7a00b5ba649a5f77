"""Chooses the walk's clock, and the duration of a jump, from a sample of states."""

import numpy as np

from mpimc.families.terms.propagator import END, OUTSET, Paths, TimePropagator, Timing
from mpimc.particles.lanes import LANES
from mpimc.particles.random import Stream

_HOPS_A_SITE, _LONGEST_STEP = 0.5, 6.0  # of a step of the pilot; the second in times to forget
NOISE_FLOOR = 0.003  # a variance of ln(weight) in such a step, below which other noise matters more
_LARGEST_LOGARITHM = 100.0  # of a weight factor, as far as the local growths at the outset tell
_MOST_TRIALS, _MOST_GROWTH, _CLOSE = (
    16,
    8.0,
    1.2,
)  # to find a duration, and factors on it from one to the next
_KICK = 0.1  # unguided hops for each site, which lead to states that the sample is too small to hold
_MOST_EXCESS = 2.0  # of such a state's rate, over the cap
_CAPS_NOISE = 0.1  # what the caps may add to the variance, as a share of it
_CAP_STEPS = 8  # multiples of the least cap, in the mean one
_SIGMAS = 4.0  # of the local growth: the least rate of evaluations, so that hardly a weight turns negative
_DECORRELATION = 3.0  # how much faster than a typical hop the local growth forgets


def step_of(outset: Paths, sites: int) -> Timing:
    """A step of the pilot: half a hop for each site, or less where hops are rare and soon undone."""
    rate = float(outset.rates.mean()) or 1.0
    duration = min(_HOPS_A_SITE * sites / rate, _LONGEST_STEP / forgetting_of(outset))
    return Timing(duration, float(outset.local_growths.mean()), duration * rate)


def forgetting_of(outset: Paths) -> float:
    """One over twice the correlation time of the local growth, from the rate of a typical hop."""
    squares = np.square(outset.midway_rates).sum(axis=1, dtype=float).mean()
    return _DECORRELATION * squares / outset.rates.mean() if squares else 1.0


def clocked(
    propagator: TimePropagator, unguided: TimePropagator, states: np.ndarray, stream: Stream
) -> Timing:
    """The clock with the least noise for its cost, and the duration of a step of the pilot."""
    outset, sites = propagator.outset(states, each_rate=True), propagator.layout.space.sites
    growths, forgetting = outset.local_growths, forgetting_of(outset)
    own = step_of(outset, sites)
    variance = growths.reshape(-1, LANES).var(axis=1).mean()  # Wells differ in growth, but that is no noise.
    noise = NOISE_FLOOR / own.duration + variance / forgetting  # the rate at which ln(weight) spreads

    largest, duration = unguided.layout.largest, _KICK * sites / (unguided.outset(states).rates.mean() or 1.0)
    kick = unguided.timed(_on_one_clock(Timing(duration, evaluations=1 / duration), largest))
    rare = propagator.outset(kick.paths(states, stream).states[END], each_rate=True).midway_rates.max(
        axis=(0, 2)
    )
    caps = _caps(outset.midway_rates, rare, largest, _CAPS_NOISE * noise)
    shared = _on_one_clock(own, caps)

    def demerit(timing: Timing) -> float:
        """Each evaluation is a sample. Two that come close raise the weights of all 64 particles at once."""
        added = 0.0
        if rate := timing.evaluations:
            added = _CAPS_NOISE * noise + variance / rate + LANES / 8 * (variance / rate) ** 2 / forgetting
        return (noise + added) * propagator.cost(timing)

    least = max(_SIGMAS * variance**0.5, caps.max() / _MOST_EXCESS)
    return min([own, *(shared._replace(evaluations=float(least * 1.2**n)) for n in range(16))], key=demerit)


def _caps(rates: np.ndarray, rare: np.ndarray, elements: np.ndarray, noise: float) -> np.ndarray:
    """Moves with like elements share a cap. A rate r above it adds about 3 (r - cap)² / cap of `noise`."""
    caps, classes = np.empty(len(elements)), np.floor(np.log2(elements))
    for members in (classes == each for each in np.unique(classes)):
        own = rates[:, members].ravel()
        least = max(rare[members].max() / _MOST_EXCESS, own.mean(), 1e-30)
        own, tried = own[own > least], np.geomspace(least, max(own.max(), least), 12)
        added = [
            3 * np.square((own - cap).clip(0), dtype=float).sum() / cap / (len(rates) * LANES)
            for cap in tried
        ]
        caps[members] = tried[min(np.sum(np.array(added) > noise * members.mean()), len(tried) - 1)]
    return caps


def _on_one_clock(timing: Timing, caps: np.ndarray) -> Timing:
    least = float(caps.mean() / _CAP_STEPS)
    return timing._replace(least_cap=least, caps=np.ceil(caps / least - 1e-6).astype(np.int64).clip(1))


def lasting(timing: Timing, duration: float) -> Timing:
    return timing._replace(duration=float(duration), hops=float(timing.hops * duration / timing.duration))


def limited(
    propagator: TimePropagator, timing: Timing, spread: float, states: np.ndarray, stream: Stream
) -> Timing:
    """With a shorter duration, if ln(weight factor) would have a variance above `spread`."""
    outset = propagator.outset(states)
    width = abs(outset.local_growths - timing.growth).max()
    longest = min(timing.duration, _LARGEST_LOGARITHM / width) if width else timing.duration
    duration = longest / _MOST_GROWTH
    for _ in range(_MOST_TRIALS):
        logs = propagator.timed(lasting(timing, duration)).paths(states, stream, sums=(OUTSET,)).logs[END]
        factors = np.exp(logs.reshape(-1, LANES).T - logs.reshape(-1, LANES).max(axis=1))
        found = np.log1p(factors.var(axis=0) / factors.mean(axis=0) ** 2).mean()
        # The variance grows as the square of a short time, and as the first power of a long one.
        change = min(np.sqrt(spread / found) if found else np.inf, _MOST_GROWTH)
        duration = min(duration * change, longest)
        if duration == longest or 1 / _CLOSE < change < _CLOSE:
            break
    return lasting(timing, duration)
