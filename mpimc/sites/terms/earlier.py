"""Sums of terms as the releases that wrote formats 1 and 2 read them, to recognise their files."""

from collections.abc import Mapping

from mpimc.sites.terms.cancellation import reduced
from mpimc.sites.terms.diagonals import PairTables
from mpimc.sites.terms.kinds import moving_orbitals
from mpimc.sites.terms.pieces import merged
from mpimc.sites.terms.reading import pieces_of
from mpimc.sites.terms.tables import TermTables


def as_read_earlier(tables: TermTables, fermions: int = 0) -> TermTables:
    """They kept rounding residues, and their orbitals were `fermions` and those of this sum's c and c+."""
    orbitals = fermions | moving_orbitals(tables.terms)
    return TermTables(pieces_of(tables.terms, tables.space, orbitals, keeps_residues=True), tables.space)


def known_earlier(expectations: Mapping[str, TermTables]) -> list[TermTables]:
    """Their built-in models had no structure factor."""
    return [tables for tables in expectations.values() if not isinstance(tables, PairTables)]


def had_other_signs(expectations: Mapping[str, TermTables], fermions: int = 0) -> bool:
    """Whether those orbitals made another operator of any of them."""
    for tables in expectations.values():
        earlier = pieces_of(tables.terms, tables.space, fermions | moving_orbitals(tables.terms))
        negated = [piece._replace(table=-piece.table) for piece in reduced(earlier, tables.space)]
        if reduced(merged([*tables.pieces, *negated], tables.space), tables.space):
            return True
    return False
