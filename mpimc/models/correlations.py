"""The expectation values that --expectations asks of a built-in model."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpimc.errors import InputError
from mpimc.models.geometry import Geometry
from mpimc.sites.terms.diagonals import Pairs, WeightedPairs

Terms = list[tuple[tuple[int, ...], np.ndarray]]

STRUCTURE_FACTOR = "structure factor"
MOST_SITES = 1024  # the order parameter's square has a term for each pair of sites


class Order(NamedTuple):
    """A model's order parameter.

    values:    what a site in each state adds to it.
    staggered: whether its sign alternates between the sublattices. Without two of those there is none.
    copies:    the sign with which each copy of the geometry's sites counts, as up and down orbitals do.
    pair:      [a, b] is the correlation of two sites in states a and b, unless that is their values' product.
    """

    name: str
    values: Sequence[float]
    staggered: bool = False
    copies: Sequence[int] = (1,)
    pair: np.ndarray | None = None

    def signs(self, geometry: Geometry) -> np.ndarray | None:
        if self.staggered and not geometry.is_bipartite():
            return None
        return 1 - 2 * geometry.sublattices() * self.staggered


def wave_vectors(names: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """The numbers n of the names that make up a whole structure factor."""
    found = map(re.compile(STRUCTURE_FACTOR + r" ([0-9]{1,4}(,[0-9]{1,4}){0,2})").fullmatch, names)
    waves = {match[0]: tuple(map(int, match[1].split(","))) for match in found if match}
    sides = [max(numbers) + 1 for numbers in zip(*waves.values(), strict=False)]
    is_whole = math.prod(sides) == len(waves) and sorted(waves.values()) == list(np.ndindex(*sides))
    return waves if is_whole else {}


def usual_expectations(geometry: Geometry, order: Order, turned: bool = False) -> dict[str, Any]:
    """The square of the order parameter per site, the mean correlation at each distance, and S(q).

    If `turned`, the geometry's sides are in the other order than the user's.
    """
    sites, copies = geometry.sites, order.copies
    pair = np.outer(order.values, order.values) if order.pair is None else order.pair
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
    if (signs := order.signs(geometry)) is not None:
        found[f"{'staggered ' * order.staggered}{order.name} squared"] = terms(
            np.outer(signs, signs) / sites**2
        )
    for distance, pairs in enumerate(geometry.pairs_by_distance(), 1):
        weights = np.zeros((sites, sites))
        weights[tuple(pairs.T)] = 1 / len(pairs)
        found[f"correlation {distance}"] = terms(weights)
    return found | (_structure_factors(geometry, pair, copies, turned) if geometry.cell else {})


def _structure_factors(
    geometry: Geometry, pair: np.ndarray, copies: Sequence[int], turned: bool
) -> dict[str, WeightedPairs]:
    """Σ exp(iq · (x - y)) × the correlation of x and y, over the number of sites, for q = 2πn / L."""
    assert geometry.cell is not None
    sides, basis = np.array(geometry.sides), np.array(geometry.cell.basis)
    places = np.unravel_index(np.arange(geometry.sites), (len(basis), *sides), order="F")
    within, cells = places[0], np.array(places[1:])
    # A pair's kind is how many cells it spans, and its two places in the cell, either way round.
    spans = (cells[:, :, None] - cells[:, None]) % sides[:, None, None]
    codes = np.ravel_multi_index((*spans, within[:, None], within), (*sides, len(basis), len(basis)))
    _, examples, kinds = np.unique(np.minimum(codes, codes.T), return_index=True, return_inverse=True)
    x, y = np.divmod(examples, geometry.sites)
    turns = (spans[:, x, y].T + basis[within[x]] - basis[within[y]]) / sides
    kinds = np.tile(kinds.reshape(geometry.sites, -1), (len(copies), len(copies)))
    pairs, order = Pairs(kinds, np.repeat(copies, geometry.sites), pair), -1 if turned else 1
    return {
        f"{STRUCTURE_FACTOR} {','.join(map(str, n))}": WeightedPairs(
            pairs, np.cos(2 * np.pi * turns @ n[::order]) / geometry.sites
        )
        for n in np.ndindex(*geometry.sides[::order])
    }
