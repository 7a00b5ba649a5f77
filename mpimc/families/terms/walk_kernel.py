"""The walk in continuous time, which samples exp(t A) for a matrix A with no negative hop.

A particle hops from j to i at a rate r close to A[i, j] g(i) / g(j), and its weight is

    exp ∫ (A[j, j] + Σ r) dt  ×  Π over its hops of A[i, j] / r.

That is exact whatever the rates are. So they are found in single precision and with a rough power, and the
weight takes the rate with which each hop was in fact drawn. 64 particles share each instruction.
"""

import math
from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.families.terms.rate_kernel import (
    Diagonal,
    Moves,
    Ratios,
    Work,
    element_of,
    find_field,
    find_sums,
    find_windows,
    mark_of,
    rate_of,
)
from mpimc.functions.guide_kernel import GuideTerms, RowLayout, derive, log_of_rows, unpack
from mpimc.functions.rows import pack
from mpimc.particles.bits import U64
from mpimc.particles.lanes import (
    LANES,
    PARTS,
    any_lane,
    double_to_single,
    load,
    multiply_add,
    store,
    store_part,
    to_double,
    where,
)
from mpimc.particles.random import random_words, to_uniform
from mpimc.particles.variates import next_variate, seed_variates

_RESCALE = 1e30  # a product of this size is moved into the logarithm
_LARGEST_MEAN = 500.0  # of one Poisson draw, so that its exponential is a normal float
_GOLDEN = (5**0.5 - 1) / 2
LOG, PRODUCT, LEFT, REFERENCE, TALLY, TAKEN = range(6)  # rows of the weights


class Clock(NamedTuple):
    """One Poisson clock for 64 particles. Without caps, each has a clock of its own."""

    caps: np.ndarray  # the rate at which each move is attempted
    schedule: np.ndarray  # each move, as often as its cap is a multiple of the least
    attempts: float  # the sum of the caps
    evaluations: float  # the rate at which the local growth is evaluated
    reference: float  # its mean at those times


class Model(NamedTuple):
    layout: RowLayout
    guide: GuideTerms
    moves: Moves
    diagonal: Diagonal
    ratios: Ratios
    clock: Clock
    tallies: np.ndarray  # [move, old state of its first site]: what a hop adds to its path's tally, if any


class Stops(NamedTuple):
    """What is noted at the outset, at a uniformly random time and at the end. Arrays are [stop, particle]."""

    states: np.ndarray  # as 32-bit words
    logs: np.ndarray  # the weight is exp(logs) × products
    products: np.ndarray
    log_guides: np.ndarray
    diagonals: np.ndarray
    rates: np.ndarray  # of hopping, without the caps
    midway_rates: np.ndarray  # [group, move, lane], with the caps. It may have no moves.
    summed: np.ndarray  # [stop]: whether the diagonals and rates are wanted there
    tallied: np.ndarray  # [particle], at the end


