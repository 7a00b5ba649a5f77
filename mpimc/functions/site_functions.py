"""Test and trial functions on sites: polynomials in a few coordinates, each a sum of local features."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpimc.functions import window_kernels as kernels
from mpimc.functions.local_features import LocalFeatures, Support
from mpimc.functions.windows import Windows
from mpimc.states.space import SiteSpace


def padded(lists: list[tuple[int, ...]]) -> np.ndarray:
    """Lists of numbers from 0 as the rows of an array, filled up with -1."""
    width = max([1, *map(len, lists)])
    return np.array([(*row, *[-1] * (width - len(row))) for row in lists], np.int64).reshape(-1, width)


def unpadded(array: np.ndarray) -> list[tuple[int, ...]]:
    return [tuple(number for number in row if number >= 0) for row in array.tolist()]


@dataclass(frozen=True, eq=False, kw_only=True)
class SiteFunctionsForm:
    """The coordinates are weights.T @ features + user_weights.T @ the user's tests + offsets.

    One that `alternates` is a whole number, and stands for -1 to that power.
    """

    supports: np.ndarray  # of the LocalFeatures, padded
    weights: np.ndarray
    user_weights: np.ndarray  # no rows if the user's tests play no part
    offsets: np.ndarray
    alternates: np.ndarray
    monomials: np.ndarray  # the coordinates that each one multiplies, in rising order, padded
    coefficients: np.ndarray  # [monomial, function]

    def on(self, space: SiteSpace) -> "SiteFunctions":
        return SiteFunctions(space, self)

    def combined(self, matrix: np.ndarray) -> "SiteFunctionsForm":
        return dataclasses.replace(self, coefficients=self.coefficients @ matrix)

    def trimmed(self, space: SiteSpace) -> "SiteFunctionsForm":
        """The same functions, without the monomials, coordinates and supports that they do not use."""
        used = self.coefficients.any(axis=1)
        monomials = unpadded(self.monomials[used])
        coordinates = sorted({coordinate for monomial in monomials for coordinate in monomial})
        features = LocalFeatures(space, unpadded(self.supports))
        weights, user_weights = self.weights[:, coordinates], self.user_weights[:, coordinates]
        owners = np.repeat(np.arange(len(features.sizes)), features.sizes)
        needed = np.isin(np.arange(len(features.sizes)), owners[weights.any(axis=1)])
        return SiteFunctionsForm(
            supports=self.supports[needed],
            weights=weights[needed[owners]],
            user_weights=user_weights if user_weights.any() else user_weights[:0],
            offsets=self.offsets[coordinates],
            alternates=self.alternates[coordinates],
            monomials=padded([tuple(map(coordinates.index, monomial)) for monomial in monomials]),
            coefficients=self.coefficients[used],
        )


class Polynomials:
    """Σ coefficients[m, f] × monomial m, for each function f of `dimension` coordinates."""

    def __init__(self, dimension: int, monomials: list[Support], coefficients: np.ndarray) -> None:
        terms: dict[Support, int] = {(): 0} | {(n,): n + 1 for n in range(dimension)}
        products = []
        for monomial in monomials:
            for length in range(2, len(monomial) + 1):
                if monomial[:length] not in terms:
                    products.append((terms[monomial[: length - 1]], monomial[length - 1] + 1))
                    terms[monomial[:length]] = len(terms)
        matrix, numbers = sparse.csr_array(coefficients.T), np.array([terms[m] for m in monomials], np.int64)
        self.count = coefficients.shape[1]
        self.program = (
            np.array(products, np.int64).reshape(-1, 2),
            matrix.indptr.astype(np.int64),
            numbers[matrix.indices],
            matrix.data.astype(float),
            np.empty((len(terms), kernels.LANES)),
        )

    def __call__(self, coordinates: np.ndarray) -> np.ndarray:
        """From [state, coordinate] to [function, state]."""
        values = np.empty((self.count, len(coordinates)))
        kernels.polynomials(coordinates, *self.program, values)
        return values


class SiteFunctions:
    """Takes rows that begin with states, and returns a row of values for each function."""

    knows_next = False

    def __init__(self, space: SiteSpace, form: SiteFunctionsForm) -> None:
        self.space, self.form = space, form
        self.windows = Windows(LocalFeatures(space, unpadded(form.supports)), form.weights, form.offsets)
        self.polynomials = Polynomials(len(form.offsets), unpadded(form.monomials), form.coefficients)
        self._alternating = np.flatnonzero(form.alternates).tolist()

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self.polynomials(self.coordinates(rows))

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        """[state, coordinate], padded with zeros."""
        sums = self.windows.sums(rows)
        # Not a matrix product, whose rounding can depend on a state's place among the rows.
        if len(self.form.user_weights):
            for values, weights in zip(
                self.space.evaluate("tests", rows), self.form.user_weights, strict=True
            ):
                sums[:, : len(weights)] += values[:, None] * weights
        for column in self._alternating:
            sums[:, column] = 1 - 2 * (np.rint(sums[:, column]).astype(np.int64) & 1)
        return sums
