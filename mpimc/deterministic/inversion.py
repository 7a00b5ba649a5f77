"""Shift and invert: for stiff matrices, whose wanted eigenvalues lie close together beside their norm.

The eigenvalues nearest to a pole are by far the largest of (A - pole)⁻¹, which SciPy's sparse LU applies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimc.deterministic.krylov import (
    ROUNDING,
    Pairs,
    Priority,
    Problem,
    leading_pairs,
    priority_for,
    real_basis,
    wanted_order,
)
from mpimc.deterministic.sparse_matrix import SparseMatrix
from mpimc.interface.budget import Budget

_POLES = 12  # each is far closer to the wanted eigenvalues than the last
_STEPS = 40  # at each pole
_NEAREST = 1e-10  # of the norm: how close a pole may come to an eigenvalue


class Inversion(NamedTuple):
    stored: SparseMatrix
    which: str
    shift: float
    tolerance: float
    budget: Budget

    def leading(self, count: int) -> Pairs:
        low, high = self.stored.real_range
        ends = {"lowest": [(low, -1)], "highest": [(high, 1)], "magnitude": [(high, 1), (low, -1)]}[
            self.which
        ]
        found = self._best([self._from_end(bound, side, count) for bound, side in ends], count)
        for _ in range(0 if self.stored.hermitian else 2 * count):
            if (better := self._widened(found)) is None:
                break
            found = better
        return found

    @property
    def _priority(self) -> Priority:
        return priority_for(self.which, self.shift)

    def _best(self, ends: Sequence[Pairs], count: int) -> Pairs:
        steps = sum(end.iterations for end in ends)
        every = self.stored.judged(np.concatenate([end.vectors for end in ends]), steps, self.tolerance)
        return self.stored.judged(
            every.vectors[wanted_order(every.values, self._priority)[:count]], steps, self.tolerance
        )

    def _from_end(self, bound: float, side: int, count: int) -> Pairs:
        """The pole starts beyond the spectrum, and ends as far from the values as they are apart."""
        nearest, steps = _NEAREST * self.stored.norm, 0
        pole, guesses = bound + side * nearest, np.empty(0)
        for _ in range(_POLES):
            inverse = self._around(pole, count, abs, guesses, 0)
            steps += inverse.iterations
            found = self.stored.judged(inverse.vectors, steps, self.tolerance)
            if found.converged.all():
                break
            values = pole + 1 / inverse.values
            doubt = 2 * inverse.residuals[0] / abs(inverse.values[0]) ** 2
            pole = values[0].real + side * max(doubt, abs(values - values[0]).max(), nearest)
            guesses = self._guesses(found)
        return found

    def _widened(self, found: Pairs) -> Pairs | None:
        """More wanted pairs, if there are any. One that lies far from the real axis is not near a pole.

        (A - mirror) / (A - pole) is larger than 1 exactly where a value is more wanted than the last one
        found, if the mirror is the pole's image in the edge of that region.
        """
        count, priorities, first = len(found.values), self._priority(found.values), found.values[0].real
        reach = np.sqrt(self.stored.norm * max(np.ptp(priorities), _NEAREST * self.stored.norm))
        if self.which == "magnitude":
            radius = np.copysign(priorities[0] + reach, first - self.shift)
            pole, mirror = self.shift + radius, self.shift + priorities[-1] ** 2 / radius
        else:
            pole = first + (reach if self.which == "highest" else -reach)
            mirror = 2 * found.values[-1].real - pole

        def beyond(inverses: np.ndarray) -> np.ndarray:
            return abs(1 + (pole - mirror) * inverses)

        guesses = self._guesses(found)
        wider = self._around(pole, len(guesses) + 2, beyond, guesses, _STEPS)
        best = np.sort(self._priority(pole + 1 / wider.values))[-count:]
        if best.sum() <= priorities.sum() + 1e-9 * reach:
            return None
        wider = self._around(pole, len(wider.values), beyond, self._guesses(wider), 0, 10 * _STEPS)
        return self._best([wider], count)

    def _guesses(self, found: Pairs) -> np.ndarray:
        return found.vectors if self.stored.matrix.dtype.kind == "c" else real_basis(found.vectors)

    def _around(
        self,
        pole: float,
        count: int,
        priority: Priority,
        guesses: np.ndarray,
        least: int,
        limit: int = _STEPS,
    ) -> Pairs:
        stored = self.stored
        self.budget.spend(stored.factor_work)
        factors = stored.factorised(pole)

        def solve(vectors: np.ndarray, out: np.ndarray) -> None:
            self.budget.spend_on_products(len(vectors), stored.dimension, factors.nnz)
            out[:] = factors.solve(vectors.T).T

        problem = Problem(solve, stored.dimension, stored.matrix.dtype, stored.hermitian, priority)
        capacity = max(self.budget.capacity(stored.dimension), 3 * count + 3)
        return leading_pairs(problem, count, capacity, ROUNDING, limit, guesses, least)
