"""The parameters of the draw and the guide that a permutation of the site states exchanges.

The walkers of a wide layer never cross between twin phases, so no fit can tell that the two weigh the same.
Left free, the guide comes to favour one of them by chance, and a run then loses the other.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimc.families.factors.blocks import BlockMeans
from mpimc.families.factors.rows import Sums, Tables, feature_count, owners_of
from mpimc.sites.signed_orbits import signed_orbits


class Twins(NamedTuple):
    """For each parameter a label from 0, and its sign beside the others of that label: 0 if it must be 0."""

    labels: np.ndarray
    signs: np.ndarray

    def averaged(self, values: np.ndarray) -> np.ndarray:
        totals, counts = np.bincount(self.labels, self.signs * values), np.bincount(self.labels)
        return self.signs * totals[self.labels] / counts[self.labels]


def joined_twins(parts: Sequence[Twins]) -> Twins:
    firsts = np.cumsum([0, *(part.labels.max(initial=-1) + 1 for part in parts[:-1])])
    return Twins(
        np.concatenate([first + part.labels for first, part in zip(firsts, parts, strict=True)]),
        np.concatenate([part.signs for part in parts]),
    )


def field_twins(fields: Sums, means: BlockMeans, permutations: Sequence[np.ndarray]) -> Twins:
    """A term counts as the product of its row and its logit, and the logits are numbered after the rows."""
    rows, logits = 2 * feature_count(means.features), np.arange(len(fields.ends) - 1)

    def moved(permutation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (images, signs), q = _on_features(means, permutation), len(permutation)
        logit_images = logits if q == 2 else logits - logits % q + permutation[logits % q]
        return (
            np.r_[(2 * images[:, None] + (0, 1)).reshape(-1), rows + logit_images],
            np.r_[np.repeat(signs, 2), np.full(len(logits), -1 if q == 2 else 1)],
        )

    return _twins(fields.rows, rows + owners_of(fields), [*map(moved, permutations)])


def pair_twins(pairs: Sums, means: BlockMeans, permutations: Sequence[np.ndarray]) -> Twins:
    return _twins(pairs.rows // 2, owners_of(pairs), [_on_features(means, each) for each in permutations])


def table_twins(tables: Tables, permutations: Sequence[np.ndarray], sign: int = 1) -> Twins:
    """Each table has an axis for each of some sites. A permutation multiplies the entries by `sign`."""

    @functools.cache
    def of_size(size: int) -> Twins:
        symmetries = []
        for permutation in permutations:
            images = np.zeros(1, int)
            while len(images) < size:
                images = (len(permutation) * images[:, None] + permutation).reshape(-1)
            symmetries.append((images, np.full(size, sign)))
        return _twins(np.arange(size), np.full(size, -1), symmetries)

    return joined_twins([*map(of_size, np.diff(tables.firsts, append=len(tables.values)).tolist())])


def _on_features(means: BlockMeans, permutation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image and the sign of each feature."""
    images = np.arange(feature_count(means.features))
    signs = np.ones(len(images), int)
    if len(permutation) == 2:
        signs[means.means] = signs[means.powers[..., 1]] = -1
    else:
        for features in (means.means, means.powers):
            images[features] = features[:, permutation]
    return images, signs


def _twins(left: np.ndarray, right: np.ndarray, symmetries: list[tuple[np.ndarray, np.ndarray]]) -> Twins:
    if not symmetries or not len(left):
        return Twins(np.arange(len(left), dtype=np.int32), np.ones(len(left), np.int8))
    with_constant = ((np.append(images, -1), np.append(signs, 1)) for images, signs in symmetries)
    labels, signs = signed_orbits(left.astype(int), right, len(symmetries[0][0]), with_constant)
    return Twins(np.unique(labels, return_inverse=True)[1].astype(np.int32), signs.astype(np.int8))
