"""Bases of functions of all states, and the slowest modes that a sample of the walk shows in them."""

import itertools
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from mpimc.functions.lookups import CoreForm, RangeTable
from mpimc.functions.mixtures import Bits, MixtureForm, Part, parity_signs
from mpimc.functions.site_functions import SiteFunctionsForm, padded
from mpimc.interface.propagator import TILE, Transitions
from mpimc.particles.rows import in_state_order
from mpimc.pilot.columns.rates import rates_of
from mpimc.pilot.search.group import Group
from mpimc.pilot.search.levels import candidates_in
from mpimc.pilot.search.moments import Moments
from mpimc.states.index import StateIndex
from mpimc.states.space import StateSpace

RANGES = 64
_GROUPS = 64  # of bits, whose sums are searched for slow coordinates
_SLOW_COORDINATES, _DEGREE = 3, 5  # those that are multiplied together, and their highest power
_LEAST_SUPPORT = 20  # a mode that rests on fewer of the sample's states is an accident
_AS_LARGE = 0.05  # a rate by which -λ1 may seem to lead λ1


class Modes(NamedTuple):
    """Columns are coefficients in the basis. `right` is relative to the density of the walk."""

    rates: np.ndarray  # ln|λ1 / λn|, from n = 1
    left: np.ndarray
    right: np.ndarray


class Basis:
    """The functions of all the parts. With a `parity`, they are followed by their products with its sign."""

    def __init__(self, space: StateSpace, parts: list[Part], parity: np.ndarray | None = None) -> None:
        self._bits, self._parts, self.parity = Bits(space), parts, parity
        self._functions = [part.on(self._bits) for part in parts]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        values = np.vstack([functions(rows) for functions in self._functions])
        return (
            values if self.parity is None else np.vstack([values, values * parity_signs(rows, self.parity)])
        )

    def combined(self, matrix: np.ndarray) -> MixtureForm:
        if self.parity is not None:
            matrix = np.hstack(np.split(matrix, 2))
        nowhere = np.zeros((0, self._bits.words), np.uint64)
        ends = np.cumsum([len(functions(nowhere)) for functions in self._functions])
        shares = zip(self._parts, np.split(matrix, ends[:-1]), strict=True)
        return MixtureForm([part.combined(share) for part, share in shares], self.parity)


class Sample:
    """States of the walk, with several jumps from each. Their mean estimates the states' columns."""

    def __init__(self, states: np.ndarray, jumps: list[Transitions], wanted: int) -> None:
        self.states, self.jump, self.wanted = states, jumps[0], wanted
        parents, arrivals, factors = (np.concatenate([moves[part] for moves in jumps]) for part in range(3))
        index, stays = StateIndex(arrivals[:0]), (arrivals == states[parents]).all(axis=1)
        places = index.add(arrivals)
        self._arrivals = index.states
        self._rows = scipy.sparse.csc_array(
            (factors / len(jumps), (parents, places)), (len(states), len(index))
        )
        self.growth = abs(factors).sum() / len(jumps) / len(states)
        self.moving_share = abs(factors) @ ~stays / max(abs(factors).sum(), 1e-300)

    def modes(self, basis: Callable[[np.ndarray], np.ndarray]) -> Modes:
        """The guide is rough, so the first left vector is fitted too, and no mean is taken off."""
        before, count = basis(self.states), len(self.states)
        after = np.zeros_like(before)
        for first in range(0, len(self._arrivals), TILE):
            after += (self._rows[:, first : first + TILE] @ basis(self._arrivals[first : first + TILE]).T).T
        moments = Moments(before.mean(axis=1), before @ before.T / count, after @ before.T / count)
        # Without a ridge, so that a Markov chain's left vector comes out as exactly 1.
        found = candidates_in(moments, Group([], [], np.empty(0)), False, self.wanted, sys.maxsize)
        left, right = (np.hstack(side) for side in zip(*found, strict=True))
        sizes = np.concatenate([abs(np.linalg.eigvals(u.T @ moments.cross @ f)) for u, f in found])
        squares = (right.T @ before) ** 2
        sound = squares.sum(axis=1) ** 2 >= _LEAST_SUPPORT * (squares**2).sum(axis=1)
        kept = np.flatnonzero(sound if sound.any() else ~sound)
        scales = np.sqrt(((left.T @ before) ** 2).mean(axis=1)) + 1e-300
        rates, means = np.maximum.accumulate(rates_of(sizes[kept])), moments.mean @ left / scales
        nodeless = np.argmax(abs(means[kept]) * (rates <= _AS_LARGE))
        order, scales = np.r_[kept[nodeless], np.delete(kept, nodeless)], np.copysign(scales, means)
        return Modes(rates, (left / scales)[:, order], (right * scales)[:, order])

    def noise(self, basis: Basis, modes: Modes) -> float:
        """The relative variance that one jump gives the first eigenvalue."""
        jump, first = self.jump, modes.left[:, 0]
        before = first @ basis(self.states)
        after = np.bincount(jump.parents, jump.factors * (first @ basis(jump.arrivals)), len(before))
        return float(np.var(after / after.mean() - before / before.mean())) + 1e-20


