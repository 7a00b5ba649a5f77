"""The unit cell of each kind of lattice, and the shells of neighbours that follow from it."""

import math
from typing import NamedTuple

import numpy as np

# Joins a site of one cell to a site of the cell at an offset.
CellBond = tuple[int, int, tuple[int, ...]]

_SIXTY_DEGREES = np.array([[1, 0], [0.5, math.sqrt(3) / 2]])
_DECIMALS = 6  # to which two distances must agree, if they are one shell's


class UnitCell(NamedTuple):
    """Nearest neighbours are 1 apart.

    vectors: a row for each axis.
    basis:   where each site is within the cell, in units of the vectors.
    nearest: the first shell. Checkpoints know a model by its bonds in this order.
    """

    vectors: np.ndarray
    basis: np.ndarray
    nearest: list[CellBond]

    def shell(self, number: int) -> list[CellBond]:
        """Each bond of the infinite lattice that has its number-th shortest length, once for a cell."""
        if number == 1:
            return self.nearest
        reach = 2
        while len(lengths := np.unique(found := self._lengths(reach))[1:-1]) < number:
            reach *= 2
        bonds = [
            (first, second, tuple(step - reach for step in place))
            for first, second, *place in np.argwhere(found == lengths[number - 1]).tolist()
        ]
        # Each was found from both of its ends.
        return [(a, b, offset) for a, b, offset in bonds if (b - a, *offset[::-1]) > (0,) * (len(offset) + 1)]

    def _lengths(self, reach: int) -> np.ndarray:
        """[first site, second site, offset + reach]. Infinite where a farther cell might be as near."""
        axes = len(self.vectors)
        offsets = np.moveaxis(np.indices([2 * reach + 1] * axes) - reach, 0, -1)
        within = (self.basis - self.basis[:, None]).reshape(len(self.basis), -1, *[1] * axes, axes)
        lengths = np.linalg.norm((within + offsets) @ self.vectors, axis=-1).round(_DECIMALS)
        between_planes = 1 / np.linalg.norm(np.linalg.inv(self.vectors), axis=0).max()
        return np.where(lengths < (reach - 0.5) * between_planes, lengths, np.inf)


def _hypercubic(axes: int) -> UnitCell:
    steps = np.eye(axes, dtype=int)
    return UnitCell(steps.astype(float), np.zeros((1, axes)), [(0, 0, tuple(s)) for s in steps.tolist()])


UNIT_CELLS = {
    "chain": _hypercubic(1),
    "square": _hypercubic(2),
    "cubic": _hypercubic(3),
    "triangular": UnitCell(
        _SIXTY_DEGREES, np.zeros((1, 2)), [(0, 0, (1, 0)), (0, 0, (0, 1)), (0, 0, (-1, 1))]
    ),
    "honeycomb": UnitCell(
        math.sqrt(3) * _SIXTY_DEGREES,
        np.array([[0, 0], [1, 1]]) / 3,
        [(0, 1, (0, 0)), (1, 0, (1, 0)), (1, 0, (0, 1))],
    ),
    "kagome": UnitCell(
        2 * _SIXTY_DEGREES,
        np.array([[0, 0], [1, 0], [0, 1]]) / 2,
        [(0, 1, (0, 0)), (0, 2, (0, 0)), (1, 2, (0, 0)), (1, 0, (1, 0)), (2, 0, (0, 1)), (2, 1, (-1, 1))],
    ),
}
