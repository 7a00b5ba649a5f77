"""Sorts a rank's particles by state and merges equal states.

Merged weights are fixed-point integers. Their sum is exact, so the order of equal states does not matter,
nor whether they meet before or after the exchange between ranks.

Sampled splitters cut the list into buckets that fit the cache. In each, the leading bits of a state and its
row number are packed into one float, which NumPy sorts with vector instructions.
"""

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64, as_float, leading_zeros, prefetch
from mpimc.particles.key_sort import sort_keys
from mpimc.particles.rows import (
    Layout,
    Particles,
    bits_from,
    cell,
    copy_row,
    fetch_ahead,
    precedes,
    same_state,
    weight_cell,
    width,
)

BUCKET_ROWS = 4096
MAX_LEVELS = 9
SAMPLES_PER_BUCKET = 8
_SHORT_TIE = 32
_NORMAL_FLOAT = U64(2**52)  # added to 62 bits, it gives a float that is neither subnormal nor infinite


def sort_and_merge(particles: Particles, spare: Particles, bits: int, scales: np.ndarray | None) -> None:
    """Leaves each state once, in ascending order, with the sum of its weights.

    Float weights are multiplied by `scales` and become integers. None means that they already are.
    """
    count, layout, states = len(particles), particles.layout, particles.state_layout
    spare.resize(count)
    levels = min((max(count - 1, 0) // BUCKET_ROWS).bit_length(), MAX_LEVELS)
    lowest = max(bits - 64, 0)
    stride = max(count // (SAMPLES_PER_BUCKET << levels), 1)
    samples = np.zeros(SAMPLES_PER_BUCKET << levels, U64)
    _sample(states, particles.flat, count, stride, lowest, samples)
    samples.sort()
    buckets, edges = np.empty(count + 4, np.uint16), np.zeros(2**levels + 2, np.int64)
    _classify(
        states, particles.flat, count, lowest, samples, levels, np.empty(2**levels, U64), buckets, edges
    )
    _scatter(
        layout, particles.flat, count, buckets, edges, _NO_SCALES if scales is None else scales, spare.flat
    )

    keys, spare_keys = np.empty((2, np.diff(edges).max()), U64)
    ties = np.empty((2, len(keys) // _SHORT_TIE + 1, 2), np.int64)
    source, target, merged = spare.flat, particles.flat, 0
    for first, end in zip(edges[:-2].tolist(), edges[1:-1].tolist(), strict=True):
        if first == end:
            continue
        complete = _pack_bucket(states, source, first, end - first, keys)
        sort_keys(keys[: end - first], spare_keys)
        if not complete:
            _break_ties(states, source, first, end - first, keys, spare_keys, ties)
        merged = _gather_and_merge(layout, source, first, end - first, keys, target, merged)
    particles.resize(merged)


_NO_SCALES = np.empty(0)


def _break_ties(
    layout: Layout,
    flat: np.ndarray,
    first: int,
    count: int,
    keys: np.ndarray,
    spare_keys: np.ndarray,
    ties: np.ndarray,
) -> None:
    """Orders the states whose packed leading bits are equal, by packing and sorting their next bits."""
    pending, found = ties
    pending[0], runs = (0, count), 1
    while runs := _repack_ties(layout, flat, first, count, keys, pending[:runs], found):
        for start, end in found[:runs].tolist():
            sort_keys(keys[start:end], spare_keys)
        pending, found = found, pending


@kernel
def _sample(layout: Layout, flat: np.ndarray, count: int, stride: int, lowest: int, out: np.ndarray) -> None:
    for n in range(min(len(out), count)):
        out[n] = bits_from(layout, flat, n * stride, lowest)


@kernel
def _classify(
    layout: Layout,
    flat: np.ndarray,
    count: int,
    lowest: int,
    samples: np.ndarray,
    levels: int,
    tree: np.ndarray,
    buckets: np.ndarray,
    edges: np.ndarray,
) -> None:
    """Finds each row's bucket in a binary tree of splitters. Bucket b will start at row edges[b + 1]."""
    for level in range(levels):
        for node in range(1 << level):
            tree[(1 << level) + node] = samples[(2 * node + 1) * len(samples) >> level + 1]
    leaves, last = U64(1 << levels), count - 1
    for n in range(0, count, 4):  # four descents at once hide the latency of each
        a, b = bits_from(layout, flat, n, lowest), bits_from(layout, flat, min(n + 1, last), lowest)
        c = bits_from(layout, flat, min(n + 2, last), lowest)
        d = bits_from(layout, flat, min(n + 3, last), lowest)
        p = q = r = s = U64(1)
        for _ in range(levels):
            p, q = p + p + U64(tree[p] < a), q + q + U64(tree[q] < b)
            r, s = r + r + U64(tree[r] < c), s + s + U64(tree[s] < d)
        buckets[U64(n)], buckets[U64(n + 1)] = p - leaves, q - leaves
        buckets[U64(n + 2)], buckets[U64(n + 3)] = r - leaves, s - leaves
    for n in range(count):
        edges[U64(buckets[n]) + U64(2)] += 1
    for bucket in range(2, len(edges)):
        edges[bucket] += edges[bucket - 1]


@kernel
def _scatter(
    layout: Layout,
    flat: np.ndarray,
    count: int,
    buckets: np.ndarray,
    edges: np.ndarray,
    scales: np.ndarray,
    target: np.ndarray,
) -> None:
    """Moves rows to their buckets, after which bucket b spans rows edges[b] to edges[b + 1]."""
    words = len(layout[0])
    for n in range(count):
        bucket = U64(buckets[n]) + U64(1)
        row = edges[bucket]
        edges[bucket] = row + 1
        fetch_ahead(layout, flat, n)
        prefetch(target, cell(layout, row + 4, 0))  # only a little ahead, as every bucket is open at once
        for column in range(width(layout)):
            value = flat[cell(layout, n, column)]
            if column >= words and len(scales):
                value = U64(np.int64(as_float(value) * scales[U64(column - words)]))
            target[cell(layout, row, column)] = value


@kernel
def to_fixed_point(layout: Layout, flat: np.ndarray, count: int, scales: np.ndarray) -> None:
    """What sort_and_merge does to the weights, and nothing else."""
    for n in range(count):
        fetch_ahead(layout, flat, n)
        for b in range(len(layout[1])):
            flat[weight_cell(layout, n, b)] = U64(
                np.int64(as_float(flat[weight_cell(layout, n, b)]) * scales[b])
            )


@inlined
def _row_bits(count: int) -> int:
    return 64 - leading_zeros(U64(count))


@inlined
def _pack(layout: Layout, flat: np.ndarray, first: int, row_bits: int, keys: np.ndarray, fresh: bool) -> int:
    """Packs the highest bits in which the keys' states differ. Returns how many lower bits are left out."""
    rows = (U64(1) << U64(row_bits)) - U64(1)
    top, head = 0, first + (0 if fresh else np.int64(keys[0] & rows))
    for word in range(len(layout[0]) - 1, -1, -1):
        difference, reference = U64(0), flat[cell(layout, head, word)]
        for n in range(len(keys)):
            row = n if fresh else np.int64(keys[n] & rows)
            if fresh:
                fetch_ahead(layout, flat, first + row)
            difference |= flat[cell(layout, first + row, word)] ^ reference
        if difference:
            top = 64 * word + 64 - leading_zeros(difference)
            break
    lowest = max(top - (62 - row_bits), 0)
    for n in range(len(keys)):
        row = n if fresh else np.int64(keys[n] & rows)
        digits = bits_from(layout, flat, first + row, lowest) << U64(row_bits) & U64(2**62 - 1)
        keys[n] = (digits | U64(row)) + _NORMAL_FLOAT
    return lowest if top else -1


@kernel
def _pack_bucket(layout: Layout, flat: np.ndarray, first: int, count: int, keys: np.ndarray) -> bool:
    """True if the keys alone decide the order."""
    return _pack(layout, flat, first, _row_bits(count), keys[:count], True) <= 0


@kernel
def _repack_ties(
    layout: Layout,
    flat: np.ndarray,
    first: int,
    count: int,
    keys: np.ndarray,
    pending: np.ndarray,
    found: np.ndarray,
) -> int:
    """Sorts the short ties in the pending ranges of keys. Packs the long ones anew, and lists them."""
    row_bits = _row_bits(count)
    rows = (U64(1) << U64(row_bits)) - U64(1)
    runs = 0
    for part in range(len(pending)):
        start, stop = pending[part, 0], pending[part, 1]
        while start < stop:
            end = start + 1
            while end < stop and keys[U64(end)] ^ keys[U64(start)] <= rows:
                end += 1
            if end - start <= _SHORT_TIE:
                for n in range(start + 1, end):
                    key, place = keys[U64(n)], n
                    while place > start and precedes(
                        layout,
                        flat,
                        first + np.int64(key & rows),
                        flat,
                        first + np.int64(keys[U64(place - 1)] & rows),
                    ):
                        keys[U64(place)] = keys[U64(place - 1)]
                        place -= 1
                    keys[U64(place)] = key
            elif _pack(layout, flat, first, row_bits, keys[start:end], False) >= 0:
                found[runs, 0], found[runs, 1] = start, end
                runs += 1
            start = end
    return runs


@inlined
def _append(layout: Layout, source: np.ndarray, n: int, target: np.ndarray, last: int) -> int:
    """Adds a row to target's row `last` if their states agree, else puts it after. Returns the new last."""
    same = same_state(layout, source, n, target, last)
    keep = U64(0) - U64(same)
    row = last + 1 - int(same)
    for column in range(width(layout)):
        value = source[cell(layout, n, column)]
        if column >= len(layout[0]):
            value += target[cell(layout, last, column)] & keep
        target[cell(layout, row, column)] = value
    return row


@kernel
def _gather_and_merge(
    layout: Layout,
    flat: np.ndarray,
    first: int,
    count: int,
    keys: np.ndarray,
    target: np.ndarray,
    merged: int,
) -> int:
    rows = (U64(1) << U64(_row_bits(count))) - U64(1)
    copy_row(layout, flat, first + np.int64(keys[0] & rows), target, merged)
    last = merged
    for n in range(1, count):
        last = _append(layout, flat, first + np.int64(keys[n] & rows), target, last)
    return last + 1


@kernel
def merge_lists(layout: Layout, left: np.ndarray, right: np.ndarray, target: np.ndarray) -> int:
    """Merges two sorted and merged lists into one, and returns its length. It is fastest if left is long."""
    left_count, right_count = len(left) // width(layout), len(right) // width(layout)
    n = merged = 0
    for m in range(right_count):
        while n < left_count and precedes(layout, left, n, right, m):
            copy_row(layout, left, n, target, merged)
            n, merged = n + 1, merged + 1
        copy_row(layout, right, m, target, merged)
        if n < left_count and same_state(layout, left, n, right, m):
            _append(layout, left, n, target, merged)
            n += 1
        merged += 1
    for rest in range(n, left_count):
        copy_row(layout, left, rest, target, merged + rest - n)
    return merged + left_count - n


@kernel
def count_below(
    layout: Layout, flat: np.ndarray, count: int, splitters: np.ndarray, below: np.ndarray
) -> None:
    """How many of the sorted rows precede each of the rows in `splitters`."""
    for splitter in range(len(below)):
        low, high = 0, count
        while low < high:
            middle = (low + high) // 2
            if precedes(layout, flat, middle, splitters, splitter):
                low = middle + 1
            else:
                high = middle
        below[splitter] = low
