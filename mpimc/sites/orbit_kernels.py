"""Finds the least image of a state under a group, and the amplitude of that image's symmetric vector."""

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64, popcount


@inlined
def _reordering_sign(state: np.ndarray, targets: np.ndarray, placed: np.ndarray) -> int:
    """-1 for each pair of fermions that cross. An orbital's bit i moves to targets[i]; other bits have -1."""
    crossings = 0
    for word in range(len(placed)):
        placed[word] = 0
    for word in range(len(placed)):
        left = state[word]
        while left:
            target = np.int64(targets[64 * word + popcount(~left & (left - U64(1)))])
            left &= left - U64(1)
            if target < 0:
                continue
            crossings += popcount(placed[target >> 6] >> U64(target & 63))
            for higher in range((target >> 6) + 1, len(placed)):
                crossings += popcount(placed[higher])
            placed[target >> 6] |= U64(1) << U64(target & 63)
    return 1 - 2 * (crossings & 1)


@inlined
def _amplitude(
    state: np.ndarray, elements: np.ndarray, characters: np.ndarray, orbitals: np.ndarray, scratch: np.ndarray
) -> complex:
    """sign × conj(χ) × √count for the elements that give the least image, or 0 where those cancel."""
    total = characters[0] * 0
    for element in elements:
        sign = _reordering_sign(state, orbitals[element], scratch) if len(orbitals) else 1
        total += sign * np.conj(characters[element])
    if len(elements) == 1:
        return total
    return total / np.sqrt(len(elements)) if abs(total) > 0.5 else total * 0


@kernel
def fold_by_tables(
    tables: np.ndarray,
    characters: np.ndarray,
    orbitals: np.ndarray,
    states: np.ndarray,
    images: np.ndarray,
    elements: np.ndarray,
    least: np.ndarray,
    amplitudes: np.ndarray,
) -> None:
    """For states of one word. tables[byte, value, g] is that byte's part of the image under element g.

    There are four or eight bytes.
    """
    order = len(images)
    for n in range(len(states)):
        state = states[n, 0]
        for byte in range(0, len(tables), 4):
            rest = state >> U64(8 * byte)
            first, second = tables[byte, rest & U64(255)], tables[byte + 1, rest >> U64(8) & U64(255)]
            third, fourth = (
                tables[byte + 2, rest >> U64(16) & U64(255)],
                tables[byte + 3, rest >> U64(24) & U64(255)],
            )
            if byte:
                for g in range(order):
                    images[g] |= first[g] | second[g] | third[g] | fourth[g]
            else:
                for g in range(order):
                    images[g] = first[g] | second[g] | third[g] | fourth[g]
        best = images[0]
        for g in range(order):
            best = min(best, images[g])
        count, last = np.int32(0), np.int32(0)
        for g in range(order):
            count = np.int32(count + (images[g] == best))
            last = np.int32(last + (np.int32(g) if images[g] == best else np.int32(0)))
        elements[0] = last
        if count > 1:  # rare, and the loop above vectorises only without this
            found = 0
            for g in range(order):
                elements[found] = g
                found += images[g] == best
        amplitudes[n] = _amplitude(states[n], elements[:count], characters, orbitals, least[n])
        least[n, 0] = best


@kernel
def fold_by_sites(
    origins: np.ndarray,
    new_states: np.ndarray,
    site_bits: int,
    characters: np.ndarray,
    orbitals: np.ndarray,
    states: np.ndarray,
    digits: np.ndarray,
    elements: np.ndarray,
    least: np.ndarray,
    amplitudes: np.ndarray,
) -> None:
    """For any states. From the highest site down, it keeps the elements that put the least digit there."""
    mask = (U64(1) << U64(site_bits)) - U64(1)
    for n in range(len(states)):
        for site in range(len(digits)):
            digits[site] = states[n, site * site_bits >> 6] >> U64(site * site_bits & 63) & mask
        count = len(characters)
        for g in range(count):
            elements[g] = g
        for site in range(len(digits) - 1, -1, -1):
            lowest, kept = 256, 0
            for g in elements[:count]:
                digit = new_states[g, digits[origins[g, site]]]
                if digit < lowest:
                    lowest, kept = digit, 0
                elements[kept] = g
                kept += digit == lowest
            count = kept
        amplitudes[n] = _amplitude(states[n], elements[:count], characters, orbitals, least[n])
        g = elements[0]
        for word in range(least.shape[1]):
            least[n, word] = 0
        for site in range(len(digits)):
            digit = new_states[g, digits[origins[g, site]]]
            least[n, site * site_bits >> 6] |= U64(digit) << U64(site * site_bits & 63)


@kernel
def reordering_signs(states: np.ndarray, targets: np.ndarray, scratch: np.ndarray, signs: np.ndarray) -> None:
    for n in range(len(states)):
        signs[n] = _reordering_sign(states[n], targets, scratch)


@kernel
def move(
    targets: np.ndarray, new_states: np.ndarray, site_bits: int, states: np.ndarray, images: np.ndarray
) -> None:
    """Adds the images under one element to zeros."""
    mask = (U64(1) << U64(site_bits)) - U64(1)
    for n in range(len(states)):
        for site in range(len(targets)):
            origin, target = U64(site * site_bits), U64(targets[site] * site_bits)
            digit = new_states[states[n, origin >> U64(6)] >> (origin & U64(63)) & mask]
            images[n, target >> U64(6)] |= U64(digit) << (target & U64(63))
