"""Lists the columns of a sum of pieces."""

from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64, popcount
from mpimc.sites.terms.pieces import ROUNDING


class Arrays(NamedTuple):
    """Each `*_starts` cuts the arrays after it into a list for each move or piece. Move 0 is the diagonal."""

    site_states: np.uint64
    site_mask: np.uint64
    change_starts: np.ndarray
    change_bits: np.ndarray  # where a changed site's digit begins in a state
    change_shifts: np.ndarray
    flips: np.ndarray  # [move]: what to xor with, for one word of two-state sites; otherwise empty
    piece_starts: np.ndarray
    support_starts: np.ndarray
    support_bits: np.ndarray
    string_starts: np.ndarray
    string_words: np.ndarray
    string_masks: np.ndarray
    table_starts: np.ndarray
    tables: np.ndarray
    change_sizes: np.ndarray  # of each changed site
    support_sizes: np.ndarray


@inlined
def _look_up(terms: Arrays, piece: int, words: np.ndarray, index: np.ndarray, found: np.ndarray) -> None:
    """The entry of the piece's table for each state."""
    table = terms.tables[terms.table_starts[piece] :]
    bits = terms.support_bits[terms.support_starts[piece] : terms.support_starts[piece + 1]]
    if terms.site_states == 2 and 1 <= len(bits) <= 2:  # choosing among registers beats gathering
        first, first_bit = words[bits[0] >> 6], U64(1) << U64(bits[0] & 63)
        last, last_bit = words[bits[-1] >> 6], U64(1) << U64(bits[-1] & 63)
        neither, only_last, only_first, both = table[0], table[1], table[len(bits)], table[2 * len(bits) - 1]
        for n in range(len(found)):
            without_first = only_last if last[n] & last_bit else neither
            with_first = both if last[n] & last_bit else only_first
            found[n] = with_first if first[n] & first_bit else without_first
        return
    for n in range(len(found)):
        index[n] = 0
    for place in range(terms.support_starts[piece], terms.support_starts[piece + 1]):
        bit, size = terms.support_bits[place], terms.support_sizes[place]
        word, shift = words[bit >> 6], U64(bit & 63)
        for n in range(len(found)):
            index[n] = index[n] * size + (word[n] >> shift & terms.site_mask)
    for n in range(len(found)):
        found[n] = table[index[n]]


@inlined
def _move_elements(
    terms: Arrays, words: np.ndarray, count: int, index: np.ndarray, elements: np.ndarray
) -> None:
    """elements[move, n] for the first `count` states words[:, n]. Its last two rows are scratch.

    A hop whose pieces cancel is exactly 0, or their rounding would lead to states that it cannot reach.
    """
    magnitudes = elements[len(elements) - 2]
    for move in range(len(elements) - 2):
        total, first, end = elements[move], terms.piece_starts[move], terms.piece_starts[move + 1]
        may_cancel = move > 0 and end - first > 1
        for n in range(count if may_cancel else 0):
            magnitudes[n] = 0
        for piece in range(first, end):
            found = elements[move if piece == first else len(elements) - 1, :count]
            _look_up(terms, piece, words, index, found)
            for place in range(terms.string_starts[piece], terms.string_starts[piece + 1]):
                word, mask = words[terms.string_words[place]], terms.string_masks[place]
                for n in range(count):
                    found[n] = -found[n] if popcount(word[n] & mask) & 1 else found[n]
            for n in range(count if may_cancel else 0):
                magnitudes[n] += abs(found[n].real) + abs(found[n].imag)
            for n in range(count if piece > first else 0):
                total[n] += found[n]
        for n in range(count if may_cancel else 0):
            total[n] *= abs(total[n].real) + abs(total[n].imag) > ROUNDING * magnitudes[n].real


@inlined
def _arrive(terms: Arrays, move: int, state: np.ndarray, row: np.ndarray) -> None:
    for word in range(len(state)):
        row[word] = state[word]
    for place in range(terms.change_starts[move], terms.change_starts[move + 1]):
        at, shift = U64(terms.change_bits[place] >> 6), U64(terms.change_bits[place] & 63)
        old = row[at] >> shift & terms.site_mask
        new = old + U64(terms.change_shifts[place])
        new -= terms.change_sizes[place] if new >= terms.change_sizes[place] else U64(0)
        row[at] ^= (old ^ new) << shift


@kernel
def list_columns(
    terms: Arrays,
    states: np.ndarray,
    enough: int,
    words: np.ndarray,
    index: np.ndarray,
    elements: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> int:
    """Lists columns until there are `enough` entries, and returns how many. Each begins with its diagonal.

    A tile of states is innermost, so that the loops vectorise. `elements` must begin as zeros.
    """
    moves, tile = len(elements) - 2, elements.shape[1]
    end, flat_rows = U64(0), rows.flat
    for first in range(0, len(states), tile):
        if end >= enough:
            return first
        count = min(tile, len(states) - first)
        for word in range(states.shape[1]):
            for n in range(count):
                words[word, n] = states[first + n, word]
        _move_elements(terms, words, count, index, elements)
        for n in range(count):
            if len(terms.flips):
                state = words[0, n]
                flat_rows[end], values[end] = state, elements[0, n]
                end += U64(1)
                for move in range(1, moves):
                    value = elements[U64(move), n]
                    flat_rows[end], values[end] = state ^ terms.flips[U64(move)], value
                    end += U64(value != 0)
            else:
                for move in range(moves):
                    if move == 0 or elements[move, n] != 0:
                        _arrive(terms, move, states[first + n], rows[end])
                        values[end] = elements[move, n]
                        end += U64(1)
            ends[first + n] = end
    return len(states)
