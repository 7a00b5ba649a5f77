"""The Slater–Condon rules: a determinant's column, listed or drawn from.

`words` is a tuple with an item for each word of a state, so that the loops over them unroll. The other
arrays are the fields of `Tables`, and `full` has room for each electron's spin orbital.
"""

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64, as_float, as_word, popcount, prefetch
from mpimc.states.columns import BATCH_ENTRIES

Words = tuple[int, ...]
_BELOW_ONE = 1 - 2.0**-50  # so that rounding cannot take a draw past the end of its list
_AHEAD = 16  # draws, whose entries are on their way from memory


@inlined
def _find_electrons(words: Words, states: np.ndarray, n: int, full: np.ndarray) -> None:
    word, rest = 0, states[n, 0]
    for electron in range(len(full)):
        while len(words) > 1 and rest == 0:
            word += 1
            rest = states[n, word]
        full[electron] = U64(64 * word + popcount(~rest & (rest - U64(1))))
        rest &= rest - U64(1)


@inlined
def _excite(
    words: Words, states: np.ndarray, n: int, masks: np.ndarray, move: tuple, rows: np.ndarray, m: int
) -> tuple:
    """Row m becomes a†b†qp of state n. Returns its sign bit, and whether a and b were free."""
    p, q, a, b = move
    taken = passed = U64(0)
    for word in range(len(words)):
        state, targets = states[n, word], masks[a, 0, word] | masks[b, 0, word]
        taken |= state & targets
        passed ^= state & (masks[p, 1, word] ^ masks[q, 1, word] ^ masks[a, 1, word] ^ masks[b, 1, word])
        rows[U64(m), word] = state ^ targets ^ masks[p, 0, word] ^ masks[q, 0, word]
    odd = popcount(passed) + (p < q) + (p < b) + (q < b) + (p < a) + (q < a) + (b < a)
    return U64(odd) << U64(63), taken == 0


@inlined
def _move(spans: np.ndarray, x: np.uint64, y: np.uint64, code: np.uint64) -> tuple:
    """(p, q, a, b) for an entry in the list of the electrons in x and y."""
    a, b = U64(spans[x, y, 4]) + (code >> U64(8) & U64(255)), U64(spans[x, y, 5]) + (code & U64(255))
    return U64(spans[x, y, 2]), U64(spans[x, y, 3]), a, b


@inlined
def _single(
    p: np.uint64, code: np.uint64, full: np.ndarray, hops: np.ndarray, spectators: np.ndarray
) -> float:
    a = code >> U64(8) & U64(255)
    element = hops[p, a]
    for electron in range(len(full)):
        element += spectators[p, a, full[electron]]
    return element


@inlined
def _last_below(starts: np.ndarray, place: float) -> np.uint64:
    """A binary search by sign bits. The compiler would turn a comparison into a branch to mispredict."""
    found, step = U64(0), U64(len(starts) >> 1)
    while step:
        found += step & (as_word(place - starts[found + step]) >> U64(63)) - U64(1)
        step >>= U64(1)
    return found


