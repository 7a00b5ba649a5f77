"""Guides and test functions, as polynomials in a few collective coordinates of the state.

A coordinate is a value of the user's own function, or a weighted sum of bit counts.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.particles.bits import U64, popcount, small_float
from mpimc.states.space import StateSpace

LANES = 512  # particles that a kernel takes through each step together, as vectors
Monomial = tuple[int, ...]  # the coordinates to multiply


class Count(NamedTuple):
    """weight × the number of bits under `mask` in which a word of the state differs from a partner.

    The partner is `pattern`, or with an `offset` the state itself rotated down by that many bits. A bit
    also counts as different if any of the next `span` - 1 is.
    """

    word: int
    mask: int
    offset: int = 0
    pattern: int = 0
    span: int = 1
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class PolynomialForm:
    """Terms are numbered: 1, then the coordinates (the user's first), then products of earlier terms."""

    user: str  # "guide", "tests" or "": the function of the operator that gives the first coordinates
    counts: np.ndarray  # rows of (coordinate, word, mask, offset, pattern, span)
    count_weights: np.ndarray
    scalings: np.ndarray  # for each coordinate (centre, scale, least, most); the limits come last
    products: np.ndarray
    coefficients: np.ndarray  # (terms, functions)

    def on(self, space: StateSpace) -> "Polynomial":
        return Polynomial(**vars(self), space=space)


@dataclass(frozen=True, eq=False)
class Polynomial(PolynomialForm):
    """A form that can be evaluated."""

    space: StateSpace

    knows_next = False

    @classmethod
    def basis(
        cls,
        space: StateSpace,
        user: str,
        coordinates: Sequence[Sequence[Count]],
        monomials: Sequence[Monomial],
    ) -> "Polynomial":
        """One function for each monomial. The user's coordinates are listed as empty sums."""
        numbers: dict[Monomial, int] = {(): 0} | {(n,): n + 1 for n in range(len(coordinates))}
        products = []
        for monomial in monomials:
            for length in range(2, len(monomial) + 1):
                if monomial[:length] not in numbers:
                    products.append((numbers[monomial[: length - 1]], monomial[length - 1] + 1))
                    numbers[monomial[:length]] = len(numbers)
        listed = [(n, *count) for n, counts in enumerate(coordinates) for count in counts]
        return cls(
            user,
            np.array([row[:-1] for row in listed], U64).reshape(-1, 6),
            np.array([row[-1] for row in listed], float),
            np.tile([0.0, 1.0, -np.inf, np.inf], (len(coordinates), 1)),
            np.array(products, np.int64).reshape(-1, 2),
            np.ascontiguousarray(np.eye(len(numbers))[:, [numbers[monomial] for monomial in monomials]]),
            space,
        )

    def scaled_to(self, states: np.ndarray) -> "Polynomial":
        """With coordinates that span -1 to 1 on these states. Those in products are held there beyond."""
        dimension = len(self.scalings)
        values = self.with_coefficients(np.eye(len(self.coefficients))[:, 1 : dimension + 1])(states)
        low, high = values.min(axis=1), values.max(axis=1)
        limit = np.where(np.isin(np.arange(1, dimension + 1), self.products), 1.0, np.inf)
        scale = np.divide(2, high - low, out=np.zeros(dimension), where=high - low > 1e-9 * abs(high))
        return dataclasses.replace(self, scalings=np.column_stack([(low + high) / 2, scale, -limit, limit]))

    def combined(self, matrix: np.ndarray) -> "Polynomial":
        return self.with_coefficients(self.coefficients @ matrix)

    def with_coefficients(self, coefficients: np.ndarray) -> "Polynomial":
        return dataclasses.replace(self, coefficients=np.ascontiguousarray(coefficients, float))

    @property
    def form(self) -> PolynomialForm:
        return PolynomialForm(*(getattr(self, field.name) for field in dataclasses.fields(PolynomialForm)))

    @functools.cached_property
    def _scratch(self) -> tuple[np.ndarray, np.ndarray]:
        return new_lanes(3 * self.space.words + 1), new_lanes(len(self.coefficients)).view(float)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        given = self.space.evaluate(self.user, rows) if self.user else _NO_VALUES
        values = np.empty((self.coefficients.shape[1], len(rows)))
        twice, terms = self._scratch
        description = (self.counts, self.count_weights, self.scalings, self.products, self.coefficients)
        _evaluate(rows, self.space.bits, given, *description, twice, terms, values)
        return values


_NO_VALUES = np.empty((0, 0))


def new_lanes(rows: int) -> np.ndarray:
    """Rows that start on cache lines, but not whole pages apart, where loads would wait on stores."""
    line, length = 8, LANES + 8
    buffer = np.zeros(rows * length + line, U64)
    first = -buffer.ctypes.data // buffer.itemsize % line
    return buffer[first : first + rows * length].reshape(rows, length)


@inlined
def to_lanes(rows: np.ndarray, first: int, count: int, words: int, lanes: np.ndarray) -> None:
    for word in range(words):
        for n in range(count):
            lanes[word, n] = rows[U64(first + n), word]


@inlined
def _repeat(lanes: np.ndarray, count: int, bits: int) -> None:
    """After the state's words, writes the state twice in a row, so that a rotation is a plain shift."""
    words = (bits + 63) // 64
    shift = U64(bits & 63)
    for word in range(2 * words + 1):
        copy, plain, kept = lanes[words + word], lanes[min(word, words - 1)], U64(0) - U64(word < words)
        for n in range(count):
            copy[n] = plain[n] & kept
    for word in range(words):
        plain, low, high = lanes[word], lanes[words + bits // 64 + word], lanes[words + bits // 64 + word + 1]
        for n in range(count):
            low[n] |= plain[n] << shift
            high[n] |= plain[n] >> U64(1) >> (U64(63) - shift)


@inlined
def _add_count(
    lanes: np.ndarray, count: int, words: int, spec: np.ndarray, weight: float, total: np.ndarray
) -> None:
    word, mask, offset, pattern, span = np.int64(spec[1]), spec[2], np.int64(spec[3]), spec[4], spec[5]
    plain, low, high = lanes[word], lanes[words + word + offset // 64], lanes[words + word + offset // 64 + 1]
    shift = U64(offset & 63)
    if span == 1 and offset == 0:
        for n in range(count):
            total[n] += weight * small_float(popcount((plain[n] ^ pattern) & mask))
    elif span == 1:
        for n in range(count):
            partner = low[n] >> shift | high[n] << U64(1) << (U64(63) - shift)
            total[n] += weight * small_float(popcount((plain[n] ^ partner) & mask))
    else:
        rotated, second = U64(0) - U64(offset > 0), U64(2 * (span > 2))
        for n in range(count):
            partner = (low[n] >> shift | high[n] << U64(1) << (U64(63) - shift)) & rotated | pattern
            unlike = plain[n] ^ partner
            unlike |= unlike >> U64(1)
            total[n] += weight * small_float(popcount((unlike | unlike >> second) & mask))


@kernel
def _evaluate(
    rows: np.ndarray,
    bits: int,
    given: np.ndarray,
    counts: np.ndarray,
    count_weights: np.ndarray,
    scalings: np.ndarray,
    products: np.ndarray,
    coefficients: np.ndarray,
    lanes: np.ndarray,
    terms: np.ndarray,
    values: np.ndarray,
) -> None:
    words, dimension = (bits + 63) // 64, len(scalings)
    rotates = False
    for spec in counts:
        rotates |= spec[3] > 0
    for n in range(LANES):
        terms[0, n] = 1.0
    for first in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - first)
        to_lanes(rows, first, count, words, lanes)
        if rotates:
            _repeat(lanes, count, bits)
        for coordinate in range(dimension):
            term = terms[coordinate + 1]
            if coordinate < len(given):
                values_given = given[coordinate, first:]
                for n in range(count):
                    term[n] = values_given[n]
            else:
                for n in range(count):
                    term[n] = 0.0
        for c in range(len(counts)):
            _add_count(lanes, count, words, counts[c], count_weights[c], terms[np.int64(counts[c, 0]) + 1])
        for coordinate in range(dimension):
            term, centre, scale = terms[coordinate + 1], scalings[coordinate, 0], scalings[coordinate, 1]
            least, most = scalings[coordinate, 2], scalings[coordinate, 3]
            for n in range(count):
                x = (term[n] - centre) * scale
                x = least if x < least else x
                term[n] = most if x > most else x
        for p in range(len(products)):
            term, left, right = terms[dimension + 1 + p], terms[products[p, 0]], terms[products[p, 1]]
            for n in range(count):
                term[n] = left[n] * right[n]
        for function in range(len(values)):
            out, constant = values[function, first : first + count], coefficients[0, function]
            for n in range(count):
                out[n] = constant
            for t in range(1, len(terms)):
                term, coefficient = terms[t], coefficients[t, function]
                if coefficient != 0.0:
                    for n in range(count):
                        out[n] += coefficient * term[n]
