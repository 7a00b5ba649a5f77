"""Looks for parts of the space that hold a walk for long, and that the pilot's own walk never came to.

Small populations start from ordered and random states, and lose every walker that comes among the states of
the sample. If one of them decays at a rate μ all the same, the operator has a level of about that rate, whose
vector lies where no function was fitted.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpimc.pilot.search.chain import BLOCK, Paths, Walk, reweighed
from mpimc.states.local_features import LocalFeatures

_RANDOM_STARTS = 2
_MOST_PROBES = 16
_WALKERS = 2 * BLOCK  # of all the probes together
_CHECKS = 12  # the first half lets a probe settle, and the second measures its rate
_SAMPLE = 4096


class Well(NamedTuple):
    rate: float
    error: float
    states: np.ndarray


@dataclass
class _Probe:
    states: np.ndarray
    weights: np.ndarray
    growths: list[float] = field(default_factory=list)


def probe_starts(walk: Walk) -> np.ndarray:
    """Ordered layers, no two of them related by a symmetry, and a few random ones."""
    graph, inside = walk.chain.graph, walk.chain.inside
    layers = graph.ordered_layers()
    shuffled = walk.random.integers(graph.space.site_states, size=(_RANDOM_STARTS, graph.sites))
    if inside is not None:
        layers, shuffled = (each[inside(graph.space.pack(each))] for each in (layers, shuffled))
    else:  # the sample has every image of its states, so one layer speaks for its images
        places = {layer.tobytes(): n for n, layer in enumerate(layers)}
        images = [
            [places.get(image.tobytes(), n) for n, image in enumerate(each.apply(layers))]
            for each in graph.symmetries
        ]
        layers = layers[np.min([range(len(layers)), *images], axis=0) == np.arange(len(layers))]
    chosen = walk.random.permutation(len(layers))[: _MOST_PROBES - len(shuffled)]
    return graph.space.pack(np.concatenate([layers[np.sort(chosen)], shuffled]))


def deepest_well(
    walk: Walk,
    paths: Paths,
    features: LocalFeatures,
    mean: np.ndarray,
    white: np.ndarray,
    lag: float,
    limit: float,
) -> Well | None:
    """The probe that decays most slowly, if any lasts. Those much faster than `limit` are given up early."""
    starts = probe_starts(walk)
    sample = paths.states[len(paths.states) // 2 :].reshape(-1, paths.states.shape[2])
    familiar = features(sample[:: max(1, len(sample) // _SAMPLE)])
    probes = [_Probe(start[None], np.ones(1)) for start in starts]
    for check in range(_CHECKS):
        if not probes:
            return None
        # Fisher's discriminant between each probe, as it is now, and the sample.
        centres = np.array([features(probe.states) @ probe.weights for probe in probes])
        directions = ((centres - mean) @ white @ white.T).astype(np.float32)
        _advance(walk, probes, lag)
        for probe, direction, edge in zip(
            probes, directions, (directions @ familiar).max(axis=1), strict=True
        ):
            if check:  # a start itself may be far from the well that it falls into
                away = direction @ features(probe.states) > edge + 1e-3 * abs(edge)
                probe.weights, kept = reweighed(probe.weights, np.where(away, 0, -np.inf))
                probe.growths[-1] += kept
        slowest_lost = (paths.growth - 2 * limit) * lag - 2
        probes = [p for p in probes if p.weights.any() and (check < 2 or max(p.growths[-2:]) > slowest_lost)]
    wells = []
    for probe in probes:
        rates = paths.growth - np.array(probe.growths[_CHECKS // 2 :]) / lag
        frozen = (
            walk.chain.inside is not None and (probe.states[:, None] == starts).all(axis=2).all(axis=0).any()
        )
        if not frozen:  # nothing leaves a frozen state, so the user's start presumably never comes to it
            states = probe.states[walk.comb(probe.weights, len(probe.weights))]
            wells.append(Well(rates.mean(), rates.std(ddof=1) / math.sqrt(len(rates)), states))
    return min(wells, key=lambda well: well.rate, default=None)


def _advance(walk: Walk, probes: list[_Probe], lag: float) -> None:
    """By one lag, with each probe combed on its own."""
    teeth = _WALKERS // len(probes)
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
