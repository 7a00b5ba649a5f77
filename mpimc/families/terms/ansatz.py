"""The guide's free parameters: which products of features it has, and which of them share a coefficient."""

from typing import NamedTuple

import numpy as np

from mpimc.compiled import kernel
from mpimc.families.terms.couplings import Couplings
from mpimc.families.terms.guide import GRID, GuideForm
from mpimc.sites.graph import Relabelling
from mpimc.sites.signed_orbits import signed_orbits
from mpimc.sites.terms.pieces import Piece, transitions

MOST_LABELS = 8  # site states that get a feature each; the slots grow as a power of it
MOST_PRODUCTS = 2**16  # of two features; the pilot's time goes as their number
MOST_PARAMETERS = 400  # more would be fitted to the noise of the pilot's samples
_BINS_PER_DOUBLING = 4  # of the distance, in a group of pairs
_FIELD_BINS = 8  # of each sign, in a group of single sites


class Ansatz(NamedTuple):
    """Product n is signs[n] × z[left[n]] × z[right[n]], and has the coefficient number parameters[n]."""

    left: np.ndarray
    right: np.ndarray
    signs: np.ndarray
    parameters: np.ndarray
    groups: np.ndarray  # [parameter]: a label that is shared by those which should be about equal

    @property
    def size(self) -> int:
        return len(self.groups)

    def sums(self, features: np.ndarray) -> np.ndarray:
        """From features[feature, n] to [parameter, n]: the derivatives of log2 g."""
        sums = np.zeros((self.size, features.shape[1]), np.float32)
        _add_products(*self[:4], np.vstack([features, np.ones(features.shape[1])], dtype=np.float32), sums)
        return sums.astype(float)

    def form(self, values: np.ndarray) -> GuideForm:
        coefficients = self.signs * np.round(values / GRID)[self.parameters] * GRID
        used = coefficients != 0
        return GuideForm(self.left[used], self.right[used], coefficients[used])


@kernel
def _add_products(
    left: np.ndarray,
    right: np.ndarray,
    signs: np.ndarray,
    parameters: np.ndarray,
    features: np.ndarray,
    sums: np.ndarray,
) -> None:
    for product in range(len(left)):
        first, second, total = features[left[product]], features[right[product]], sums[parameters[product]]
        sign = np.float32(signs[product])
        for n in range(len(total)):
            total[n] += sign * first[n] * second[n]


def site_features(pieces: list[Piece], states: int, required: list[Relabelling]) -> np.ndarray:
    """[state, n]. A count or a spin's projection is one feature; mere labels each get an indicator.

    The required symmetries must take features to features.
    """
    centred = 2 * np.arange(states)[:, None] - (states - 1)
    steps = (
        (state + shift) % states - state
        for piece in pieces
        for old, _ in transitions(piece, states)
        for (_, shift), state in zip(piece.change, old, strict=True)
    )
    is_ladder = states == 2 or states > MOST_LABELS or all(abs(step) == 1 for step in steps)
    if is_ladder and all(_on_features(symmetry, centred) for symmetry in required):
        return centred
    return np.eye(states, dtype=int)


def _on_features(symmetry: Relabelling, features: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The image and sign of each feature, and last of the constant. None if the images are not features."""
    per_site = features.shape[1]
    if per_site > 1:
        images, signs = (
            (symmetry.sites[:, None] * per_site + symmetry.states).reshape(-1),
            np.ones(symmetry.states.size),
        )
    else:
        moved = features[symmetry.states, 0]
        images, signs = symmetry.sites, moved[:, 0] / features[0, 0]
        if (moved != signs[:, None] * features[:, 0]).any():
            return None
    return np.append(images, -1), np.append(signs, 1)


def tied_ansatz(
    couplings: Couplings, features: np.ndarray, symmetries: list[Relabelling], coupled: bool
) -> Ansatz:
    """Products of up to two features, tied so that the guide has the operator's symmetries.

    A group is the orbits that are about as far apart, and to which the diagonal leans alike. The nearest
    orbits get a coefficient each, and the others one for each group.
    """
    per_site = features.shape[1]
    left, right, distances = _products(couplings.distances, features, coupled)
    images = (_on_features(symmetry, features) for symmetry in symmetries)
    orbits, signs = signed_orbits(left, right, len(couplings.distances) * per_site, filter(None, images))
    left, right, distances, orbits, signs = (
        each[signs != 0] for each in (left, right, distances, orbits, signs)
    )
    _, firsts, orbits = np.unique(orbits, return_index=True, return_inverse=True)
    signs *= signs[firsts][orbits]
    if not len(firsts):
        return Ansatz(left, right, signs, orbits, firsts)

    distances, alone = distances[firsts], right[firsts] < 0
    leanings = couplings.leanings[left[firsts], right[firsts]]
    scale = abs(leanings[alone]).max(initial=0) or 1.0
    kinds = [
        np.floor(_BINS_PER_DOUBLING * np.log2(distances + 1)),
        np.where(alone, np.round(_FIELD_BINS * leanings / scale), np.sign(leanings)),
        left[firsts] % per_site,
        np.where(alone, -1, right[firsts] % per_site),
    ]
    groups = np.unique(kinds, axis=1, return_inverse=True)[1].reshape(-1)
    # A distance is either resolved into its orbits whole or not at all, so that no site is favoured.
    resolved = distances < np.append(np.sort(distances), np.inf)[min(MOST_PARAMETERS, len(firsts))]
    labels = np.where(resolved, -1 - np.arange(len(firsts)), groups)
    _, examples, parameters = np.unique(labels, return_index=True, return_inverse=True)
    return Ansatz(left, right, signs, parameters[orbits], groups[examples])


def _products(distances: np.ndarray, features: np.ndarray, coupled: bool) -> tuple[np.ndarray, ...]:
    """(left, right, the distance between their sites), of single features and the nearest pairs."""
    states, per_site = features.shape
    alone = np.arange(len(distances) * per_site)
    most = (2 * MOST_PRODUCTS // per_site**2 + len(distances)) * coupled
    limit = np.partition(distances, most, axis=None)[most] if most < distances.size else np.inf
    has_squares = per_site == 1 and states > 2
    first, second = (
        sites[:, None] for sites in np.nonzero(np.triu(distances < limit, 0 if has_squares else 1))
    )
    mine, theirs = np.divmod(np.arange(per_site**2), per_site)
    return (
        np.append(alone, first * per_site + mine),
        np.append(np.full_like(alone, -1), second * per_site + theirs),
        np.append(0.0 * alone, np.repeat(distances[first, second], per_site**2)),
    )
