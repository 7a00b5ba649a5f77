"""How strongly the terms couple sites. It tells the guide which pairs matter, and which are alike."""

import itertools
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from mpimc import csgraph
from mpimc.sites.terms.pieces import Piece, table_over

_WEAKER_BY = 4.0  # a bond that is so much weaker is one step longer
_DIGITS = 6  # distances that agree to so many are equal


class Couplings(NamedTuple):
    distances: np.ndarray  # [site, site], in steps along the strongest bonds; inf where no path leads
    leanings: Any  # sparse [feature, feature or -1]: the diagonal's mean product with them, over all states


def couplings_of(pieces: list[Piece], sites: int, features: np.ndarray) -> Couplings:
    from scipy import sparse

    states, per_site = features.shape
    centred, own = features - features.mean(axis=0), np.arange(per_site)
    strengths, count = np.zeros((sites, sites)), sites * per_site
    entries = [np.empty((3, 0))]

    def note(left: np.ndarray, right: Any, values: np.ndarray) -> None:
        entries.append(np.reshape(np.broadcast_arrays(left, right, values), (3, -1)))

    for is_hop, supports, tables in _stacked(pieces, states):
        axes = range(supports.shape[1])
        numbers = supports[:, :, None] * per_site + own  # [piece, axis, n]: of the features
        for axis in () if is_hop else axes:
            note(numbers[:, axis], count, _mean_over_others(tables, axis) @ centred)
        for first, second in itertools.combinations(axes, 2):
            pair = _mean_over_others(abs(tables) if is_hop else tables, first, second)
            if not is_hop:
                note(
                    numbers[:, first, :, None],
                    numbers[:, second, None, :],
                    centred.T @ pair @ centred / states,
                )
            if not is_hop and len(axes) == 2:  # without what acts on one site alone
                pair = pair - pair.mean(axis=1, keepdims=True)
                pair -= pair.mean(axis=2, keepdims=True)
            sizes = abs(pair if len(axes) == 2 else tables).reshape(len(tables), -1).max(axis=1)
            np.add.at(strengths, (supports[:, first], supports[:, second]), sizes)

    lengths = sparse.csr_array(strengths)
    lengths.data = 1 + np.log(strengths.max() / lengths.data) / np.log(_WEAKER_BY)
    left, right, values = np.hstack(entries)
    leanings = sparse.csr_array((values, (left.astype(int), right.astype(int))), (count, count + 1))
    return Couplings(csgraph.dijkstra(lengths, directed=False).round(_DIGITS), leanings)


def _stacked(pieces: list[Piece], states: int) -> list[tuple[bool, np.ndarray, np.ndarray]]:
    """(whether they hop, sites[piece, axis], tables[piece, ...]) for pieces of each size."""
    alike = defaultdict(list)
    for piece in pieces:
        support = tuple(sorted({*piece.support, *dict(piece.change)}))
        table = piece.table if support == piece.support else table_over(piece, support, states)
        alike[bool(piece.change), len(support)].append((support, table))
    return [
        (is_hop, np.array([sites for sites, _ in group]), np.array([table for _, table in group]))
        for (is_hop, size), group in alike.items()
        if size
    ]


def _mean_over_others(tables: np.ndarray, *axes: int) -> np.ndarray:
    return tables.mean(axis=tuple(1 + axis for axis in range(tables.ndim - 1) if axis not in axes))
