"""A sum of pieces as flat arrays, and its columns."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from mpimc.sites.terms.cancellation import is_hermitian, reduced
from mpimc.sites.terms.column_kernel import Arrays, list_columns
from mpimc.sites.terms.pieces import Change, Piece, mask_of, sites_in
from mpimc.sites.terms.reading import pieces_of
from mpimc.states.columns import BATCH_ENTRIES, Columns
from mpimc.states.space import SiteSpace

_TILE = 64  # states whose elements are computed together


class TermTables:
    """`pieces` must be merged. A move is all the pieces that make one change."""

    def __init__(self, pieces: list[Piece], space: SiteSpace) -> None:
        self.pieces, self.space = pieces, space
        self.dtype: type = complex if any(piece.table.dtype.kind == "c" for piece in pieces) else float
        self.changes: list[Change] = list(dict.fromkeys([(), *(piece.change for piece in pieces)]))
        self.max_entries = len(self.changes)
        self.terms: list[Any] = []  # as they were written, if it was made from them
        self.fermions = 0

    @classmethod
    def of_terms(cls, terms: list[Any], space: SiteSpace, fermions: int, measured: str = "") -> Self:
        """Without what cancels between them. `measured` names it, unless it is the operator."""
        tables = cls(reduced(pieces_of(terms, space, fermions, measured), space), space)
        tables.terms, tables.fermions = terms, fermions
        return tables

    def telling_arrays(self) -> list[np.ndarray]:
        """For a fingerprint."""
        arrays = self.arrays._asdict()
        return [np.asarray(array) for name, array in arrays.items() if not name.endswith("_sizes")]

    @functools.cached_property
    def symmetric(self) -> bool:
        """Whether it equals its conjugate transpose."""
        return is_hermitian(self.pieces, self.space)

    @functools.cached_property
    def arrays(self) -> Arrays:
        space, pieces = self.space, self.pieces
        numbers = {change: number for number, change in enumerate(self.changes)}
        change_starts, changed = flattened(self.changes)
        changed = changed.reshape(-1, 2)
        support_starts, supports = flattened([piece.support for piece in pieces])
        strings = np.zeros((len(pieces), space.words), np.uint64)
        for number, piece in enumerate(pieces):
            if piece.string:
                bits = piece.string
                if space.site_bits > 1:
                    bits = mask_of(site * space.site_bits for site in sites_in(bits))
                strings[number] = np.frombuffer(bits.to_bytes(8 * space.words, "little"), "<u8")
        owners, string_words = np.nonzero(strings)
        flips = [mask_of(dict(change)) for change in self.changes] if space.bits == space.sites <= 64 else []
        return Arrays(
            np.uint64(space.site_states),
            np.uint64(2**space.site_bits - 1),
            change_starts,
            changed[:, 0] * space.site_bits,
            changed[:, 1].copy(),
            np.array(flips, np.uint64),
            np.searchsorted([numbers[piece.change] for piece in pieces], np.arange(len(numbers) + 1)),
            support_starts,
            supports * space.site_bits,
            np.searchsorted(owners, np.arange(len(pieces) + 1)),
            string_words.astype(np.uint64),
            strings[owners, string_words],
            *shared_tables([piece.table for piece in pieces], self.dtype),
            space.sizes[changed[:, 0]].astype(np.uint64),
            space.sizes[supports].astype(np.uint64),
        )

    def diagonal(self, states: np.ndarray) -> np.ndarray:
        found: np.ndarray = np.zeros(len(states), self.dtype)
        for first, ends, _, values in self.columns(states) if self.pieces else ():
            found[first : first + len(ends)] = values[np.r_[0, ends[:-1]]]
        return found

    def columns(self, states: np.ndarray) -> Iterator[Columns]:
        """The states' columns in batches. Each batch's arrays are overwritten by the next."""
        states, moves, words = np.ascontiguousarray(states), self.max_entries, self.space.words
        tile = int(np.clip(16 * BATCH_ENTRIES // moves, 1, _TILE))
        scratch = np.empty((words, tile), np.uint64), np.empty(tile, np.uint64)
        elements: np.ndarray = np.zeros((moves + 2, tile), self.dtype)
        capacity = BATCH_ENTRIES + tile * moves + 1
        ends, rows = np.empty(BATCH_ENTRIES, np.int64), np.empty((capacity, words), np.uint64)
        values: np.ndarray = np.empty(capacity, self.dtype)
        first = 0
        while first < len(states):
            waiting = states[first : first + BATCH_ENTRIES]
            listed = list_columns(self.arrays, waiting, BATCH_ENTRIES, *scratch, elements, ends, rows, values)
            yield Columns(first, ends[:listed], rows[: ends[listed - 1]], values[: ends[listed - 1]])
            first += listed


def flattened(lists: Sequence[Sequence[Any]]) -> tuple[np.ndarray, np.ndarray]:
    """(where each list starts and the last one ends, all their whole numbers)."""
    starts = np.cumsum([0, *map(len, lists)])
    return starts, np.array(list(itertools.chain.from_iterable(lists)), np.int64)


def shared_tables(tables: Sequence[np.ndarray], dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """(where each table starts, their entries). Equal tables are stored once, to stay in the cache."""
    stored = bytearray()
    known: dict[bytes, int] = {}
    starts = np.empty(len(tables), np.int64)
    for number, table in enumerate(tables):
        entries = table.astype(dtype, copy=False).tobytes()
        if entries not in known:
            known[entries] = len(stored)
            stored += entries
        starts[number] = known[entries]
    return starts // np.dtype(dtype).itemsize, np.frombuffer(stored, dtype)
