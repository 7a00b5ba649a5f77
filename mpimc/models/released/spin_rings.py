"""Spin-½ Hamiltonians on a ring, in the σᶻ basis. Bit x is set where spin x is down."""

import math

import numpy as np

from mpimc.compiled import inlined
from mpimc.errors import InputError
from mpimc.families.sparse.operator import SparseOperator
from mpimc.interface.family import family_of
from mpimc.interface.operator import Histogram
from mpimc.models import free_fermions
from mpimc.models.released.bit_rings import (
    State,
    correlation,
    differences,
    dimerisation,
    flip,
    lowest_bit,
    set_bits,
    unlike_neel,
    word_count,
)
from mpimc.particles.bits import U64
from mpimc.states.space import UserFunction

LARGE_SECTOR = 2**21  # beyond it a core of important states holds too little of a vector to test it
GUIDE_RANGE = 32


def tfim(size: int, field: float) -> SparseOperator:
    """H = -Σ σᶻσᶻ - Γ Σ σˣ."""
    if field == 0:
        raise InputError("tfim needs a field that is not 0: without one no spin ever flips")
    field = abs(field)  # its sign is a rotation about z

    def column(state: State, rows: np.ndarray, values: np.ndarray) -> int:
        rows[0], values[0] = state, -correlation(state, size, 1)
        for site in range(size):
            rows[site + 1], values[site + 1] = state, -field
            flip(rows, site + 1, site)
        return size + 1

    def tests(state: State) -> tuple[float, ...]:
        order, energy = 1 - 2 * set_bits(state, size) / size, correlation(state, size, 1) / size
        return order, order**2, order**3, order**4, order**5, energy, order * energy

    def majority(state: State) -> int:
        down = set_bits(state, size)
        return 0 if 2 * down < size else 1 if 2 * down > size else -1

    # Couplings fall as 1/r² at the critical point, and are cut off by the correlation length above it.
    # Below it each spin against the majority costs a further factor Γ. Perturbation theory sets the scale.
    chords = _chords(size)
    couplings = (chords[0] / chords) ** 2 * min(1, 1 / field) ** np.arange(len(chords))
    couplings *= math.log(4) / (4 * couplings.sum()) if field <= 1 else 1 / (4 * field)
    pairs = _jastrow(size, couplings[couplings >= 1e-4 * couplings[0]])
    order_logs = np.log(min(field, 1)) * np.arange(size + 1)
    order_logs = np.logaddexp(order_logs, order_logs[::-1])

    def guide(state: State) -> float:
        return pairs(state) + order_logs[set_bits(state, size)]

    operator = SparseOperator(
        dimension=2**size,
        start=[0, 2**size - 1],
        column=column,
        max_entries=size + 1,
        which="lowest",
        symmetric=True,
        guide=guide,
        tests=tests if 2**size > LARGE_SECTOR else None,
        groupings=majority,
        histograms={
            "magnetisation": Histogram(lambda state: size - set_bits(state, size), range(-size, size + 1, 2))
        },
    )
    family_of(operator).sector_size = 2**size
    family_of(operator).closed_form = free_fermions.transverse_ising(size, field)
    return operator


def heisenberg(size: int) -> SparseOperator:
    """H = Σ S·S at the smallest |Sᶻ|, with every other spin rotated about z (Marshall's signs).

    That makes each exchange negative, except on the bond that closes an odd ring.
    """
    closing = 0.5 if size % 2 else -0.5

    def column(state: State, rows: np.ndarray, values: np.ndarray) -> int:
        count = 1
        for index in range(word_count(size)):
            walls = differences(state, size, 1, index)
            while walls:
                site = 64 * index + lowest_bit(walls)
                walls &= walls - U64(1)
                rows[count], values[count] = state, closing if site == size - 1 else -0.5
                flip(rows, count, site)
                flip(rows, count, 0 if site == size - 1 else site + 1)
                count += 1
        rows[0], values[0] = state, 0.25 * size - 0.5 * (count - 1)
        return count

    def tests(state: State) -> tuple[float, ...]:
        order, energy = 2 * unlike_neel(state, size) / size - 1, correlation(state, size, 1) / size
        return order, order**2, order**3, dimerisation(state, size) / size, energy, order * energy

    def neel_majority(state: State) -> int:
        unlike = unlike_neel(state, size)
        return 0 if 2 * unlike > size else 1 if 2 * unlike < size else -1

    neel = sum(1 << site for site in range(1, size, 2))
    chords, sector_size = _chords(size), math.comb(size, size // 2)
    operator = SparseOperator(
        dimension=2**size,
        start=[neel, neel >> 1],
        column=column,
        max_entries=size + 1,
        which="lowest",
        symmetric=True,
        # The ground state of Haldane and Shastry's ring. Sᶻ is fixed, so a constant coupling is free.
        guide=_jastrow(size, 0.5 * np.log(chords / chords[-1])),
        tests=tests if sector_size > LARGE_SECTOR else None,
        groupings=neel_majority,
        histograms={
            "staggered magnetisation": Histogram(
                lambda state: unlike_neel(state, size), np.arange(size + 1) - size / 2
            )
        },
    )
    family_of(operator).sector_size = sector_size
    return operator


def _chords(size: int) -> np.ndarray:
    """Straight-line distances across the ring, to the neighbours that a guide couples."""
    return np.sin(np.pi * np.arange(1, min(size // 2, GUIDE_RANGE) + 1) / size)


def _jastrow(size: int, couplings: np.ndarray) -> UserFunction:
    """ln g = Σ couplings[r - 1] σσ over the pairs at each distance r."""
    reach = len(couplings)
    weights = np.where(2 * np.arange(1, reach + 1) == size, couplings / 2, couplings)  # counted twice

    @inlined
    def guide(state: State) -> float:
        total = 0.0
        for n in range(reach):
            total += weights[n] * correlation(state, size, n + 1)
        return total

    return guide
