"""Looks for wells that the search's own walk never came to.

Subpopulations start from suspected wells and from random states, and lose every walker that comes among the
states of the sample. If one of them decays at a rate μ all the same, the operator has a level of about that
rate, whose vector lies where no function was fitted.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpimc.functions.local_features import LocalFeatures
from mpimc.pilot.search.chain import BLOCK, Chain, Paths, Walk
from mpimc.pilot.search.moments import Moments, rate_of
from mpimc.pilot.wells import candidates, drawn_from

MOST_PARITIES = 3  # each part of the space that they make gets a subpopulation
_RANDOM_STARTS, _ALTERED_STARTS, _MOST_CANDIDATES, _MOST_USER_STARTS = 2, 4, 14, 16
_MOST_FLIPS = 8
_WALKERS, _FEWEST_EACH = 2 * BLOCK, 64  # of all the subpopulations together, and of one
_CHECKS = 12  # the first half lets a subpopulation settle, and the second measures its rate
_SAMPLE = 4096
_CONSTRAINED = 100.0  # standard deviations from the sample, beyond which a start presumably never leads
_TIGHT = 0.01  # the share that leaks from behind a barrier in a lag
_MOST_FLOOD = 0.3  # ln(growth) in a lag, beyond that of the first vector


class Well(NamedTuple):
    least_rate: float
    states: np.ndarray
    usable: bool  # the user's start surely reaches it, and the guide serves there
    is_tail: bool  # no barrier parts it from the sample, so the coordinates' polynomials hold its level


@dataclass
class _Subpopulation:
    start: np.ndarray
    reachable: bool
    states: np.ndarray
    centres: list[np.ndarray] = field(default_factory=list)  # the mean features, at each check
    growths: list[float] = field(default_factory=list)  # the logarithms of what stayed away, in each lag
    whole_growths: list[float] = field(default_factory=list)


def wells_beside(
    walk: Walk,
    paths: Paths,
    features: LocalFeatures,
    moments: Moments,
    white: np.ndarray,
    lag: float,
    limit: float,
) -> tuple[list[Well], bool]:
    """Those that last, and whether any barrier held a subpopulation back.

    One that decays much faster than at the rate `limit` is given up early.
    """
    sample = paths.states[1:].reshape(-1, paths.states.shape[2])
    sample = sample[walk.comb(paths.weights[1:].reshape(-1), _SAMPLE)]
    familiar, familiar_parts = features(sample), np.unique(walk.chain.parts_of(sample))
    tried, mean = _subpopulations(walk, sample), moments.mean
    has_barriers = False
    for check in range(_CHECKS):
        if not tried:
            break
        # Fisher's discriminant between each subpopulation and the sample. One that followed the walkers
        # would set any clump of them apart, so it is that of all the places where they have been.
        for each in tried:
            each.centres.append(features(each.states).mean(axis=1))
        centres = np.array([np.mean(each.centres[bool(check) :], axis=0) for each in tried])
        directions = ((centres - mean) @ white @ white.T).astype(np.float32)
        scores = directions @ familiar
        edges, distances = scores.max(axis=1), np.einsum("pf,pf->p", directions, centres - mean)
        breaks_constraint = distances > _CONSTRAINED * scores.std(axis=1)
        # A start itself may be far from the well that it falls into, so the first check spares all.
        mixes = np.isin(walk.chain.parts_of(np.array([each.start for each in tried])), familiar_parts)
        _advance(
            walk,
            tried,
            lag,
            features,
            directions,
            np.where(mixes & (check > 0), edges + 1e-3 * abs(edges), -np.inf),
        )
        lost = (paths.growth - 2 * limit) * lag - 2
        has_barriers |= check >= 2 and any(
            each.growths[-1] > each.whole_growths[-1] - _TIGHT for each in tried
        )
        tried = [
            each
            for each, breaks in zip(tried, breaks_constraint, strict=True)
            if (each.reachable or not (check and breaks))
            and np.isfinite(each.growths[-1])
            and (check < 2 or max(each.growths[-2:]) > lost)
        ]
    wells = []
    for each in tried:
        rates = paths.growth - np.array(each.growths[_CHECKS // 2 :]) / lag
        # What nothing leaves is presumably a state that the user's start never comes to.
        if each.reachable or (each.states != each.start).any():
            # Of the factors and not their logarithms, which one great loss would spread in both directions.
            factors = np.exp(lag * (rates.min() - rates))
            least_rate = (
                rates.min() - math.log(factors.mean() + 3 * factors.std(ddof=1) / len(rates) ** 0.5) / lag
            )
            # A guide that is far too small there sends a flood of weight from the well into the sample.
            flood = (
                np.mean(each.whole_growths[_CHECKS // 2 :])
                - max(paths.growth, paths.growth - rates.mean()) * lag
            )
            states = each.states[walk.comb(np.ones(len(each.states)), BLOCK)]
            leak = np.mean(np.subtract(each.whole_growths, each.growths)[_CHECKS // 2 :]) / lag
            way = (np.mean(each.centres[1:], axis=0) - mean) @ white
            kept = way @ white.T @ moments.cross @ white @ way / (way @ way or 1.0)
            # Only a barrier holds walkers for longer than the sample takes to relax in their direction.
            is_tail = bool(leak > rate_of(kept, paths.lag))
            wells.append(Well(least_rate, states, each.reachable and flood < _MOST_FLOOD, is_tail))
    return wells, has_barriers


def surveyed_wells(walk: Walk) -> list[Well]:
    """The survey's phases, slowest first, unless they are all as deep as each other."""
    chain, phases = walk.chain, walk.chain.survey.phases
    if not chain.survey.has_metastable_phases:
        return []
    states = np.array([drawn_from(own[None], chain.graph.space, BLOCK, walk.stream) for own in phases])
    growths = walk.apart(states, 2, 1.0).growths()[-1]
    return [
        Well(growths.max() - growths[n], states[n], True, False) for n in np.argsort(-growths, kind="stable")
    ]


