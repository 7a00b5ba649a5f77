"""The Slater–Condon rules: a determinant's column, listed or drawn from.

`words` is a tuple with an item for each word of a state, so that the loops over them unroll. The other
arrays are the fields of `Tables`, and `full` has room for each electron's spin orbital.
"""

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64, as_float, popcount
from mpimc.states.columns import BATCH_ENTRIES

Words = tuple[int, ...]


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
) -> float:
    """Row m becomes a†b†qp of state n. Returns its sign, or 0 if a or b is full."""
    p, q, a, b = move
    taken = passed = U64(0)
    for word in range(len(words)):
        state, targets = states[n, word], masks[a, 0, word] | masks[b, 0, word]
        taken |= state & targets
        passed ^= state & (masks[p, 1, word] ^ masks[q, 1, word] ^ masks[a, 1, word] ^ masks[b, 1, word])
        rows[U64(m), word] = state ^ targets ^ masks[p, 0, word] ^ masks[q, 0, word]
    odd = popcount(passed) + (p < q) + (p < b) + (q < b) + (p < a) + (q < a) + (b < a)
    return (1.0 - 2 * (odd & 1)) * (taken == 0)


@inlined
def _move(p: np.uint64, q: np.uint64, code: np.uint64, orbitals: np.uint64) -> tuple:
    """Each electron keeps its spin. One that moves alone has the empty last row of the masks as a partner."""
    a = (code >> U64(8) & U64(255)) + orbitals * U64(p >= orbitals)
    b = (code & U64(255)) + orbitals * U64(q >= orbitals)
    return (p, orbitals + orbitals, a, orbitals + orbitals) if p == q else (p, q, a, b)


@inlined
def _single(
    p: np.uint64, code: np.uint64, full: np.ndarray, hops: np.ndarray, spectators: np.ndarray
) -> float:
    a = code & U64(255)
    element = hops[p, a]
    for electron in range(len(full)):
        element += spectators[p, a, full[electron]]
    return element


@inlined
def _last_below(starts: np.ndarray, place: float) -> np.uint64:
    """A binary search without a branch to mispredict."""
    found, step = U64(0), U64(len(starts) >> 1)
    while step:
        found += step * U64(starts[found + step] <= place)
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
    end, orbitals = 0, U64(hops.shape[1])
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
                p, q = (full[y], full[x]) if spans[full[x], full[y], 2] else (full[x], full[y])
                for entry in range(first, first + length):
                    element, code = as_float(entries[entry, 0]), entries[entry, 1]
                    if x == y:
                        element = _single(p, code, full, hops, spectators)
                    elif abs(element) < floor:
                        break
                    element *= _excite(words, states, n, masks, _move(p, q, code, orbitals), rows, end)
                    values[U64(end)] = element
                    end += (element != 0) & (abs(element) >= floor)
        values[diagonal], ends[n] = energy, end
    return len(states)


@kernel
def draw_columns(
    words: Words,
    states: np.ndarray,
    counts: np.ndarray,
    offsets: np.ndarray,
    constant: float,
    pairs: np.ndarray,
    spans: np.ndarray,
    entries: np.ndarray,
    hops: np.ndarray,
    spectators: np.ndarray,
    masks: np.ndarray,
    full: np.ndarray,
    running: np.ndarray,
    within: np.ndarray,
    diagonals: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Fills the fields of a `Drawn`, with draws that are stratified over the pairs of electrons.

    Pair (x, y ≤ x) begins at running[x] + within[x, y]. Each has a power of 2 in length, and is inf beyond.
    """
    end, orbitals, electrons = 0, U64(hops.shape[1]), len(full)
    for n in range(len(states)):
        _find_electrons(words, states, n, full)
        energy, total = constant, 0.0
        for x in range(electrons):
            own_energy = own_total = 0.0
            for y in range(x + 1):
                own_energy += pairs[full[x], full[y], 0]
                within[x, y] = own_total
                own_total += pairs[full[x], full[y], 1]
            running[x] = total
            energy, total = energy + own_energy, total + own_total
        diagonals[n], spacing = energy, total / counts[n]
        for draw in range(counts[n] if total > 0 else 0):
            place = (draw + offsets[n]) * spacing
            electron = _last_below(running, place)
            place -= running[electron]
            partner = _last_below(within[electron], place)
            place -= within[electron, partner]
            p, q = full[electron], full[partner]
            first, length = spans[p, q, 0], spans[p, q, 1]
            if not place < pairs[p, q, 1]:  # by rounding
                continue
            place *= length / pairs[p, q, 1]
            entry = min(np.int64(place), length - 1)
            code = entries[U64(first + entry), 1]
            stays = (place - entry) * 2.0**32 < np.int64(code >> U64(32))
            chosen = U64(first + (entry if stays else np.int64(code >> U64(16) & U64(0xFFFF))))
            listed, code = as_float(entries[chosen, 0]), entries[chosen, 1]
            p, q = (q, p) if spans[p, q, 2] else (p, q)
            element = _single(p, code, full, hops, spectators) if p == q else listed
            element *= _excite(words, states, n, masks, _move(p, q, code, orbitals), rows, end)
            values[U64(end)], sizes[U64(end)] = element * spacing / abs(listed), abs(element)
            end += element != 0
        ends[n] = end
