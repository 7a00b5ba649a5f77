"""The soft modes of an operator, through which the guide couples far sites.

In a harmonic theory ln g is a sum of the squares of normal modes. Near pairs give the part of their
coefficients that is smooth in the wave vector. What is left belongs to the few softest modes: those that the
potential favours most, and the longest waves of a conserved density.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mpimc.sites.couplings import Couplings

_MOST_FEATURES = 4096  # the time of their eigenproblem grows as the cube
_MOST_DIRECTIONS = 8  # of the order parameter
_SAME = 1e-7  # eigenvalues or directions that differ by less, beside their size, are equal


class Modes(NamedTuple):
    """Both are [feature, mode]."""

    directions: np.ndarray  # of the order parameter, each scaled so that its largest value is about 1
    waves: np.ndarray  # orthonormal within each set of symmetry partners
    partners: np.ndarray  # a label from 0 for each wave, which its partners share

    @classmethod
    def none(cls, features: int) -> "Modes":
        return cls(np.empty((features, 0)), np.empty((features, 0)), np.empty(0, int))


def soft_modes(couplings: Couplings, channels: int, count: int) -> Modes:
    """At most so many waves. Symmetry partners are taken all together or not at all."""
    features, laws = couplings.leanings.shape[0], couplings.laws
    if features > _MOST_FEATURES:
        return Modes.none(features)
    potential, laws = couplings.leanings[:, :features], linalg.orth(laws.T).T if len(laws) else laws
    each = count // max(bool(potential.nnz) + bool(len(laws)), 1)
    sets = _leading(potential, max(each, _MOST_DIRECTIONS))
    directions = _directions(sets[0]) if sets else np.empty((features, 0))
    sets = sets[: np.searchsorted(np.cumsum([waves.shape[1] for waves in sets]), each, "right")]
    if 0 < len(laws) < each:
        strengths = couplings.strengths.toarray()
        for waves in _leading(strengths - np.diag(strengths.sum(axis=1)), each // len(laws) + 1)[1:]:
            densities = np.repeat(waves, channels, axis=0)[:, :, None] * laws.T[:, None]
            sets.append(linalg.orth(densities.reshape(features, -1)))
    partners = np.repeat(np.arange(len(sets)), [waves.shape[1] for waves in sets])
    return Modes(directions, np.hstack([np.empty((features, 0)), *sets]), partners)


def _leading(matrix: Any, most: int) -> list[np.ndarray]:
    """The eigenvectors of each of its highest eigenvalues, as long as they are at most so many in all."""
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    size, scale = len(dense), abs(dense).max(initial=0)
    if not scale:
        return []
    first = max(size - most - 1, 0)
    try:
        values, vectors = linalg.eigh(dense, subset_by_index=(first, size - 1))
    except linalg.LinAlgError:  # LAPACK can fail to take a part of a highly degenerate level
        values, vectors = (each[..., first:] for each in linalg.eigh(dense, driver="evd"))
    ends = np.flatnonzero(np.diff(values) > _SAME * scale) + 1
    return np.split(vectors, ends, axis=1)[:0:-1]  # the lowest set may be cut short


def _directions(waves: np.ndarray) -> np.ndarray:
    """The patterns that the softest waves show on single features, such as a Potts model's ordered states."""
    if waves.shape[1] > 1:
        lengths = np.linalg.norm(waves, axis=1)
        units = (waves / np.maximum(lengths, _SAME)[:, None])[lengths > _SAME]
        distinct = units[np.unique(units.round(5) + 0.0, axis=0, return_index=True)[1]]
        waves = waves @ distinct[: len(distinct) * (len(distinct) <= _MOST_DIRECTIONS)].T
    return 2 * waves / abs(waves).sum(axis=0)
