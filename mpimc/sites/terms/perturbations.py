"""Reads the keyword `responses`, which sums of terms and products of factors both take."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mpimc.errors import InputError
from mpimc.sites.orbits import Orbits
from mpimc.sites.terms.commutation import commutes
from mpimc.sites.terms.expectations import tables_of
from mpimc.sites.terms.pieces import Piece, merged
from mpimc.sites.terms.tables import TermTables


class Perturbation(NamedTuple):
    """The operator A becomes A + h first + h² second / 2."""

    first: TermTables
    second: TermTables

    @property
    def parts(self) -> list[bool]:
        """For each of the real and the imaginary part that `first` has, whether it is the imaginary one."""
        tables = [piece.table for piece in self.first.pieces]
        is_complex = any(table.imag.any() for table in tables)
        return [False] * (not is_complex or any(table.real.any() for table in tables)) + [True] * is_complex

    def second_with(self, part: int) -> TermTables | None:
        """Any second order is measured along with the first part."""
        return self.second if self.second.pieces and not part else None

    def telling_arrays(self) -> list[np.ndarray]:
        return [np.array([-1]), *self.first.telling_arrays(), *self.second.telling_arrays()]


def perturbations(given: Any, orbits: Orbits, fermions: int = 0) -> dict[str, Perturbation]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InputError("responses must map names to terms, as in {'field': [((0,), matrix), ...]}")
    found, sector = {}, orbits.sector
    for name, written in given.items():
        orders = written if isinstance(written, Mapping) else {"first": written}
        if "first" not in orders or orders.keys() - {"first", "second"}:
            raise InputError(f"response {name!r} must be terms, or a dict with the keys 'first' and 'second'")
        one = found[name] = Perturbation(
            *(
                tables_of(orders.get(key, []), orbits.space, fermions, f"response {name!r}")
                for key in Perturbation._fields
            )
        )
        for title, element in zip(sector.titles, sector.generators, strict=True):
            if not commutes(one.first, orbits, element):
                raise InputError(
                    f"response {name!r} does not commute with {title}, and so leads out of the sector;"
                    " leave that symmetry out"
                )
    return found


def made_diagonal(perturbation: TermTables, operator: TermTables) -> TermTables:
    """Less a multiple of the operator, if that takes all its hops. No connected correlation changes."""
    hops = [piece for piece in perturbation.pieces if piece.change]
    alike = [piece for piece in operator.pieces if hops and piece.change == hops[0].change]
    if not alike or perturbation.changes != operator.changes:
        return perturbation
    for factor in np.array([1, -1]) * _largest(hops[0]) / _largest(alike[0]):
        scaled = [piece._replace(table=piece.table * factor) for piece in operator.pieces]
        rest = merged([*perturbation.pieces, *scaled], operator.space)
        if not any(piece.change for piece in rest):
            return TermTables(rest, operator.space)
    return perturbation


def _largest(piece: Piece) -> complex:
    return piece.table.flat[abs(piece.table).argmax()]
