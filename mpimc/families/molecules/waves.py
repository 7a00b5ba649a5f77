"""Eigenstates of a hopping matrix that are also those of its shifts and mirrors, such as plane waves."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpimc.sites.fermions import LatticeFermions

ROUNDING = 1e-9  # of an orbital or an integral, which is far above that of the eigenvectors
_LEADING = 0.01  # of an orbital's largest component: the first one above it is made positive


class Step(NamedTuple):
    """A permutation takes the orbital x to images[x]. Its eigenvalues are exp(-2πi number / period)."""

    images: np.ndarray
    period: int

    @classmethod
    def of(cls, images: np.ndarray) -> "Step":
        power, period = images, 1
        while (power != np.arange(len(images))).any():
            power, period = images[power], period + 1
        return cls(images, period)


class Waves(NamedTuple):
    orbitals: np.ndarray  # as columns, one species after the other
    levels: np.ndarray
    steps: list[Step]

    def have(self, steps: Sequence[Step]) -> bool:
        """Whether all are eigenvectors of these."""
        return all(abs(abs(self._overlaps(step)) - 1).max() <= ROUNDING for step in steps)

    def numbers(self, step: Step) -> np.ndarray:
        return np.round(np.angle(self._overlaps(step)) / (-2 * np.pi) * step.period) % step.period

    def _overlaps(self, step: Step) -> np.ndarray:
        return (self.orbitals[step.images].conj() * self.orbitals).sum(axis=0)


def waves_of(fermions: LatticeFermions, needed: list[Step], wished: list[Step]) -> Iterator[Waves]:
    """Running waves, and then standing ones. Each has as many commuting symmetries as were found."""
    hopping, species = fermions.hopping, fermions.species
    if hopping.imag.any() and not (needed or wished):
        # In the gauge of the lowest orbital, a twist at the boundary is the same on every bond.
        gauge = np.ones(len(hopping), complex)
        for own in species:
            gauge[own] = np.exp(1j * np.angle(np.linalg.eigh(hopping[np.ix_(own, own)])[1][:, 0]))
        hopping = gauge.conj()[:, None] * hopping * gauge

    def is_symmetry(step: Step) -> bool:
        moved, matrices = np.ix_(step.images, step.images), (hopping, fermions.interaction)
        keeps_species = {*step.images[species[0]]} == {*species[0]}
        return keeps_species and all(abs(x[moved] - x).max() <= ROUNDING * abs(x).max() for x in matrices)

    needed = [step for step in needed if is_symmetry(step)]
    boxes = [[step for step in (*wished, *box) if is_symmetry(step)] for box in _boxes(species)]
    for longest in (math.inf, 2):
        groups = (_commuting([*needed, *(step for step in box if step.period <= longest)]) for box in boxes)
        yield _common(hopping, species, max(groups, key=lambda group: math.prod(s.period for s in group)))


def _common(hopping: np.ndarray, species: np.ndarray, steps: list[Step]) -> Waves:
    """The eigenvectors of a random mixture of commuting matrices are those of them all."""
    mixture, random = hopping / abs(hopping).max(), np.random.default_rng(0)
    for step in steps:
        part = np.eye(len(hopping))[step.images] * complex(*random.normal(size=2))
        mixture = mixture + (part + part.conj().T)
    mixture, orbitals = mixture if mixture.imag.any() else mixture.real, np.zeros_like(hopping)
    for own, columns in zip(species, np.arange(species.size).reshape(species.shape), strict=True):
        vectors = np.linalg.eigh(mixture[np.ix_(own, own)])[1]
        leading = vectors[
            (abs(vectors) > _LEADING * abs(vectors).max(axis=0)).argmax(axis=0), range(len(own))
        ]
        orbitals[np.ix_(own, columns)] = vectors * abs(leading) / leading
    return Waves(orbitals, (orbitals.conj() * (hopping @ orbitals)).sum(axis=0).real, steps)


def _boxes(species: np.ndarray) -> Iterator[list[Step]]:
    """The shifts and mirrors of each box, of up to three sides, that the sites may be numbered through."""
    sites, moves = species.shape[1], (functools.partial(np.roll, shift=1), np.flip)
    for sides in itertools.product(range(1, sites + 1), repeat=2):
        if sites % math.prod(sides) == 0:
            box = species.reshape(len(species), *sides, -1)
            moved = [move(box, axis=axis) for move in moves for axis in (1, 2, 3) if box.shape[axis] > 1]
            yield [Step.of(each.reshape(-1)[np.argsort(species, axis=None)]) for each in moved]


def _commuting(steps: list[Step]) -> list[Step]:
    """Each that commutes with those that were kept before it, and is no product of them."""
    kept, group = [], np.arange(len(steps[0].images) if steps else 0)[None]
    for step in steps:
        is_new = not (group == step.images).all(axis=1).any()
        if is_new and np.array_equal(step.images[group], group[:, step.images]):
            kept.append(step)
            for _ in range(step.period - 1):
                group = np.unique(np.r_[group, step.images[group]], axis=0)
    return kept
