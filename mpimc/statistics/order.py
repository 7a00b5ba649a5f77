"""The order in which noisy eigenvalues are reported, and where it is in doubt."""

from typing import NamedTuple

import numpy as np

from mpimc.interface.structure import Structure
from mpimc.statistics.levels import SURE

_EQUAL = 1e-10  # of λ1: the precision of mpimc.exact, to which sizes are equal by definition


def reported_order(values: np.ndarray, ranks: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Highest rank first. Where noise would decide, as between λ and -λ, the one further right comes first.

    A value that is too noisy to be told from a precise one does not pass it.
    """
    order = list(range(len(values)))
    for _ in order:
        for n in range(len(order) - 1):
            a, b = order[n], order[n + 1]
            noise, excess = SURE * np.hypot(errors[a], errors[b]), ranks[b] - ranks[a]
            apart, rightwards = abs(values[b].real - values[a].real) > noise, values[b].real > values[a].real
            if excess > noise or (excess > -noise and rightwards if apart else excess > errors[b]):
                order[n], order[n + 1] = b, a
    return np.array(order)


class Order(NamedTuple):
    """All the tracked values, of which `columns` are reported. A rank is a size, or else a real part."""

    values: np.ndarray
    ranks: np.ndarray
    errors: np.ndarray
    columns: np.ndarray
    structure: Structure

    def doubtful(self, share: float = 1.0) -> np.ndarray:
        """Which reported values tie in rank with a distant one, if the errors were this share of theirs.

        A tie is harmless if the operator's structure makes it exact or settles it. But no period says
        whether two nearly equal values both come before their opposites, or alternate with them.
        """
        values, ranks, errors, columns, structure = self
        noise = SURE * share * np.hypot(errors[columns, None], errors)

        def meets(others: np.ndarray) -> np.ndarray:
            distances = (abs(values[columns, None] - one) for one in (others, others.conj()))
            return np.minimum(*distances) <= 2 * noise

        tied = abs(ranks[columns, None] - ranks) < noise
        turns = np.exp(2j * np.pi * np.arange(structure.period) / structure.period)
        is_exact = np.any([meets(turn * values) for turn in turns], axis=0)
        has_twin = (abs(values[columns, None] - values) <= 2 * noise).sum(axis=1) > 1
        follows = np.tril(tied @ tied.T, -1).any(axis=1)  # through a third value too: ties are not transitive
        contested = ~meets(values) & tied & (noise > _EQUAL * abs(ranks).max())
        contested &= ~is_exact | (has_twin & follows)[:, None]
        contested[: structure.known_places] = contested[:, columns[: structure.known_places]] = False
        return contested.any(axis=1)
