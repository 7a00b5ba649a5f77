"""Test functions of all states, for vectors that no core holds.

They are the slowest modes of the walk among the user's tests, ranges of states, polynomials in the states'
bits, and the core's eigenvectors. So the user's own tests never narrow the space.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpimc.families.sparse.pilot.guide import counts_of, first_guide, refitted, unlike_pairs
from mpimc.families.sparse.pilot.tuning import SearchedTuning
from mpimc.families.sparse.pilot.wells import bits_of
from mpimc.interface.family import Family
from mpimc.interface.propagator import Propagator, Transitions
from mpimc.interface.tuning import Doubt
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.exploration import LEAST_STAGES, Explorer, Fit, range_basis, rates_for
from mpimc.pilot.modes import Modes, general_modes
from mpimc.settings import Settings
from mpimc.states.lookups import CoreForm, RangeTable
from mpimc.states.mixtures import Mixture, MixtureForm
from mpimc.states.polynomials import Count, Polynomial

_GROUPS = 64  # of bits, each of which is one coordinate
_SLOW_COORDINATES, _DEGREE = 3, 5
_SAMPLE, _JUMPS = 16_384, 12  # states that the modes are fitted to, and jumps from each
_GUIDE_SAMPLE = 4096
_LEAST_SUPPORT = 20  # a mode that rests on fewer of those states is an accident of the sample
_AS_SLOW = 0.05  # of the next rate: how much faster a cheaper basis's modes may be
_NO_BETTER = 0.7  # of the rate of a random function: a mode that decays so fast explains nothing
_UNVISITED = 1e-3  # the share of the walk beyond which an island is not a separate well

Basis = Polynomial | RangeTable | Mixture


class FunctionSearch(Explorer[SearchedTuning]):
    def __init__(self, family: Family, settings: Settings, tuning: SearchedTuning) -> None:
        super().__init__(family, settings)
        self._tuning, self._doubts = tuning, list[Doubt]()

    def is_settled(self, tuning: SearchedTuning) -> bool:
        return tuning.rounds >= LEAST_STAGES

    def advance(self, tuning: SearchedTuning) -> SearchedTuning:
        return replace(super().advance(tuning), doubts=self._doubts or None)

    def with_better_guide(
        self, tuning: SearchedTuning, propagator: Propagator, states: np.ndarray, moves: Transitions
    ) -> SearchedTuning:
        if self.space.functions["guide"] is not None:
            return super().with_better_guide(tuning, propagator, states, moves)
        if self.is_settled(tuning) or moves.factors.min(initial=0) < 0:
            return tuning
        states = np.ascontiguousarray(states[:: -(-len(states) // _GUIDE_SAMPLE)])
        jumps = list(self._jumps(states))
        if tuning.guide is not None:
            return replace(tuning, guide=refitted(tuning.guide.on(self.space), states, jumps)[0].form)
        guide = first_guide(self.space, states, jumps) if tuning.rounds == 1 else None
        return replace(tuning, guide=guide and guide.form)

    def phases(self) -> np.ndarray:
        return super().phases() if self._tuning.islands is None else self._tuning.islands.states[:, 0]

    def fit(self, states: np.ndarray, moves: Transitions) -> Fit:
        """In the plain basis, if its modes are as slow as those of the rich one."""
        states = np.ascontiguousarray(states[:: -(-len(states) // _SAMPLE)])
        jumps, wanted = list(self._jumps(states)), self.settings.eigenpairs
        basis: Basis = self._rich_basis(states, jumps)
        modes = _modes(basis, states, jumps)
        rates = rates_for(modes, wanted, len(states) * _JUMPS)
        k = len(rates) - 1
        given = self.given_tests(states)
        plain = self._polynomial(given, [], []).scaled_to(states) if given else range_basis(states)
        plain_modes = _modes(plain, states, jumps)
        tolerance = np.minimum(_AS_SLOW * rates[-1], 0.5 * (rates[-1] - rates[:-1]))
        if len(plain_modes.rates) >= k and (plain_modes.rates[:k] <= rates[:k] + tolerance).all():
            as_quiet = _noise(plain, plain_modes, states, jumps) <= 1.5 * _noise(basis, modes, states, jumps)
            basis, modes = (plain, plain_modes) if as_quiet else (basis, modes)
        self._doubts = [*self._unexplained(states, jumps, rates), *self._lost_wells(states, jumps, rates)]
        return Fit(basis, modes, rates, rates[-1])

    def _jumps(self, states: np.ndarray) -> Iterator[Transitions]:
        propagator = self.family.propagator(self.with_first_guide(self._tuning))
        for number in range(_JUMPS):  # at the last iterations, which no walk reaches
            yield propagator.transitions(
                states, Stream(self.settings.seed or 0, MAX_RUNS + self._tuning.stage, 2**29 + number)
            )

    def _polynomial(
        self, given: int, coordinates: list[list[Count]], products: list[tuple[int, ...]]
    ) -> Polynomial:
        every = [list[Count]()] * given + coordinates
        monomials = [(), *((n,) for n in range(len(every))), *products]
        return Polynomial.basis(self.space, "tests" if given else "", every, monomials)

    def _rich_basis(self, states: np.ndarray, jumps: list[Transitions]) -> Mixture:
        groups = [
            counts_of(bits)
            for bits in np.array_split(np.arange(self.space.bits), min(self.space.bits, _GROUPS))
        ]
        linear = _modes(self._polynomial(0, groups, []), states, jumps).left[1:, 1 : _SLOW_COORDINATES + 1]
        slow = [
            [
                count._replace(weight=weight)
                for group, weight in zip(groups, weights, strict=True)
                for count in group
            ]
            for weights in linear.T
        ]
        every_bit = counts_of(np.arange(self.space.bits))
        walls = [unlike_pairs(self.space.bits, offset) for offset in (1, 2) if offset < self.space.bits]
        given, collective = self.given_tests(states), [every_bit, *slow, *walls]
        chosen = [*range(min(given, _SLOW_COORDINATES)), *range(given, given + 1 + len(slow))]
        products: list[tuple[int, ...]] = [*itertools.combinations_with_replacement(chosen, 2)]
        products += [(n,) * degree for n in chosen for degree in range(3, _DEGREE + 1)]
        polynomial = self._polynomial(given, collective + groups, products).scaled_to(states)
        return _side_by_side(
            polynomial, range_basis(states), self._tuning.core_tests, _parity(states, jumps[0])
        )

    def _unexplained(
        self, states: np.ndarray, jumps: list[Transitions], rates: np.ndarray
    ) -> Iterator[Doubt]:
        """Where the states' numbers say nothing about the matrix, every function of them is a random one."""
        if len(np.unique(states, axis=0)) <= _GROUPS:  # each has its own indicator
            return
        stays = [(moves.arrivals == states[moves.parents]).all(axis=1) for moves in jumps]
        kept = sum(abs(moves.factors) @ stay for moves, stay in zip(jumps, stays, strict=True))
        lost = 1 - kept / sum(abs(moves.factors).sum() for moves in jumps)
        for level in np.flatnonzero(-np.expm1(-rates[: self.settings.eigenpairs]) > _NO_BETTER * lost)[:1]:
            cause = "the pilot found no function of the states that resembles its eigenvector"
            yield Doubt(int(level), cause, "`tests` that do, or more particles")

    def _lost_wells(self, states: np.ndarray, jumps: list[Transitions], rates: np.ndarray) -> Iterator[Doubt]:
        """An island that grows fast enough to hold a level, in a place that the walk has left."""
        islands = self._tuning.islands
        if islands is None or islands.signed:
            return
        bits = bits_of(states, self.space.bits)
        directions = islands.centres - bits.mean(axis=0)
        beyond = (bits - bits.mean(axis=0)) @ directions.T >= (directions**2).sum(axis=1) / 2
        apart = beyond.mean(axis=0) < _UNVISITED
        growth = np.log(np.mean([moves.factors.sum() for moves in jumps]) / len(states))
        best = (islands.log_growths + 2 * islands.errors)[apart].max(initial=-np.inf)
        for level in np.flatnonzero(best > growth - rates[: self.settings.eigenpairs] + 1e-9)[:1]:
            cause = "the pilot found another well that may hold it, and could not keep particles in both"
            yield Doubt(int(level), cause, "more particles")