@inlined
def _uniform(counter: np.ndarray) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014). Each jump of each group starts it from Philox."""
    counter[0] += U64(0x9E3779B97F4A7C15)
    word = (counter[0] ^ counter[0] >> U64(30)) * U64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> U64(27)) * U64(0x94D049BB133111EB)
    return to_uniform(word ^ word >> U64(31))


@inlined
def _poisson(counter: np.ndarray, mean: float) -> int:
    count = 0
    while mean > 0:
        least, product = math.exp(-min(mean, _LARGEST_MEAN)), _uniform(counter)
        while product > least:
            count, product = count + 1, product * _uniform(counter)
        mean -= _LARGEST_MEAN
    return count


@inlined
def _rescale(weights: np.ndarray, lane: int) -> None:
    size = abs(weights[PRODUCT, lane])
    if size > _RESCALE or 0 < size < 1 / _RESCALE:
        weights[LOG, lane] += math.log(size)
        weights[PRODUCT, lane] /= size


@inlined
def _tally(model: Model, work: Work, weights: np.ndarray, move: int, lane: int) -> None:
    state = work.guide.rows[model.moves.sites[model.moves.starts[move]], lane] + 1  # rows hold it less 1/2
    weights[TALLY, lane] += model.tallies[move, int(state)]


@inlined
def _attempt(model: Model, work: Work, weights: np.ndarray, variates: np.ndarray, move: int) -> None:
    """Each particle takes the move with its own rate over the cap."""
    layout, moves, ratios, rows = model.layout, model.moves, model.ratios, work.guide.rows
    sites, channels, cap = (
        moves.sites[moves.starts[move] : moves.starts[move + 1]],
        layout.channels,
        model.clock.caps[move],
    )
    for site in sites:
        for channel in range(channels):
            find_field(layout, ratios, work, site * channels + channel)
    mark = mark_of(rate_of(layout, moves, ratios, work, move), cap)
    for part in range(PARTS):
        store_part(work.singles, part, next_variate(variates, part))
    taken = load(work.singles, 0) < mark
    if not any_lane(taken):
        return
    factor = element_of(moves, work, move) / (to_double(mark - 1.0) * cap)
    store(weights, PRODUCT, load(weights, PRODUCT) * where(taken, factor, 1.0))
    if len(model.tallies):
        store(weights, TAKEN, where(taken, factor, 0.0))
        for lane in range(LANES):
            if weights[TAKEN, lane]:
                _tally(model, work, weights, move, lane)
    for n in range(len(sites)):
        store(rows, sites[n], load(rows, sites[n]) + where(taken, load(work.steps, n), 0.0))
        for channel in range(channels):
            feature, delta = (
                sites[n] * channels + channel,
                where(taken, load(work.deltas, n * channels + channel), 0.0),
            )
            if layout.first_feature:
                store(
                    rows, layout.first_feature + feature, load(rows, layout.first_feature + feature) + delta
                )
            shares = layout.modes[feature]
            for mode in range(len(shares)):
                row = layout.first_mode + mode
                store(rows, row, multiply_add(delta, shares[mode], load(rows, row)))
    for n in range(2 * (ratios.touch_starts[move + 1] - ratios.touch_starts[move])):
        row = 2 * ratios.touched[U64(ratios.touch_starts[move] + (n >> 1))] + (n & 1)
        store(work.windows, row, where(taken, load(work.touched, n), load(work.windows, row)))


@kernel
def _on_one_clock(
    model: Model,
    work: Work,
    weights: np.ndarray,
    variates: np.ndarray,
    counter: np.ndarray,
    left: float,
    growth: float,
) -> None:
    """Lets so much time pass. The work for a move is that of its own sites, whatever the size of the system.

    The local growth E is evaluated at Poisson times of rate ρ, and the weight is multiplied by
    1 + (E - c) / ρ. On average that is exp ∫ (E - c) dt. The reference c is the mean of E, unless the last E
    was far from it.
    """
    clock, rate = model.clock, model.clock.evaluations
    while left > 0:
        wait = min(-math.log(_uniform(counter)) / rate, left)
        for lane in range(LANES):
            last = work.sums[0, lane] + work.sums[1, lane]
            weights[REFERENCE, lane] = min(max(clock.reference, last - rate / 2), last + rate / 2)
            weights[LOG, lane] += (weights[REFERENCE, lane] - growth) * wait
        for attempt in range(_poisson(counter, clock.attempts * wait)):
            _attempt(
                model, work, weights, variates, clock.schedule[U64(_uniform(counter) * len(clock.schedule))]
            )
            if attempt & 31 == 31:  # too few hops since the last to leave the range of a float
                for lane in range(LANES):
                    _rescale(weights, lane)
        if (left := left - wait) > 0:
            find_sums(model.layout, model.moves, model.diagonal, model.ratios, clock.caps, work, False)
            for lane in range(LANES):
                excess = work.sums[0, lane] + work.sums[1, lane] - weights[REFERENCE, lane]
                weights[PRODUCT, lane] *= 1 + excess / rate
                _rescale(weights, lane)


@inlined
def _hop(model: Model, work: Work, weights: np.ndarray, lane: int, target: float) -> None:
    """Takes the move in whose share of the total rate the target lies."""
    moves, rows, states = model.moves, work.guide.rows, model.layout.site_states
    move, span = U64(0), U64(len(moves.sizes))
    while span > 1:
        half = span >> U64(1)
        move, span = move + half * U64(work.running[move + half, lane] <= target), span - half
    indices, index = moves.elements.indices, 0.0
    for term in range(indices.ends[move], indices.ends[move + U64(1)]):
        index += indices.coefficients[term] * rows[indices.rows[term], lane]
    element = moves.elements.values[U64(moves.elements.firsts[move] + index)]
    weights[PRODUCT, lane] *= element / (work.running[move + U64(1), lane] - work.running[move, lane])
    _rescale(weights, lane)
    if len(model.tallies):
        _tally(model, work, weights, np.int64(move), lane)
    for n in range(moves.starts[move], moves.starts[move + U64(1)]):
        state = rows[moves.sites[n], lane] + moves.shifts[n]
        rows[moves.sites[n], lane] = state - states * (state > states - 1)


@kernel
def _on_own_clocks(
    model: Model, work: Work, weights: np.ndarray, counter: np.ndarray, left: float, growth: float
) -> None:
    """Lets so much time pass with no rejection. Each hop finds all rates afresh, which suits rare hops."""
    store(weights, LEFT, left)
    while left > 0:
        left = 0.0
        for lane in range(LANES):
            if weights[LEFT, lane] > 0:
                total = work.sums[1, lane]
                wait = min(-math.log(_uniform(counter)) / total, weights[LEFT, lane])
                weights[LOG, lane] += (work.sums[0, lane] + total - growth) * wait
                weights[LEFT, lane] -= wait
                if weights[LEFT, lane] > 0:
                    _hop(model, work, weights, lane, _uniform(counter) * total)
                    left = 1.0
        if left > 0:
            derive(model.layout, work.guide.rows)
            find_windows(model.ratios, work)
            find_sums(model.layout, model.moves, model.diagonal, model.ratios, model.clock.caps, work, True)


@kernel
def walk_in_time(
    model: Model,
    work: Work,
    weights: np.ndarray,
    variates: np.ndarray,
    counter: np.ndarray,
    key: np.ndarray,
    first: int,
    duration: float,
    growth: float,
    parents: np.ndarray,
    stops: Stops,
) -> None:
    """Samples exp(duration × (A - growth)) for the particles from global index `first`, a multiple of 64."""
    layout, caps, groups = model.layout, model.clock.caps, stops.logs.shape[1] // LANES
    for group in range(groups):
        unpack(layout, parents, group * LANES, work.guide)
        seed_variates(key, first + group * LANES, 0, variates)
        counter[0] = random_words(key, first + group * LANES, 1)[0]
        # Each group's time is uniform, and together they are evenly spread.
        fraction = (to_uniform(random_words(key, 0, 2)[0]) + (first // LANES + group) * _GOLDEN) % 1.0
        store(weights, LOG, 0.0)
        store(weights, PRODUCT, 1.0)
        store(weights, TALLY, 0.0)
        store(work.sums, 0, model.clock.reference)
        store(work.sums, 1, 0.0)
        for stop in range(len(stops.logs)):
            leg, place = duration * (fraction if stop == 1 else 1 - fraction), stop * groups + group
            if stop and len(caps):
                _on_one_clock(model, work, weights, variates, counter, leg, growth)
                derive(layout, work.guide.rows)  # so that what is noted depends on the state alone
            elif stop:
                _on_own_clocks(model, work, weights, counter, leg, growth)
            keeps = stop == min(1, len(stops.logs) - 1) and stops.midway_rates.shape[1] > 0
            if len(caps) or not stop:
                find_windows(model.ratios, work)
                if keeps or stops.summed[stop] or not len(caps):
                    find_sums(
                        layout, model.moves, model.diagonal, model.ratios, caps, work, keeps or not len(caps)
                    )
            for move in range(stops.midway_rates.shape[1] * keeps):
                rate = double_to_single(load(work.running, move + 1) - load(work.running, move))
                store(stops.midway_rates[group], move, rate)
            sites = range(len(layout.centres))
            pack(
                work.guide.rows, sites, layout.site_bits, work.guide.words, stops.states[stop], group * LANES
            )
            log_of_rows(model.guide, work.guide, stops.log_guides[stop], group)
            store(stops.logs, place, load(weights, LOG))
            store(stops.products, place, load(weights, PRODUCT))
            store(stops.diagonals, place, load(work.sums, 0))
            store(stops.rates, place, load(work.sums, 1) + load(work.sums, 2))
        store(stops.tallied, group, load(weights, TALLY))
