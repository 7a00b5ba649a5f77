"""Eigenvalues of the summed matrices (ΣQ, ΣP). Summing first keeps noise from biasing them."""

from dataclasses import dataclass

import numpy as np

from mpimc.statistics.reblocking import error_of_sum
from mpimc.statistics.reweighting import inverses

_RESOLVED = 3.5  # standard errors by which two eigenvalues must differ to be told apart
_WILD = 10  # times noisier than another eigenvalue: it then says nothing about that one


@dataclass(frozen=True)
class Pencil:
    """values and right: ΣQ x = λ ΣP x, with x as columns. left: the rows y with y ΣP x the identity.

    In a sector there are fewer eigenvalues than vectors. images is ΣP x.
    """

    values: np.ndarray
    left: np.ndarray
    right: np.ndarray
    images: np.ndarray

    @classmethod
    def of(
        cls, P: np.ndarray, Q: np.ndarray, basis: np.ndarray | None = None, like: "Pencil | None" = None
    ) -> "Pencil":
        """From ΣP and ΣQ, in a sector's `basis`. Ordered by size, or to match the vectors of `like`."""
        basis = np.eye(len(P)) if basis is None else basis
        p, q = (basis.T @ X @ basis.conj() for X in (P, Q))
        values, images = np.linalg.eig(np.linalg.solve(p.T, q.T).T)
        left, right = inverses(images) @ basis.T, basis.conj() @ np.linalg.solve(p, images)
        if like is None:
            order = np.lexsort((-values.imag, -abs(values)))
        else:
            order = _match(abs(like.left @ P @ right) * abs(left @ like.images).T)
        return cls(values[order], left[order], right[:, order], P @ right[:, order])

    def influences(self, P: np.ndarray, Q: np.ndarray) -> np.ndarray:
        """Each block's part in the noise, in the eigenbasis. Its diagonal moves the eigenvalues."""
        return self.left @ (Q @ self.right - P @ self.right * self.values)

    def diagonals(self, X: np.ndarray) -> np.ndarray:
        """y X x for each matrix X and each eigenpair."""
        return X.reshape(len(X), -1) @ (self.left.T[:, None] * self.right).reshape(-1, len(self.values))


def _match(overlaps: np.ndarray) -> np.ndarray:
    """For each row in turn, the column not yet taken that it overlaps most."""
    overlaps, order = np.nan_to_num(overlaps), []
    for row in overlaps:
        order.append(row.argmax())
        overlaps[:, order[-1]] = -1
    return np.array(order)


def unresolved_groups(pencil: Pencil, P: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """From blocks of P and Q, a matrix that averages each eigenvalue with those that it cannot be told from.

    Noise splits a degenerate level, or even makes it complex, but leaves the mean of the level unbiased.
    """
    influences = pencil.influences(P, Q)
    shifts, couplings = np.einsum("tnn->tn", influences), error_of_sum(influences)
    noise = np.sqrt(error_of_sum(shifts[:, :, None] - shifts[:, None, :]) ** 2 + 2 * couplings * couplings.T)
    errors = error_of_sum(shifts)
    noise = np.minimum(noise, _WILD * np.minimum(errors[:, None], errors)) + 1e-13 * abs(pencil.values).max()
    close = abs(pencil.values[:, None] - pencil.values) <= _RESOLVED * noise
    groups = np.linalg.matrix_power(close, len(close))
    return groups / groups.sum(axis=0)
