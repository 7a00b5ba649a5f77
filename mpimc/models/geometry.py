"""The sites and bonds of a model: a lattice of cells, or any graph.

Site b of the cell at (x, y, z) is number b + B (x + L (y + W z)), for B sites in a cell.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimc import csgraph, parsing
from mpimc.errors import InputError
from mpimc.models import options
from mpimc.models.edge_lists import read_edges
from mpimc.models.networks import Edges, edges_of, is_network
from mpimc.models.options import MOST_SITES
from mpimc.models.unit_cells import UNIT_CELLS, UnitCell

MOST_DISTANCES = 32  # of a correlation: each is an expectation value of its own


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """What mpimc.lattice returns, and explains.

    `pairs` and `weights` are those of the first shell. `sides` counts the cells along each axis, and
    `periodic` says which axes wrap around. A graph has no axis, and no `cell`.
    """

    sites: int
    pairs: np.ndarray
    weights: np.ndarray
    sides: tuple[int, ...] = ()
    periodic: tuple[bool, ...] = ()
    cell: UnitCell | None = None

    @property
    def positions(self) -> np.ndarray | None:
        """A row of Cartesian coordinates for each site. A graph has none."""
        if self.cell is None:
            return None
        return (_cells(self.sides)[:, None] + self.cell.basis).reshape(self.sites, -1) @ self.cell.vectors

    def bonds(self, shell: int = 1) -> list[tuple[int, int]]:
        """The pairs of nearest neighbours, or of second or further ones."""
        shell = parsing.parse("shell", parsing.count(1, MOST_SITES // 2), shell)
        if shell == 1:
            pairs = self.pairs
        elif self.cell is None:
            pairs = np.argwhere(self._distances(shell) == shell)
        else:
            pairs = _pairs(self.cell, shell, self.sides, self.periodic)
        return [(first, second) for first, second in pairs.tolist()]

    def weighted_bonds(self) -> list[tuple[int, int, float]]:
        return [(a, b, w) for (a, b), w in zip(self.bonds(), self.weights.tolist(), strict=True)]

    def translation(self, axis: int = 0) -> list[int]:
        """Where each site goes when the lattice moves by one cell along a periodic axis."""
        if not self.sides:
            raise InputError("a graph has no axis to translate along")
        axis = parsing.parse("axis", parsing.count(0, len(self.sides) - 1), axis)
        if not self.periodic[axis]:
            raise InputError(f"axis {axis} is open, so the lattice cannot be translated along it")
        grid = np.arange(self.sites).reshape(*self.sides[::-1], -1)
        return np.roll(grid, -1, axis=len(self.sides) - 1 - axis).reshape(-1).tolist()

    def steps_along(self, axis: int) -> np.ndarray:
        """How many cells each of a lattice's `pairs` advances along an axis."""
        assert self.cell is not None
        basis = np.array(self.cell.basis)
        steps = [
            np.full(len(joined), (offset + basis[second] - basis[first])[axis])
            for (first, second, offset), joined in zip(
                self.cell.shell(1), _joined(self.cell, 1, self.sides, self.periodic), strict=True
            )
        ]
        return np.concatenate(steps)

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
        distances = self._distances(MOST_DISTANCES)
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

    def __repr__(self) -> str:
        return f"<{'lattice' if self.sides else 'graph'} of {self}>"

    def _distances(self, most: int) -> np.ndarray:
        """Above the diagonal, the bonds on the shortest path between two sites."""
        return np.triu(csgraph.dijkstra(self._adjacency(), False, unweighted=True, limit=most))

    def _adjacency(self) -> object:
        from scipy.sparse import csr_array

        joined = self.pairs[self.weights != 0].astype(np.int32)
        return csr_array((np.ones(len(joined)), tuple(joined.T)), (self.sites, self.sites))


