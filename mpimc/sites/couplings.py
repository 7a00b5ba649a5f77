"""How an operator couples its sites. It tells the guide which pairs matter, and which are alike."""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mpimc.states.space import SiteSpace

Table = tuple[tuple[int, ...], np.ndarray]  # sites, and an array with an axis for each. A site may recur.


class Couplings(NamedTuple):
    strengths: Any  # sparse and symmetric [site, site]
    leanings: Any  # sparse [feature, feature or -1]: the potential's mean product with them, over all states
    laws: np.ndarray  # [law, feature]: the conserved sums


def features_of(space: SiteSpace, channels: int) -> np.ndarray:
    """[state, channel], with mean 0: a count, or an indicator for each state."""
    features = np.arange(space.site_states)[:, None] if channels == 1 else np.eye(channels)
    return features - features.mean(axis=0)


def couplings_of(
    space: SiteSpace, channels: int, potential: Iterable[Table], hops: Iterable[Table], laws: np.ndarray
) -> Couplings:
    """The `potential` is highest on the states that the operator favours. Of `hops` only the sizes count.

    laws[law, site, state] are values whose sum over the sites is conserved.
    """
    features, count = features_of(space, channels), space.sites * channels
    strengths, leanings = [np.empty((3, 0))], [np.empty((3, 0))]

    def note(entries: list[np.ndarray], left: np.ndarray, right: Any, values: np.ndarray) -> None:
        entries.append(np.reshape(np.broadcast_arrays(left, right, values), (3, -1)))

    for is_hop, given in enumerate((potential, hops)):
        for supports, tables in stacked(given):
            axes = range(supports.shape[1])
            numbers = supports[:, :, None] * channels + np.arange(channels)  # [table, axis, channel]
            for axis in () if is_hop else axes:
                note(leanings, numbers[:, axis], count, _mean_over_others(tables, axis) @ features)
            for first, second in itertools.combinations(axes, 2):
                apart, sizes = supports[:, first] != supports[:, second], tables
                if not is_hop:
                    pair = _mean_over_others(tables, first, second)
                    products = (features.T @ pair @ features / space.site_states)[apart]
                    left, right = numbers[apart, first, :, None], numbers[apart, second, None, :]
                    note(leanings, left, right, products)
                    note(leanings, right, left, products)
                if not is_hop and len(axes) == 2:  # without what acts on one site alone
                    sizes = pair - pair.mean(axis=1, keepdims=True)
                    sizes -= sizes.mean(axis=2, keepdims=True)
                largest = abs(sizes).reshape(len(tables), -1).max(axis=1)
                note(strengths, supports[apart, first], supports[apart, second], largest[apart])

    half = _summed(strengths, (space.sites, space.sites))
    projected = laws @ np.linalg.pinv(features.T)
    return Couplings(
        half + half.T, _summed(leanings, (count, count + 1)), projected.reshape(len(laws), count)
    )


def _summed(entries: list[np.ndarray], shape: tuple[int, int]) -> Any:
    left, right, values = np.hstack(entries)
    matrix = sparse.csr_array((values, (left.astype(int), right.astype(int))), shape)
    matrix.data[abs(matrix.data) < 1e-12 * abs(values).max(initial=0)] = 0  # what rounding left
    matrix.eliminate_zeros()
    return matrix


def stacked(tables: Iterable[Table]) -> list[tuple[np.ndarray, np.ndarray]]:
    """(sites[table, axis], tables[table, ...]) for each number of axes."""
    alike = defaultdict(list)
    for sites, table in tables:
        alike[len(sites)].append((sites, table))
    return [tuple(map(np.array, zip(*group, strict=True))) for size, group in alike.items() if size]  # type: ignore[misc]


def _mean_over_others(tables: np.ndarray, *axes: int) -> np.ndarray:
    return tables.mean(axis=tuple(1 + axis for axis in range(tables.ndim - 1) if axis not in axes))