def _parity(states: np.ndarray, moves: Transitions) -> np.ndarray | None:
    """Bits whose parity changes in most jumps. It turns each slow mode into one of the opposite sign."""
    changes, sizes = moves.arrivals ^ states[moves.parents], abs(moves.factors)
    lowest = np.eye(1, states.shape[1], dtype=np.uint64)[0]
    for mask in (~(0 * lowest), lowest):
        if sizes @ (np.bitwise_count(changes & mask).sum(axis=1) & 1) > 0.6 * sizes.sum():
            return mask
    return None


def _side_by_side(
    polynomial: Polynomial, ranges: RangeTable, core: CoreForm | None, parity: np.ndarray | None
) -> Mixture:
    """The basis that has the functions of each part, and with a parity, all of those again times it."""
    sizes = [
        polynomial.coefficients.shape[1],
        ranges.table.shape[1],
        0 if core is None else core.values.shape[1],
    ]
    identity = np.eye(sum(sizes))
    own = np.split(identity if parity is None else np.kron([[1, 0, 0, 1]], identity), np.cumsum(sizes)[:-1])
    core = core and replace(core, values=core.values / abs(core.values).max(axis=0) @ own[2])
    return MixtureForm(polynomial.combined(own[0]).form, ranges.combined(own[1]), core, parity).on(
        polynomial.space
    )


