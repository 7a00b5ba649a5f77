"""The bonds of a layer as a graph, for cutting it into blocks."""

import functools

import numpy as np
from scipy.sparse import csr_array

from mpimc import csgraph
from mpimc.sites.graph import FAR


class Graph:
    def __init__(self, sites: int, pairs: np.ndarray) -> None:
        self.sites = sites
        self.bonds = np.zeros((self.sites, self.sites), np.int16)  # how many join each two sites
        np.add.at(self.bonds, tuple(pairs.T), 1)
        self.bonds += self.bonds.T

    @functools.cached_property
    def distances(self) -> np.ndarray:
        return np.minimum(csgraph.shortest_path(csr_array(self.bonds), unweighted=True), FAR).astype(np.int16)
