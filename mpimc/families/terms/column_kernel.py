"""Lists the columns of a sum of pieces."""

from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64, popcount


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


@kernel
def move_elements(
    terms: Arrays, words: np.ndarray, count: int, index: np.ndarray, elements: np.ndarray
) -> None:
    """elements[move, n] for the first `count` states words[:, n]. The states are innermost, to vectorise."""
    for move in range(len(elements)):
        total = elements[move]
        for n in range(count):
            total[n] = 0
        for piece in range(terms.piece_starts[move], terms.piece_starts[move + 1]):
            for n in range(count):
                index[n] = 0
            for place in range(terms.support_starts[piece], terms.support_starts[piece + 1]):
                word, shift = words[terms.support_bits[place] >> 6], U64(terms.support_bits[place] & 63)
                for n in range(count):
                    index[n] = index[n] * terms.site_states + (word[n] >> shift & terms.site_mask)
            table = terms.tables[terms.table_starts[piece] :]
            first, last = terms.string_starts[piece], terms.string_starts[piece + 1]
            if first == last:
                for n in range(count):
                    total[n] += table[index[n]]
            else:
                for n in range(count):
                    passed = U64(0)
                    for place in range(first, last):
                        passed ^= words[terms.string_words[U64(place)], n] & terms.string_masks[U64(place)]
                    total[n] += table[index[n]] * (1.0 - 2.0 * (popcount(passed) & 1))


@inlined
def _arrive(terms: Arrays, move: int, state: np.ndarray, row: np.ndarray) -> None:
    for word in range(len(state)):
        row[word] = state[word]
    for place in range(terms.change_starts[move], terms.change_starts[move + 1]):
        at, shift = U64(terms.change_bits[place] >> 6), U64(terms.change_bits[place] & 63)
        old = row[at] >> shift & terms.site_mask
        new = old + U64(terms.change_shifts[place])
        new -= terms.site_states if new >= terms.site_states else U64(0)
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
    """Lists columns until there are `enough` entries, and returns how many. Each begins with its diagonal."""
    moves, tile = elements.shape
    end, flat_rows = U64(0), rows.flat
    for first in range(0, len(states), tile):
        if end >= enough:
            return first
        count = min(tile, len(states) - first)
        for word in range(states.shape[1]):
            for n in range(count):
                words[word, n] = states[first + n, word]
        move_elements(terms, words, count, index, elements)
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
