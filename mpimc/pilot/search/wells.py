"""Looks for parts of the space that hold a walk for long, and that the pilot's own walk never came to.

Small populations start from ordered and random states, and lose every walker that comes among the states of
the sample. If one of them decays at a rate μ all the same, the operator has a level of about that rate, whose
vector lies where no function was fitted.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpimc.functions.local_features import LocalFeatures
from mpimc.pilot.search.chain import BLOCK, Paths, Walk, reweighed

MOST_PARITIES = 3  # each part of the space that they make gets a probe
_RANDOM_STARTS, _ALTERED_STARTS, _MOST_ORDERED_STARTS, _MOST_USER_STARTS = 2, 4, 12, 16
_WALKERS, _FEWEST_EACH = 2 * BLOCK, 64  # of all the probes together, and of one
_CHECKS = 12  # the first half lets a probe settle, and the second measures its rate
_SAMPLE = 4096
_CONSTRAINED = 100.0  # standard deviations from the sample, beyond which a start presumably never leads
_MOST_FLOOD = 0.3  # ln(growth) in a lag, beyond that of the first vector


class Well(NamedTuple):
    least_rate: float
    states: np.ndarray
    usable: bool  # the user's start surely reaches it, and the guide serves there


@dataclass
class _Probe:
    start: np.ndarray
    reachable: bool
    states: np.ndarray
    weights: np.ndarray
    growths: list[float] = field(default_factory=list)  # the logarithms of what stayed away, in each lag
    whole_growths: list[float] = field(default_factory=list)


def wells_beside(
    walk: Walk,
    paths: Paths,
    features: LocalFeatures,
    mean: np.ndarray,
    white: np.ndarray,
    lag: float,
    limit: float,
) -> list[Well]:
    """The probes that last. Those that decay much faster than at the rate `limit` are given up early."""
    sample = paths.states[1:].reshape(-1, paths.states.shape[2])
    sample = sample[walk.comb(paths.weights[1:].reshape(-1), _SAMPLE)]
    familiar, familiar_parts = features(sample), np.unique(walk.chain.parts_of(sample))
    probes = _probes(walk, sample)
    for check in range(_CHECKS):
        if not probes:
            return []
        # Fisher's discriminant between each probe, as it is now, and the sample.
        centres = np.array([features(probe.states) @ probe.weights for probe in probes])
        directions = ((centres - mean) @ white @ white.T).astype(np.float32)
        scores = directions @ familiar
        edges, distances = scores.max(axis=1), np.einsum("pf,pf->p", directions, centres - mean)
        breaks_constraint = distances > _CONSTRAINED * scores.std(axis=1)
        _advance(walk, probes, lag)
        for probe, direction, edge in zip(probes, directions, edges, strict=True):
            probe.whole_growths.append(probe.growths[-1])
            # A start itself may be far from the well that it falls into, so the first check spares all.
            if check and walk.chain.parts_of(probe.start[None]) in familiar_parts:
                away = direction @ features(probe.states) > edge + 1e-3 * abs(edge)
                probe.weights, kept = reweighed(probe.weights, np.where(away, 0, -np.inf))
                probe.growths[-1] += kept
        lost = (paths.growth - 2 * limit) * lag - 2
        probes = [
            p
            for p, breaks in zip(probes, breaks_constraint, strict=True)
            if p.reachable or not (check and breaks)
        ]
        probes = [p for p in probes if p.weights.any() and (check < 2 or max(p.growths[-2:]) > lost)]
    wells = []
    for probe in probes:
        rates = paths.growth - np.array(probe.growths[_CHECKS // 2 :]) / lag
        # What nothing leaves is presumably a state that the user's start never comes to.
        if probe.reachable or (probe.states != probe.start).any():
            least_rate = rates.mean() - 3 * rates.std(ddof=1) / math.sqrt(len(rates))
            # A guide that is far too small there sends a flood of weight from the well into the sample.
            flood = (
                np.mean(probe.whole_growths[_CHECKS // 2 :])
                - max(paths.growth, paths.growth - rates.mean()) * lag
            )
            states = probe.states[walk.comb(probe.weights, BLOCK)]
            wells.append(Well(least_rate, states, probe.reachable and flood < _MOST_FLOOD))
    return wells


def _probes(walk: Walk, sample: np.ndarray) -> list[_Probe]:
    chain, space = walk.chain, walk.chain.graph.space
    shuffled = walk.random.integers(space.site_states, size=(_RANDOM_STARTS, space.sites)) % space.sizes
    # A change of a site or two leads to the neighbouring values of whatever is conserved.
    altered = space.for_user(walk.random.choice(sample, BLOCK))
    for rows in (np.arange(BLOCK), np.arange(BLOCK // 2, BLOCK), np.arange(3 * BLOCK // 4, BLOCK)):
        sites, steps = walk.random.integers((0, 1), (space.sites, space.site_states), (len(rows), 2)).T
        altered[rows, sites] = (altered[rows, sites] + steps) % space.sizes[sites]
    one_a_part = np.unique(chain.parts_of(space.pack(altered)), return_index=True)[1][: 2**MOST_PARITIES]
    altered = altered[np.union1d(one_a_part, np.arange(_ALTERED_STARTS))]
    guesses = space.pack(np.concatenate([_ordered_starts(walk), shuffled, altered]))
    if chain.inside is not None:
        guesses = guesses[chain.inside(guesses)]
    given = guesses[:0] if chain.starts is None else walk.random.permutation(chain.starts)[:_MOST_USER_STARTS]
    starts = [*((start, chain.reaches_all_inside) for start in guesses), *((start, True) for start in given)]
    return [_Probe(start, reachable, start[None], np.ones(1)) for start, reachable in starts]


def _ordered_starts(walk: Walk) -> np.ndarray:
    graph, inside = walk.chain.graph, walk.chain.inside
    layers = graph.ordered_layers()
    if inside is not None:
        layers = layers[inside(graph.space.pack(layers))]
    if (
        walk.chain.reaches_all_inside
    ):  # the sample has every image of its states, and a layer speaks for its own
        places = {layer.tobytes(): n for n, layer in enumerate(layers)}
        images = [
            [places.get(image.tobytes(), n) for n, image in enumerate(each.apply(layers))]
            for each in graph.symmetries
        ]
        layers = layers[np.min([range(len(layers)), *images], axis=0) == np.arange(len(layers))]
    layers = walk.random.permutation(layers)
    simplest_first = np.argsort([len(set(layer)) for layer in layers.tolist()], kind="stable")
    return layers[simplest_first[:_MOST_ORDERED_STARTS]]


def _advance(walk: Walk, probes: list[_Probe], lag: float) -> None:
    """By one lag, with each probe combed on its own."""
    teeth = max(_WALKERS // len(probes), _FEWEST_EACH)
    for probe in probes:
        probe.growths.append(0.0)
    for _ in range(max(1, round(lag))):
        states = np.concatenate([probe.states[walk.comb(probe.weights, teeth)] for probe in probes])
        states, logs = walk.jump(states, min(lag, 1))
        for n, probe in enumerate(probes):
            own = slice(n * teeth, (n + 1) * teeth)
            alive = float(probe.weights.any())
            probe.weights, growth = reweighed(np.full(teeth, alive / teeth), logs[own])
            probe.states = states[own]
            probe.growths[-1] += growth
