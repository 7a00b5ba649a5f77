"""ARPACK, for matrices without symmetry. Over many steps, one vector gets further than a block."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from mpimc.deterministic.krylov import Problem, real_basis, wanted_order

_LEAST_BASIS = 20
_SPARE, _SURVEY = 6, 1e-3  # the further values of a first, rough search, and its tolerance
_ROUGH = 0.02  # of its lead over the rest: by such a residual, another copy would have emerged


class Arnoldi(NamedTuple):
    """It iterates sign × (A - centre), and `which` is ARPACK's name for the wanted values."""

    problem: Problem
    which: str
    sign: float
    centre: float
    limit: int  # on the products of one search

    @classmethod
    def of(cls, problem: Problem, which: str, shift: float, norm: float, limit: int) -> "Arnoldi":
        """ARPACK's tolerance is relative to each eigenvalue, so those at an end are moved away from 0."""
        if which == "magnitude":
            return cls(problem, "LM", 1.0, shift, limit)
        sign = 1.0 if which == "highest" else -1.0
        return cls(problem, "LR", sign, -sign * norm, limit)

    def leading(self, count: int, tolerance: float) -> tuple[np.ndarray, np.ndarray, int] | None:
        """(values, vectors as rows, products). None if it does not converge."""
        # Asked for few values, ARPACK can filter out a wanted one before it has seen it.
        wide = self._search(count + _SPARE, _SURVEY, self._random(0))
        if wide is None:
            return None
        start = wide[1][:count].sum(axis=0)
        found = self._search(
            count, tolerance, start.real + start.imag if self.problem.dtype is float else start
        )
        return found and (*found[:2], wide[2] + found[2])

    def misses_none(self, values: np.ndarray, vectors: np.ndarray) -> bool:
        """One vector sees one copy of a multiple eigenvalue, so this looks again beside those found."""
        priorities, size = self.problem.priority(values), abs(values - self.centre).max()
        leads = priorities - priorities[-1]
        lead = leads[leads > 1e-12 * size].min(initial=np.inf)
        if lead == np.inf:  # further copies of the last value do not matter
            return True
        basis = real_basis(vectors) if self.problem.dtype is float else np.linalg.qr(vectors.T)[0].T
        found = self._search(
            1, _ROUGH * lead / size, self._random(1), lambda x: x - basis.T @ (basis.conj() @ x)
        )
        return found is not None and self.problem.priority(found[0])[0] < priorities[-1] + lead / 2

    def _random(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).random(self.problem.dimension).astype(self.problem.dtype) - 0.5

    def _search(
        self,
        count: int,
        tolerance: float,
        start: np.ndarray,
        project: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> tuple[np.ndarray, np.ndarray, int] | None:
        problem, products = self.problem, 0

        def multiply(vector: np.ndarray) -> np.ndarray:
            nonlocal products
            products += 1
            image = np.empty((1, problem.dimension), problem.dtype)
            problem.product(vector.reshape(1, -1), image)
            return project(self.sign * (image[0] - self.centre * vector.reshape(-1)))

        basis = max(_LEAST_BASIS, 7 * count // 2)
        try:
            values, vectors = linalg.eigs(
                linalg.LinearOperator((problem.dimension,) * 2, multiply, dtype=problem.dtype),
                count,
                which=self.which,
                v0=start,
                ncv=basis,
                tol=tolerance,
                maxiter=max(self.limit // (basis - count), 1),
            )
        except linalg.ArpackError:
            return None
        values, vectors = self.centre + self.sign * values, vectors.T
        order = wanted_order(values, problem.priority)
        return values[order], vectors[order], products
