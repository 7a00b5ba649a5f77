"""A graph in memory, as networkx holds it. networkx itself is never imported."""

import logging
import math
import numbers
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

from mpimc.errors import InputError

_log = logging.getLogger(__name__)


class Edges(NamedTuple):
    sites: int
    pairs: list[tuple[int, int]]
    weights: list[float]


def is_network(given: Any) -> bool:
    return all(hasattr(given, name) for name in ("nodes", "edges", "is_directed", "is_multigraph"))


def site_numbers(names: Iterable[Hashable]) -> dict[Hashable, int]:
    """Whole numbers and tuples of them are sorted. Any other names keep their order."""
    listed: list[Any] = list(names)
    if all(map(_is_whole, listed)) or all(isinstance(n, tuple) and all(map(_is_whole, n)) for n in listed):
        listed.sort()
    return {name: number for number, name in enumerate(listed)}


def edges_of(network: Any) -> Edges:
    """Parallel edges each count. An arc and its reverse are one bond, as in an adjacency matrix."""
    site = site_numbers(network.nodes)
    attributed = list(network.edges(data=True))
    edges = [(a, b, _weight(a, b, attributes)) for a, b, attributes in attributed]
    if not any("weight" in attributes for *_, attributes in attributed):
        unused = {name for *_, each in attributed for name in each if isinstance(each[name], numbers.Real)}
        if unused:
            listed = ", ".join(sorted(map(repr, unused)))
            _log.warning(f"no edge of the graph has a 'weight', so each counts as 1, whatever its {listed}")
    if network.is_directed():
        edges = _without_reverses(edges, site)
    return Edges(len(site), [(site[a], site[b]) for a, b, _ in edges], [weight for *_, weight in edges])


def _is_whole(name: Any) -> bool:
    return isinstance(name, numbers.Integral)


def _weight(first: Hashable, second: Hashable, attributes: dict[str, Any]) -> float:
    if first == second:
        raise InputError(
            f"the graph joins node {first!r} to itself; remove the edges that networkx.selfloop_edges lists"
        )
    given = attributes.get("weight", 1)
    try:
        weight = math.nan if isinstance(given, str) else complex(given)
    except (TypeError, ValueError, OverflowError):
        weight = math.nan
    if weight.imag or not math.isfinite(weight.real):
        raise InputError(
            f"the edge from {first!r} to {second!r} has the weight {given!r}, not a finite real number"
        )
    return weight.real


def _without_reverses(arcs: list[tuple[Any, Any, float]], site: dict[Hashable, int]) -> list[Any]:
    weights = defaultdict(list)
    for a, b, weight in arcs:
        weights[a, b].append(weight)
    for (a, b), forth in weights.items():
        if (back := weights.get((b, a))) and sorted(back) != sorted(forth):
            raise InputError(
                f"the arcs from {a!r} to {b!r} weigh {forth}, and those back {back}; "
                "a bond has one weight, so give an undirected graph"
            )
    return [(a, b, weight) for a, b, weight in arcs if site[a] < site[b] or (b, a) not in weights]
