"""Test functions that are sums of a polynomial, a table of ranges and a table of states."""

from dataclasses import dataclass, replace

import numpy as np

from mpimc.functions.lookups import CoreForm, RangeTable
from mpimc.functions.polynomials import PolynomialForm
from mpimc.states.space import StateSpace


@dataclass(frozen=True, eq=False)
class MixtureForm:
    """The three parts have equally many functions, m, and add.

    `parity` is a mask of a state's words. If it is given there are only m/2 functions: the first half of the
    sums, plus the second half times (-1)^(the state's ones under the mask).
    """

    polynomial: PolynomialForm
    ranges: RangeTable
    states: CoreForm | None = None
    parity: np.ndarray | None = None

    def on(self, space: StateSpace) -> "Mixture":
        return Mixture(self, space)

    def mapped(self, matrix: np.ndarray) -> "MixtureForm":
        """With each part's functions combined by the columns of a matrix."""
        return replace(
            self,
            polynomial=replace(self.polynomial, coefficients=self.polynomial.coefficients @ matrix),
            ranges=self.ranges.combined(matrix),
            states=self.states and replace(self.states, values=self.states.values @ matrix),
        )


class Mixture:
    knows_next = False

    def __init__(self, form: MixtureForm, space: StateSpace) -> None:
        self.form, self._space = form, space
        self._parts = [
            part.on(space) for part in (form.polynomial, form.ranges, form.states) if part is not None
        ]

    def combined(self, matrix: np.ndarray) -> "Mixture":
        if self.form.parity is not None:
            matrix = np.kron(np.eye(2), matrix)
        return self.form.mapped(matrix).on(self._space)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        values = self._parts[0](rows)
        for part in self._parts[1:]:
            values += part(rows)
        if self.form.parity is None:
            return values
        even, odd = np.split(values, 2)
        ones = np.bitwise_count(rows[:, : self._space.words] & self.form.parity).sum(axis=1)
        return np.where(ones & 1, even - odd, even + odd)
