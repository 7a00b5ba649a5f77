"""The guide of numbered states: the one of all pilots, on their bits, with the user's own on top.

Without one, the walk's weights vary so much that its slow modes drown in their noise.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpimc.functions.guide import GuideForm
from mpimc.functions.mixtures import Bits
from mpimc.interface.propagator import Propagator
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.pilot.columns.wells import pieces
from mpimc.pilot.guide.gains import Groups
from mpimc.pilot.guide.newton import Steps, refit
from mpimc.pilot.guide.ties import Ties
from mpimc.pilot.subpopulations import step_of
from mpimc.states.space import StateSpace

ROUNDS, STEPS = 10, 16  # of the fit, and of the walk in each
_ALL_PAIRS, _FARTHEST = 40, 12  # bits up to which all are paired, and the distance of a pair beyond
_HORIZON = 3  # times the steps in which a bit changes once
_WORTHWHILE = 0.5  # of the variance of a state's growth: what a guide of the bits alone must leave at most


def users_guide(space: StateSpace, strength: float, states: np.ndarray) -> GuideForm | None:
    """Alone, and less its mean over the states."""
    if space.functions["guide"] is None:
        return None
    typical = strength * space.evaluate("guide", states).mean()
    return replace(GuideForm.flat(Bits(space)), strength=strength, typical=float(typical))


def fitted_guide(
    space: StateSpace, guided: Callable[[GuideForm | None], Propagator], walkers: np.ndarray, stream: Stream
) -> tuple[GuideForm | None, np.ndarray]:
    """The user's or none, if the bits tell too little about the weights. Also returns the walkers."""
    first = users_guide(space, 1.0, walkers)
    plain = guided(first)
    if first is None and plain.transitions(walkers, stream).factors.real.min(initial=0) < 0:
        return None, walkers
    form, ties = _pairs_of_bits(space)
    guide = replace(form, strength=first.strength if first else 0.0).on(Bits(space))
    for number in range(ROUNDS):
        own = stream._replace(seed=stream.seed ^ (1 + number) << 48)
        walked = list(pieces(guided(guide.form), walkers, STEPS, len(walkers), own))
        parents, arrivals, logs = (np.concatenate([piece[part] for piece in walked]) for part in (2, 3, 4))
        moved, walkers = (
            np.bitwise_count(parents ^ arrivals).sum() / logs.size / space.bits,
            walked[-1].walkers,
        )
        if not moved or not np.isfinite(logs).any():
            return first, walkers
        groups = Groups(np.zeros(logs.shape, int))
        steps = Steps(parents, arrivals, groups.gains(logs), groups, _HORIZON / moved, reversible=False)
        guide = refit(guide, ties, steps, 1.0 if number < ROUNDS - 2 else 0.5, Team()).guide
    form = replace(guide.form, typical=float(guide(walkers).mean()))
    before, after = (_growth_variance(each, walkers, stream) for each in (plain, guided(form)))
    return (form if before > 0 and after < (1 if first else _WORTHWHILE) * before else first), walkers


def _pairs_of_bits(space: StateSpace) -> tuple[GuideForm, Ties]:
    """Each bit, and pairs of them. Those that are equally far apart on a ring are alike."""
    bits = space.bits
    reach = bits // 2 if bits <= _ALL_PAIRS else _FARTHEST
    ring = np.arange(bits)[:, None]
    pairs = np.stack(np.broadcast_arrays(ring, (ring + np.arange(1, reach + 1)) % bits), axis=-1).reshape(
        -1, 2
    )
    # The row after the last bit is the constant.
    pairs = np.unique(np.r_[-np.sort(-pairs), np.c_[np.full(bits, bits), ring]], axis=0)
    apart = pairs[:, 0] - pairs[:, 1]
    kinds = np.where(pairs[:, 0] == bits, 0, np.minimum(apart, bits - apart))
    form = replace(
        GuideForm.flat(Bits(space)),
        pairs=pairs.astype(np.int32),
        coefficients=np.zeros(len(pairs), np.float32),
    )
    return form, Ties(np.arange(len(pairs), dtype=np.int32), np.ones(len(pairs), np.int8), kinds)


def _growth_variance(propagator: Propagator, states: np.ndarray, stream: Stream) -> float:
    """What two sets of jumps share. The noise of single draws is brief, and does little harm."""
    step = step_of(propagator)
    logs = np.array([step(states, stream._replace(iteration=n), 0)[1] for n in range(STEPS)])
    halves = np.exp(logs - logs.max()).reshape(2, -1, len(states)).mean(axis=1)
    variance = float(np.cov(halves)[0, 1] / halves.mean() ** 2)
    return variance * (variance > np.finfo(np.float32).eps ** 2)
