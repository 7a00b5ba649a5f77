"""Reads the keyword `expectations`, which sums of terms and products of factors both take."""

from collections.abc import Mapping
from typing import Any

from mpimc.errors import InputError
from mpimc.sites.terms.diagonals import PairTables, WeightedPairs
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
    return {
        name: tables_of(written, space, fermions, f"expectation {name!r}") for name, written in given.items()
    }


def tables_of(written: Any, space: SiteSpace, fermions: int, owner: str) -> TermTables:
    if isinstance(written, WeightedPairs):
        return PairTables(written, space)
    terms = listed(written, space.sizes.tolist(), owner)
    return TermTables.of_terms(terms, space, fermions or two_state_sites(space), owner)
