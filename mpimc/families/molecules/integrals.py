"""The integrals of H = constant + Σ h[a, p] a†p + ½ Σ (ap|bq) a†b†qp, whatever form they came in.

Spin orbital s × n + i is orbital i with spin s, up first. It is also that bit of a determinant.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimc.errors import InputError

MOST_ORBITALS = 200
_ASYMMETRY = 1e-7  # of the largest integral; more is not rounding


@dataclass(frozen=True, eq=False)
class Integrals:
    """two_body[s + t][pairs[a, p], pairs[b, q]] is (ap|bq), with the spin s ≤ t on the first pair."""

    one_body: np.ndarray  # [spin, orbital, orbital]
    two_body: tuple[np.ndarray, ...]  # all three are one array if the orbitals are restricted
    pairs: np.ndarray
    constant: float

    @property
    def orbitals(self) -> int:
        return len(self.pairs)

    @property
    def restricted(self) -> bool:
        return self.two_body[0] is self.two_body[1]

    def between(self, s: int, t: int) -> np.ndarray:
        return self.two_body[s + t] if s <= t else self.two_body[1].T

    def doubles(self, p: int, q: int) -> np.ndarray:
        """[a, b]: the element that takes the electron in spin orbital p to orbital a, and that in q to b."""
        (s, i), (t, j) = divmod(p, self.orbitals), divmod(q, self.orbitals)
        block = self.between(s, t)[np.ix_(self.pairs[:, i], self.pairs[:, j])]
        return block - block.T if s == t else block

    @functools.cached_property
    def spectators(self) -> np.ndarray:
        """[p, a, q]: what an electron in spin orbital q adds to the element that takes p to orbital a."""
        n, pairs = self.orbitals, self.pairs
        table = np.empty((2, n, n, 2, n))
        for s, t in np.ndindex(2, 2):
            table[s, :, :, t] = self.between(s, t)[pairs.T[:, :, None], pairs.diagonal()]
        for s in range(2):
            table[s, :, :, s] -= self.two_body[2 * s][pairs[None], pairs.T[:, None]]
        return table.reshape(2 * n, n, 2 * n)

    @property
    def levels(self) -> np.ndarray:
        return np.einsum("sii->si", self.one_body).reshape(-1)

    @functools.cached_property
    def repulsions(self) -> np.ndarray:
        """[p, q]: the Coulomb less the exchange energy of two electrons."""
        every = np.arange(2 * self.orbitals)
        return self.spectators[every, every % self.orbitals]

    def diagonal(self, occupations: np.ndarray) -> np.ndarray:
        """Of determinants that are rows of 0 and 1, less the constant."""
        return ((self.levels + occupations @ self.repulsions / 2) * occupations).sum(axis=1)

    def without(self, frozen: np.ndarray) -> "Integrals":
        """With these spin orbitals always full, and left out. They are equally many of each spin."""
        n, filled = self.orbitals, frozen.astype(float)
        fock = self.one_body + (self.spectators @ filled).reshape(2, n, n)
        kept = [np.flatnonzero(~each) for each in frozen.reshape(2, n)]
        lower = np.tril_indices(len(kept[0]))
        numbers = [self.pairs[each[lower[0]], each[lower[1]]] for each in kept]
        blocks = [
            self.two_body[s + t][np.ix_(numbers[s], numbers[t])]
            for s, t in ((0, 0), (0, 1), (1, 1))[: 1 if self.restricted else 3]
        ]
        return Integrals(
            np.array([fock[s][np.ix_(kept[s], kept[s])] for s in range(2)]),
            tuple(blocks * (3 // len(blocks))),
            packed_pairs(len(kept[0])),
            self.constant + float(self.diagonal(filled[None])[0]),
        )


def packed_pairs(orbitals: int) -> np.ndarray:
    """Each pair's place in the lower triangle, row by row."""
    every = np.arange(orbitals)
    high, low = np.maximum.outer(every, every), np.minimum.outer(every, every)
    return high * (high + 1) // 2 + low


def integrals_of(one_body: Any, two_body: Any, constant: float) -> Integrals:
    """From a user's arrays, which it copies."""
    h = _real("one_body", one_body)
    if h.ndim not in (2, 3) or h.shape[:-2] not in ((), (2,)) or h.shape[-1] != h.shape[-2]:
        raise InputError(f"one_body must be a square matrix, or one for each spin, not of shape {h.shape}")
    if not 1 <= (n := h.shape[-1]) <= MOST_ORBITALS:
        raise InputError(f"there must be 1 to {MOST_ORBITALS} orbitals, not {n}")
    h = _symmetric(h, -1, -2, "one_body is not symmetric")
    if h.ndim == 2:
        return Integrals(np.array([h, h]), (_packed(two_body, n, True),) * 3, packed_pairs(n), constant)
    if not hasattr(two_body, "__len__") or len(two_body) != 3:
        raise InputError("with one_body for each spin, two_body must be three arrays: αα, αβ and ββ")
    blocks = tuple(_packed(block, n, kind != 1) for kind, block in enumerate(two_body))
    if np.array_equal(*h) and all(np.array_equal(blocks[0], block) for block in blocks[1:]):
        blocks = blocks[:1] * 3
    return Integrals(h, blocks, packed_pairs(n), constant)


def _packed(given: Any, n: int, same_spin: bool) -> np.ndarray:
    block, count = _real("two_body", given), n * (n + 1) // 2
    fault = "two_body lacks the symmetry of (pq|rs) over real orbitals, in the chemists' order"
    if block.size == count**2:
        block = block.reshape(count, count)
    elif block.size == n**4:
        first, second = np.tril_indices(n)
        for _ in range(2):
            block = _symmetric(block.reshape(n, n, -1), 0, 1, fault)[first, second].T
    elif block.size == math.comb(count + 1, 2):
        rows, block = block.reshape(-1), np.empty((count, count))
        for row in range(count):
            block[row, : row + 1] = block[: row + 1, row] = rows[row * (row + 1) // 2 :][: row + 1]
    else:
        raise InputError(
            f"for {n} orbitals two_body must have {n**4} entries, or packed {count**2} or"
            f" {math.comb(count + 1, 2)}, not {block.size}"
        )
    return _symmetric(block, 0, 1, fault) if same_spin else np.array(block, order="C")


def _real(name: str, given: Any) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be an array of numbers") from None
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise InputError(f"{name} must be an array of finite numbers")
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name} is complex; mpimc takes the integrals of real orbitals")
    return array.real.astype(float, copy=False)


def _symmetric(array: np.ndarray, first: int, second: int, fault: str) -> np.ndarray:
    mean = array + array.swapaxes(first, second)
    mean /= 2
    limit = _ASYMMETRY * max(array.max(), -array.min())
    if any(abs(one - other).max() > limit for one, other in zip(mean, array, strict=True)):
        raise InputError(fault)
    return mean
