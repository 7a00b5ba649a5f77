"""Determinants as rows of 0 and 1, the lowest of them, and the spin of a vector."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpimc.families.molecules.integrals import Integrals
from mpimc.states.index import StateIndex

_LOWEST, _SECTORS, _IN_EACH = 512, 64, 16  # determinants kept in all, and beside them in each of some sectors
_MOVES = 48  # the cheapest of a determinant that are tried
_MOST_ROUNDS = 64
_MOST_WEIGHED = 2**18  # of a vector's largest entries, which give its spin
_SPIN_TOLERANCE = 0.15  # of ⟨S²⟩, whose values lie 2 or more apart


def packed(occupations: np.ndarray) -> np.ndarray:
    padded = np.pad(occupations.astype(bool), ((0, 0), (0, -occupations.shape[1] % 64)))
    return np.packbits(padded, axis=1, bitorder="little").view(np.uint64)


def unpacked(states: np.ndarray, orbitals: int) -> np.ndarray:
    states = np.ascontiguousarray(states).view(np.uint8)
    return np.unpackbits(states, axis=1, count=2 * orbitals, bitorder="little")


def lowest_determinants(
    integrals: Integrals,
    electrons: tuple[int, int],
    sectors: Callable[[np.ndarray], np.ndarray],
    allowed: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The allowed ones with the lowest diagonal elements, in that order, from all sectors.

    A beam search moves one electron at a time, whether or not a matrix element does.
    """
    n = integrals.orbitals
    ranks = np.argsort(np.argsort(integrals.levels.reshape(2, n), kind="stable"), kind="stable")
    beam, before = (ranks < np.array(electrons)[:, None]).reshape(1, -1), None
    for _ in range(_MOST_ROUNDS):
        found = unpacked(StateIndex(packed(np.vstack([beam, *_moved(integrals, beam)]))).states, n)
        energies = integrals.diagonal(found)
        found, energies = found[order := np.argsort(energies, kind="stable")], energies[order]
        _, firsts, labels = np.unique(sectors(found), return_index=True, return_inverse=True)
        wanted = allowed(found)
        kept = wanted & (np.cumsum(wanted) <= _LOWEST)
        for label in np.argsort(firsts)[:_SECTORS]:
            kept[np.flatnonzero(labels == label)[:_IN_EACH]] = True
        beam = found[kept].astype(bool)
        if before is not None and len(before) == len(beam) and np.allclose(before, energies[kept], 1e-12, 0):
            break
        before = energies[kept]
    return beam[allowed(beam)]


def _moved(integrals: Integrals, beam: np.ndarray) -> list[np.ndarray]:
    """The cheapest moves of each, and for the first few the cheapest into every orbital."""
    n, fock, found = integrals.orbitals, integrals.levels + beam @ integrals.repulsions, []
    for own in (slice(0, n), slice(n, 2 * n)):
        if (count := int(beam[0, own].sum())) in (0, n):
            continue
        full = np.nonzero(beam[:, own])[1].reshape(len(beam), count) + own.start
        costs = np.where(beam[:, own], np.inf, fock[:, own])[:, None] - integrals.repulsions[full, own]
        costs -= np.take_along_axis(fock, full, axis=1)[:, :, None]
        flat = costs.reshape(len(beam), -1)
        last = min(_MOVES // 2, count * (n - count)) - 1
        taken = np.zeros(flat.shape, bool)
        np.put_along_axis(taken, np.argpartition(flat, last, axis=1)[:, : last + 1], True, axis=1)
        taken = taken.reshape(costs.shape)
        taken[:_IN_EACH] |= costs[:_IN_EACH] == costs[:_IN_EACH].min(axis=1, keepdims=True)
        parents, electron, target = np.nonzero(taken & np.isfinite(costs))
        moved, every = beam[parents], np.arange(len(parents))
        moved[every, full[parents, electron]], moved[every, own.start + target] = False, True
        found.append(moved)
    return found


def raising(states: np.ndarray, orbitals: int) -> tuple[np.ndarray, Any]:
    """The determinants that S₊ leads to, and its matrix, but for an overall sign."""
    import scipy.sparse  # slow to import

    occupations, flips = unpacked(states, orbitals), packed(np.tile(np.eye(orbitals), 2))
    parents, turned = np.nonzero(occupations[:, orbitals:] > occupations[:, :orbitals])
    below = np.bitwise_xor.accumulate(occupations, axis=1)
    signs = 1.0 - 2 * (below[parents, turned] ^ below[parents, orbitals + turned])
    index = StateIndex(states[:0])
    rows = index.add(states[parents] ^ flips[turned])
    return index.states, scipy.sparse.csr_array((signs, (rows, parents)), (len(index), len(states)))


def spin_of(states: np.ndarray, vector: np.ndarray, orbitals: int) -> float | None:
    """S, if the vector has one. A mixture can have the mean S² of a pure spin, but not its variance too."""
    largest = np.argsort(-abs(vector), kind="stable")[:_MOST_WEIGHED]
    states, vector = states[largest], vector[largest] / np.linalg.norm(vector[largest])
    up, down = unpacked(states[:1], orbitals).reshape(2, -1).sum(axis=1).tolist()
    sz, squares = (up - down) / 2, []
    for _ in range(2):
        states, matrix = raising(states, orbitals)
        squares.append((vector := matrix @ vector) @ vector)
    spins = abs(sz) + np.arange(orbitals + 1)
    once = spins * (spins + 1) - sz * (sz + 1)
    best = abs(once - squares[0]).argmin()
    twice = once[best] * (once[best] - 2 * (sz + 1))
    scale = _SPIN_TOLERANCE * (1 + spins[best])
    if abs(once[best] - squares[0]) > scale or abs(twice - squares[1]) > scale * (4 + 2 * once[best]):
        return None
    return int(spins[best]) if sz % 1 == 0 else float(spins[best])
