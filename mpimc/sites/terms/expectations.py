"""Reads the keyword `expectations`, which sums of terms and products of factors both take."""

from collections.abc import Mapping
from typing import Any

from mpimc.errors import InputError
from mpimc.sites.terms.kinds import two_state_sites
from mpimc.sites.terms.listing import listed
from mpimc.sites.terms.tables import TermTables
from mpimc.states.space import SiteSpace


def expectation_tables(given: Any, space: SiteSpace, fermions: int = 0) -> dict[str, TermTables]:
    """`fermions` has a bit for each of the operator's orbitals. If it has none, c is Jordan and Wigner's."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InputError("expectations must map names to terms, as in {'order': [((0, 1), matrix), ...]}")
    tables, orbitals, sizes = {}, fermions or two_state_sites(space), space.sizes.tolist()
    for name, written in given.items():
        terms = listed(written, sizes, f"expectation {name!r}")
        tables[name] = TermTables.of_terms(terms, space, orbitals, name)
    return tables
