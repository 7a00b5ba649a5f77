"""Test functions of numbered states: a polynomial in their bits, plus tables of ranges and of states."""

from dataclasses import dataclass

import numpy as np

from mpimc.functions.lookups import CoreForm, RangeTable
from mpimc.functions.site_functions import SiteFunctionsForm
from mpimc.states.space import SiteSpace, StateSpace, UserFunction

Part = SiteFunctionsForm | RangeTable | CoreForm


class Bits(SiteSpace):
    """Any space as a row of two-state sites. A user's function still sees a state in its own form."""

    def __init__(self, space: StateSpace) -> None:
        super().__init__(space.bits, 2, space.functions)
        self._own = space

    def evaluate(self, name: str, rows: np.ndarray, function: UserFunction | None = None) -> np.ndarray:
        return self._own.evaluate(name, rows, function)


@dataclass(frozen=True, eq=False)
class MixtureForm:
    """The parts have equally many functions, m, and add.

    `parity` is a mask of a state's words. If it is given there are only m/2 functions: the first half of the
    sums, plus the second half times (-1)^(the state's ones under the mask).
    """

    parts: list[Part]
    parity: np.ndarray | None = None

    def on(self, space: StateSpace) -> "Mixture":
        return Mixture(self, space)


class Mixture:
    knows_next = False

    def __init__(self, form: MixtureForm, space: StateSpace) -> None:
        self._parts, self._parity = [part.on(Bits(space)) for part in form.parts], form.parity

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        values = self._parts[0](rows)
        for part in self._parts[1:]:
            values += part(rows)
        if self._parity is None:
            return values
        even, odd = np.split(values, 2)
        return even + odd * parity_signs(rows, self._parity)


def parity_signs(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return 1.0 - 2 * (np.bitwise_count(rows[:, : len(mask)] & mask).sum(axis=1) & 1)
