"""The coefficients of the draw that a permutation of the site states exchanges."""

import functools
from collections.abc import Sequence

import numpy as np

from mpimc.families.factors.blocks import BlockMeans
from mpimc.families.factors.features import feature_count
from mpimc.functions.rows import Sums, Tables, owners_of
from mpimc.sites.signed_orbits import signed_orbits

Orbits = tuple[np.ndarray, np.ndarray]  # a label for each coefficient, and its sign beside the others of that


def field_orbits(fields: Sums, means: BlockMeans, permutations: Sequence[np.ndarray]) -> Orbits:
    """A term counts as the product of its row and its logit, and the logits are numbered after the rows."""
    rows, logits = 2 * feature_count(means.features), np.arange(len(fields.ends) - 1)

    def moved(permutation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (images, signs), q = _on_features(means, permutation), len(permutation)
        logit_images = logits if q == 2 else logits - logits % q + permutation[logits % q]
        return (
            np.r_[(2 * images[:, None] + (0, 1)).reshape(-1), rows + logit_images],
            np.r_[np.repeat(signs, 2), np.full(len(logits), -1 if q == 2 else 1)],
        )

    return _orbits(fields.rows, rows + owners_of(fields), [*map(moved, permutations)])


def table_orbits(tables: Tables, permutations: Sequence[np.ndarray], site_states: int) -> Orbits:
    """Each table has an axis for each of some sites. With two states, exchanging them reverses each logit."""

    @functools.cache
    def of_size(size: int) -> Orbits:
        symmetries = []
        for permutation in permutations:
            images = np.zeros(1, int)
            while len(images) < size:
                images = (len(permutation) * images[:, None] + permutation).reshape(-1)
            symmetries.append((images, np.full(size, -1 if site_states == 2 else 1)))
        return _orbits(np.arange(size), np.full(size, -1), symmetries)

    labels, signs = zip(
        *map(of_size, np.diff(tables.firsts, append=len(tables.values)).tolist()), strict=True
    )
    # Within a table, the labels are below twice its size.
    return np.concatenate(
        [2 * first + own for first, own in zip(tables.firsts, labels, strict=True)]
    ), np.concatenate(signs)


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


def _orbits(left: np.ndarray, right: np.ndarray, symmetries: list[tuple[np.ndarray, np.ndarray]]) -> Orbits:
    if not symmetries or not len(left):
        return np.arange(len(left)), np.ones(len(left), int)
    with_constant = ((np.append(images, -1), np.append(signs, 1)) for images, signs in symmetries)
    return signed_orbits(left.astype(int), right, len(symmetries[0][0]), with_constant)
