"""Nested blocks of sites. Near sites act one by one, and far ones through their blocks' means."""

import itertools

import numpy as np

from mpimc.families.factors.features import Features, kinds_of
from mpimc.states.space import SiteSpace

# At a critical point couplings fall as distance^-(d + 1), and the sites within a distance grow as distance^d.
_DECAY = 1.5


def closeness_of(distances: np.ndarray) -> np.ndarray:
    """A guess at the strength of the guide's coupling between each two sites, whatever the dimension."""
    within = np.stack([np.searchsorted(np.sort(row), row, side="right") for row in distances])
    closeness = np.maximum((within + within.T) / 2 - 1, 1, dtype=np.float32) ** -_DECAY
    np.fill_diagonal(closeness, 0)
    return closeness


class Blocks:
    """A binary tree. Its first nodes are the sites, and each later one joins two close `halves`.

    levels: for each size of block, the nodes that tile the layer and their mean closeness to each other.
    """

    def __init__(self, closeness: np.ndarray) -> None:
        self.sites = len(closeness)
        self.halves: list[tuple[int, int]] = []
        nodes = list(range(self.sites))
        self.levels = [(nodes, closeness)]
        while len(nodes) > 1:
            left, right = np.array(_close_pairs(closeness)).T
            nodes = [self._joined(nodes[a], nodes[b]) for a, b in zip(left, right, strict=True)]
            closeness = (closeness[left] + closeness[right]) / 2
            closeness = (closeness[:, left] + closeness[:, right]) / 2
            self.levels.append((nodes, closeness))
        self.sizes = self.totals(np.ones(self.sites))
        self.last_sites = self.totals(np.arange(self.sites), np.maximum)

    def _joined(self, left: int, right: int) -> int:
        if left == right:
            return left
        self.halves.append((left, right))
        return self.sites + len(self.halves) - 1

    def totals(self, values: np.ndarray, join: np.ufunc = np.add) -> np.ndarray:
        """From a value or a row for each site, one for each node."""
        totals = list(values)
        for left, right in self.halves:
            totals.append(join(totals[left], totals[right]))
        return np.array(totals)


def _close_pairs(closeness: np.ndarray) -> list[tuple[int, int]]:
    """Each index in turn takes the closest that is still free. One that is left over pairs with itself."""
    free, pairs = np.ones(len(closeness), bool), []
    for first in range(len(closeness)):
        if free[first]:
            free[first] = False
            second = int(np.argmax(np.where(free, closeness[first], -1))) if free.any() else first
            free[second] = False
            pairs.append((first, second))
    return pairs


class BlockMeans:
    """The features of a layer: for each pattern of signs and each site state, a signed mean over each block.

    means:  [pattern, kind, node] -> feature. That of a single site is its indicator, without the sign.
    signs:  [pattern, node] -> the sign that the feature lacks, which is 1 but for a single site.
    powers: [pattern, kind] -> the features that hold the square and the cube of the whole layer's mean.
    """

    def __init__(self, space: SiteSpace, blocks: Blocks, patterns: np.ndarray) -> None:
        sites, kinds = space.sites, kinds_of(space.site_states)
        self.blocks, self.constant = blocks, sites
        self.means = np.empty((len(patterns), kinds, len(blocks.sizes)), int)
        self.signs = np.pad(np.array(patterns, int), ((0, 0), (0, len(blocks.halves))), constant_values=1)
        self.powers = np.empty((len(patterns), kinds, 2), int)
        indicators = np.arange(sites * kinds).reshape(sites, kinds) + (sites + 1) * (kinds > 1)
        self.means[:, :, :sites] = indicators.T
        first = max(indicators.max(), sites) + 1
        channels = list(itertools.product(range(len(patterns)), range(kinds)))
        recipes: list[tuple[float, ...]] = []

        def derive(waits_for: int, left: int, right: int, *weights: float) -> int:
            recipes.append((waits_for, left, right, *weights))
            return first + len(recipes) - 1

        for node in sites + np.argsort(blocks.last_sites[sites:], kind="stable"):
            halves = list(blocks.halves[node - sites])
            for pattern, kind in channels:
                shares = self.signs[pattern, halves] * blocks.sizes[halves] / blocks.sizes[node]
                means = self.means[pattern, kind]
                means[node] = derive(blocks.last_sites[node], *means[halves], *shares, 0)
        for pattern, kind in channels:
            mean = self.means[pattern, kind, -1]
            square = derive(sites - 1, mean, mean, 0, 0, 2)  # doubled, to span as much as the mean does
            self.powers[pattern, kind] = square, derive(sites - 1, square, mean, 0, 0, 2)

        table = np.array(recipes).reshape(-1, 6)
        ends = np.searchsorted(table[:, 0], np.arange(sites + 1)).astype(np.uint32)
        operands, weights = table[:, 1:3].astype(np.uint32), table[:, 3:].astype(np.float32)
        self.features = Features(space.site_states, space.site_bits, ends, operands, weights)
