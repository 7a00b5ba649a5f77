"""Distances and slow modes of a graph of sites."""

import functools

import numpy as np

FAR = 2**14  # the distance between sites that no path joins


class Graph:
    def __init__(self, sites: int, pairs: np.ndarray) -> None:
        self.sites = sites
        self.bonds = np.zeros((self.sites, self.sites), np.int16)  # how many join each two sites
        np.add.at(self.bonds, tuple(pairs.T), 1)
        self.bonds += self.bonds.T

    @functools.cached_property
    def distances(self) -> np.ndarray:
        from scipy.sparse import csgraph, csr_array  # slow to import, and the paper method needs no distances

        return np.minimum(csgraph.shortest_path(csr_array(self.bonds), unweighted=True), FAR).astype(np.int16)

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """0 or 1 for each site, and unlike for neighbours wherever the graph allows."""
        return self.distances[0] % 2

    @functools.cached_property
    def waves(self) -> np.ndarray:
        """The four longest waves, as rows: eigenvectors of the Laplacian."""
        laplacian = np.diag(self.bonds.sum(axis=1)) - self.bonds
        return np.linalg.eigh(laplacian.astype(float))[1].T[1:5]