@kernel
def list_columns(
    words: Words,
    states: np.ndarray,
    floors: np.ndarray,
    constant: float,
    pairs: np.ndarray,
    spans: np.ndarray,
    entries: np.ndarray,
    hops: np.ndarray,
    spectators: np.ndarray,
    masks: np.ndarray,
    full: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> int:
    """Each diagonal, and the elements of at least floors[n], until the batch is full. Returns how many."""
    end = 0
    for n in range(len(states)):
        if end >= BATCH_ENTRIES:
            return n
        _find_electrons(words, states, n, full)
        for word in range(len(words)):
            rows[end, word] = states[n, word]
        diagonal, energy, floor, end = end, constant, floors[n], end + 1
        for x in range(len(full)):
            for y in range(x + 1):
                energy += pairs[full[x], full[y], 0]
                first, length = spans[full[x], full[y], 0], spans[full[x], full[y], 1]
                for entry in range(first, first + length):
                    element, code = as_float(entries[entry, 0]), entries[entry, 1]
                    if x == y:
                        element = _single(full[x], code, full, hops, spectators)
                    elif abs(element) < floor:
                        break
                    move = _move(spans, full[x], full[y], code)
                    sign, is_free = _excite(words, states, n, masks, move, rows, end)
                    values[U64(end)] = as_float(as_word(element) ^ sign)
                    end += is_free & (element != 0) & (abs(element) >= floor)
        values[diagonal], ends[n] = energy, end
    return len(states)


@kernel
def choose_pairs(
    words: Words,
    states: np.ndarray,
    counts: np.ndarray,
    offsets: np.ndarray,
    constant: float,
    pairs: np.ndarray,
    full: np.ndarray,
    running: np.ndarray,
    names: np.ndarray,
    diagonals: np.ndarray,
    spacings: np.ndarray,
    chosen: np.ndarray,
    places: np.ndarray,
) -> int:
    """Stratifies each state's draws over its pairs of electrons, and returns how many there are.

    Each draw gets its state and pair as one word, and its place within that pair's sum of sizes. `running`
    has a power of 2 in length, and is inf beyond the pairs.
    """
    end = U64(0)
    for n in range(len(states)):
        _find_electrons(words, states, n, full)
        energy, total, pair = constant, 0.0, U64(0)
        for x in range(len(full)):
            p, own_energy, own_total = full[x], 0.0, 0.0
            for y in range(x + 1):
                q = full[y]
                running[pair], names[pair] = total + own_total, p << U64(16) | q
                own_energy, own_total = own_energy + pairs[p, q, 0], own_total + pairs[p, q, 1]
                pair += U64(1)
            energy, total = energy + own_energy, total + own_total
        diagonals[n], spacings[n] = energy, total / counts[n]
        for draw in range(counts[n] if total > 0 else 0):
            place = min((draw + offsets[n]) * spacings[n], _BELOW_ONE * total)
            pair = _last_below(running, place)
            chosen[end], places[end] = U64(n) << U64(32) | names[pair], place - running[pair]
            end += U64(1)
    return int(end)


@inlined
def _named(word: np.uint64) -> tuple:
    """(state, x, y), as `choose_pairs` wrote them."""
    return word >> U64(32), word >> U64(16) & U64(0xFFFF), word & U64(0xFFFF)


@kernel
def draw_moves(
    words: Words,
    states: np.ndarray,
    spacings: np.ndarray,
    chosen: np.ndarray,
    places: np.ndarray,
    picks: np.ndarray,
    singles: np.ndarray,
    pairs: np.ndarray,
    spans: np.ndarray,
    entries: np.ndarray,
    hops: np.ndarray,
    spectators: np.ndarray,
    masks: np.ndarray,
    full: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Turns the chosen pairs into the entries of a `Drawn`, whose `ends` must begin as 0.

    Its loops are short and have no branches, so that many draws wait for the memory at once.
    """
    for draw in range(len(chosen)):
        _, x, y = _named(chosen[draw])
        place = min(places[draw] * pairs[x, y, 2], _BELOW_ONE * spans[x, y, 1])
        whole = np.int64(place)
        picks[draw], places[draw] = spans[x, y, 0] + whole, place - whole
        prefetch(entries, 2 * picks[draw])
        if draw >= _AHEAD:
            _follow_alias(draw - _AHEAD, places, picks, entries)
    for draw in range(max(len(chosen) - _AHEAD, 0), len(chosen)):
        _follow_alias(draw, places, picks, entries)

    end = alone = 0
    for draw in range(len(chosen)):
        (n, x, y), entry = _named(chosen[draw]), U64(picks[draw])
        sign, is_free = _excite(words, states, n, masks, _move(spans, x, y, entries[entry, 1]), rows, end)
        element = as_float(entries[entry, 0] ^ sign)
        values[U64(end)], sizes[U64(end)] = np.copysign(spacings[n], element), abs(element)
        singles[U64(alone), 0], singles[U64(alone), 1] = draw, end
        alone += is_free & (x == y)
        end += is_free
        ends[n] = end
    for n in range(1, len(ends)):
        ends[n] = max(ends[n], ends[n - 1])

    for single in range(alone):
        draw, end = singles[single, 0], singles[single, 1]
        n, x, _ = _named(chosen[U64(draw)])
        _find_electrons(words, states, n, full)
        element = _single(x, entries[U64(picks[U64(draw)]), 1], full, hops, spectators)
        values[U64(end)] *= element / sizes[U64(end)]
        sizes[U64(end)] = abs(element)


@inlined
def _follow_alias(draw: int, fractions: np.ndarray, picks: np.ndarray, entries: np.ndarray) -> None:
    code = entries[U64(picks[U64(draw)]), 1]
    leaves = np.int64(code >> U64(32)) - 1 - np.int64(fractions[U64(draw)] * 2.0**32) >> 63
    picks[U64(draw)] -= (np.int64(code >> U64(16) & U64(0xFFFF)) - 1) & leaves
    prefetch(entries, 2 * picks[U64(draw)])
