"""The expectation values that --expectations asks of a built-in model."""

from collections.abc import Sequence

import numpy as np

from mpimc.errors import InputError
from mpimc.models.geometry import Geometry

Terms = list[tuple[tuple[int, ...], np.ndarray]]

MOST_SITES = 1024  # the order parameter's square has a term for each pair of sites


def usual_expectations(
    geometry: Geometry, pair: np.ndarray, order: str, *, staggered: bool = False, copies: Sequence[int] = (1,)
) -> dict[str, Terms]:
    """The square of the order parameter per site, and the mean correlation at each distance.

    pair:      [a, b] is the correlation of two sites in states a and b.
    order:     the order parameter's name.
    staggered: whether its sign alternates between the sublattices. Without two of those there is none.
    copies:    the sign with which each copy of the geometry's sites counts, as up and down orbitals do.
    """
    sites = geometry.sites
    if sites * len(copies) > MOST_SITES:
        raise InputError(
            f"expectations are offered for at most {MOST_SITES // len(copies)} sites, not {sites}"
        )
    both, alone = np.diag(np.ravel(pair)), np.diag(np.diag(pair))

    def terms(weights: np.ndarray) -> Terms:
        """Σ weights[x, y] × the correlation of x and y."""
        weights = np.kron(np.outer(copies, copies), weights)
        between = np.triu(weights + weights.T, 1)
        own: Terms = [((x,), weights[x, x] * alone) for x in np.flatnonzero(np.diag(weights)).tolist()]
        return own + [((x, y), between[x, y] * both) for x, y in np.argwhere(between).tolist()]

    found = {}
    if not staggered or geometry.is_bipartite():
        signs = 1 - 2 * geometry.sublattices() * staggered
        found[f"{'staggered ' * staggered}{order} squared"] = terms(np.outer(signs, signs) / sites**2)
    for distance, pairs in enumerate(geometry.pairs_by_distance(), 1):
        weights = np.zeros((sites, sites))
        weights[tuple(pairs.T)] = 1 / len(pairs)
        found[f"correlation {distance}"] = terms(weights)
    return found
