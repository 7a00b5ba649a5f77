"""The sums over sites that no hop changes: counts such as Sᶻ, and parities."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from mpimc.sites.terms.pieces import Piece, Sizes, shape_over, sites_in, transitions

Equation = dict[int, int | Fraction]  # unknown -> coefficient; the sum is 0


def hop_equations(pieces: Iterable[Piece], sizes: Sizes) -> Iterator[tuple[Equation, int]]:
    """For each hop: (the change of Σ value[site, state], the sign of its element or 0 if that varies).

    The unknown site × the largest size + state is value[site, state], which is 0 for state 0.
    """
    states = int(np.max(sizes))
    for piece in (piece for piece in pieces if piece.change):
        shape = shape_over(dict(piece.change), sizes)
        for old, sign in transitions(piece, sizes):
            equation: Equation = {}
            for (site, shift), state, size in zip(piece.change, old, shape, strict=True):
                if state:
                    equation[site * states + state] = -1
                if new := (state + shift) % size:
                    equation[site * states + new] = 1
            yield equation, sign


def conserves(pieces: list[Piece], values: np.ndarray, sizes: Sizes) -> bool:
    """Whether no hop changes the sum of values[site, state], which are 0 for state 0."""
    flat = values.reshape(-1).tolist()
    equations = (equation for equation, _ in hop_equations(pieces, sizes))
    return not any(sum(flat[unknown] * sign for unknown, sign in each.items()) for each in equations)


def _unknowns(sites: int, sizes: Sizes) -> list[int]:
    """Those of the states above 0 that the sites have."""
    states = np.arange(np.max(sizes))
    return np.flatnonzero((states > 0) & (states < np.full(sites, sizes)[:, None])).tolist()


def conserved_sums(pieces: list[Piece], sites: int, sizes: Sizes) -> np.ndarray:
    """A basis of whole numbers values[law, site, state], by Gauss-Jordan elimination on sparse rows."""
    states = int(np.max(sizes))
    solved: dict[int, Equation] = {}  # an unknown, in terms of the free ones
    users: dict[int, set[int]] = defaultdict(set)  # a free unknown -> the solved ones that hold it
    for equation, _ in hop_equations(pieces, sizes):
        reduced: Equation = {}
        for unknown, coefficient in equation.items():
            _add(reduced, coefficient, solved.get(unknown, {unknown: 1}))
        if not reduced:
            continue
        pivot = min(reduced, key=lambda unknown: (len(users[unknown]), -unknown))
        divisor = -reduced.pop(pivot)
        solution = {unknown: _ratio(coefficient, divisor) for unknown, coefficient in reduced.items()}
        affected = users.pop(pivot)
        for user in affected:
            _add(solved[user], solved[user].pop(pivot, 0), solution)
        solved[pivot] = solution
        for unknown in solution:
            users[unknown] |= affected | {pivot}

    free = [unknown for unknown in _unknowns(sites, sizes) if unknown not in solved]
    laws = np.zeros((len(free), sites * states), np.int64)
    for law, unknown in zip(laws, free, strict=True):
        values = {unknown: 1} | {user: solved[user].get(unknown, 0) for user in users[unknown]}
        common = math.lcm(*(value.denominator for value in values.values()))
        law[list(values)] = [int(value * common) for value in values.values()]
    return laws.reshape(len(free), sites, states)


def _add(total: Equation, factor: int | Fraction, added: Equation) -> None:
    for unknown, coefficient in added.items():
        total[unknown] = total.get(unknown, 0) + factor * coefficient
        if not total[unknown]:
            del total[unknown]


def _ratio(numerator: int | Fraction, denominator: int | Fraction) -> int | Fraction:
    """Whole numbers are far quicker than fractions."""
    return numerator // denominator if numerator % denominator == 0 else Fraction(numerator, denominator)


class ParityEquations:
    """A linear system modulo 2. An equation is a mask of unknowns, and bit 0 of it is its right-hand side."""

    def __init__(self) -> None:
        self._pivots: dict[int, int] = {}  # an equation, under its highest unknown

    def reduced(self, equation: int) -> int:
        """0 if the system implies it, and 1 if the system contradicts it."""
        while (pivot := self._pivots.get(equation.bit_length() - 1)) is not None:
            equation ^= pivot
        return equation

    def add(self, equation: int) -> bool:
        """Whether the system still has a solution."""
        equation = self.reduced(equation)
        if equation > 1:
            self._pivots[equation.bit_length() - 1] = equation
        return equation != 1

    def solution(self, chosen: int = 1) -> int:
        """The one whose free unknowns are those in `chosen`. Without its bit 0, right-hand sides are 0."""
        for unknown in sorted(self._pivots):
            chosen |= ((self._pivots[unknown] & chosen).bit_count() & 1) << unknown
        return chosen & ~1

    def is_free(self, unknown: int) -> bool:
        return unknown not in self._pivots


def conserved_parities(pieces: list[Piece], sites: int, sizes: Sizes) -> np.ndarray:
    """A basis of bits[law, site, state] whose sum modulo 2 no hop changes."""
    system, states = ParityEquations(), int(np.max(sizes))
    for equation, _ in hop_equations(pieces, sizes):
        system.add(sum(1 << unknown for unknown in equation))
    free = [unknown for unknown in _unknowns(sites, sizes) if system.is_free(unknown)]
    laws = np.zeros((len(free), sites * states), np.int64)
    for law, unknown in zip(laws, free, strict=True):
        law[sites_in(system.solution(1 << unknown))] = 1
    return laws.reshape(len(free), sites, states)


def totals(laws: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """[state, law]: each law's sum over the sites of each state."""
    sums = np.zeros((len(digits), len(laws)))  # whole numbers, which BLAS adds exactly
    for state in np.flatnonzero(laws.any(axis=(0, 1))):
        sums += (digits == state).astype(float) @ laws[:, :, state].T
    return sums.astype(np.int64)
