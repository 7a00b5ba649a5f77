"""The relabellings that keep the entries of an operator's tables, found with a bounded amount of work.

A *cell* is one state of one site, numbered site × q + state. A relabelling is given as each cell's image.
"""

import itertools
from collections.abc import Iterator

import numpy as np

_SAME_DIGITS = 10  # entries that agree to so many digits are equal
# The search takes a time of about generators × links, and its users one in proportion to the generators.
_MOST_WORK = 4e6  # about a second or two
_FEWEST_ALLOWED, _MOST_ALLOWED = 32, 256  # generators
_WIDENING = 4  # the factor by which each search frees more sites than the one before


class EntryGraph:
    """A coloured graph with a vertex for each site, cell, role of a cell, and entry.

    Each array of `ends` has a row for each of some entries, which lists its cells as role × cells + cell.
    """

    def __init__(self, sizes: np.ndarray, ends: list[np.ndarray], values: np.ndarray) -> None:
        self._sizes, self._cells = sizes, np.arange(len(sizes) * sizes.max()).reshape(len(sizes), -1)
        self._ends = np.concatenate([np.empty(0, int), *(each.reshape(-1) for each in ends)])
        widths = np.repeat([each.shape[1] for each in ends], [len(each) for each in ends]).astype(int)
        self._owners = np.repeat(np.arange(len(values)), widths)
        self._roles = 1 + int(self._ends.max(initial=0)) // self._cells.size
        self._labels = _value_labels(values)
        codes = np.random.default_rng(0).integers(2**64, size=self._role_count + len(values), dtype=np.uint64)
        self._end_codes, self._label_codes = codes[: self._role_count], codes[self._role_count :]

    @property
    def _role_count(self) -> int:
        return self._roles * self._cells.size

    def automorphisms(self, order: np.ndarray, keeps_sites: bool) -> list[np.ndarray]:
        """Generators, as images[site, state]. In the `order` of the sites, neighbours should lie close.

        Nothing can stop a search halfway, and a huge group makes it long. So the first holds all but a few
        sites fixed, and each further one frees more, unless the generators so far foretell too many. Then
        the simplest symmetries of the whole join those of that part, and often make up the group.
        """
        import igraph  # it loads matplotlib, which a run that is resumed need not wait for

        (sites, q), (links, colours) = self._cells.shape, self._coloured(keeps_sites)
        graph = igraph.Graph(len(colours), links)
        allowed = np.clip(_MOST_WORK / len(links), _FEWEST_ALLOWED, _MOST_ALLOWED)
        free = max(int(allowed) // q, 1)  # a site adds at most q generators
        while True:
            # In even stretches, long enough to hold whole clusters, and many enough to miss no large one.
            stretch = 2 * np.sqrt(free)
            is_fixed = (np.arange(sites) % (stretch * sites / free) >= stretch) & (free < sites)
            fixed, marked = sites + self._cells[order[is_fixed]].reshape(-1), colours.copy()
            marked[fixed] = colours.max() + 1 + np.arange(len(fixed))
            found = graph.automorphism_group(color=marked.tolist())
            images = {tuple(np.subtract(each[sites : sites + sites * q], sites).tolist()) for each in found}
            if free >= sites:
                break
            if len(found) * min(_WIDENING, sites / free) > allowed:
                images |= {tuple(each.reshape(-1).tolist()) for each in self._simplest(order, keeps_sites)}
                break
            free *= _WIDENING
        return [np.reshape(image, (sites, q)) for image in sorted(images - {tuple(range(sites * q))})]

    def _coloured(self, keeps_sites: bool) -> tuple[np.ndarray, np.ndarray]:
        """The links, and the colours of the vertices. Entries that are alike in all share one vertex."""
        (sites, q), cells, roles = self._cells.shape, self._cells.reshape(-1), np.arange(self._role_count)
        _, firsts, repeats = np.unique(self._codes(self._cells), return_index=True, return_counts=True)
        kept, repeats = np.sort(firsts), repeats[np.argsort(firsts)]
        first_role, is_kept = sites + len(cells), np.isin(self._owners, kept)
        vertices = first_role + len(roles) + np.searchsorted(kept, self._owners[is_kept])
        links = [
            np.column_stack([cells // q, sites + cells]),
            np.column_stack([sites + roles % len(cells), first_role + roles]),
            np.column_stack([vertices, first_role + self._ends[is_kept]]),
        ]
        kinds = [
            np.arange(sites) * keeps_sites,
            np.where(cells % q < self._sizes[cells // q], 0, cells % q),  # padding stays where it is
            roles // len(cells),
            self._labels[kept] + (repeats - 1) * len(self._labels),
        ]
        colours = np.empty(0, int)
        for kind in kinds:
            colours = np.r_[colours, len(colours) + np.unique(kind, return_inverse=True)[1]]
        return np.unique(np.concatenate(links), axis=0), colours

    def _codes(self, images: np.ndarray) -> np.ndarray:
        """A random 64-bit name for each relabelled entry, which follows from its value and its ends."""
        roles, cells = np.divmod(self._ends, self._cells.size)
        codes = self._label_codes[self._labels]
        np.add.at(codes, self._owners, self._end_codes[roles * self._cells.size + images.reshape(-1)[cells]])
        return codes

    def _simplest(self, order: np.ndarray, keeps_sites: bool) -> Iterator[np.ndarray]:
        """Tries changing the states of all sites alike, and shifting or reversing a list of the sites."""
        cells, (sites, q), codes = self._cells, self._cells.shape, np.sort(self._codes(self._cells))
        is_real = np.arange(q) < self._sizes[:, None]

        def holds(images: np.ndarray) -> bool:
            keeps_padding = (is_real.reshape(-1)[images] == is_real).all()
            return bool(keeps_padding and (np.sort(self._codes(images)) == codes).all())

        def moved(places: np.ndarray, targets: np.ndarray) -> np.ndarray:
            return cells[targets[np.argsort(places)]]

        yield from filter(holds, [cells[:, ::-1], np.roll(cells, 1, axis=1), cells[:, np.r_[1, 0, 2:q]]])
        for places in () if keeps_sites else (np.arange(sites), order):
            shifts = (moved(places, np.roll(places, n)) for n in range(1, sites) if sites % n == 0)
            yield from itertools.islice(filter(holds, shifts), 1)
            yield from filter(holds, [moved(places, places[::-1])])


def _value_labels(values: np.ndarray) -> np.ndarray:
    """Equal for values that differ only by rounding."""
    distinct, places = np.unique(values, return_inverse=True)
    steps = abs(np.diff(distinct, prepend=distinct[:1])) > 10.0**-_SAME_DIGITS * abs(distinct)
    return np.cumsum(steps)[places]
