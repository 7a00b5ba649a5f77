"""The states with a given count, which is the sum of the site states, and starts that reach them all."""

from collections.abc import Sequence

import numpy as np

from mpimc import csgraph
from mpimc.errors import InputError
from mpimc.families.terms.reach import free_moves
from mpimc.sites.terms.tables import TermTables
from mpimc.states.space import SiteSpace

MOST_STARTS = 2**18
MOST_PARTS = 64  # that no hop joins; a run weighs them against each other, and might lose the best of more
_MOST_DIGITS = 2**28  # of the rows that are listed to see which starts reach each other


class Shares:
    """The ways to share `total` among holders with these capacities. The last is the most significant."""

    MOST = 1e300  # `size` stops there

    def __init__(self, total: int, capacities: Sequence[int] | np.ndarray) -> None:
        self._total, self._capacities = total, list(map(int, capacities))
        self._ways = [np.eye(1, max(total, 0) + 1)[0]]  # [n][k]: to share k among the first n
        for capacity in self._capacities:
            # Exact wherever it is small enough to be listed, and capped where it would overflow.
            ways = np.convolve(self._ways[-1], np.ones(capacity + 1))[: len(self._ways[0])]
            self._ways.append(np.minimum(ways, self.MOST))
        self.size = int(self._ways[-1][total]) if total >= 0 else 0

    def numbered(self, numbers: np.ndarray) -> np.ndarray:
        """[number, holder]."""
        shares = np.zeros((len(self._capacities), len(numbers)), np.int16)
        left, rest = np.full(len(numbers), self._total), numbers.astype(float)
        for holder, capacity in reversed(list(enumerate(self._capacities))):
            for _ in range(min(capacity, self._total)):
                ways = self._ways[holder][left]
                takes_more = rest >= ways
                shares[holder] += takes_more
                left -= takes_more
                rest -= ways * takes_more
                if not takes_more.any():
                    break
        return shares.T


def fillings(
    total: int,
    components: np.ndarray,
    order: np.ndarray,
    charges: Sequence[int] | None = None,
    sizes: int | np.ndarray = 2,
) -> np.ndarray:
    """Rows of site states, which add up to `total` when each is times its site's charge, 1 or -1.

    Particles move freely within a component, so there is a row for each way to share them among the
    components. Each component is filled in the `order` of its sites, one layer after another.
    """
    sizes = np.full(len(components), sizes)
    groups = [order[components[order] == label] for label in np.unique(components)]
    capacities = np.array([(sizes[group] - 1).sum() for group in groups])
    counts_holes = np.array([charges is not None and charges[group[0]] < 0 for group in groups])
    shares = Shares(total + int(capacities[counts_holes].sum()), capacities)
    if shares.size > MOST_STARTS:
        raise InputError("no single start reaches all the states of that sector; pick some with --start")
    counts = shares.numbered(np.arange(shares.size))
    states = np.zeros((shares.size, len(components)), np.int8)
    for group, count in zip(groups, np.where(counts_holes, capacities - counts, counts).T, strict=True):
        for layer in range(1, sizes[group].max()):
            sites = group[sizes[group] > layer]
            states[:, sites] += np.arange(len(sites)) < count[:, None]
            count = count - len(sites)
    return states


def swapping_components(tables: TermTables) -> np.ndarray:
    """A label for each site, shared by those among which particles move freely."""
    pairs = [
        sites for sites, is_free in free_moves(tables.pieces, tables.space) if is_free and len(sites) == 2
    ]
    return _components(np.reshape(pairs, (-1, 2)), tables.space.sites, "weak")


def starts_with_count(tables: TermTables, total: int) -> np.ndarray | None:
    """One in each part into which the terms cut the states with that count. None if there are too many."""
    space, components = tables.space, swapping_components(tables)
    capacities = np.bincount(components, space.sizes - 1)
    if Shares(total, capacities).size > min(MOST_STARTS, _MOST_DIGITS // space.sites):
        return None
    spread = np.argsort(np.arange(space.sites) * (np.sqrt(5) - 1) / 2 % 1)
    starts = fillings(total, components, spread, sizes=space.sizes)
    if len(starts) > 1 and starts.size * tables.max_entries <= _MOST_DIGITS:
        starts = starts[np.unique(_parts(tables, starts, components), return_index=True)[1]]
    return starts if len(starts) <= MOST_PARTS else None


def scattered(space: SiteSpace, total: int, count: int) -> np.ndarray:
    """So many random states whose site states add up to `total`."""
    random, places = np.random.default_rng(0), np.repeat(np.arange(space.sites), space.sizes - 1)
    drawn = (random.choice(places, total, replace=False) for _ in range(count))
    return np.array([np.bincount(sites, minlength=space.sites) for sites in drawn], np.int8)


def _parts(tables: TermTables, starts: np.ndarray, components: np.ndarray) -> np.ndarray:
    """A label for each start, shared by those that are seen to reach each other by the other hops."""
    space = tables.space
    # A random whole number for each component names a way to share, but for a chance of 2⁻⁶⁴.
    tags = np.random.default_rng(0).integers(2**64, size=space.sites, dtype=np.uint64)[components]
    names = starts.astype(np.uint64) @ tags
    order, links = np.argsort(names), []
    for first, ends, rows, _ in tables.columns(space.pack(starts)):
        targets = order[np.searchsorted(names, space.for_user(rows).astype(np.uint64) @ tags, sorter=order)]
        links.append(
            np.column_stack([first + np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0)), targets])
        )
    return _components(np.concatenate(links), len(starts), "weak" if tables.symmetric else "strong")


def _components(links: np.ndarray, count: int, connection: str) -> np.ndarray:
    from scipy import sparse

    graph = sparse.coo_array((np.ones(len(links)), tuple(links.astype(np.int32).T)), (count, count))
    return csgraph.connected_components(graph, connection=connection)[1]
