"""The kernels of a lattice jump: sewing, and Arnow's pairs.

Each step runs over a few hundred particles at a time, in loops that are simple enough to vectorise.
"""

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64, as_float, as_word, exp, popcount, small_float
from mpimc.particles.random import fill_words
from mpimc.particles.rows import Layout, cell, fetch_ahead, weight_cell

UNREACHABLE = -1e9  # ln 0 in a ratio of layer weights
LANES = 512  # particles that a kernel takes through each step together, as vectors


def new_lanes(rows: int) -> np.ndarray:
    """Rows that start on cache lines, but not whole pages apart, where loads would wait on stores."""
    line, length = 8, LANES + 8
    buffer = np.zeros(rows * length + line, U64)
    first = -buffer.ctypes.data // buffer.itemsize % line
    return buffer[first : first + rows * length].reshape(rows, length)


@inlined
def to_lanes(rows: np.ndarray, first: int, count: int, words: int, lanes: np.ndarray) -> None:
    for word in range(words):
        for n in range(count):
            lanes[word, n] = rows[U64(first + n), word]


@kernel
def build_index(fields: np.ndarray, lanes: np.ndarray, index: np.ndarray) -> None:
    for f in range(len(fields)):
        source, shift, mask, place = lanes[fields[f, 0]], fields[f, 1], fields[f, 2], fields[f, 3]
        if f:
            for n in range(len(index)):
                index[n] |= (source[n] >> shift & mask) << place
        else:
            for n in range(len(index)):
                index[n] = source[n] >> shift & mask


@inlined
def _draw(
    step: np.ndarray,
    aliases: np.ndarray,
    logs: np.ndarray,
    index: np.ndarray,
    random: np.ndarray,
    half: np.uint64,
    drawn: np.ndarray,
    new: np.ndarray,
    total: np.ndarray,
) -> None:
    bits, shift, table, log_totals = U64(step[1]), U64(step[3]), aliases[step[4] :], logs[step[5] :]
    mask = (U64(1) << bits) - U64(1)
    # Look-ups have loops of their own, so that the arithmetic around them vectorises.
    for n in range(len(index)):
        drawn[n] = index[n] << bits | random[n] >> half & mask
    for n in range(len(index)):
        drawn[n] = table[drawn[n]]
        total[n] += log_totals[index[n]]
    for n in range(len(index)):
        number, entry = random[n] >> half & U64(0xFFFFFFFF), drawn[n]
        block = (number if np.int64(number | mask) < np.int64(entry) else entry) & mask
        new[n] |= block << shift


