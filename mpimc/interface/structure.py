"""What the signs and the graph of a matrix say about its spectrum, which no noisy estimate could."""

from dataclasses import dataclass

import numpy as np

from mpimc import csgraph
from mpimc.interface.columns import ColumnSource
from mpimc.states.index import StateIndex

_MOST_LISTED = 300_000  # entries, which take about a tenth of a second
_STATES_AT_ONCE = 256


@dataclass(frozen=True)
class Structure:
    """The defaults claim nothing.

    sign_problem: no choice of a sign for each state was found that gives all elements one sign.
    known_places: so many leading values are in order, however close their sizes. Without signs, the
                  Perron-Frobenius theorem puts a positive one first.
    period:       the spectrum is unchanged by a factor exp(2πi / period), as if 2 pairs λ with -λ.
    """

    sign_problem: bool = False
    known_places: int = 0
    period: int = 1


def structure_of(columns: ColumnSource) -> Structure:
    """Of a large matrix it sees only the columns near the start."""
    sources, targets, values = _elements(columns)
    is_cyclic = columns.which == "magnitude"
    if not is_cyclic or columns.shift:  # the iteration shifts the diagonal, so its sign does not count
        sources, targets, values = (x[sources != targets] for x in (sources, targets, values))
    negative = (values.real > 0 if columns.which == "lowest" else values.real < 0).astype(np.int64)
    lengths, flips = _around_loops(sources, targets, np.array([np.ones_like(negative), negative]))
    is_real = not values.imag.any()
    is_positive = is_real and not (flips % 2).any()
    is_negative = is_real and is_cyclic and not ((flips + lengths) % 2).any()
    return Structure(
        sign_problem=not (is_positive or is_negative),
        known_places=int(is_positive and not columns.shift),
        period=int(np.gcd.reduce(lengths)) or 1 if is_cyclic and not columns.shift else 1,
    )


def _elements(columns: ColumnSource) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(columns, rows, values) of those that are not 0, with the states numbered as they are met."""
    index, done, cost, found = StateIndex(columns.starts[:_MOST_LISTED]), 0, 0, []
    while done < len(index) and cost < _MOST_LISTED:
        states = index.states[done : done + _STATES_AT_ONCE]
        for first, ends, rows, values in columns(states):
            sources = done + first + np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
            found.append([x[values != 0] for x in (sources, index.add(rows), values)])
            cost += len(ends) * columns.listing_cost(len(values) // len(ends))
        done += len(states)
    sources, targets, values = map(np.concatenate, zip(*found, strict=True))
    return sources, targets, values


def _around_loops(sources: np.ndarray, targets: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Sums each row of `steps` around the loop that each edge closes with a spanning forest.

    An edge that is walked backwards counts negatively. Every other loop is a sum of these.
    """
    from scipy.sparse import csr_array

    if not len(sources):
        return steps
    size = max(sources.max(), targets.max()) + 2  # the last node joins the trees
    _, kept = np.unique(sources * size + targets, return_index=True)
    edges = csr_array((kept + 1, (sources[kept], targets[kept])), (size, size))  # each one's number, from 1
    roots = np.unique(csgraph.connected_components(edges, directed=False)[1], return_index=True)[1]
    joined = edges + csr_array((np.ones_like(roots), (np.full_like(roots, size - 1), roots)), (size, size))
    nodes, parents = np.arange(size), csgraph.breadth_first_order(joined, size - 1, directed=False)[1]
    parents[-1] = size - 1
    down, up = edges[parents, nodes], edges[nodes, parents]
    heights = np.where(down > 0, steps[:, down - 1], np.where(up > 0, -steps[:, up - 1], 0))
    while (parents != size - 1).any():  # each pass doubles the reach towards the root
        heights, parents = heights + heights[:, parents], parents[parents]
    return steps + heights[:, sources] - heights[:, targets]
