"""Many diagonal sums at once, as combinations of a few whole-numbered features of a state.

A table is a polynomial in the indicators [site x is in state a > 0]. A feature counts the monomials that have
the same coefficient in every sum, so all the correlations of a lattice share one pass over its pairs.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpimc.compiled import kernel
from mpimc.sites.terms.tables import TermTables
from mpimc.states.columns import Columns
from mpimc.states.space import SiteSpace

_LARGEST_TABLE = 256  # entries, each of which may be a monomial
_CANCELLED = 1e-13  # of the sizes of what was added, as in the square of a conserved Sᶻ
_TILE, _MOST_IN_A_BYTE = 512, 255
# Nanoseconds for one state: for an indicator, a monomial, a feature, and its product with one factor.
_COSTS = 1.5, 0.03, 1.0, 0.08


class _Tables(NamedTuple):
    """Of one shape, each with its sites and the sum that it is in."""

    supports: np.ndarray
    tables: np.ndarray
    owners: np.ndarray


@dataclass(frozen=True, eq=False)
class Pairs:
    """For each kind, the sum of signs[x] signs[y] table[state of x, state of y] over kinds[x, y] of it."""

    kinds: np.ndarray
    signs: np.ndarray
    table: np.ndarray

    def tables(self) -> Iterator[_Tables]:
        """`kinds` and `table` are symmetric."""
        x, y = np.triu_indices(len(self.signs), 1)
        factors = 2 * self.signs[x] * self.signs[y]
        yield _Tables(np.c_[x, y], np.multiply.outer(factors, self.table), self.kinds[x, y])
        own = np.multiply.outer(self.signs**2, self.table.diagonal())
        yield _Tables(np.arange(len(own))[:, None], own, self.kinds.diagonal())


@dataclass(frozen=True, eq=False)
class WeightedPairs:
    """Stands for terms in `expectations`, where too many sums would each have a term for every pair."""

    pairs: Pairs
    weights: np.ndarray  # for each kind


class PairTables(TermTables):
    """It lists no pieces."""

    def __init__(self, given: WeightedPairs, space: SiteSpace) -> None:
        super().__init__([], space)
        self.given = given

    def telling_arrays(self) -> list[np.ndarray]:
        return [self.given.weights.astype(np.float32).round(4) + 0]

    def columns(self, states: np.ndarray) -> Iterator[Columns]:
        shared = _of_pairs(self.given.pairs, self.space)
        coefficients = shared.coefficients[1:].T @ self.given.weights
        for first in range(0, len(states), step := 16 * _TILE):
            rows, total = states[first : first + step], np.zeros(())
            for coefficient, feature in zip(coefficients, shared.features(rows), strict=True):
                total = total + coefficient * feature  # in a fixed order, whatever the slice
            yield Columns(first, np.arange(1, len(rows) + 1), rows, total)


@functools.lru_cache(maxsize=1)
def _of_pairs(pairs: Pairs, space: SiteSpace) -> "Diagonals":
    count = int(pairs.kinds.max()) + 1
    return Diagonals(space, list(pairs.tables()), np.eye(count))


def is_simple(one: Any) -> bool:
    """Whether `Diagonals` takes it."""
    return isinstance(one, TermTables) and all(
        not (piece.change or piece.string) and piece.table.size <= _LARGEST_TABLE for piece in one.pieces
    )


class Diagonals:
    """Part 0 is the constant 1. The others are `mixing` times the sums that own the tables."""

    def __init__(self, space: SiteSpace, batches: list[_Tables], mixing: Any) -> None:
        from scipy import sparse

        factors, owners, values = _monomials(batches, space.site_states)
        # A monomial becomes a product of two rows, of which the first may itself be a product.
        self._space, self._products = space, np.empty((0, 2), np.int64)
        base = 1 + space.sites * (space.site_states - 1)
        while True:
            needed = factors[:, 1] > 0 if factors.shape[1] > 2 else slice(None)
            keys, places = np.unique(factors[needed, 0] * base + factors[needed, 1], return_inverse=True)
            if factors.shape[1] == 2:
                break
            factors[needed, 0] = base + len(self._products) + places
            self._products = np.r_[self._products, np.column_stack(np.divmod(keys, base))]
            factors = np.delete(factors, 1, axis=1)
        table = sparse.csr_array((values, (places, owners)), shape=(len(keys), 1 + mixing.shape[1]))
        sizes = np.maximum(abs(table).max(axis=0).toarray().ravel(), 1e-300)
        hashes = table @ ((1 + np.random.default_rng(0).random(len(sizes))) / sizes)
        _, examples, kinds, counts = np.unique(hashes, True, True, True)
        self._monomials = np.column_stack(np.divmod(keys[np.argsort(kinds, kind="stable")], base))
        self._ends, self._rows = np.cumsum(counts), base + len(self._products)
        self.count, self.largest = len(counts), int(counts.max())
        self.coefficients = sparse.csr_array(sparse.block_diag([[[1.0]], mixing])) @ table[examples].T
        self.coefficients.sort_indices()  # or its first use would, and change the rounding of the next

    @classmethod
    def of(cls, sums: Sequence[Any]) -> "Diagonals":
        """A complex sum has a real and an imaginary part."""
        from scipy import sparse

        by_shape: dict[tuple[int, ...], list[tuple[Any, ...]]] = defaultdict(list)
        firsts: dict[Pairs, int] = {}
        batches: list[_Tables] = []
        mixing, owners = [], 0
        for one in sums:
            if isinstance(one, PairTables):
                pairs, weights = one.given.pairs, one.given.weights
                if pairs not in firsts:
                    firsts[pairs], owners = owners, owners + len(weights)
                    batches += [each._replace(owners=each.owners + firsts[pairs]) for each in pairs.tables()]
                mixing.append((firsts[pairs], weights))
                continue
            for part in (np.real, np.imag)[: 1 + (one.dtype is complex)]:
                for piece in one.pieces:
                    by_shape[piece.table.shape].append((piece.support, part(piece.table), owners))
                mixing.append((owners, np.ones(1)))
                owners += 1
        batches += [_Tables(*map(np.array, zip(*rows, strict=True))) for rows in by_shape.values()]
        columns = np.concatenate([first + np.arange(len(weights)) for first, weights in mixing])
        starts, weights = np.cumsum([0, *(len(w) for _, w in mixing)]), np.concatenate([w for _, w in mixing])
        return cls(
            sums[0].space, batches, sparse.csr_array((weights, columns, starts), (len(mixing), owners))
        )

    def cost(self, factors: int) -> float:
        """Of one state's features and their products with so many factors, roughly in nanoseconds."""
        return float(np.dot(_COSTS, [self._rows, len(self._monomials), self.count, self.count * factors]))

    def features(self, states: np.ndarray) -> np.ndarray:
        """[feature, state]."""
        space, found = self._space, np.empty((self.count, len(states)))
        scratch = np.empty((self._rows + 1, _TILE), np.uint8)
        octets = np.ascontiguousarray(np.ascontiguousarray(states, "<u8").view(np.uint8).T)
        shape = space.sites, space.site_bits, space.site_states
        _count_monomials(octets, *shape, self._products, self._monomials, self._ends, scratch, found)
        return found

    def sums_of(self, features: np.ndarray) -> np.ndarray:
        """[part, column], for features or for any weighted sums of them."""
        sums = self.coefficients @ features
        return np.where(abs(sums) > _CANCELLED * (abs(self.coefficients) @ abs(features)), sums, 0)


