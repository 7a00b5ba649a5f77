"""The sites and bonds of a built-in model: a lattice of cells, or any graph.

Site b of the cell at (x, y, z) is number b + B (x + L (y + W z)), for B sites in a cell.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpimc import csgraph
from mpimc.errors import InputError
from mpimc.models.edge_lists import read_edges
from mpimc.models.options import MOST_SITES

MOST_DISTANCES = 32  # of a correlation: each is an expectation value of its own

# Each bond joins a site of one cell to a site of the cell at an offset.
_CELL_BONDS: dict[str, list[tuple[int, int, tuple[int, ...]]]] = {
    "triangular": [(0, 0, (1, 0)), (0, 0, (0, 1)), (0, 0, (-1, 1))],
    "honeycomb": [(0, 1, (0, 0)), (1, 0, (1, 0)), (1, 0, (0, 1))],
    "kagome": [
        (0, 1, (0, 0)),
        (0, 2, (0, 0)),
        (1, 2, (0, 0)),
        (1, 0, (1, 0)),
        (2, 0, (0, 1)),
        (2, 1, (-1, 1)),
    ],
}


@dataclass(frozen=True, eq=False)
class Geometry:
    """`sides` counts the cells along each axis, and is empty for a graph."""

    sites: int
    pairs: np.ndarray
    weights: np.ndarray
    sides: tuple[int, ...] = ()
    periodic: bool = False

    @property
    def bonds(self) -> list[tuple[int, int, float]]:
        return [(a, b, w) for (a, b), w in zip(self.pairs.tolist(), self.weights.tolist(), strict=True)]

    def translation(self, axis: int, steps: int = 1) -> np.ndarray:
        """Where each site goes when the lattice moves along an axis, and wraps around."""
        grid = np.arange(self.sites).reshape(*self.sides[::-1], -1)
        return np.roll(grid, -steps, axis=len(self.sides) - 1 - axis).reshape(-1)

    def sublattices(self) -> np.ndarray:
        """0 or 1 for each site: the parity of its distance from site 0, and on a chain that of its number."""
        if len(self.sides) == 1:
            return np.arange(self.sites) % 2

        roots = np.unique(self.components(), return_index=True)[1]
        return (
            csgraph.dijkstra(self._adjacency(), False, roots, unweighted=True, min_only=True).astype(int) % 2
        )

    def is_bipartite(self) -> bool:
        colours = self.sublattices()[self.pairs]
        return bool((colours[:, 0] != colours[:, 1]).all())

    def pairs_by_distance(self) -> list[np.ndarray]:
        """The pairs of sites that the shortest path joins with 1, 2, 3, ... bonds."""

        distances = np.triu(csgraph.dijkstra(self._adjacency(), False, unweighted=True, limit=MOST_DISTANCES))
        farthest = int(distances[np.isfinite(distances)].max())
        return [np.argwhere(distances == distance) for distance in range(1, farthest + 1)]

    def components(self) -> np.ndarray:
        """A label for each site, shared by those that bonds of some strength join."""

        return csgraph.connected_components(self._adjacency(), directed=False)[1]

    def __str__(self) -> str:
        repeated = len(self.pairs) - len(np.unique(np.sort(self.pairs), axis=0))
        notes = ["weighted"] * bool((self.weights != 1).any()) + [f"{repeated} of them repeated"] * bool(
            repeated
        )
        return ", ".join(
            [f"{self.sites} sites and {len(self.pairs)} bond{'s' * (len(self.pairs) != 1)}", *notes]
        )

    def _adjacency(self) -> object:
        from scipy.sparse import csr_array

        joined = self.pairs[self.weights != 0].astype(np.int32)
        return csr_array((np.ones(len(joined)), tuple(joined.T)), (self.sites, self.sites))


def lattice(size: int | str, kind: str | None = None, *, periodic: bool = True) -> Geometry:
    """A periodic side of 2 has its bond twice, and a site is never its own neighbour."""
    sides = tuple(int(side) for side in str(size).split("x"))
    axes = len(sides) if kind is None else {"chain": 1, "cubic": 3}.get(kind, 2)
    if len(sides) not in (1, axes):
        raise InputError(f"a {kind} lattice needs a size such as {'x'.join('4' * axes)}, not {size}")
    sides = (sides * axes)[:axes]
    cell_bonds = _CELL_BONDS.get(kind or "") or [(0, 0, tuple(offset)) for offset in np.eye(axes, dtype=int)]
    basis = 1 + max(max(first, second) for first, second, _ in cell_bonds)
    if (sites := basis * math.prod(sides)) > MOST_SITES:
        raise InputError(f"size {size} has {sites} sites, and a model can have {MOST_SITES} sites")
    cells = np.arange(math.prod(sides))
    places = np.array(np.unravel_index(cells, sides, order="F")).T
    pairs = []
    for first, second, offset in cell_bonds:
        neighbours = np.ravel_multi_index(tuple((places + offset).T), sides, "wrap", "F")
        inside = ((places + offset >= 0) & (places + offset < sides)).all(axis=1)
        joined = np.column_stack([cells * basis + first, neighbours * basis + second])
        pairs.append(joined[(inside | periodic) & (joined[:, 0] != joined[:, 1])])
    listed = np.concatenate(pairs)
    return Geometry(sites, listed, np.ones(len(listed)), sides, periodic)


def geometry_of(
    size: int | str | None, kind: str | None, boundary: str | None, graph: str | None
) -> Geometry:
    """From a Hamiltonian's options, which give either a size or a graph."""
    if graph is None:
        assert size is not None
        if not len((geometry := lattice(size, kind, periodic=boundary != "open")).pairs):
            raise InputError(f"size must give at least 2 sites, not {size}")
        return geometry
    sites, pairs, weights = read_edges(graph)
    if sites > MOST_SITES:
        raise InputError(f"{graph} has {sites} sites, and a model can have {MOST_SITES}")
    return Geometry(sites, np.array(pairs), np.array(weights))
