"""A core of important states, and the eigenvectors of the matrix within it.

They are the test functions and the start. They only steer the run, whose estimates are the whole matrix's.
"""

import functools
from typing import Any

import numpy as np

from mpimc.deterministic.krylov import Pairs, Problem, leading_pairs, priority_for
from mpimc.deterministic.listed import core_columns
from mpimc.errors import InputError
from mpimc.interface.columns import ColumnSource
from mpimc.particles.complex_weights import balanced
from mpimc.pilot.columns.discs import discs_of

_ASYMMETRY = 1e-10  # of the largest element; more is not rounding
_FRINGE_CHECKED = 2048
_BASIS_BLOCKS = 8
_NEAR = 0.1  # of a disc's radius: the least denominator that perturbation theory is trusted with


class Core:
    """`block` is A[states and then their other neighbours, states] / unit."""

    def __init__(self, source: ColumnSource, states: np.ndarray, unit: float) -> None:
        self.source, self.unit = source, unit
        listed, block = core_columns(source, np.ascontiguousarray(states))
        self.states, self.fringe = listed[: len(states)].copy(), listed[len(states) :]
        self.block: Any = block / unit

    def __len__(self) -> int:
        return len(self.states)

    @functools.cached_property
    def square(self) -> Any:
        return self.block[: len(self)].tocsr()

    def solve(
        self, count: int, origin: float, tolerance: float, limit: int, guesses: Any = None, left: bool = False
    ) -> Pairs:
        """The tolerance is relative to the eigenvalues' distance from `origin`."""
        matrix = self.square.T if left else self.square

        def product(vectors: np.ndarray, out: np.ndarray) -> None:
            out[:] = (matrix @ vectors.T).T - origin * vectors

        problem = Problem(
            product, len(self), self.source.dtype, self.source.symmetric, priority_for(self.source.which, 0.0)
        )
        count = min(count, len(self))
        capacity = min(_BASIS_BLOCKS, limit + 1) * count
        pairs = leading_pairs(problem, count, capacity, tolerance, limit, () if guesses is None else guesses)
        return pairs._replace(values=pairs.values + origin)

    def columns_of(self, pairs: Pairs) -> np.ndarray:
        """The vectors. In a real matrix each conjugate pair is replaced by its real and imaginary parts."""
        if self.source.dtype is complex:
            return balanced(pairs.vectors.T)
        values, real = pairs.values, np.array(pairs.vectors.real.T)
        for n in 1 + np.flatnonzero(values[1:].imag):
            if real[:, n - 1].any() and np.isclose(values[n], values[n - 1].conj(), rtol=1e-8, atol=0):
                real[:, n] = pairs.vectors[n - 1].imag
        return real

    def most_important(self, pairs: Pairs, size: int, wanted: int) -> np.ndarray:
        """Ranks the core by the eigenvectors, and its fringe by first-order perturbation theory."""
        emphasis = np.where(np.arange(len(pairs.values)) < wanted + 2, 1.0, 0.5)
        inflow = abs(self.block[len(self) :] @ pairs.vectors.T) ** 2
        near = np.argsort(-(inflow @ emphasis), kind="stable")[: 3 * size]
        outside = inflow[near] / self._distances(pairs, self.fringe[near]) ** 2
        scores = np.r_[emphasis @ abs(pairs.vectors) ** 2, outside @ emphasis]
        return np.r_[self.states, self.fringe[near]][np.argsort(-scores, kind="stable")[:size]]

    def shortfalls(self, pairs: Pairs) -> np.ndarray:
        """How much further out each eigenvalue would lie with the fringe, to second order."""
        inflow = abs(self.block[len(self) :] @ pairs.vectors.T) ** 2
        return (inflow / self._distances(pairs, self.fringe)).sum(axis=0)

    def _distances(self, pairs: Pairs, states: np.ndarray) -> np.ndarray:
        centres, radii, _ = discs_of(self.source, states, self.unit)
        return np.maximum(abs(pairs.values - centres[:, None]), _NEAR * radii[:, None] + 1e-100)

    def require_symmetry(self) -> None:
        """The estimates take the core's rows from its columns, so a false claim would bias them unseen."""
        spread = self.fringe[:: len(self.fringe) // _FRINGE_CHECKED + 1]
        square = (
            Core(self.source, np.r_[self.states, spread], self.unit).square if len(spread) else self.square
        )
        if abs(square - square.conj().T).max() > _ASYMMETRY * abs(square).max():
            raise InputError(
                "the operator says that it is symmetric, but it is not; `mpimc check` shows where"
            )
