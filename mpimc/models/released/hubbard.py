"""The Hubbard ring. Bit x is a spin-up electron on site x, and bit size + x a spin-down one."""

import math

import numpy as np

from mpimc.errors import InputError
from mpimc.families.sparse.operator import SparseOperator
from mpimc.interface.family import family_of
from mpimc.interface.operator import Histogram
from mpimc.models.released.bit_rings import differences, lowest_bit, unlike_neel
from mpimc.particles.bits import U64, popcount


def hubbard(size: int, up: int, down: int, interaction: float) -> SparseOperator:
    """H = -Σ (c†c + h.c.) + U Σ n↑n↓, with the fermions ordered as their bits are."""
    if max(up, down) > size:
        raise InputError(f"a ring of {size} sites holds at most {size} electrons of each spin")
    sites = 2**size - 1
    # Only the hop that closes the ring passes other electrons: all the others of its spin.
    closing = (-1.0 if up % 2 else 1.0, -1.0 if down % 2 else 1.0)

    def column(state: int, rows: np.ndarray, values: np.ndarray) -> int:
        rows[0], values[0] = state, interaction * popcount(state & (state >> size) & sites)
        count = 1
        for spin in range(2):
            hops = differences((state >> spin * size) & sites, size, 1, 0)
            while hops:
                site = lowest_bit(hops)
                hops &= hops - U64(1)
                closes = site == size - 1
                rows[count] = state ^ ((1 << site | 1 << (0 if closes else site + 1)) << spin * size)
                values[count] = closing[spin] if closes else -1.0
                count += 1
        return count

    def double_occupancy(state: int) -> int:
        return popcount(state & (state >> size) & sites)

    def staggered_bin(state: int) -> int:
        return size + unlike_neel((state >> size) & sites, size) - unlike_neel(state & sites, size)

    def spread(count: int, offset: int) -> int:
        return sum(1 << (n * size // count + offset) % size for n in range(count))

    operator = SparseOperator(
        dimension=4**size,
        start=[spread(up, x) | spread(down, y) << size for x in range(2) for y in range(2)],
        column=column,
        max_entries=2 * size + 1,
        which="lowest",
        symmetric=True,
        histograms={
            "double occupancy": Histogram(double_occupancy, range(min(up, down) + 1)),
            "staggered magnetisation": Histogram(staggered_bin, np.arange(-size, size + 1) / 2),
        },
    )
    family_of(operator).sector_size = math.comb(size, up) * math.comb(size, down)
    return operator
