"""The labels of whole eigenvectors."""

import functools
from collections.abc import Callable

import numpy as np

from mpimc.interface.family import Basis
from mpimc.sites.labels.labelling import Labelling
from mpimc.sites.labels.parts import Labels, Sample


def labels_of(
    labelling: Labelling,
    basis: Basis,
    vectors: Callable[[], np.ndarray],
    same: np.ndarray,
    reliable: np.ndarray,
) -> list[Labels]:
    """`same[n, m]` says which of the vectors belong to one level. They are made only if they are needed."""
    fixed = labelling.fixed(basis.states_at(np.zeros(1, int)))
    labels = [fixed] * len(same)
    if not labelling.varies(fixed):
        return labels
    locate = basis.locator()

    def kets(level: list[np.ndarray], states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places, factors = locate(states)
        factors = np.where((places < 0) & (factors != 0), np.nan, factors)
        return np.array([vector[places] for vector in level]) * factors, np.zeros(len(states))

    for numbers in map(np.flatnonzero, np.unique(same, axis=0)):
        if reliable[numbers].all():
            level = [vectors()[n] for n in numbers]
            sample = Sample(np.asarray(sum(abs(vector) ** 2 for vector in level)), basis.states_at)
            members = labelling.members(functools.partial(kets, level), len(level), sample, fixed)
            for n, member in zip(numbers, members, strict=True):
                labels[n] = member
    return labels
