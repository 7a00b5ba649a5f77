"""Which states a start can reach, as far as the terms show it."""

import functools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from mpimc import csgraph
from mpimc.sites.conservation import conserved_parities, conserved_sums, totals
from mpimc.sites.terms.pieces import Piece, by_change, shape_over, sites_in, widened, without_residue
from mpimc.states.space import SiteSpace

_Hops = tuple[tuple[tuple[int, ...], bytes], ...]  # (shifts, from which states of the changed sites)
_SURROUNDINGS = 64  # random states of the other sites, in which a hop of several pieces is tried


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


def joins_as_much(pieces: list[Piece], sums: np.ndarray, parities: np.ndarray, space: SiteSpace) -> bool:
    """Whether these of an operator's pieces surely reach all that its conserved sums and parities allow."""
    return (
        is_mobile(pieces, space)
        and len(conserved_sums(pieces, space.sites, space.sizes)) == len(sums)
        and len(conserved_parities(pieces, space.sites, space.sizes)) == len(parities)
    )


def is_mobile(pieces: list[Piece], space: SiteSpace) -> bool:
    """Whether every hop is a free flip or a free exchange, so that only conserved sums can trap a walk."""
    return all(is_free for _, is_free in free_moves(pieces, space))


def free_moves(pieces: list[Piece], space: SiteSpace) -> Iterator[tuple[tuple[int, ...], bool]]:
    """(sites that some hop changes, whether those hops are a flip or an exchange that no other site blocks).

    A flip joins all the states of its site, and an exchange all those of its two sites that have one sum.
    """
    by_sites: dict[tuple[int, ...], list[list[Piece]]] = defaultdict(list)
    for move in by_change(piece for piece in pieces if piece.change):
        by_sites[tuple(site for site, _ in move[0].change)].append(move)
    for changed, moves in by_sites.items():
        if len(changed) > 2:
            yield changed, False
            continue
        shifts = (tuple(shift for _, shift in move[0].change) for move in moves)
        hops = tuple(
            zip(shifts, (_always_hops(move, changed, space).tobytes() for move in moves), strict=True)
        )
        yield changed, _joins_all(hops, shape_over(changed, space.sizes))


def _always_hops(move: list[Piece], changed: tuple[int, ...], space: SiteSpace) -> np.ndarray | np.bool_:
    """For each state of the changed sites. It is certain of one piece, and tried on a sample for several."""
    if len(move) > 1:
        random = np.random.default_rng(0).integers(space.sizes, size=(_SURROUNDINGS, space.sites))
        surroundings = np.vstack([random, 0 * space.sizes, space.sizes - 1])
    parts = []
    for _, support, string, table in (widened(piece, space.sizes) for piece in move):
        others = [site for site in support if site not in changed]
        table = np.moveaxis(table, [support.index(site) for site in others], range(len(others)))
        if len(move) == 1:
            return table.all(axis=tuple(range(len(others))))
        signs = (-1.0) ** surroundings[:, sites_in(string)].sum(axis=1)
        parts.append(table[tuple(surroundings[:, others].T)] * signs.reshape(-1, *[1] * len(changed)))
    return without_residue(np.sum(parts, axis=0), np.abs(parts).sum(axis=0)).all(axis=0)


@functools.lru_cache(256)
def _joins_all(hops: _Hops, shape: tuple[int, ...]) -> bool:
    from scipy import sparse

    links = []
    for shifts, always in hops:
        old = np.argwhere(np.frombuffer(always, bool).reshape(shape))
        links.append([np.ravel_multi_index(tuple(ends.T), shape) for ends in (old, (old + shifts) % shape)])
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (np.prod(shape),) * 2)
    parts = csgraph.connected_components(graph, connection="strong")[1]
    sums = np.indices(shape).sum(axis=0).reshape(-1) * (len(shape) - 1)
    return len(set(zip(sums, parts, strict=True))) == len(set(sums))
