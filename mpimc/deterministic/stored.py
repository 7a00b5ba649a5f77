"""Vector spaces of matrices that are stored whole, or given by their product with one vector."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpimc.interface.budget import Budget
from mpimc.interface.family import Product, VectorSpace


def stored_space(matrix: Any, hermitian: bool, budget: Budget) -> VectorSpace:
    """Of a SciPy sparse array."""
    budget.require(matrix.shape[0])
    transposed = None if hermitian else row_by_row(matrix.T.dot)
    return VectorSpace(matrix.shape[0], row_by_row(matrix.dot), transposed, _numbered, matrix=matrix)


def continuum_space(discretised: Callable[[int], Callable[..., np.ndarray]], cells: int) -> VectorSpace:
    return VectorSpace(cells, row_by_row(discretised(cells)), None, _numbered)


def row_by_row(multiply: Callable[[np.ndarray], np.ndarray]) -> Product:
    def product(vectors: np.ndarray, out: np.ndarray) -> None:
        for vector, image in zip(vectors, out, strict=True):
            image[:] = multiply(vector)

    return product


def _numbered(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(vectors.shape[1]), vectors
