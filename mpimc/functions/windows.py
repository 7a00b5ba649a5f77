"""Sums of local features, as a few table look-ups: each table covers a window of about a byte of sites."""

import collections
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mpimc.functions import window_kernels as kernels
from mpimc.functions.local_features import LocalFeatures, Support
from mpimc.particles.bits import U64
from mpimc.states.space import SiteSpace

_WINDOW_BITS = 8  # wider tables would be fewer, but leave the cache


class Windows:
    """The sums `weights.T @ features + offsets`."""

    def __init__(self, features: LocalFeatures, weights: np.ndarray, offsets: np.ndarray) -> None:
        self._space, self.count = features.space, len(offsets)
        padding = -self.count % kernels.VECTOR
        weights, self._offsets = np.pad(weights, ((0, 0), (0, padding))), np.pad(offsets, (0, padding))
        tables, fields = [np.zeros((1, len(self._offsets)))], []
        for sites, covered in _cover(
            features.supports[: features.tabled], _WINDOW_BITS // self._space.site_bits
        ):
            tables.append(_table(features, weights, sites, covered))
            fields.append(_fields(self._space, sites))
        self._features, strings = features, len(features.supports) - features.tabled
        # Sparse, since a dense product's rounding can depend on a state's place among the rows.
        self._string_weights = sparse.csr_array(weights[-strings:].T) if strings else None
        self._tables = np.concatenate(tables)
        self._table_starts = np.cumsum([len(table) for table in tables])[:-1]
        self._fields = np.array(list(itertools.chain(*fields)), U64).reshape(-1, 4)
        self._field_ends = np.cumsum([len(each) for each in fields], dtype=np.int64)
        self._lanes = np.empty((self._space.words, kernels.LANES), U64)
        self._index = np.empty(kernels.LANES, U64)

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """[state, sum], padded with zeros."""
        sums = np.empty((len(rows), len(self._offsets)))
        sums[:] = self._offsets
        description = (self._fields, self._field_ends, self._table_starts, self._tables)
        kernels.look_up(rows, *description, self._lanes, self._index, sums)
        if self._string_weights is not None:
            sums += (self._string_weights @ self._features.strings(rows)).T
        return sums


def _cover(supports: list[Support], most_sites: int) -> Iterator[tuple[list[int], list[int]]]:
    """Windows of sites, each with the numbers of the supports that it is the first to hold."""
    waiting = dict(sorted(enumerate(map(frozenset, supports)), key=lambda item: -len(item[1])))
    at_site = collections.defaultdict(set)
    for number, sites in waiting.items():
        for site in sites:
            at_site[site].add(number)
    while waiting:
        window: frozenset[int] = frozenset()
        covered = []
        while waiting:
            # What the window lacks for each support that it meets: add what completes most for its size.
            lacking = collections.Counter(
                waiting[n] - window for site in sorted(window) for n in at_site[site]
            )
            options = lacking or {next(iter(waiting.values())): 1}
            fitting = [sites for sites in options if not window or len(window | sites) <= most_sites]
            if not fitting:
                break
            window |= max(fitting, key=lambda sites: (options[sites] / len(sites), -min(sites)))
            for number in sorted({n for site in window for n in at_site[site] if waiting[n] <= window}):
                covered.append(number)
                for site in waiting.pop(number):
                    at_site[site].remove(number)
        yield sorted(window), covered


def _table(features: LocalFeatures, weights: np.ndarray, sites: list[int], covered: list[int]) -> np.ndarray:
    """A row for each index, whose lowest digit is the first site's state."""
    bits, q = features.space.site_bits, features.space.site_states
    indices = np.arange(2 ** (bits * len(sites)))
    digits = {
        site: np.minimum(indices >> bits * place & 2**bits - 1, q - 1) for place, site in enumerate(sites)
    }
    parts = (
        features.table(n, weights)[tuple(digits[site] for site in features.supports[n])] for n in covered
    )
    return sum(parts, np.zeros((len(indices), weights.shape[1])))


def _fields(space: SiteSpace, sites: list[int]) -> list[tuple[int, int, int, int]]:
    """(word, shift, mask, place) for each run of neighbours within a word."""
    bits, fields = space.site_bits, []
    for _, run in itertools.groupby(enumerate(sites), lambda each: (each[1] - each[0], each[1] * bits // 64)):
        (place, first), *others = run
        fields.append((*divmod(first * bits, 64), 2 ** (bits * (1 + len(others))) - 1, bits * place))
    return fields
