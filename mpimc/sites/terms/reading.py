"""Checks the terms that a user gives, and splits each into pieces."""

import cmath
import functools
import itertools
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpimc.errors import InputError
from mpimc.sites.terms.algebra import Product, SiteMatrix, TermSum, numeric_matrix
from mpimc.sites.terms.pieces import LARGEST_MERGED, ROUNDING, Piece, mask_of, merged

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


def listed(terms: Any, owner: str = "terms") -> list[Any]:
    """A list of (sites, matrix) and of Products, which can be read more than once."""
    if not isinstance(terms, Iterable) or isinstance(terms, str | bytes | Mapping | np.ndarray):
        raise InputError(
            f"{owner} must be a list of (sites, matrix) or a sum of products, not a {type(terms).__name__}"
        )
    return [term for entry in terms for term in (entry if isinstance(entry, TermSum) else [entry])]


def fermion_sites(terms: list[Any]) -> int:
    """A bit for each site on which some factor anticommutes."""
    products = (term for term in terms if isinstance(term, Product))
    return mask_of(
        {site for each in products for site, f in each.factors if f.anticommutes and 0 <= site < 2**16}
    )


def pieces_of(terms: list[Any], sites: int, states: int, fermions: int, owner: str = "term") -> list[Piece]:
    """Merged, and real unless some element is not."""
    splitter = _Splitter(sites, states, fermions)
    pieces: list[Piece] = []
    for number, term in enumerate(terms):
        try:
            pieces += splitter.product(term) if isinstance(term, Product) else splitter.matrix(term)
        except InputError as problem:
            raise InputError(f"{owner} {number}{_shown(term)}{problem}") from None
    with np.errstate(over="raise"):
        try:
            return [_real_if_close(piece) for piece in merged(pieces, states)]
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

    def __init__(self, sites: int, states: int, fermions: int) -> None:
        self._sites, self._states, self._fermions = sites, states, fermions
        self._known: dict[Any, list[_Local]] = {}

    def _require_sites(self, sites: Iterable[Any]) -> None:
        for site in sites:
            if not isinstance(site, int | np.integer) or not 0 <= site < self._sites:
                raise InputError(
                    f" has the site {site!r}; sites are whole numbers from 0 to {self._sites - 1}"
                )

    def matrix(self, term: Any) -> Iterator[Piece]:
        if not isinstance(term, tuple | list) or len(term) != 2:
            raise InputError(" must be a pair (sites, matrix), or be made of site operators")
        sites = list(term[0]) if np.iterable(term[0]) else [term[0]]
        self._require_sites(sites)
        if len(set(sites)) < len(sites):
            raise InputError(" names a site twice")
        rows = self._states ** len(sites)
        if rows > LARGEST_MATRIX:
            raise InputError(
                f" is too large: a matrix has at most {LARGEST_MATRIX} rows; use mpimc.site_operator"
            )
        matrix = numeric_matrix([[term[1]]] if isinstance(term[1], numbers.Number) else term[1], "")
        if len(matrix) != rows:
            raise InputError(f" needs a {rows} × {rows} matrix, not one of {len(matrix)} × {len(matrix)}")
        order = tuple(sorted(range(len(sites)), key=sites.__getitem__))
        key = order, matrix.dtype.kind, matrix.tobytes()
        if key not in self._known:
            self._known[key] = _split_matrix(matrix, order, self._states)
        return (local.placed(sorted(map(int, sites)), 0, 1) for local in self._known[key])

    def product(self, term: Product) -> Iterator[Piece]:
        if not cmath.isfinite(term.coefficient):
            raise InputError(" has a coefficient that is not finite")
        sites = sorted({site for site, _ in term.factors})
        self._require_sites(sites[:1] + sites[-1:])
        ranks = {site: rank for rank, site in enumerate(sites)}
        factors = tuple([(ranks[site], factor) for site, factor in term.factors])
        key = factors, tuple([self._fermions >> site & 1 for site in sites])
        if key not in self._known:
            self._known[key] = _split_product(*key, self._states)
        string = 0  # Jordan and Wigner's: a fermion passes all those on lower sites
        for site, factor in term.factors:
            if factor.anticommutes:
                string ^= (1 << site) - 1
        string &= self._fermions & ~mask_of(sites)
        coefficient = complex(term.coefficient) if term.coefficient.imag else float(term.coefficient.real)
        return (local.placed(sites, string, coefficient) for local in self._known[key])


def _split_matrix(matrix: np.ndarray, order: tuple[int, ...], states: int) -> list[_Local]:
    count = len(order)
    new, old = np.nonzero(matrix)
    values = matrix[new, old]
    places = states ** (count - 1 - np.array(order, int))  # of each sorted site's digit in the given matrix
    new, old = (index[:, None] // places % states for index in (new, old))
    sorted_places = states ** np.arange(count)[::-1]
    shifts = (new - old) % states
    _, firsts, kinds = np.unique(shifts @ sorted_places, return_index=True, return_inverse=True)
    tables = np.zeros((len(firsts), len(matrix)), matrix.dtype)
    tables[kinds, old @ sorted_places] = values
    changes = [
        tuple((rank, shift) for rank, shift in enumerate(row) if shift) for row in shifts[firsts].tolist()
    ]
    return [
        _Local(change, tuple(range(count)), (), table.reshape((states,) * count))
        for change, table in zip(changes, tables, strict=True)
    ]


def _split_product(
    factors: tuple[tuple[int, SiteMatrix], ...], fermionic: tuple[int, ...], states: int
) -> list[_Local]:
    matrices = [np.eye(states)] * len(fermionic)
    for rank, factor in factors:
        if len(factor.matrix) != states:
            raise InputError(f" has {factor.name} for sites of {len(factor.matrix)} states, not {states}")
        matrices[rank] = matrices[rank] @ factor.matrix
        for lower in range(rank if factor.anticommutes else 0):
            matrices[lower] = matrices[lower] @ _PARITY if fermionic[lower] else matrices[lower]
    old = np.arange(states)
    diagonals = [
        [(shift, matrix[(old + shift) % states, old]) for shift in range(states)] for matrix in matrices
    ]
    split, entries = [], 0
    for choice in itertools.product(*([each for each in site if each[1].any()] for site in diagonals)):
        string = [rank for rank, (_, values) in enumerate(choice) if states == 2 and values[0] == -values[1]]
        support = [rank for rank, (_, v) in enumerate(choice) if rank not in string and (v != v[0]).any()]
        entries += max(states ** len(support), LARGEST_TABLE // LARGEST_MERGED)
        if entries > LARGEST_TABLE:
            raise InputError(" is too large: only Pauli matrices can act on so many sites at once")
        axes = [values if rank in support else values[0] for rank, (_, values) in enumerate(choice)]
        change = tuple((rank, shift) for rank, (shift, _) in enumerate(choice) if shift)
        table = np.asarray(functools.reduce(np.multiply.outer, axes, np.ones(())))
        split.append(_Local(change, tuple(support), tuple(string), table if table.imag.any() else table.real))
    return split