def _images(basis: Basis, count: int, jumps: list[Transitions]) -> Iterator[np.ndarray]:
    """Each jump's estimate of Aᵀ f at the states, for every function f."""
    import scipy.sparse

    for moves in jumps:
        weights = scipy.sparse.csr_array(
            (moves.factors, (moves.parents, np.arange(len(moves.parents)))), (count, len(moves.parents))
        )
        yield (weights @ basis(moves.arrivals).T).T


def _modes(basis: Basis, states: np.ndarray, jumps: list[Transitions]) -> Modes:
    before, count = basis(states), len(states)
    after = sum(_images(basis, count, jumps), np.zeros_like(before)) / len(jumps)
    modes = general_modes(before, after, Transitions(np.arange(count), states, np.ones(count)))
    squares = (modes.right.T @ before) ** 2
    sound = squares.sum(axis=1) ** 2 >= min(_LEAST_SUPPORT, count / 2) * (squares**2).sum(axis=1)
    if not sound.any():
        return modes
    # The first is the one without a node, though -λ1 may look larger.
    rates, left, right = modes.rates[sound], modes.left[:, sound], modes.right[:, sound]
    means = left.T @ before.mean(axis=1)
    first = np.argmax(abs(means) * (rates <= rates[0] + _AS_SLOW))
    order = np.r_[first, np.delete(np.arange(len(rates)), first)]
    signs = np.where(means[order] < 0, -1.0, 1.0)
    return Modes(rates - rates[0], left[:, order] * signs, right[:, order] * signs)


def _noise(basis: Basis, modes: Modes, states: np.ndarray, jumps: list[Transitions]) -> float:
    """The relative variance that one jump gives the first eigenvalue."""
    first = basis.combined(modes.left[:, :1])
    before, after = first(states)[0], next(_images(first, len(states), jumps))[0]
    return float(np.var(after / after.mean() - before / before.mean())) + 1e-20
