"""Each site's size and kind, which an operator, its expectation values and its symmetries share."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mpimc import parsing
from mpimc.errors import InputError
from mpimc.sites.terms.algebra import MOST_SITE_STATES, Product
from mpimc.sites.terms.pieces import mask_of
from mpimc.states.space import MAX_WORDS, SiteSpace, bits_for


def checked_sizes(sites: Any, site_states: Any) -> tuple[int, int | list[int]]:
    """The keywords `sites` and `site_states`. A list of sizes tells how many sites there are."""
    size = parsing.count(2, MOST_SITE_STATES)
    if not np.iterable(site_states) or isinstance(site_states, str | Mapping | set):
        sizes: int | list[int] = parsing.parse("site_states", size, site_states)
    else:
        sizes = [parsing.parse(f"site_states[{site}]", size, each) for site, each in enumerate(site_states)]
        sites = len(sizes) if sites is None else sites
    if sites is None:
        raise InputError("sites is missing: say how many there are")
    sites = parsing.parse(
        "sites", parsing.count(1, 64 * MAX_WORDS // bits_for(int(np.max(sizes, initial=2)))), sites
    )
    if isinstance(sizes, list) and len(sizes) != sites:
        raise InputError(f"site_states has {len(sizes)} sizes, but there are {sites} sites")
    return sites, sizes


def two_state_sites(space: SiteSpace) -> int:
    return mask_of(np.flatnonzero(space.sizes == 2).tolist())


def orbitals(fermions: Any, terms: list[Any], space: SiteSpace) -> int:
    """A bit for each site that is a fermion's orbital, from the keyword `fermions` or else from the terms."""
    if fermions is None:
        return _implied_orbitals(terms, space)
    if isinstance(fermions, bool | np.bool_):
        if fermions and not two_state_sites(space):
            raise InputError("fermions=True needs sites of 2 states: an orbital is empty or filled")
        return two_state_sites(space) if fermions else 0
    if not isinstance(fermions, Iterable) or isinstance(fermions, str | Mapping):
        raise InputError(
            f"fermions must be True or a list of the sites that are orbitals, not {fermions!r:.60}"
        )
    sites = list(fermions)
    for site in sites:
        if isinstance(site, bool) or not isinstance(site, int | np.integer) or not 0 <= site < space.sites:
            raise InputError(f"fermions has {site!r}; sites are whole numbers from 0 to {space.sites - 1}")
        if space.sizes[site] != 2:
            raise InputError(f"fermions has site {site}, of {space.sizes[site]} states; an orbital has 2")
    return mask_of(set(map(int, sites)))


def moving_orbitals(terms: list[Any]) -> int:
    """The sites on which a fermion is made or removed."""
    factors = (factor for term in terms if isinstance(term, Product) for factor in term.factors)
    return mask_of({site for site, factor in factors if factor.anticommutes and 0 <= site < 64 * MAX_WORDS})


def _implied_orbitals(terms: list[Any], space: SiteSpace) -> int:
    """The moving ones, and beside them those that are only counted."""
    if not (moving := moving_orbitals(terms)):
        return 0
    counted, others = set[int](), set[int]()
    for term in terms:
        if isinstance(term, Product):
            for site, factor in term.factors:
                (counted if factor.name == "n" else others).add(site)
        elif isinstance(term, tuple | list) and term:
            named = term[0] if np.iterable(term[0]) else [term[0]]
            others.update(int(site) for site in named if isinstance(site, int | np.integer))
    only_counted = mask_of(site for site in counted - others if 0 <= site < space.sites)
    return (moving | only_counted) & two_state_sites(space)