def _monomials(batches: list[_Tables], states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(the rows to multiply, the part, the coefficient). Row 0 is 1, and fills up each list of rows."""
    order = max([2, *(batch.supports.shape[1] for batch in batches)])
    found = [(np.zeros((1, order), np.int64), np.zeros(1, int), np.ones(1))]
    for supports, tables, owners in batches:
        tables = tables.astype(float)
        for axis in range(1, tables.ndim):
            along = np.moveaxis(tables, axis, 0)
            along[1:] -= along[0]
        places = np.argwhere(tables)
        numbers, digits, factors = places[:, 0], places[:, 1:], np.zeros((len(places), order), np.int64)
        factors[:, : digits.shape[1]] = np.where(digits, supports[numbers] * (states - 1) + digits, 0)
        found.append((-np.sort(-factors), 1 + owners[numbers], tables[tuple(places.T)]))
    factors, owners, values = map(np.concatenate, zip(*found, strict=True))
    return factors, owners, values


@kernel
def _count_monomials(
    octets: np.ndarray,
    sites: int,
    site_bits: int,
    states: int,
    products: np.ndarray,
    monomials: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    found: np.ndarray,
) -> None:
    """It works in bytes, so that dozens of states share an instruction. The last row counts."""
    counts = rows[len(rows) - 1]
    for start in range(0, found.shape[1], _TILE):
        size, row = min(_TILE, found.shape[1] - start), 1
        for n in range(size):
            rows[0, n], counts[n] = 1, 0
        for site in range(sites):
            source, shift = octets[site * site_bits >> 3, start : start + size], site * site_bits & 7
            for state in range(1, states):
                mask, wanted, target = (
                    np.uint8((1 << site_bits) - 1 << shift),
                    np.uint8(state << shift),
                    rows[row],
                )
                for n in range(size):
                    target[n] = np.uint8(source[n] & mask) == wanted
                row += 1
        for product in range(len(products)):
            left, right, target = rows[products[product, 0]], rows[products[product, 1]], rows[row + product]
            for n in range(size):
                target[n] = left[n] & right[n]
        first = 0
        for feature in range(len(ends)):
            total = found[feature, start : start + size]
            for n in range(size):
                total[n] = 0
            for monomial in range(first, ends[feature]):
                left, right = rows[monomials[monomial, 0]], rows[monomials[monomial, 1]]
                for n in range(size):
                    counts[n] += left[n] & right[n]
                if (ends[feature] - 1 - monomial) % _MOST_IN_A_BYTE == 0:
                    for n in range(size):
                        total[n] += counts[n]
                        counts[n] = 0
            first = ends[feature]
