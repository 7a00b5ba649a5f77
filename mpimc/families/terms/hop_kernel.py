"""The walk in continuous time, which samples exp(t G A G⁻¹) for a matrix A with no negative hop.

A particle hops from j to i at a rate r close to A[i, j] g(i) / g(j), and its weight is

    exp ∫ (A[j, j] + Σ r) dt  ×  Π over its hops of A[i, j] g(i) / (g(j) r).

That is exact whatever the rates are. So they are found in single precision and with a rough power, and
the weight takes the rate with which each hop was in fact drawn.
"""

import math
from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.families.terms.rate_kernels import (
    WIDTH,
    Exponents,
    Hops,
    Scratch,
    choose,
    enter,
    hop,
    sweep,
    total_rate,
)
from mpimc.particles.bits import U64
from mpimc.particles.random import random_words, to_uniform

# Each step of a hop waits for the one before. Particles that take turns keep the processor busy.
SIDE_BY_SIDE = 4
_RESCALE = 1e100  # a product of this size is moved into the logarithm
_IDLE, _NEW, _FIRST_LEG, _SECOND_LEG = range(4)


class Foresight(NamedTuple):
    """The guide has a factor exp(per_diagonal × A[j, j] + per_rate × Σ r + constant), within e^±limit."""

    per_diagonal: float
    per_rate: float
    constant: float
    limit: float


NO_FORESIGHT = Foresight(0.0, 0.0, 0.0, 0.0)
PATH = np.dtype(
    [
        ("particle", "u8"),
        ("stage", "i8"),
        ("counter", "u8"),  # of its random numbers
        ("left", "f8"),  # the time to the end of this leg
        ("second_leg", "f8"),
        ("excess", "f8"),  # of the diagonal element over the growth
        ("logarithm", "f8"),  # the weight is exp(logarithm) × 2^powers × product
        ("powers", "f8"),
        ("product", "f8"),
        ("slot", "u8"),  # of the next hop
        ("direction", "f4"),  # of that hop's step, or 0 if there is none
        ("edges", "f8", WIDTH),
    ],
    align=True,
)


@inlined
def _uniform(counter: np.uint64) -> tuple[np.uint64, float]:
    """SplitMix64 (Steele, Lea and Flood, 2014). Each jump of each particle starts it from Philox."""
    counter += U64(0x9E3779B97F4A7C15)
    word = (counter ^ counter >> U64(30)) * U64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> U64(27)) * U64(0x94D049BB133111EB)
    return counter, to_uniform(word ^ word >> U64(31))


@inlined
def _foreseen(foresight: Foresight, diagonal: float, total: float) -> float:
    logarithm = foresight.per_diagonal * diagonal + foresight.per_rate * total + foresight.constant
    return min(max(logarithm, -foresight.limit), foresight.limit)


@inlined
def _wait(path: np.record, total: float) -> bool:
    """Lets time pass until the next hop. False if the leg ends first."""
    path.counter, chance = _uniform(path.counter)
    wait = -math.log(chance) / total
    hops = wait < path.left
    wait = wait if hops else path.left
    path.left -= wait
    path.logarithm += (path.excess + total) * wait
    return hops


@inlined
def _draw(hops: Hops, guide: Exponents, work: Scratch, own: np.uint64, path: np.record, total: float) -> None:
    """Picks the next hop, and multiplies the weight by its true rate over the one that it was drawn with."""
    path.counter, share = _uniform(path.counter)
    path.slot = slot = choose(work.running[own], hops.vectors, path.edges, share * total, work.counts)
    rate = np.float64(work.running[own, slot + U64(WIDTH)]) - work.running[own, slot]
    if rate > 0:  # unless the target was rounded onto an edge
        path.direction = work.directions[own, slot]
        path.powers += path.direction * work.exponents[own, slot] + guide.constant[slot]
        path.product *= hops.entries[work.entries[own, slot]].amplitude / rate
        if not 1 / _RESCALE < path.product < _RESCALE:
            path.logarithm, path.product = path.logarithm + math.log(path.product), 1.0


@kernel
def walk_in_time(
    hops: Hops,
    guide: Exponents,
    foresight: Foresight,
    work: Scratch,
    paths: np.ndarray,
    key: np.ndarray,
    first: int,
    duration: float,
    growth: float,
    states: np.ndarray,
    midway: np.ndarray,
    factors: np.ndarray,
    outset: np.ndarray,
    midway_rates: np.ndarray,
) -> None:
    """Moves each state on in place, and leaves in `midway` where it was at a uniformly random time.

    factors[0] and [1] are the weights then and at the end, over exp(growth × time). `midway_rates` gets the
    rate of each slot then, unless it has no columns. `outset` gets the diagonal element, the total rate and
    the foresight before the first hop. `paths` is scratch, and must be all zeros.
    """
    begun = ended = 0
    while ended < len(states):
        for own in range(U64(len(paths))):
            path = paths[own]
            if path.direction:
                path.excess += hop(hops, work, own, path.slot, states[path.particle])
            elif path.stage == _IDLE and begun < len(states):
                outset[0, begun] = diagonal = enter(hops, guide, work, own, states[begun])
                path.counter, fraction = random_words(key, first + begun, 0)
                path.left = duration * to_uniform(fraction)
                path.particle, path.stage, path.second_leg = begun, _NEW, duration - path.left
                path.excess, path.logarithm, path.powers, path.product = diagonal - growth, 0.0, 0.0, 1.0
                begun += 1
        for own in range(U64(len(paths))):
            path = paths[own]
            step, last = U64(hops.step_starts[path.slot]), hops.step_starts[path.slot + U64(1)]
            while step < last and path.stage != _IDLE:
                sweep(hops, guide, work, own, step, path.direction)
                step += U64(2)
            path.direction = 0
        for own in range(U64(len(paths))):
            path = paths[own]
            n, total = path.particle, total_rate(work.running[own, hops.vectors * WIDTH :], path.edges)
            if path.stage == _NEW:
                outset[1, n], outset[2, n] = total, _foreseen(foresight, outset[0, n], total)
                path.logarithm, path.stage = -outset[2, n], _FIRST_LEG
            while path.stage != _IDLE and not _wait(path, total):
                foreseen = _foreseen(foresight, path.excess + growth, total)
                weight = path.product * math.exp(path.logarithm + foreseen + path.powers * math.log(2))
                if path.stage == _FIRST_LEG:
                    factors[0, n], path.left, path.stage = weight, path.second_leg, _SECOND_LEG
                    for word in range(states.shape[1]):
                        midway[n, word] = states[n, word]
                    for slot in range(midway_rates.shape[1]):
                        midway_rates[n, slot] = work.running[own, slot + WIDTH] - work.running[own, slot]
                else:
                    factors[1, n], path.stage = weight, _IDLE
                    ended += 1
            if path.stage != _IDLE:
                _draw(hops, guide, work, own, path, total)