def _subpopulations(walk: Walk, sample: np.ndarray) -> list[_Subpopulation]:
    chain, space = walk.chain, walk.chain.graph.space
    shuffled = walk.random.integers(space.site_states, size=(_RANDOM_STARTS, space.sites)) % space.sizes
    # A change of a site or two leads to the neighbouring values of whatever is conserved.
    altered = space.for_user(walk.random.choice(sample, BLOCK))
    for rows in (np.arange(BLOCK), np.arange(BLOCK // 2, BLOCK), np.arange(3 * BLOCK // 4, BLOCK)):
        sites, steps = walk.random.integers((0, 1), (space.sites, space.site_states), (len(rows), 2)).T
        altered[rows, sites] = (altered[rows, sites] + steps) % space.sizes[sites]
    one_a_part = np.unique(chain.parts_of(space.pack(altered)), return_index=True)[1][: 2**MOST_PARITIES]
    altered = altered[np.union1d(one_a_part, np.arange(_ALTERED_STARTS))]
    flips = _cheap_flips(chain)
    altered = np.concatenate([altered, space.for_user(walk.random.choice(sample, len(flips))) ^ flips])
    guesses = np.concatenate(
        [candidates(chain)[:_MOST_CANDIDATES], space.pack(np.concatenate([shuffled, altered]))]
    )
    if chain.inside is not None:
        guesses = guesses[chain.inside(guesses)]
    given = guesses[:0] if chain.starts is None else walk.random.permutation(chain.starts)[:_MOST_USER_STARTS]
    starts = [*((start, chain.reaches_all_inside) for start in guesses), *((start, True) for start in given)]
    return [_Subpopulation(start, reachable, start[None]) for start, reachable in starts]


def _cheap_flips(chain: Chain) -> np.ndarray:
    """[flip, site]. Those that reverse a slow string come first, since no short path undoes them."""
    flips = chain.survey.flips.sets[chain.survey.flips.are_cheap]
    reverses = np.zeros(len(flips), bool)
    for string in chain.strings:
        reverses |= flips[:, list(string)].sum(axis=1) % 2 > 0
    return flips[np.argsort(~reverses, kind="stable")[:_MOST_FLIPS]]


def _advance(
    walk: Walk,
    tried: list[_Subpopulation],
    lag: float,
    features: LocalFeatures,
    directions: np.ndarray,
    edges: np.ndarray,
) -> None:
    """By one lag, at whose end only those walkers stay that lie beyond their edge."""

    def stays(arrivals: np.ndarray, owners: np.ndarray) -> np.ndarray:
        return np.einsum("nf,fn->n", directions[owners], features(arrivals)) > edges[owners]

    size = max(_WALKERS // len(tried), _FEWEST_EACH)
    states = np.array([each.states[walk.comb(np.ones(len(each.states)), size)] for each in tried])
    before = walk.apart(states, max(1, round(lag)) - 1, min(lag, 1))
    last = walk.apart(before.walkers.reshape(states.shape), 1, min(lag, 1), stays)
    earlier = before.growths().sum(axis=0) if len(before.logs) else 0
    growths, whole_growths = (earlier + last.growths(confined)[0] for confined in (True, False))
    for n, each in enumerate(tried):
        each.states = last.walkers.reshape(states.shape)[n]
        each.growths.append(growths[n])
        each.whole_growths.append(whole_growths[n])
