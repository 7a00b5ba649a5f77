"""Checks the terms that a user gives, and splits each into pieces."""

import cmath
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mpimc.errors import InputError
from mpimc.sites.terms.algebra import Product, SiteMatrix, as_number, numeric_matrix
from mpimc.sites.terms.pieces import (
    LARGEST_MERGED,
    ROUNDING,
    Piece,
    mask_of,
    merged,
    sites_in,
    without_residue,
)
from mpimc.states.space import SiteSpace

LARGEST_MATRIX = 2**12  # rows of one term
LARGEST_TABLE = 2**22  # numbers that one product of site operators may take
_PARITY = np.diag([1.0, -1.0])


class _Local(NamedTuple):
    """A piece whose sites are numbered by their rank among those of its term."""

    change: tuple[tuple[int, int], ...]
    support: tuple[int, ...]
    string: tuple[int, ...]
    table: np.ndarray

    def placed(self, sites: list[int], string: int, coefficient: complex) -> Piece:
        return Piece(
            tuple([(sites[rank], shift) for rank, shift in self.change]),
            tuple([sites[rank] for rank in self.support]),
            string | mask_of([sites[rank] for rank in self.string]),
            self.table * coefficient,
        )


def pieces_of(
    terms: list[Any], space: SiteSpace, fermions: int, measured: str = "", keeps_residues: bool = False
) -> list[Piece]:
    """Merged. `terms` is a flat list, `fermions` has a bit for each orbital, and `measured` names O."""
    splitter = _Splitter(space, fermions, bool(measured), keeps_residues)
    owner = f"{measured}: term" if measured else "term"
    pieces: list[Piece] = []
    for number, term in enumerate(terms):
        try:
            pieces += splitter.product(term) if isinstance(term, Product) else splitter.matrix(term)
        except InputError as problem:
            raise InputError(f"{owner} {number}{_shown(term)}{problem}") from None
    with np.errstate(over="raise"):
        try:
            return [_real_if_close(piece) for piece in merged(pieces, space)]
        except FloatingPointError:
            raise InputError(f"the {owner}s overflow when they are added; scale them down") from None


def _shown(term: Any) -> str:
    if isinstance(term, Product):
        text = str(term)
    elif isinstance(term, tuple | list) and len(term) == 2:
        text = f"on sites {' '.join(str(term[0]).split())}"
    else:
        return ""
    return f" ({text[:60]}{'...' * (len(text) > 60)})"


def _real_if_close(piece: Piece) -> Piece:
    table = piece.table
    if table.dtype.kind == "c" and (abs(table.imag) <= ROUNDING * abs(table.real)).all():
        return piece._replace(table=table.real.copy())
    return piece


class _Splitter:
    """Its errors lack a subject. Terms that differ only in where they act are split once."""

    def __init__(self, space: SiteSpace, fermions: int, adds_orbitals: bool, keeps_residues: bool) -> None:
        self._sites, self._fermions = space.sites, fermions
        self._adds_orbitals, self._keeps_residues = adds_orbitals, keeps_residues
        self._sizes: list[int] = space.sizes.tolist()
        self._known: dict[Any, list[_Local]] = {}

    def _require_sites(self, sites: Iterable[Any]) -> None:
        for site in sites:
            if not isinstance(site, int | np.integer) or not 0 <= site < self._sites:
                raise InputError(
                    f" has the site {site!r}; sites are whole numbers from 0 to {self._sites - 1}"
                )

    def _require_sizes(self, term: Product) -> None:
        for site, factor in term.factors:
            if len(factor.matrix) != self._sizes[site]:
                raise InputError(
                    f" has {factor.name} for sites of {len(factor.matrix)} states, not {self._sizes[site]}"
                    f" as site {site} has"
                )

    def _orbitals_for(self, term: Product) -> int:
        """A product in an expectation value may have more than the operator, whatever the others have."""
        unpaired = moving = 0  # a pair on one site, such as c+ c, is the same on any kind of site
        for site, factor in term.factors:
            if factor.anticommutes:
                unpaired, moving = unpaired ^ 1 << site, moving | 1 << site
        if not (strangers := unpaired & ~self._fermions):
            return self._fermions
        if self._adds_orbitals:
            return self._fermions | moving
        self._require_sizes(term)
        raise InputError(
            f" takes site {sites_in(strangers)[0]} for a fermion's orbital; list it in `fermions`"
        )

    def matrix(self, term: Any) -> Iterator[Piece]:
        if not isinstance(term, tuple | list) or len(term) != 2:
            raise InputError(" must be a pair (sites, matrix), or be made of site operators")
        sites = list(term[0]) if np.iterable(term[0]) else [term[0]]
        self._require_sites(sites)
        if len(set(sites)) < len(sites):
            raise InputError(" names a site twice")
        sizes = tuple(self._sizes[site] for site in sites)
        rows = math.prod(sizes)
        if rows > LARGEST_MATRIX:
            raise InputError(
                f" is too large: a matrix has at most {LARGEST_MATRIX} rows; use mpimc.site_operator"
            )
        matrix = numeric_matrix(term[1] if (number := as_number(term[1])) is None else [[number]], "")
        if len(matrix) != rows:
            raise InputError(f" needs a {rows} × {rows} matrix, not one of {len(matrix)} × {len(matrix)}")
        order = tuple(sorted(range(len(sites)), key=sites.__getitem__))
        key = order, sizes, matrix.dtype.kind, matrix.tobytes()
        if key not in self._known:
            self._known[key] = _split_matrix(matrix, order, sizes)
        return (local.placed(sorted(map(int, sites)), 0, 1) for local in self._known[key])

    def product(self, term: Product) -> Iterator[Piece]:
        if not cmath.isfinite(term.coefficient):
            raise InputError(" has a coefficient that is not finite")
        sites = sorted({site for site, _ in term.factors})
        self._require_sites(sites[:1] + sites[-1:])
        ranks = {site: rank for rank, site in enumerate(sites)}
        factors = tuple([(ranks[site], factor) for site, factor in term.factors])
        orbitals = self._orbitals_for(term)
        fermionic = tuple([orbitals >> site & 1 for site in sites])
        key = factors, fermionic, tuple([self._sizes[site] for site in sites])
        if key not in self._known:
            self._require_sizes(term)
            self._known[key] = _split_product(*key, self._keeps_residues)
        string = 0  # Jordan and Wigner's: a fermion passes all those on lower sites
        for site, factor in term.factors:
            if factor.anticommutes:
                string ^= (1 << site) - 1
        string &= orbitals & ~mask_of(sites)
        coefficient = complex(term.coefficient) if term.coefficient.imag else float(term.coefficient.real)
        return (local.placed(sites, string, coefficient) for local in self._known[key])


