"""Which products of two features a symmetric function must give one coefficient."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from mpimc import csgraph


def signed_orbits(
    left: np.ndarray, right: np.ndarray, features: int, symmetries: Iterable[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """A label for each product's orbit, and its sign in the orbit's invariant sum: 0 if there is none.

    A product is of the features left and right. A symmetry is the image and the sign of each feature, and
    last of the constant, whose number is -1.
    """

    def keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.maximum(first, second) * (features + 1) + np.minimum(first, second)

    count, own = len(left), keys(left, right)
    order = np.argsort(own)
    labels = np.arange(2 * count)  # of each product, and then of minus each
    for images, signs in symmetries:
        moved = keys(images[left], images[right])
        found = order[np.searchsorted(own, moved, sorter=order) % count]
        # A product whose image is not in the list is tied to minus itself, which removes it.
        targets = np.where(
            own[found] == moved, found + count * (signs[left] != signs[right]), count + np.arange(count)
        )
        ends = labels, labels[np.r_[targets, (targets + count) % (2 * count)]]
        links = sparse.coo_array((np.ones(2 * count, bool), ends), (2 * count, 2 * count))
        labels = csgraph.connected_components(links, directed=False)[1][labels]
    plus, minus = labels.reshape(2, -1)
    return np.minimum(plus, minus), np.sign(minus - plus)
