"""Finds a mirror: a permutation of the sites that keeps the terms and runs every symmetry backwards."""

import numpy as np

from mpimc.sites.orbits import Orbits
from mpimc.sites.symmetry import Sector, Symmetry, sector_of
from mpimc.sites.terms.commutation import commutes
from mpimc.sites.terms.tables import TermTables


def mirror_of(tables: TermTables, sector: Sector, laws: np.ndarray) -> Orbits | None:
    """The group of 1 and a mirror that also keeps each conserved sum laws[law, site, state], or None."""
    space, relabellings = tables.space, sector.states[list(sector.generators)]
    is_reversible = (np.take_along_axis(relabellings, relabellings, axis=1) == sector.states[0]).all()
    if is_reversible and (sites := _reversing_permutation(tables, sector, laws)):
        group = sector_of(Symmetry(sites=sites), space.sites, space.sizes, sector.fermions)
        if group.order == 2 and commutes(tables, mirror := Orbits(group, space), 1):
            return mirror
    return None


def _reversing_permutation(tables: TermTables, sector: Sector, laws: np.ndarray) -> list[int] | None:
    """It takes a graph of the terms, with arrows for the symmetries, to the same with those reversed."""
    import igraph

    sites = tables.space.sites
    kinds: list[tuple] = [
        ("site", tables.space.sizes[site], sector.fermions >> site & 1, laws[:, site].tobytes())
        for site in range(sites)
    ]
    edges = []
    for piece in tables.pieces:
        edges += [(site, len(kinds)) for site in dict(piece.change) or piece.support]
        sizes = np.unique(abs(piece.table).astype(np.float32))
        kinds.append(("piece", len(piece.change), sizes.tobytes()))
    reversed_kinds = kinds.copy()
    for element in sector.generators:
        for site, target in enumerate(sector.sites[element].tolist()):
            edges += [(site, len(kinds)), (len(kinds), len(kinds) + 1), (len(kinds) + 1, target)]
            kinds += [("tail", element), ("head", element)]
            reversed_kinds += [("head", element), ("tail", element)]
    colours = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    graph = igraph.Graph(len(kinds), edges)
    found, mapping, _ = graph.isomorphic_bliss(
        graph,
        True,
        color1=[colours[kind] for kind in kinds],
        color2=[colours[kind] for kind in reversed_kinds],
    )
    return mapping[:sites] if found else None
