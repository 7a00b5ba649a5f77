"""Which states a start can reach, as far as the terms show it."""

import functools
from collections import defaultdict

import numpy as np

from mpimc import csgraph
from mpimc.sites.conservation import totals
from mpimc.sites.terms.pieces import Piece, table_over
from mpimc.states.space import SiteSpace

_Hops = tuple[tuple[tuple[int, ...], bytes], ...]  # (shifts, from which states of the changed sites)


class Reach:
    """Tells which rows have the conserved sums and parities of one of the starts."""

    def __init__(self, space: SiteSpace, sums: np.ndarray, parities: np.ndarray, starts: np.ndarray) -> None:
        self._space, self._sums, self._parities = space, sums, parities
        self._known = np.unique(self._values(starts), axis=0)

    def _values(self, digits: np.ndarray) -> np.ndarray:
        return np.hstack([totals(self._sums, digits), totals(self._parities, digits) % 2])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        values = self._values(self._space.for_user(rows[:, : self._space.words]))
        return np.any([(values == known).all(axis=1) for known in self._known], axis=0)


def is_mobile(pieces: list[Piece], states: int) -> bool:
    """Whether every hop is a free flip or a free exchange, so that only conserved sums can trap a walk.

    A flip joins all the states of its site, and an exchange all those of its two sites that have one sum.
    """
    by_sites: dict[tuple[int, ...], list] = defaultdict(list)
    for piece in pieces:
        changed = tuple(site for site, _ in piece.change)
        if len(changed) > 2:
            return False
        if changed:
            support = tuple(sorted({*piece.support, *changed}))
            others = tuple(axis for axis, site in enumerate(support) if site not in changed)
            always = table_over(piece, support, states).all(axis=others)
            by_sites[changed].append((tuple(shift for _, shift in piece.change), always.tobytes()))
    return all(_joins_all(tuple(hops), states) for hops in by_sites.values())


@functools.lru_cache(256)
def _joins_all(hops: _Hops, states: int) -> bool:
    from scipy import sparse

    shape = (states,) * len(hops[0][0])
    links = []
    for shifts, always in hops:
        old = np.argwhere(np.frombuffer(always, bool).reshape(shape))
        links.append([np.ravel_multi_index(tuple(ends.T), shape, "wrap") for ends in (old, old + shifts)])
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (np.prod(shape),) * 2)
    parts = csgraph.connected_components(graph, connection="strong")[1]
    sums = np.indices(shape).sum(axis=0).reshape(-1) * (len(shape) - 1)
    return len(set(zip(sums, parts, strict=True))) == len(set(sums))
