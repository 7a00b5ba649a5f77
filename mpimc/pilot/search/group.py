"""Averages over the symmetry group, and projections on a sector, without listing the group.

Replacing X by (X + gX) / 2 for a random element g keeps what is invariant, and halves the square of the rest.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpimc.errors import InputError
from mpimc.pilot.search.chain import MOST_SITE_FEATURES, Chain
from mpimc.sites.graph import Relabelling
from mpimc.sites.orbits import Orbits

HALVINGS = 32  # they leave 1e-5 of the noise that is not symmetric
_SHUFFLES = 200  # products that make the first element random


class Group(NamedTuple):
    """Random elements of the whole group and of the sector's, as Relabellings or as matrices.

    A matrix R acts on a basis as basis(image of x) = R @ basis(x). A left function of the sector has
    u(image of x) = character × u(x).
    """

    elements: list[Any]
    sector_elements: list[Any]
    characters: np.ndarray

    def represented(self, matrix_of: Callable[[Any], Any]) -> "Group":
        return Group(
            [*map(matrix_of, self.elements)], [*map(matrix_of, self.sector_elements)], self.characters
        )

    @property
    def holds_constant(self) -> bool:
        """Whether the first vector lies in the sector."""
        return bool(np.allclose(self.characters, 1))

    @property
    def functions_per_level(self) -> int:
        """A complex function of the sector is carried as its real and imaginary parts."""
        return 2 if np.iscomplexobj(self.characters) else 1

    def averaged(self, moments: np.ndarray) -> np.ndarray:
        """Of a matrix of second moments of the basis."""
        for matrix in self.elements:
            moments = (moments + (matrix @ (matrix @ moments).T).T) / 2
        return moments

    def averaged_mean(self, mean: np.ndarray) -> np.ndarray:
        for matrix in self.elements:
            mean = (mean + matrix @ mean) / 2
        return mean

    def in_sector(self, coefficients: np.ndarray) -> np.ndarray:
        """The sector's part of each function, which is a column."""
        for matrix, character in zip(self.sector_elements, self.characters, strict=True):
            coefficients = (coefficients + character.conj() * (matrix.T @ coefficients)) / 2
        return coefficients


def group_of(
    chain: Chain, states: np.ndarray, keeps: Callable[[Relabelling], bool] = lambda _: True
) -> Group:
    """The symmetries that the search can use. They are the same in every stage."""
    space, random = chain.graph.space, np.random.default_rng(0)
    digits = space.for_user(states)
    generators = [
        each
        for each in (chain.graph.symmetries if chain.site_stride == 1 else [])
        if keeps(each) and (chain.inside is None or chain.inside(space.pack(each.apply(digits))).all())
    ]
    if chain.sector is None or chain.sector.order == 1:
        return Group(_random_elements(generators, random), [], np.empty(0))
    if chain.site_stride > 1:
        raise InputError(
            f"a run in a sector takes at most {MOST_SITE_FEATURES} for sites × (site states - 1)"
        )

    def relabelling(number: int) -> Relabelling:
        assert chain.sector is not None
        return Relabelling(
            chain.sector.sites[number].astype(int), np.tile(chain.sector.states[number], (space.sites, 1))
        )

    chosen = random.integers(chain.sector.order, size=HALVINGS)
    characters = chain.sector.characters[chosen] * _first_characters(chain, chosen, states)
    generators += map(relabelling, chain.sector.generators)
    return Group(_random_elements(generators, random), [*map(relabelling, chosen)], characters)


def _first_characters(chain: Chain, elements: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Those of the first vector, which is positive once its signs are rotated away, as its images are."""
    assert chain.sector is not None
    space = chain.graph.space
    rotation = np.ones((space.sites, space.site_states)) if chain.signs is None else chain.signs

    def rotated(states: np.ndarray) -> np.ndarray:
        return rotation[np.arange(space.sites), space.for_user(states)].prod(axis=1)

    images = map(functools.partial(Orbits(chain.sector, space).images, states=states), elements)
    characters = np.array([signs * rotated(moved) for moved, signs in images]) * rotated(states)
    if np.ptp(characters, axis=1).any():
        raise InputError(
            "the symmetries act differently on parts of the space that nothing joins; give a start"
        )
    return characters[:, 0]


def _random_elements(generators: Sequence[Relabelling], random: np.random.Generator) -> list[Relabelling]:
    """By product replacement: a pool of generators is shuffled by multiplying one into another."""
    if not generators:
        return []
    pool = list(generators) * -(-10 // len(generators))
    product, elements = pool[0], []
    for _ in range(_SHUFFLES + 10 * len(pool) + 4 * HALVINGS):
        changed, other, taken = random.choice(len(pool), 3, replace=False)
        pool[changed] = pool[changed].after(pool[other])
        product = product.after(pool[taken])
        elements.append(product)
    return elements[-4 * HALVINGS :: 4]
