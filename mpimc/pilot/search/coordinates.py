"""The slowest sums of local features, which are the coordinates of the polynomials."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpimc.functions.local_features import LocalFeatures, Support
from mpimc.functions.site_functions import SiteFunctionsForm, padded
from mpimc.pilot.search.chain import Chain
from mpimc.pilot.search.group import Group
from mpimc.pilot.search.moments import Moments, levels_of, rate_of
from mpimc.sites.graph import Relabelling, SiteGraph
from mpimc.states.space import SiteSpace

_WIDEST_SUPPORT_BITS = 12
_MOST_COORDINATES, _MOST_STRINGS = 40, 400
_ROUNDING = 1e-5  # a weight so far below a coordinate's largest is 0 by symmetry


@dataclass(frozen=True, eq=False, kw_only=True)
class Coordinates:
    """They have mean 0 and variance 1. Each symmetry mixes only those of one level."""

    form: SiteFunctionsForm  # function n is coordinate n
    levels: np.ndarray  # a label for each, rising
    rates: np.ndarray
    in_sector: np.ndarray  # how much of each lies in the sector


def local_features(chain: Chain, symmetries: list[Relabelling], most: int) -> LocalFeatures:
    """All the sites, and as many of the further kinds of support as `most` features allow."""
    graph, space = chain.graph, chain.graph.space
    supports: set[Support] = {(site,) for site in range(0, graph.sites, chain.site_stride)}
    width, bits = space.site_states - 1, space.site_bits
    for kind in _kinds_of_support(graph):
        room = most - sum(width ** len(support) for support in supports)
        more = _with_images(
            supports, (each for each in kind if bits * len(each) <= _WIDEST_SUPPORT_BITS), symmetries, room
        )
        if sum(width ** len(support) for support in more) <= room:
            supports |= more
    return _in_order(space, supports)


def with_strings(features: LocalFeatures, chain: Chain, group: Group) -> LocalFeatures | None:
    """And the chain's strings, with their images if those are few. None if there is nothing to add."""
    known, strings = set(features.supports), chain.strings[:_MOST_STRINGS]
    most = 2 * len(strings)
    if len(more := _with_images(known, iter(strings), group.elements, most)) > most:
        more = set() if group.sector_elements else set(strings) - known
    return _in_order(features.space, known | more) if more and chain.site_stride == 1 else None


def _in_order(space: SiteSpace, supports: set[Support]) -> LocalFeatures:
    return LocalFeatures(space, sorted(supports, key=lambda support: (len(support), support)))


def _kinds_of_support(graph: SiteGraph) -> Iterator[Iterator[Support]]:
    """Bonds, the rest of each piece, then paths over three sites and their ends, and paths over four."""
    neighbours = np.split(graph.adjacency.indices, graph.adjacency.indptr[1:-1])

    def paths(sites: int) -> Iterator[Support]:
        if sites == 1:
            return ((site,) for site in range(graph.sites))
        return ((*path, int(n)) for path in paths(sites - 1) for n in neighbours[path[-1]] if n not in path)

    yield paths(2)
    yield (
        part for whole in graph.supports for size in (3, 4) for part in itertools.combinations(whole, size)
    )
    yield (path[::2] for path in paths(3))
    yield paths(3)
    yield (part for path in paths(4) for size in (2, 3, 4) for part in itertools.combinations(path, size))


def _with_images(
    known: set[Support], supports: Iterator[Support], symmetries: list[Relabelling], most: int
) -> set[Support]:
    """The new supports and their images, or else more than `most` of them."""
    found: set[Support] = set()
    moves = [symmetry.sites.tolist() for symmetry in symmetries]
    for first in supports:
        waiting = [first]
        while waiting and len(found) <= most:
            if (support := tuple(sorted(waiting.pop()))) not in known and support not in found:
                found.add(support)
                waiting += (tuple(move[site] for site in support) for move in moves)
        if len(found) > most:
            break
    return found


def slow_coordinates(
    features: LocalFeatures, moments: Moments, group: Group, white: np.ndarray, lag: float
) -> Coordinates:
    """Singular functions of the walk, which hold its left and right eigenfunctions, whatever their phase.

    `white` whitens the features. With a sector, half of them are the slowest that have a part in it.
    """
    step = white.T @ moments.cross @ white
    squares, axes = np.linalg.eigh((step @ step.T + step.T @ step) / 2)
    values, weights = np.sqrt(squares.clip(0)), white @ axes
    variances = np.einsum("fn,fn->n", weights, moments.same @ weights)
    values, weights = values[variances > 0.5], weights[:, variances > 0.5]  # the ridge made up the others
    in_sector = np.einsum("fn,fn->n", group.in_sector(weights), moments.same @ weights).real

    levels = levels_of(values)
    own = [n for n, level in enumerate(levels) if in_sector[level].sum() > 0.25]
    numbers = _first_few(levels, own, _MOST_COORDINATES // 2) if group.sector_elements else []
    room = _MOST_COORDINATES - sum(len(levels[n]) for n in numbers)
    numbers += _first_few(levels, [n for n in range(len(levels)) if n not in numbers], room)
    kept = [levels[n] for n in sorted(numbers)]
    chosen = np.concatenate([np.empty(0, int), *kept])
    weights = weights[:, chosen]
    labels = np.repeat(np.arange(len(kept)), [len(level) for level in kept])
    weights[_unused(features, weights, labels)] = 0
    form = SiteFunctionsForm(
        supports=padded(features.supports),
        weights=weights,
        user_weights=np.empty((0, len(chosen))),
        offsets=-moments.mean @ weights,
        alternates=np.zeros(len(chosen), bool),
        monomials=np.arange(len(chosen))[:, None],
        coefficients=np.eye(len(chosen)),
    )
    rates = np.array([rate_of(value, lag) for value in values[chosen]])
    return Coordinates(form=form, levels=labels, rates=rates, in_sector=in_sector[chosen])


def _first_few(levels: list[np.ndarray], numbers: list[int], room: int) -> list[int]:
    """Whole levels, of which the last may overstep the room."""
    sizes = np.array([len(levels[n]) for n in numbers], int)
    return numbers[: np.searchsorted(np.cumsum(sizes) - sizes, room)]


def _unused(features: LocalFeatures, weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """[feature, coordinate]: whether the coordinate's whole level has no use for the feature's support."""
    members = labels[:, None] == labels
    sizes = np.add.reduceat(weights**2, features.firsts) @ members
    return np.repeat(sizes < _ROUNDING**2 * sizes.max(axis=0, initial=0), features.sizes, axis=0)
