"""Bases of functions of all states, and the slowest modes that a sample of the walk shows in them."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse

from mpimc.functions.lookups import CoreForm, RangeTable
from mpimc.functions.mixtures import Mixture, MixtureForm
from mpimc.functions.polynomials import Count, Polynomial
from mpimc.interface.propagator import TILE, Transitions
from mpimc.pilot.columns.exploration import range_basis
from mpimc.pilot.columns.guide import counts_of, unlike_pairs
from mpimc.pilot.modes import Modes, general_modes
from mpimc.states.index import StateIndex
from mpimc.states.space import StateSpace

_GROUPS = 64  # of bits, each of which is one coordinate
_SLOW_COORDINATES, _DEGREE = 3, 5
_LEAST_SUPPORT = 20  # a mode that rests on fewer of the sample's states is an accident
_AS_LARGE = 0.05  # a rate by which -λ1 may seem to lead λ1

Basis = Polynomial | RangeTable | Mixture


class Sample:
    """States of the walk, with several jumps from each. Their mean estimates the states' columns."""

    def __init__(self, states: np.ndarray, jumps: list[Transitions]) -> None:
        self.states, self.jump = states, jumps[0]
        parents, arrivals, factors = (np.concatenate([moves[part] for moves in jumps]) for part in range(3))
        index, stays = StateIndex(arrivals[:0]), (arrivals == states[parents]).all(axis=1)
        places = index.add(arrivals)
        self._arrivals = index.states
        self._rows = scipy.sparse.csc_array(
            (factors / len(jumps), (parents, places)), (len(states), len(index))
        )
        self.growth = abs(factors).sum() / len(jumps) / len(states)
        self.moving = (
            abs(factors) @ ~stays / max(abs(factors).sum(), 1e-300)
        )  # the share of weight that moves

    def modes(self, basis: Basis) -> Modes:
        before, count = basis(self.states), len(self.states)
        after = np.zeros_like(before)
        for first in range(0, len(self._arrivals), TILE):
            after += (self._rows[:, first : first + TILE] @ basis(self._arrivals[first : first + TILE]).T).T
        modes = general_modes(before, after, Transitions(np.arange(count), self.states, np.ones(count)))
        squares = (modes.right.T @ before) ** 2
        sound = squares.sum(axis=1) ** 2 >= _LEAST_SUPPORT * (squares**2).sum(axis=1)
        if not sound.any():
            return modes
        rates, left, right = modes.rates[sound], modes.left[:, sound], modes.right[:, sound]
        means = left.T @ before.mean(axis=1)
        nodeless = np.argmax(abs(means) * (rates <= rates[0] + _AS_LARGE))
        order = np.r_[nodeless, np.delete(np.arange(len(rates)), nodeless)]
        signs = np.where(means[order] < 0, -1.0, 1.0)
        return Modes(rates - rates[0], left[:, order] * signs, right[:, order] * signs)

    def noise(self, basis: Basis, modes: Modes) -> float:
        """The relative variance that one jump gives the first eigenvalue."""
        first, jump = basis.combined(modes.left[:, :1]), self.jump
        before = first(self.states)[0]
        after = np.bincount(jump.parents, jump.factors * first(jump.arrivals)[0], len(before))
        return float(np.var(after / after.mean() - before / before.mean())) + 1e-20


def plain_basis(space: StateSpace, given: int, states: np.ndarray) -> Polynomial | RangeTable:
    """The user's `given` tests, or else ranges of states."""
    return _polynomial(space, given, [], []).scaled_to(states) if given else range_basis(states)


def rich_basis(space: StateSpace, given: int, sample: Sample, core: CoreForm) -> Mixture:
    """The core's functions are its last, before any that a parity doubles."""
    groups = [counts_of(bits) for bits in np.array_split(np.arange(space.bits), min(space.bits, _GROUPS))]
    linear = sample.modes(_polynomial(space, 0, groups, [])).left[1:, 1 : _SLOW_COORDINATES + 1]
    slow = [
        [
            count._replace(weight=weight)
            for group, weight in zip(groups, weights, strict=True)
            for count in group
        ]
        for weights in linear.T
    ]
    walls = [unlike_pairs(space.bits, offset) for offset in (1, 2) if offset < space.bits]
    collective = [counts_of(np.arange(space.bits)), *slow, *walls]
    chosen = [*range(min(given, _SLOW_COORDINATES)), *range(given, given + 1 + len(slow))]
    products: list[tuple[int, ...]] = [*itertools.combinations_with_replacement(chosen, 2)]
    products += [(n,) * degree for n in chosen for degree in range(3, _DEGREE + 1)]
    polynomial = _polynomial(space, given, collective + groups, products).scaled_to(sample.states)
    ranges, parity = range_basis(sample.states), _parity(sample.states, sample.jump)

    sizes = [polynomial.coefficients.shape[1], ranges.table.shape[1], core.values.shape[1]]
    identity = np.eye(sum(sizes))
    own = np.split(identity if parity is None else np.kron([[1, 0, 0, 1]], identity), np.cumsum(sizes)[:-1])
    table = replace(core, values=core.values @ own[2]) if sizes[2] else None
    return MixtureForm(polynomial.combined(own[0]).form, ranges.combined(own[1]), table, parity).on(space)


def _polynomial(
    space: StateSpace, given: int, coordinates: list[list[Count]], products: list[tuple[int, ...]]
) -> Polynomial:
    every = [list[Count]()] * given + coordinates
    monomials = [(), *((n,) for n in range(len(every))), *products]
    return Polynomial.basis(space, "tests" if given else "", every, monomials)


def _parity(states: np.ndarray, moves: Transitions) -> np.ndarray | None:
    """Bits whose parity changes in most jumps. It turns each slow mode into one of the opposite sign."""
    changes, sizes = moves.arrivals ^ states[moves.parents], abs(moves.factors)
    lowest = np.eye(1, states.shape[1], dtype=np.uint64)[0]
    for mask in (~(0 * lowest), lowest):
        if sizes @ (np.bitwise_count(changes & mask).sum(axis=1) & 1) > 0.6 * sizes.sum():
            return mask
    return None
