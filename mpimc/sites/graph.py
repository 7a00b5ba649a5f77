"""Which sites an operator's pieces join, and the permutations that leave the pieces as they are."""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpimc import csgraph
from mpimc.interruption import doing
from mpimc.sites.automorphisms import EntryGraph
from mpimc.states.space import SiteSpace

FAR = 2**14  # the distance between sites that no path joins
_MOST_ENTRIES = 200_000  # beyond so many, looking for symmetries would take longer than they save
_MOST_ORDERED_LAYERS = 64


class Piece(NamedTuple):
    """A term or a factor. The table has an axis for each listed site, and a site may be listed twice.

    A role tells the axes of one site apart, such as 0 for its old state and 1 for its new one.
    """

    sites: tuple[int, ...]
    table: np.ndarray
    roles: tuple[int, ...]


class Relabelling(NamedTuple):
    """State s on site i becomes states[i, s] on site sites[i]."""

    sites: np.ndarray
    states: np.ndarray

    def apply(self, digits: np.ndarray) -> np.ndarray:
        images = np.empty_like(digits)
        images[..., self.sites] = self.states[np.arange(len(self.sites)), digits]
        return images

    def after(self, first: "Relabelling") -> "Relabelling":
        return Relabelling(self.sites[first.sites], self.states[first.sites[:, None], first.states])


class SiteGraph:
    """`neutral` is the entry that changes nothing: 0 if the pieces are added, and 1 if they are multiplied.

    Every symmetry that it finds is one of the operator. It misses those that show only in the sum or product,
    and of a huge group it may find only a part.
    """

    def __init__(self, space: SiteSpace, pieces: Iterable[Piece], neutral: float) -> None:
        self.space, self.sites, self._pieces, self._neutral = space, space.sites, list(pieces), neutral

    @functools.cached_property
    def supports(self) -> list[tuple[int, ...]]:
        """The different sets of sites that a piece acts on."""
        return sorted({tuple(sorted(map(int, set(piece.sites)))) for piece in self._pieces} - {()})

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """The pairs i < j that share a piece."""
        pairs = {pair for support in self.supports for pair in itertools.combinations(support, 2)}
        return np.array(sorted(pairs), int).reshape(-1, 2)

    @functools.cached_property
    def adjacency(self) -> sparse.csr_array:
        upper = sparse.csr_array((np.ones(len(self.edges)), tuple(self.edges.T)), (self.sites,) * 2)
        return upper + upper.T

    @functools.cached_property
    def distances(self) -> np.ndarray:
        return np.minimum(csgraph.shortest_path(self.adjacency, "D", unweighted=True), FAR).astype(np.int16)

    @functools.cached_property
    def symmetries(self) -> list[Relabelling]:
        """Generators of the group, which may permute the states of each site in a way of its own."""
        return self._automorphisms()

    @functools.cached_property
    def state_symmetries(self) -> list[np.ndarray]:
        """Permutations of the states that are the same on every site, such as a spin flip."""
        found = self._automorphisms(keeps_sites=True)
        return [each.states[0] for each in found if (each.states == each.states[0]).all()]

    def ordered_layers(self) -> np.ndarray:
        """Layers that are uniform on each colour of a few colourings. Most ordered phases are near one."""
        states, layers = self.space.site_states, []
        for colours in (np.zeros(self.sites, int), self.distances[0] % 2, self._greedy_colours()):
            if states ** (count := int(colours.max()) + 1) <= _MOST_ORDERED_LAYERS or count == 1:
                layers.append(np.array(list(itertools.product(range(states), repeat=count)))[:, colours])
        return np.unique(np.concatenate(layers) % self.space.sizes, axis=0).astype(np.int8)

    def _greedy_colours(self) -> np.ndarray:
        """Unlike for neighbours. Taking the most constrained site first finds a lattice's sublattices."""
        import igraph

        return np.array(igraph.Graph(self.sites, self.edges).vertex_coloring_greedy("dsatur"))

    def _automorphisms(self, keeps_sites: bool = False) -> list[Relabelling]:
        if sum(np.count_nonzero(piece.table != self._neutral) for piece in self._pieces) > _MOST_ENTRIES:
            return []
        with doing("looking for symmetries"):
            images = self._entries.automorphisms(self._compact_order, keeps_sites)
        q = self.space.site_states
        return [Relabelling(image[:, 0] // q, image % q) for image in images]

    @functools.cached_property
    def _compact_order(self) -> np.ndarray:
        """The sites, with each connected part in one stretch, and neighbours close together."""
        return csgraph.reverse_cuthill_mckee(self.adjacency, symmetric_mode=True).astype(int)

    @functools.cached_property
    def _entries(self) -> EntryGraph:
        sites, q = self.sites, self.space.site_states
        ends, values = [], []
        for piece in self._pieces:
            if piece.sites:
                entries = np.argwhere(piece.table != self._neutral)
                ends.append((np.array(piece.roles) * sites + piece.sites) * q + entries)
                values.append(piece.table[tuple(entries.T)])
        return EntryGraph(self.space.sizes, ends, np.concatenate([np.empty(0), *values]))
