"""The short way to write terms: operators on one site, and their sums and products."""

import functools
import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpimc import parsing
from mpimc.errors import InputError

MOST_SITE_STATES = 128  # a user's function sees a site as an int8
_TWO_STATES_ONLY = ("x", "y", "z", "c", "c+")
_ADJOINT_NAMES = {"c": "c+", "c+": "c", "b": "b+", "b+": "b", "s+": "s-", "s-": "s+"}


@dataclass(frozen=True, eq=False)
class SiteMatrix:
    name: str
    matrix: np.ndarray
    anticommutes: bool = False  # with every other such matrix on another site

    @functools.cached_property
    def adjoint(self) -> "SiteMatrix":
        return SiteMatrix(_ADJOINT_NAMES.get(self.name, self.name), self.matrix.conj().T, self.anticommutes)


class Product(NamedTuple):
    """The last factor acts first."""

    coefficient: complex
    factors: tuple[tuple[int, SiteMatrix], ...]

    def __str__(self) -> str:
        return " * ".join([f"{self.coefficient:g}", *(f"{each.name}({site})" for site, each in self.factors)])


class TermSum:
    """A sum of products of site operators. It takes +, - and *, with its like and with numbers, and @."""

    __array_ufunc__ = None  # so that a NumPy number on the left defers to this class

    def __init__(self, products: Iterable[Product] = ()) -> None:
        self._products = list(products)
        self._count = len(self._products)

    def __iter__(self) -> Iterator[Product]:
        return itertools.islice(self._products, self._count)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return " + ".join([*map(str, itertools.islice(self, 6)), *["..."] * (len(self) > 6)]) or "0"

    def __add__(self, other: Any) -> "TermSum":
        if (added := as_sum(other)) is None:
            return NotImplemented
        # The result shares this list while nobody else has extended it, so sum() takes linear time.
        total = TermSum()
        total._products = self._products if len(self._products) == self._count else list(self)
        total._products.extend(list(added))
        total._count = len(total._products)
        return total

    def __mul__(self, other: Any) -> "TermSum":
        if (right := as_sum(other)) is None:
            return NotImplemented
        return TermSum(
            Product(a.coefficient * b.coefficient, a.factors + b.factors) for a in self for b in right
        )

    def __matmul__(self, other: "TermSum") -> "TermSum":
        return self * other if isinstance(other, TermSum) else NotImplemented

    def __pow__(self, power: int) -> "TermSum":
        if not isinstance(power, numbers.Integral) or power < 0:
            return NotImplemented
        return self * self ** (power - 1) if power else TermSum([Product(1, ())])

    def __pos__(self) -> "TermSum":
        return self

    def __neg__(self) -> "TermSum":
        return self * -1

    def __sub__(self, other: Any) -> "TermSum":
        return NotImplemented if (taken := as_sum(other)) is None else self + -taken

    def __rsub__(self, other: Any) -> "TermSum":
        return -self + other

    def __truediv__(self, other: complex) -> "TermSum":
        return NotImplemented if (number := as_number(other)) is None else self * (1 / number)

    __radd__, __rmul__ = __add__, __mul__  # the left operand is then a number, which commutes

    def dag(self) -> "TermSum":
        """The adjoint, so that `hop + hop.dag()` is Hermitian."""
        return TermSum(
            Product(coefficient.conjugate(), tuple((site, each.adjoint) for site, each in reversed(factors)))
            for coefficient, factors in self
        )


def as_number(value: Any) -> complex | None:
    """In double precision, since a NumPy type would wrap around or round. None if it is not one number."""
    if isinstance(value, np.ndarray | np.generic) and value.shape == () and value.dtype.kind in "biufc":
        value = value.item()
    if not isinstance(value, numbers.Number):
        return None
    try:
        number = complex(value)  # type: ignore[call-overload]
    except OverflowError:
        raise InputError("a coefficient is too large for double precision") from None
    return number if number.imag else number.real


def as_sum(value: Any) -> TermSum | None:
    if isinstance(value, TermSum):
        return value
    if (number := as_number(value)) is None:
        return None
    return TermSum([Product(number, ())] if number else [])


def site_operator(matrix: Any, site_states: int = 2) -> Callable[[int], TermSum]:
    """A function from a site to an operator on it. Sums and products of these are a TermOperator's `terms`.

    matrix:      a square matrix[new, old], or a name:
                 "x", "y", "z"                 Pauli matrices
                 "sx", "sy", "sz", "s+", "s-"  a spin of (site_states - 1) / 2; state 0 has the highest Sᶻ
                 "b", "b+", "n"                a boson's removal, creation and count; the state is the count
                 "c", "c+"                     a fermion's removal and creation; these anticommute
    site_states: how many states a site has, where `matrix` is a name.

    >>> import mpimc
    >>> x, z = mpimc.site_operator("x"), mpimc.site_operator("z")
    >>> -z(0) * z(1) - 0.5 * x(0)
    -1 * z(0) * z(1) + -0.5 * x(0)
    """
    if isinstance(matrix, str):
        factor = named_factor(
            matrix, parsing.parse("site_states", parsing.count(2, MOST_SITE_STATES), site_states)
        )
    else:
        factor = SiteMatrix("matrix", numeric_matrix(matrix, "a site operator"))

    def on(site: int) -> TermSum:
        if not isinstance(site, numbers.Integral):
            raise InputError(f"{factor.name}({site!r}): a site must be a whole number")
        return TermSum([Product(1, ((int(site), factor),))])

    return on


def numeric_matrix(given: Any, owner: str) -> np.ndarray:
    """A square and finite copy, as floats or complex numbers."""
    try:
        matrix = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
    except ValueError:
        raise InputError(f"{owner} has a matrix whose rows differ in length") from None
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"{owner} needs a matrix of numbers, not a {type(given).__name__} of {matrix.dtype}")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{owner} needs a square matrix, not one of shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{owner} has the element {matrix[~np.isfinite(matrix)][0]}")
    return matrix.astype(complex if matrix.dtype.kind == "c" else float)


@functools.cache
def named_factor(name: str, states: int = 2) -> SiteMatrix:
    return SiteMatrix(name, _named_matrix(name, states), name in ("c", "c+"))


def _named_matrix(name: str, states: int) -> np.ndarray:
    counts = np.arange(states, dtype=float)
    raising, removal = np.diag(np.sqrt(counts * (states - counts))[1:], 1), np.diag(np.sqrt(counts[1:]), 1)
    spin = {"x": raising + raising.T, "y": 1j * (raising.T - raising), "z": np.diag(states - 1 - 2 * counts)}
    named = spin | {f"s{axis}": doubled / 2 for axis, doubled in spin.items()}
    named |= {"s+": raising, "s-": raising.T, "n": np.diag(counts)}
    named |= {"b": removal, "b+": removal.T, "c": removal, "c+": removal.T}
    if name not in named:
        raise parsing.unknown("site operator", name, named)
    if name in _TWO_STATES_ONLY and states != 2:
        raise InputError(f"the site operator {name!r} is for sites of 2 states, not {states}")
    return named[name]