def _split_matrix(matrix: np.ndarray, order: tuple[int, ...], sizes: tuple[int, ...]) -> list[_Local]:
    """`sizes` are those of its sites as given, and `order` sorts them."""
    new, old = np.nonzero(matrix)
    values, shape = matrix[new, old], tuple(sizes[axis] for axis in order)
    places = np.array([math.prod(sizes[axis + 1 :]) for axis in order], int)  # of each sorted site's digit
    sorted_places = np.array([math.prod(shape[rank + 1 :]) for rank in range(len(shape))], int)
    new, old = (index[:, None] // places % np.array(shape, int) for index in (new, old))
    shifts = (new - old) % np.array(shape, int)
    _, firsts, kinds = np.unique(shifts @ sorted_places, return_index=True, return_inverse=True)
    tables = np.zeros((len(firsts), len(matrix)), matrix.dtype)
    tables[kinds, old @ sorted_places] = values
    changes = [
        tuple((rank, shift) for rank, shift in enumerate(row) if shift) for row in shifts[firsts].tolist()
    ]
    return [
        _Local(change, tuple(range(len(shape))), (), table.reshape(shape))
        for change, table in zip(changes, tables, strict=True)
    ]


def _split_product(
    factors: tuple[tuple[int, SiteMatrix], ...],
    fermionic: tuple[int, ...],
    sizes: tuple[int, ...],
    keeps_residues: bool,
) -> list[_Local]:
    matrices = [np.eye(size) for size in sizes]
    for rank, factor in factors:
        so_far = matrices[rank]
        matrices[rank] = so_far @ factor.matrix
        if not keeps_residues:
            matrices[rank] = without_residue(matrices[rank], abs(so_far) @ abs(factor.matrix))
        for lower in range(rank if factor.anticommutes else 0):
            matrices[lower] = matrices[lower] @ _PARITY if fermionic[lower] else matrices[lower]
    split, entries = [], 0
    for choice in itertools.product(*map(_diagonals, matrices)):
        own = [values for _, values in choice]
        string = [rank for rank, values in enumerate(own) if len(values) == 2 and values[0] == -values[1]]
        support = [rank for rank, v in enumerate(own) if rank not in string and (v != v[0]).any()]
        entries += max(math.prod(sizes[rank] for rank in support), LARGEST_TABLE // LARGEST_MERGED)
        if entries > LARGEST_TABLE:
            raise InputError(" is too large: only Pauli matrices can act on so many sites at once")
        axes = [values if rank in support else values[0] for rank, (_, values) in enumerate(choice)]
        change = tuple((rank, shift) for rank, (shift, _) in enumerate(choice) if shift)
        table = np.asarray(functools.reduce(np.multiply.outer, axes, np.ones(())))
        split.append(_Local(change, tuple(support), tuple(string), table if table.imag.any() else table.real))
    return split


def _diagonals(matrix: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """(shift, its element for each old state), where the matrix has any."""
    old = np.arange(len(matrix))
    diagonals = ((shift, matrix[(old + shift) % len(old), old]) for shift in range(len(old)))
    return [(shift, values) for shift, values in diagonals if values.any()]
