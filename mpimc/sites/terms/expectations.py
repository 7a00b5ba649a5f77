"""Reads the keyword `expectations`, which sums of terms and products of factors both take."""

from collections.abc import Mapping
from typing import Any

from mpimc.errors import InputError
from mpimc.sites.terms.reading import fermion_sites, listed, pieces_of
from mpimc.sites.terms.tables import TermTables
from mpimc.states.space import SiteSpace


def expectation_tables(given: Any, space: SiteSpace, fermions: int = 0) -> dict[str, TermTables]:
    """`fermions` has a bit for each site that the operator itself treats as a fermion's orbital."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InputError("expectations must map names to terms, as in {'order': [((0, 1), matrix), ...]}")
    tables = {}
    for name, written in given.items():
        terms = listed(written, f"expectation {name!r}")
        orbitals, owner = fermions | fermion_sites(terms), f"expectation {name!r}: term"
        tables[name] = TermTables(pieces_of(terms, space.sites, space.site_states, orbitals, owner), space)
    return tables
