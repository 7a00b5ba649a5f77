"""Compares the mean of many jumps with the elements that they should give.

The tests are seeded, and together reject a correct operator less than once in a million.
"""

import math
from collections.abc import Callable

import numpy as np

from mpimc.errors import InputError
from mpimc.interface.family import Family
from mpimc.particles.random import Stream
from mpimc.states.index import StateIndex

MOST_STATES = 4096  # examined; an operator with no more than this is examined whole
COLUMNS = 24  # sampled many times over
DRAWS = 2**17
FALSE_ALARM = 1e-7 / (COLUMNS * (MOST_STATES + DRAWS))  # for one element; a report has few such tests
ROUNDING = 1e-10


def spread(states: np.ndarray, count: int) -> np.ndarray:
    return states[np.unique(np.linspace(0, len(states) - 1, count).astype(int))]


def mean_jump(family: Family, state: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """(arrivals, factors) of `count` jumps. Summed by arrival, the factors estimate the state's column."""
    moves = family.propagator(family.tuning_type()).transitions(
        np.tile(state, (count, 1)), Stream(seed, 0, 0)
    )
    return moves.arrivals, moves.factors * np.exp(moves.log_scale) / count


def check_jump(
    family: Family, states: np.ndarray, column: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> str:
    """`column` gives a state's (rows, elements), straight from the operator's definition."""
    sources = spread(states, COLUMNS // 6)
    for seed, state in enumerate(sources):
        rows, stated = column(state)
        arrivals, factors = mean_jump(family, state, DRAWS, seed)
        unit = abs(stated).max(initial=0) or 1.0
        if not np.isfinite(unit):
            return "not compared, since its elements overflow"
        listed, places = distinct(np.concatenate([arrivals, rows]))
        drawn, factors = places[: len(arrivals)], factors / unit * DRAWS
        expected = means = excess = np.zeros(len(listed))
        for phase in (1, 1j)[: 1 + np.iscomplexobj(stated)]:  # the real parts, and the imaginary ones
            part = np.bincount(places[len(arrivals) :], (stated / phase).real / unit, len(listed))
            found, beyond = compare_means(drawn, (factors / phase).real, part)
            expected, means, excess = (
                expected + phase * part,
                means + phase * found,
                np.maximum(excess, beyond),
            )
        if (excess > 0).any():
            n = excess.argmax()
            source, arrival = family.space.for_user(np.array([state, listed[n]])).tolist()
            raise InputError(
                f"from state {source} to {arrival} the element is {expected[n] * unit:.6g}, but mpimc's jump"
                f" sends {means[n] * unit:.6g} on average, so a run cannot be trusted"
            )
    return f"mpimc's own agrees with the elements, in {DRAWS} draws from each of {len(sources)} states"


def distinct(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct states, and where in them each state is."""
    index = StateIndex(states)
    return index.states, index.add(states, fit=True)


def compare_means(
    drawn: np.ndarray, factors: np.ndarray, stated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean factor sent to each arrival, and how much farther from `stated` it is than chance allows."""
    means, squares = (np.bincount(drawn, factors**power, len(stated)) / DRAWS for power in (1, 2))
    return means, abs(means - stated) - allowance(squares - means**2, np.ptp(np.r_[0, factors]))


def allowance(variance: np.ndarray, span: float) -> np.ndarray:
    """The empirical Bernstein bound on a mean, which unlike a count of σ holds for rare arrivals too."""
    level = math.log(3 / FALSE_ALARM) / DRAWS
    return np.sqrt(2 * np.maximum(variance, 0) * level) + 3 * span * level
