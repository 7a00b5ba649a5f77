"""Symmetry-tied coefficients, and like ones.

The walkers of a wide system never cross between phases that a symmetry exchanges, so no fit can tell that the
two weigh the same. Left free, the guide comes to favour one by chance, and a run then loses the other.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimc.sites.graph import Relabelling
from mpimc.states.space import SiteSpace

Images = tuple[np.ndarray, np.ndarray]  # the image and the sign of each feature, and last of the constant


class Ties(NamedTuple):
    """Coefficient n is signs[n] times the parameter orbits[n]. Like parameters have one of the `kinds`.

    The fits move like parameters together first, which takes a sample that does not grow with the system, and
    then apart as far as the sample shows them to differ.
    """

    orbits: np.ndarray
    signs: np.ndarray  # 0 if a symmetry forbids the coefficient
    kinds: np.ndarray

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From a derivative for each coefficient to one for each parameter."""
        return np.bincount(self.orbits, self.signs * values, len(self.kinds))

    def spread(self, parameters: np.ndarray) -> np.ndarray:
        return self.signs * parameters[self.orbits]

    def averaged(self, coefficients: np.ndarray) -> np.ndarray:
        """Their symmetric part."""
        return self.spread(self.summed(coefficients) / np.bincount(self.orbits))


def ties_of(parts: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Ties:
    """From (orbit, sign, kind) for each coefficient of each part. An orbit has its first member's kind."""
    all_orbits, all_signs, all_kinds = [], [], []
    parameters = kinds = 0
    for labels, signs, likeness in parts:
        _, firsts, orbits = np.unique(labels, return_index=True, return_inverse=True)
        all_orbits.append(parameters + orbits)
        all_signs.append(signs * signs[firsts][orbits])
        all_kinds.append(kinds + np.unique(likeness[firsts], return_inverse=True)[1])
        parameters, kinds = parameters + len(firsts), all_kinds[-1].max(initial=kinds - 1) + 1
    return Ties(
        np.concatenate(all_orbits).astype(np.int32),
        np.concatenate(all_signs).astype(np.int8),
        np.concatenate(all_kinds).astype(np.int32),
    )


def on_features(symmetry: Relabelling, space: SiteSpace, channels: int) -> Images | None:
    """None if the images of the sites' features are not features."""
    if channels > 1:
        images, signs = (
            (symmetry.sites[:, None] * channels + symmetry.states).ravel(),
            np.ones(symmetry.states.size),
        )
    else:
        states, last = np.arange(space.site_states), space.sizes[:, None] - 1
        kept, mirrored = (
            ((symmetry.states == each) | (states > last)).all(axis=1) for each in (states, last - states)
        )
        if not (kept | mirrored).all():
            return None
        images, signs = symmetry.sites, np.where(kept, 1, -1)
    return np.append(images, -1), np.append(signs, 1)


def window_images(windows: Sequence[tuple[int, ...]], states: int, symmetry: Relabelling) -> Images:
    """Of the entries of tables over these windows. One whose image is no window is tied to minus itself."""
    firsts = np.cumsum([0, *(states ** len(sites) for sites in windows)])
    numbers, alike = {frozenset(sites): n for n, sites in enumerate(windows)}, defaultdict(list)
    images, signs = np.append(np.arange(firsts[-1]), -1), np.append(np.full(firsts[-1], -1), 1)
    for n, sites in enumerate(windows):
        moved = symmetry.sites[list(sites)].tolist()
        if (target := numbers.get(frozenset(moved))) is not None:
            alike[len(sites)].append((n, target, *sites, *map(windows[target].index, moved)))
    for width, rows in alike.items():
        own, targets, members, places = np.split(np.array(rows), [1, 2, 2 + width], axis=1)
        found = firsts[targets]
        for axis in range(width):
            steps = symmetry.states[members[:, axis]] * states ** (width - 1 - places[:, axis, None])
            found = (found[:, :, None] + steps[:, None]).reshape(len(rows), -1)
        entries = firsts[own] + np.arange(states**width)
        images[entries], signs[entries] = found, 1
    return images, signs