def lattice(
    kind: str | None = None,
    size: int | str | Sequence[int] | None = None,
    boundary: str | Sequence[str] | None = None,
    *,
    graph: Any = None,
) -> Geometry:
    """The geometry of the built-in models, for writing your own.

    kind:     "chain", "square", "cubic", "triangular", "honeycomb" or "kagome".
    size:     the cells along each axis, or one number for all.
    boundary: "periodic" (default) or "open", or such a word for each axis.
    graph:    in place of those three, a networkx graph or a file of edges.

    What it returns has these:

    sites:             how many there are.
    positions:         a row of Cartesian coordinates for each site. Nearest neighbours are 1 apart.
    bonds(shell=1):    the pairs of sites at the infinite lattice's shortest distance, or its second shortest,
                       and so on. A pair that a small torus joins in two ways is listed twice, and a site is
                       never its own neighbour. In a graph, they are the pairs that are `shell` edges apart.
    weights:           a graph's weight for each of bonds().
    translation(axis): where each site goes in a step along a periodic axis, as the `sites` of a Symmetry.

    >>> import mpimc
    >>> cylinder = mpimc.lattice("square", (4, 3), boundary=("open", "periodic"))
    >>> cylinder.sites, len(cylinder.bonds()), len(cylinder.bonds(shell=2))
    (12, 21, 18)
    >>> cylinder.translation(1)
    [4, 5, 6, 7, 8, 9, 10, 11, 0, 1, 2, 3]
    """
    if graph is None and is_network(kind):
        kind, graph = None, kind
    if graph is not None:
        if any(given is not None for given in (kind, size, boundary)):
            raise InputError("a graph says which sites and bonds there are; give nothing beside it")
        return _of_graph(graph)
    if size is None:
        raise InputError('a lattice needs a kind and a size, as in lattice("square", (4, 4)), or a graph')
    size = parsing.parse("size", options.shape, size)
    sides = [int(side) for side in str(size).split("x")]
    kind = parsing.parse(
        "lattice", parsing.choice(options.LATTICES), kind or options.LATTICES[len(sides) - 1]
    )
    cell = UNIT_CELLS[kind]
    axes = len(cell.vectors)
    if len(sides) not in (1, axes):
        raise InputError(f"a {kind} lattice needs a size such as {'x'.join('4' * axes)}, not {size}")
    words = parsing.parse("boundary", options.boundary, "periodic" if boundary is None else boundary).split(
        ","
    )
    if len(words) not in (1, axes):
        raise InputError(
            f"boundary has {len(words)} words, but a {kind} lattice takes {axes}, or one for all"
        )
    shape, periodic = tuple(sides * axes)[:axes], tuple(word == "periodic" for word in words * axes)[:axes]
    if (sites := len(cell.basis) * math.prod(shape)) > MOST_SITES:
        raise InputError(f"size {size} has {sites} sites, and a model can have {MOST_SITES} sites")
    pairs = _pairs(cell, 1, shape, periodic)
    return Geometry(sites, pairs, np.ones(len(pairs)), shape, periodic, cell)


def _cells(sides: tuple[int, ...]) -> np.ndarray:
    return np.array(np.unravel_index(np.arange(math.prod(sides)), sides, order="F")).T


def _pairs(cell: UnitCell, shell: int, sides: tuple[int, ...], periodic: tuple[bool, ...]) -> np.ndarray:
    return np.concatenate(_joined(cell, shell, sides, periodic))


def _joined(
    cell: UnitCell, shell: int, sides: tuple[int, ...], periodic: tuple[bool, ...]
) -> list[np.ndarray]:
    """The pairs of sites, for each bond of the cell."""
    places, basis = _cells(sides), len(cell.basis)
    pairs = []
    for first, second, offset in cell.shell(shell):
        ends = places + offset
        neighbours = np.ravel_multi_index(tuple(ends.T), sides, "wrap", "F")
        inside = (((ends >= 0) & (ends < sides)) | periodic).all(axis=1)
        joined = np.column_stack([np.arange(len(places)) * basis + first, neighbours * basis + second])
        pairs.append(joined[inside & (joined[:, 0] != joined[:, 1])])
    return pairs


def _of_graph(graph: Any) -> Geometry:
    if is_network(graph):
        graph = edges_of(graph)
    name = "the graph" if isinstance(graph, Edges) else parsing.parse("graph", options.graph, graph)
    sites, pairs, weights = graph if isinstance(graph, Edges) else read_edges(name)
    if not 0 < sites <= MOST_SITES:
        raise InputError(f"{name} has {sites} sites, and a model can have 1 to {MOST_SITES}")
    return Geometry(sites, np.array(pairs, int).reshape(-1, 2), np.array(weights, float))