@kernel
def sew(
    steps: np.ndarray,
    fields: np.ndarray,
    aliases: np.ndarray,
    logs: np.ndarray,
    rows: np.ndarray,
    key: np.ndarray,
    first: int,
    lanes: np.ndarray,
    arrivals: np.ndarray,
    log_weights: np.ndarray,
) -> None:
    """Draws an arrival i for each state j. ln(A / q) is log_weights[0], from the draws, + log_weights[1]."""
    words = arrivals.shape[1]
    for start in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - start)
        index, drawn = lanes[2 * words, :count], lanes[2 * words + 1]
        from_draws, from_seams = log_weights[0, start:], log_weights[1, start:]
        to_lanes(rows, start, count, words, lanes)
        for n in range(count):
            from_draws[n] = from_seams[n] = 0.0
        for word in range(words, 2 * words):
            for n in range(count):
                lanes[word, n] = 0
        for s in range(len(steps)):
            step = steps[s]
            build_index(fields[steps[s - 1, 0] if s else 0 : step[0]], lanes, index)
            if step[1]:
                if s % 4 == 0:
                    low, high = lanes[2 * words + 2, :count], lanes[2 * words + 3, :count]
                    fill_words(key, first + start, s // 4, low, high)
                random, half = lanes[2 * words + 2 + s // 2 % 2], U64(s % 2 * 32)
                _draw(step, aliases, logs, index, random, half, drawn, lanes[words + step[2]], from_draws)
            else:
                table = logs[step[5] :]
                for n in range(count):
                    from_seams[n] += table[index[n]]
        for word in range(words):
            for n in range(count):
                arrivals[U64(start + n), word] = lanes[words + word, n]


@kernel
def log_ratios(
    layout: Layout,
    flat: np.ndarray,
    arrivals: np.ndarray,
    layer: np.ndarray,
    bytes_used: int,
    ratios: np.ndarray,
) -> None:
    """ln A[i, partner's j] - ln A[i, own j], for the arrival i of each particle in whole pairs.

    `layer` is ln L for two site states, or else for the sites in each two bytes.
    """
    words = len(layout[0])
    if len(layer) == 4:
        l00, l01, l11 = layer[0], layer[1], layer[3]
        for pair in range(len(ratios) // 2):
            for side in range(2):
                n, both, unlike = 2 * pair + side, 0, 0
                for word in range(words):
                    i, own = arrivals[U64(n * words + word)], flat[cell(layout, n, word)]
                    other = flat[cell(layout, 2 * pair + 1 - side, word)]
                    both += popcount(i & other) - popcount(i & own)
                    unlike += popcount(i ^ other) - popcount(i ^ own)
                ones, mixed = small_float(both + 2**20) - 2.0**20, small_float(unlike + 2**20) - 2.0**20
                ratios[U64(n)] = ones * l11 + mixed * l01 - (ones + mixed) * l00
        return
    for n in range(len(ratios) // 2 * 2):
        total = 0.0
        for byte in range(bytes_used):
            word, shift = byte >> 3, U64(byte << 3 & 63)
            i = (arrivals[U64(n * words + word)] >> shift & U64(255)) << U64(8)
            own, other = flat[cell(layout, n, word)], flat[cell(layout, n ^ 1, word)]
            total += layer[i | other >> shift & U64(255)] - layer[i | own >> shift & U64(255)]
        ratios[n] = total


@kernel
def pair_shares(log_weights: np.ndarray, ratios: np.ndarray, log_scale: float, shares: np.ndarray) -> float:
    """The factors on its own and its partner's weights that each arrival carries. Returns the largest ln.

    An arrival carries (w1 A[i, j1] + w2 A[i, j2]) / q(i|j1), times a share 1 / (1 + r). That is unbiased
    whenever the partner's r is the inverse. Arnow's rule takes r = q(i|j2) / q(i|j1).
    """
    count = len(ratios)
    own, other, draws, seams = shares[0], shares[1], log_weights[0], log_weights[1]
    for pair in range(count // 2):
        even = U64(2 * pair)
        odd = even + U64(1)
        difference = max(draws[even], -1e6) - max(draws[odd], -1e6)
        ratios[even], ratios[odd] = ratios[even] + difference, ratios[odd] - difference
        other[even], other[odd] = -difference, difference
    if count % 2:
        ratios[count - 1], other[count - 1] = UNREACHABLE, 0.0
    for n in range(count):
        seams[n] += draws[n]
        own[n], other[n] = exp(seams[n] - log_scale), exp(min(seams[n] + other[n] - log_scale, 600.0))
    for n in range(count):
        lesser = exp(-abs(ratios[n]))
        share = 1.0 / (1.0 + lesser)
        own[n] *= share * lesser if ratios[n] > 0 else share
        other[n] *= share if ratios[n] > 0 else share * lesser
    largest = np.int64(-(2**63))
    for n in range(count):  # as integers, since a maximum of floats does not vectorise
        largest = max(largest, _ordered(np.int64(as_word(seams[n]))))
    return as_float(U64(_ordered(largest)))


@inlined
def _ordered(word: np.int64) -> np.int64:
    """Maps a float's bits to an integer of the same order, and back."""
    return word ^ (word >> 63 & 2**63 - 1)


@kernel
def carry_pairs(
    layout: Layout, flat: np.ndarray, arrivals: np.ndarray, shares: np.ndarray, target: np.ndarray
) -> None:
    words, count = len(layout[0]), shares.shape[1]
    for n in range(count):
        fetch_ahead(layout, target, n)
        partner, own, other = min(n ^ 1, count - 1), shares[0, n], shares[1, n]
        for word in range(words):
            target[cell(layout, n, word)] = arrivals[U64(n * words + word)]
        for b in range(len(layout[1])):
            weight = own * as_float(flat[weight_cell(layout, n, b)])
            weight += other * as_float(flat[weight_cell(layout, partner, b)])
            target[weight_cell(layout, n, b)] = as_word(weight)
