"""What `mpimc check` tests of a sampler."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimc.checking.jumps import DRAWS, FALSE_ALARM, MOST_STATES, ROUNDING, allowance, compare_means, distinct
from mpimc.errors import InputError
from mpimc.families.sampled.operator import SampledOperator
from mpimc.particles.random import Stream


def sample_repeats(operator: SampledOperator, states: np.ndarray) -> str:
    sources = np.resize(states, (MOST_STATES, operator._space.words))
    first, second = (operator._draw(sources, 0, Stream(0, 0, 0)) for _ in range(2))
    if not all(map(np.array_equal, first, second)):
        raise InputError(
            "the same random numbers gave different results; draw only with mpimc.uniform(random)"
        )
    if not first[1].any():
        raise InputError("every factor is 0, so no particle survives")
    unchecked = "" if operator.element else "; without `element` there is nothing to compare its mean with"
    return f"the same random numbers give the same results{unchecked}"


class _Tally(NamedTuple):
    """Draws from one state, by arrival. In a small operator every state is listed, drawn or not."""

    arrivals: np.ndarray
    sources: np.ndarray
    drawn: np.ndarray  # for each draw, an index into arrivals
    factors: np.ndarray


def _tallies(operator: SampledOperator, states: np.ndarray) -> Iterator[_Tally]:
    everywhere = operator._space.pack(range(operator.dimension if operator.dimension <= MOST_STATES else 0))
    for n, state in enumerate(states):
        arrivals, factors = operator._draw(np.tile(state, (DRAWS, 1)), 0, Stream(0, 1, n))
        listed, places = distinct(np.concatenate([arrivals, everywhere]))
        yield _Tally(listed, np.tile(state, (len(listed), 1)), places[:DRAWS], factors)


def _jump(operator: SampledOperator, tally: _Tally, n: np.intp) -> str:
    number = operator._space.number
    return f"from state {number(tally.sources[n])} to {number(tally.arrivals[n])}"


def probabilities(operator: SampledOperator, states: np.ndarray) -> str:
    import scipy.special  # slow to import, and a run does not need it

    for tally in _tallies(operator, states):
        stated = operator._between("probability", tally.arrivals, tally.sources)
        # A particle that ends has no arrival to speak of, so its draw may or may not have been counted.
        most = np.bincount(tally.drawn, minlength=len(stated))
        least = np.bincount(tally.drawn[tally.factors != 0], minlength=len(stated))
        chances = stated.clip(0, 1)
        too_few = scipy.special.bdtr(most, DRAWS, chances)
        too_many = scipy.special.bdtrc(least - 1, DRAWS, chances)
        plausibility = np.where(abs(stated - chances) > ROUNDING, 0, np.minimum(too_few, too_many))
        if plausibility[n := plausibility.argmin()] < FALSE_ALARM / 2:
            raise InputError(
                f"{_jump(operator, tally, n)} it is {stated[n]:.4g}, but sample went there in"
                f" {most[n] / DRAWS:.4g} of {DRAWS} draws"
            )
        if stated.sum() > 1 + 1e-6:
            raise InputError(
                f"from state {operator._space.number(tally.sources[0])} it sums to {stated.sum():.7g}"
            )
    return f"agrees with sample's arrivals, in {DRAWS} draws from each of {len(states)} states"


def elements(operator: SampledOperator, states: np.ndarray) -> str:
    for tally in _tallies(operator, states):
        stated = operator._between("element", tally.arrivals, tally.sources)
        if operator.probability:
            missed = (stated != 0) & (operator._between("probability", tally.arrivals, tally.sources) == 0)
            if missed.any():
                raise InputError(f"{_jump(operator, tally, missed.argmax())} it is not 0, but probability is")
        means, excess = compare_means(tally.drawn, tally.factors, stated)
        if excess[n := excess.argmax()] > 0:
            raise InputError(
                f"{_jump(operator, tally, n)} it is {stated[n]:.6g}, but sample sends {means[n]:.6g} there on"
                " average; a factor must be the element over the chance of that arrival"
            )
        # The sum shows a small error common to many elements, which each of them hides in its noise.
        whole, span = operator.dimension <= MOST_STATES, np.ptp(np.r_[0, tally.factors])
        if whole and abs(means.sum() - stated.sum()) > allowance(tally.factors.var(), span):
            raise InputError(
                f"the column of state {operator._space.number(tally.sources[0])} sums to {stated.sum():.6g},"
                f" but sample's mean factor is {means.sum():.6g}"
            )
    return f"agrees with sample's mean factors, in {DRAWS} draws from each of {len(states)} states"