def plain_basis(space: StateSpace, states: np.ndarray) -> Basis:
    """The user's tests, or else ranges of states."""
    if space.functions["tests"] is None:
        return Basis(space, [_ranges(states)])
    return Basis(space, [_polynomial(space, states, [], np.empty((0, 0)))])


def rich_basis(space: StateSpace, sample: Sample, core: CoreForm) -> Basis:
    """The core's functions are its last, before any that a parity doubles."""
    bits, states = np.arange(space.bits), sample.states
    groups = bits * min(space.bits, _GROUPS) // space.bits
    firsts = np.unique(groups, return_index=True)[1]

    def sums(rows: np.ndarray) -> np.ndarray:
        counts = np.add.reduceat(Bits(space).for_user(rows), firsts, axis=1, dtype=np.int16)
        return np.vstack([np.ones(len(rows)), counts.T])

    slow = sample.modes(sums).left[1 + groups, : sample.wanted + 2 * _SLOW_COORDINATES + 1]
    walls = [{tuple(sorted({n, (n + reach) % space.bits})) for n in bits.tolist()} for reach in (1, 2)]
    pairs = sorted(pair for pair in walls[0] | walls[1] if len(pair) == 2)
    weights = scipy.linalg.block_diag(
        np.c_[np.ones(space.bits), np.roll(slow, -1, axis=1)],
        np.array([[pair in wall for wall in walls] for pair in pairs]).reshape(-1, 2),
    )
    polynomial = _polynomial(space, states, [*((n,) for n in bits.tolist()), *pairs], weights)
    parts: list[Part] = [polynomial, _ranges(states), core]
    return Basis(space, parts[: 2 + bool(core.values.size)], _parity(states, sample.jump))


def _polynomial(
    space: StateSpace, states: np.ndarray, supports: list[tuple[int, ...]], weights: np.ndarray
) -> SiteFunctionsForm:
    """1, the user's tests and these sums, scaled to span -1 to 1, and products of the first few of each."""
    given = 0 if space.functions["tests"] is None else len(space.evaluate("tests", states[:1]))
    sums, count = weights.shape[1], given + weights.shape[1]

    def form(scales: np.ndarray, offsets: np.ndarray, monomials: list[tuple[int, ...]]) -> SiteFunctionsForm:
        return SiteFunctionsForm(
            supports=padded(supports),
            weights=np.pad(weights, ((0, 0), (given, 0))) * scales,
            user_weights=np.eye(given, count) * scales,
            offsets=offsets,
            alternates=np.zeros(count, bool),
            monomials=padded(monomials),
            coefficients=np.eye(len(monomials)),
        )

    linear: list[tuple[int, ...]] = [(n,) for n in range(count)]
    values = form(np.ones(count), np.zeros(count), linear).on(Bits(space))(states)
    low, high = values.min(axis=1), values.max(axis=1)
    scales = np.divide(2, high - low, out=np.zeros(count), where=high - low > 1e-9 * abs(high))
    chosen = (
        [*range(given)[:_SLOW_COORDINATES], *range(given, count)[: 1 + _SLOW_COORDINATES]] if sums else []
    )
    products: list[tuple[int, ...]] = [*itertools.combinations_with_replacement(chosen, 2)]
    products += [(n,) * degree for n in chosen for degree in range(3, _DEGREE + 1)]
    return form(scales, -scales * (low + high) / 2, [(), *linear, *products])


def _ranges(states: np.ndarray) -> RangeTable:
    """Indicators of single states if there are few, else of ranges that hold like numbers of particles."""
    ordered = states[in_state_order(states)]
    firsts = np.flatnonzero((ordered[1:] != ordered[:-1]).any(axis=1)) + 1
    if len(firsts) >= RANGES:
        quantiles = np.arange(1, RANGES) * len(states) // RANGES
        firsts = np.unique(firsts[np.searchsorted(firsts[:-1], quantiles)])
    return RangeTable(ordered[firsts], np.eye(len(firsts) + 1))


def _parity(states: np.ndarray, moves: Transitions) -> np.ndarray | None:
    """Bits whose parity changes in most jumps. It turns each slow mode into one of the opposite sign."""
    changes, sizes = moves.arrivals ^ states[moves.parents], abs(moves.factors)
    lowest = np.eye(1, states.shape[1], dtype=np.uint64)[0]
    for mask in (~(0 * lowest), lowest):
        if sizes @ (parity_signs(changes, mask) < 0) > 0.6 * sizes.sum():
            return mask
    return None
