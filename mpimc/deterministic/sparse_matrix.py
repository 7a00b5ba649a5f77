"""A matrix that is held as a SciPy sparse array, and what it would cost to factorise."""

import functools
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import linalg

from mpimc import csgraph
from mpimc.deterministic.krylov import ROUNDING, Pairs
from mpimc.memory import free_memory

# SuperLU's ordering fills far less than a band does, and its arithmetic runs in the cache.
_BAND_WORK_SAVED, _BAND_ENTRY_BYTES = 4, 8


class SparseMatrix:
    """`matrix` is square, with elements of about 1."""

    def __init__(self, matrix: Any, hermitian: bool) -> None:
        self.matrix, self.hermitian, self.dimension = (
            scipy.sparse.csr_array(matrix),
            hermitian,
            matrix.shape[0],
        )

    @functools.cached_property
    def norm(self) -> float:
        """An upper bound on the 2-norm."""
        sizes = abs(self.matrix)
        return float(np.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())) or 1.0

    @functools.cached_property
    def real_range(self) -> tuple[float, float]:
        """Gershgorin's bounds on the real parts of the eigenvalues."""
        sizes, diagonal = abs(self.matrix), self.matrix.diagonal().real
        radii = np.array([sizes.sum(axis=0), sizes.sum(axis=1)]) - abs(diagonal)
        return float((diagonal - radii).min(axis=1).max()), float((diagonal + radii).max(axis=1).min())

    @functools.cached_property
    def _hubs(self) -> np.ndarray:
        """States that are joined to so many others that they are best eliminated last."""
        degrees = np.diff(self.matrix.indptr) + np.bincount(self.matrix.indices, minlength=self.dimension)
        return degrees > 10 * np.sqrt(self.dimension) + 2 * degrees.mean()

    @functools.cached_property
    def _band(self) -> np.ndarray:
        """How far each row reaches back, in an order that keeps that short."""
        sizes = abs(self.matrix)[~self._hubs][:, ~self._hubs]
        pattern = scipy.sparse.csr_array(sizes + sizes.T + scipy.sparse.eye_array(sizes.shape[0]))
        places = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
        return (
            places
            - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
            + 1.0
            + self._hubs.sum()
        )

    @property
    def factor_work(self) -> float:
        """The multiply-adds of one factorisation, roughly, or inf if it would not fit in memory."""
        fits = _BAND_ENTRY_BYTES * self._band.sum() < free_memory()
        return float(self._band @ self._band) / _BAND_WORK_SAVED + 100 * self.matrix.nnz if fits else np.inf

    def factorised(self, pole: complex) -> Any:
        """SuperLU's factors of the matrix less `pole`."""
        shifted = scipy.sparse.csc_array(self.matrix - pole * scipy.sparse.eye_array(self.dimension))
        ordering = "COLAMD" if self._hubs.any() else "MMD_AT_PLUS_A"  # the second is slow to order hubs
        return linalg.splu(shifted, permc_spec=ordering, diag_pivot_thresh=0.1)

    def judged(self, vectors: np.ndarray, iterations: int, tolerance: float) -> Pairs:
        """The vectors' Rayleigh quotients, and the residuals that they truly have."""
        images = (self.matrix @ vectors.T).T
        values = np.einsum("ij,ij->i", vectors.conj(), images)
        values = values.real if self.hermitian else values
        residuals = np.linalg.norm(images - values[:, None] * vectors, axis=1)
        if self.matrix.dtype.kind != "c" and np.sign(values.imag).sum() < 0 and values[-1].imag < 0:
            values[-1], vectors[-1] = values[-1].conj(), vectors[-1].conj()  # of half a pair, the upper half
        converged = residuals <= np.maximum(tolerance * abs(values), 4 * ROUNDING * self.norm)
        return Pairs(values, vectors, residuals + ROUNDING * self.norm, converged, self.norm, iterations)
