"""A basis for the functions that are sums of tables on a few sites each."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from mpimc.sites.graph import Relabelling
from mpimc.states.space import SiteSpace

Support = tuple[int, ...]  # sites in rising order
WIDEST_TABLE = 8  # two-state sites. A wider support is a string, whose one feature is a parity of bits.


class LocalFeatures:
    """For each support, every product of one contrast for each of its sites, in np.kron order.

    The q - 1 contrasts of a site are Helmert's: over its q states each has mean 0 and mean square 1, and
    they are orthogonal. For two states the only one is the spin, 1 or -1. Supports come in order of size.
    """

    def __init__(self, space: SiteSpace, supports: Sequence[Support]) -> None:
        self.space, self.supports = space, list(supports)
        self.contrasts = linalg.helmert(space.site_states) * np.sqrt(space.site_states)  # [contrast, state]
        self.sizes = np.array([len(self.contrasts) ** len(support) for support in supports], int)
        self.firsts = np.cumsum(self.sizes) - self.sizes
        self.tabled = sum(len(each) <= WIDEST_TABLE or space.site_states > 2 for each in self.supports)
        self._by_size = [
            np.array(list(alike)) for _, alike in itertools.groupby(self.supports[: self.tabled], len)
        ]
        members = np.zeros((len(self.supports) - self.tabled, space.sites), np.int8)
        for row, string in zip(members, self.supports[self.tabled :], strict=True):
            row[list(string)] = 1
        self._masks = space.pack(members)

    def __len__(self) -> int:
        return int(self.sizes.sum())

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """A row for each feature, in single precision."""
        digits = np.ascontiguousarray(self.space.for_user(rows[:, : self.space.words]).T)
        on_sites = np.take(self.contrasts.astype(np.float32), digits, axis=1).transpose(1, 0, 2)
        parts = []
        for supports in self._by_size:
            values = on_sites[supports[:, 0]]
            for sites in supports.T[1:]:
                values = (values[:, :, None] * on_sites[sites][:, None]).reshape(len(sites), -1, len(rows))
            parts.append(values.reshape(-1, len(rows)))
        return np.concatenate([*parts, self.strings(rows)])

    def strings(self, rows: np.ndarray) -> np.ndarray:
        """The features of the supports that are not `tabled`."""
        bits = np.zeros((len(self._masks), len(rows)), np.uint64)
        for masks, words in zip(self._masks.T, rows.T, strict=False):
            bits ^= masks[:, None] & words
        return 1 - 2 * (np.bitwise_count(bits) & 1).astype(np.float32)

    def table(self, number: int, weights: np.ndarray) -> np.ndarray:
        """What one support adds to the sums `weights.T @ features`: an axis for each site, then the sums'."""
        sites, first = len(self.supports[number]), self.firsts[number]
        table = weights[first : first + self.sizes[number]].reshape(*[len(self.contrasts)] * sites, -1)
        for _ in range(sites):
            table = np.tensordot(self.contrasts, table, (0, sites - 1))
        return table

    @functools.cached_property
    def _numbers(self) -> dict[Support, int]:
        return {support: number for number, support in enumerate(self.supports)}

    def is_kept_by(self, relabelling: Relabelling) -> bool:
        """Whether it maps supports to supports."""
        images = relabelling.sites.tolist()
        return all(
            tuple(sorted(images[site] for site in each)) in self._numbers for each in self.supports[::-1]
        )

    def representation(self, relabelling: Relabelling) -> sparse.csr_array:
        """The orthogonal R with features(image of x) = R @ features(x). Supports must map to supports."""
        width, q = self.contrasts.shape
        turns = self.contrasts[:, relabelling.states].transpose(1, 0, 2) @ self.contrasts.T / q
        rows, columns, entries, done = [], [], [], 0
        for supports in self._by_size:
            count, sites = supports.shape
            images = relabelling.sites[supports]
            targets = [self._numbers[tuple(image)] for image in np.sort(images).tolist()]
            blocks = np.ones((count, 1, 1))
            for site in supports.T:
                size = blocks.shape[1] * width
                blocks = np.einsum("nab,ncd->nacbd", blocks, turns[site]).reshape(count, size, size)
            # A contrast keeps to its site, which may take another place in the image's order.
            strides = width ** (sites - 1 - np.argsort(np.argsort(images)))
            places = strides @ np.indices((width,) * sites).reshape(sites, -1)
            support, row, column = np.nonzero(abs(blocks) > 1e-12)
            rows.append(self.firsts[targets][support] + places[support, row])
            columns.append(self.firsts[done + support] + column)
            entries.append(blocks[support, row, column])
            done += count
        for number, string in enumerate(map(list, self.supports[done:]), done):
            rows.append(self.firsts[[self._numbers[tuple(sorted(relabelling.sites[string].tolist()))]]])
            columns.append(self.firsts[[number]])
            entries.append(np.prod(turns[string], axis=0).ravel())
        indices = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(entries), indices), (len(self),) * 2)
