"""ARPACK, for matrices without symmetry. Over many steps, one vector gets further than a block."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from mpimc.deterministic.krylov import Problem, real_basis, wanted_order

_LEAST_BASIS = 20
_SPARE, _SURVEY = 6, 1e-3  # the further values of a rough search, and its tolerance
_ROUGH = 0.02  # of its lead over the rest: by such a residual, another copy would have emerged


class Search(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray  # rows
    products: int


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

    def leading(self, count: int, tolerance: float) -> Search | None:
        """None if it does not converge."""
        found = self._search(count, tolerance, self._random(0), self.limit)
        return found if len(found.values) >= count else None

    def misses_none(self, found: Search) -> bool:
        """Whatever it has missed would show in a rough search, within about as many products as it took."""
        count, priorities = len(found.values), self.problem.priority(found.values)
        size, leads = abs(found.values - self.centre).max(), priorities - priorities[-1]
        # Asked for few values among many alike, ARPACK can filter out a wanted one before it has seen it.
        wide = self.problem.priority(
            self._search(count + _SPARE, _SURVEY, self._random(1), found.products).values
        )[:count]
        if (wide > priorities[: len(wide)] + _SURVEY * size / 4).any():
            return False
        # One vector sees one copy of a multiple eigenvalue. Further copies of the last value do not matter.
        lead = leads[leads > 1e-12 * size].min(initial=np.inf)
        if lead == np.inf:
            return True
        basis = (
            real_basis(found.vectors) if self.problem.dtype is float else np.linalg.qr(found.vectors.T)[0].T
        )
        rest = self._search(
            1,
            _ROUGH * lead / size,
            self._random(2),
            found.products,
            lambda x: x - basis.T @ (basis.conj() @ x),
        )
        return bool((self.problem.priority(rest.values) < priorities[-1] + lead / 2).all())

    def _random(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).random(self.problem.dimension).astype(self.problem.dtype) - 0.5

    def _search(
        self,
        count: int,
        tolerance: float,
        start: np.ndarray,
        limit: int,
        project: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> Search:
        """The pairs that have converged within about `limit` products."""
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
                maxiter=limit // (basis - count) + 2,
            )
        except linalg.ArpackNoConvergence as unfinished:
            values, vectors = unfinished.eigenvalues, unfinished.eigenvectors
        except linalg.ArpackError:
            values, vectors = np.empty(0), np.empty((problem.dimension, 0))
        values, vectors = self.centre + self.sign * values, vectors.T
        order = wanted_order(values, problem.priority) if len(values) else slice(0)
        return Search(values[order], vectors[order], products)
