"""One site's random choice among its states, for a part of 64 particles."""

import numpy as np

from mpimc.compiled import inlined
from mpimc.particles.bits import leading_zeros
from mpimc.particles.lanes import (
    PARTS,
    Lanes,
    bits_as_single,
    load_part,
    multiply_add,
    single_as_bits,
    store_part,
    where,
)

FORBIDDEN = 1e30  # a logit of this size is a hard constraint
_MOST_LOG_ODDS = 14.5  # leaves an allowed state at least four variates
_DECISIVE = 40.0  # further bits of odds, which leave a forbidden state none


@inlined
def _inverse_odds(logit: Lanes, limit: float) -> Lanes:
    """About exp(-logit), with the logit held within ±limit unless it is a hard constraint."""
    held = where(logit > -limit, logit, -limit)
    power = multiply_add(logit, -_DECISIVE / FORBIDDEN, where(held < limit, held, limit) * -1.442695)
    rounded = power + 12582912.0  # leaves the nearest whole number in the low bits
    rest = power - (rounded - 12582912.0)
    near_one = multiply_add(multiply_add(rest, 0.24015, 0.70361), rest, 1.0002)  # 2**rest
    return bits_as_single(single_as_bits(near_one) + (single_as_bits(rounded) << 23))


@inlined
def choose_of_two(variate: Lanes, logits: np.ndarray, place: int) -> tuple[Lanes, Lanes]:
    """The state, and its chance. The logits at `place` become scores: the state less its mean."""
    mark = 1.0 / (_inverse_odds(load_part(logits, place), _MOST_LOG_ODDS) + 1.0) + 1.0
    state = where(variate < mark, 1.0, 0.0)
    score = state - (mark - 1.0)
    store_part(logits, place, score)
    return state, 1.0 - bits_as_single(single_as_bits(score) & 0x7FFFFFFF)


@inlined
def choose_of_many(variate: Lanes, logits: np.ndarray, place: int, states: int) -> tuple[Lanes, Lanes]:
    """The same with a row of logits, and of scores, for each state."""
    largest, limit = (
        load_part(logits, place),
        _MOST_LOG_ODDS - 0.7 * (64 - leading_zeros(states - 1)),
    )  # less ln q
    running = state = chance = variate * 0.0
    for a in range(1, states):
        logit = load_part(logits, place + a * PARTS)
        largest = where(logit > largest, logit, largest)
    for a in range(states):
        shortfall = largest - load_part(logits, place + a * PARTS)
        running = running + where(shortfall > FORBIDDEN / 2, 0.0, _inverse_odds(shortfall, limit))
        store_part(logits, place + a * PARTS, running)
    below = state + 1.0
    for a in range(states):
        above = load_part(logits, place + a * PARTS) / running + 1.0
        drawn = where(variate < below, 0.0, where(variate < above, 1.0, 0.0))
        store_part(logits, place + a * PARTS, drawn - (above - below))
        state, chance, below = (
            multiply_add(drawn, a, state),
            multiply_add(drawn, above - below, chance),
            above,
        )
    return state, chance
