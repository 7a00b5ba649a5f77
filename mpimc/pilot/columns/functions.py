"""Test functions of all states, for vectors that no core holds.

They are the slowest modes of the walk among the user's tests, ranges of states, polynomials in the states'
bits, and the core's eigenvectors. So the user's own tests never narrow the space.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpimc.functions.lookups import CoreForm
from mpimc.interface.family import Family
from mpimc.interface.propagator import Propagator, Transitions
from mpimc.interface.tuning import Doubt
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.columns.bases import Sample, plain_basis, rich_basis
from mpimc.pilot.columns.exploration import LEAST_STAGES, RANGES, Explorer, Fit, rates_for
from mpimc.pilot.columns.guide import first_guide, refitted
from mpimc.pilot.columns.tuning import CoreLevels, SearchedTuning
from mpimc.pilot.columns.wells import bits_of, held
from mpimc.pilot.modes import Modes
from mpimc.settings import Settings
from mpimc.states.index import StateIndex

_SAMPLE, _GUIDE_SAMPLE, _JUMPS = 16_384, 4096, 12  # states that are fitted to, and jumps from each
_AS_SLOW, _AS_QUIET = 0.05, 1.5  # of the next rate and of the noise: what a cheaper basis may lose
_NO_BETTER = 0.7  # of the rate of a random function: a mode that decays so fast explains nothing
_UNVISITED = 1e-3  # the share of the walk beyond which an island is not a separate well
_SEEN = 0.5  # the share of a vector on some states, from which on they cover it


class FunctionSearch(Explorer[SearchedTuning]):
    def __init__(self, family: Family, settings: Settings, tuning: SearchedTuning) -> None:
        super().__init__(family, settings)
        self._tuning, self._doubts = tuning, list[Doubt]()
        self._remote: tuple[np.ndarray, np.ndarray] | None = (
            None  # the start of levels that the walk never meets
        )

    def is_settled(self, tuning: SearchedTuning) -> bool:
        return tuning.rounds >= LEAST_STAGES

    def advance(self, tuning: SearchedTuning) -> SearchedTuning:
        after = replace(super().advance(tuning), doubts=self._doubts or None)
        if not after.ready or self._remote is None:
            return after
        assert after.trial_states is not None and after.trial_weights is not None
        states, weights = self._remote
        return replace(
            after,
            trial_states=np.r_[after.trial_states, states],
            trial_weights=np.r_[after.trial_weights, weights],
        )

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
        sample, wanted, given = (
            Sample(states, list(self._jumps(states))),
            self.settings.eigenpairs,
            self.given_tests(states),
        )
        levels = self._core_levels()
        rich = rich_basis(self.space, given, sample, CoreForm(levels.states, levels.left, closed=False))
        modes, origins = _with_remote(sample.modes(rich), rich.form.parity is not None, levels, sample)
        rates = rates_for(modes, wanted, len(states) * _JUMPS)
        k = len(rates) - 1
        self._doubts = list(self._unexplained(sample, rates))
        if (origins[:k] >= 0).any():
            self._remote = levels.states, levels.right[:, origins[:k]] * (origins[:k] >= 0)
        self._doubts += self._lost_wells(sample, rates, levels.states if self._remote else states[:0])
        plain = plain_basis(self.space, given, states)
        plain_modes = sample.modes(plain)
        tolerance = np.minimum(_AS_SLOW * rates[-1], 0.5 * (rates[-1] - rates[:-1]))
        as_slow = len(plain_modes.rates) >= k and (plain_modes.rates[:k] <= rates[:k] + tolerance).all()
        if (
            not self._remote
            and as_slow
            and sample.noise(plain, plain_modes) <= _AS_QUIET * sample.noise(rich, modes)
        ):
            return Fit(plain, plain_modes, rates, rates[-1])
        return Fit(rich, modes, rates, rates[-1])

    def _core_levels(self) -> CoreLevels:
        """For the guided matrix, with left vectors of at most 1 that give their right ones 1."""
        levels = self._tuning.core_levels
        if levels is None:  # in a file of format 1
            return CoreLevels(self.phases(), np.empty((0, 0)), np.empty((0, 0)), np.empty(0))
        logs = self.family.propagator(self.with_first_guide(self._tuning)).log_guide(levels.states)[:, None]
        left, right = levels.left * np.exp(logs.min() - logs), levels.right * np.exp(logs - logs.max())
        left /= np.maximum(abs(left).max(axis=0), 1e-300)
        overlaps = (left * right).sum(axis=0)
        return replace(levels, left=left, right=right / np.where(overlaps == 0, 1, overlaps))

    def _jumps(self, states: np.ndarray) -> Iterator[Transitions]:
        propagator = self.family.propagator(self.with_first_guide(self._tuning))
        for number in range(_JUMPS):  # at the last iterations, which no walk reaches
            yield propagator.transitions(
                states, Stream(self.settings.seed or 0, MAX_RUNS + self._tuning.stage, 2**29 + number)
            )

    def _unexplained(self, sample: Sample, rates: np.ndarray) -> Iterator[Doubt]:
        """Where the states' numbers say nothing about the matrix, every function of them is a random one."""
        if len(np.unique(sample.states, axis=0)) <= RANGES:  # each has its own indicator
            return
        for level in np.flatnonzero(
            -np.expm1(-rates[: self.settings.eigenpairs]) > _NO_BETTER * sample.moving
        )[:1]:
            cause = "the pilot found no function of the states that resembles its eigenvector"
            yield Doubt(int(level), cause, "`tests` that do, or more particles")

    def _lost_wells(self, sample: Sample, rates: np.ndarray, added: np.ndarray) -> Iterator[Doubt]:
        """An island that grows fast enough to hold a level, but is not in the walk or on `added` states."""
        islands = self._tuning.islands
        if islands is None or islands.signed:
            return
        bits = bits_of(sample.states, self.space.bits)
        directions = islands.centres - bits.mean(axis=0)
        beyond = (bits - bits.mean(axis=0)) @ directions.T >= (directions**2).sum(axis=1) / 2
        apart = beyond.mean(axis=0) < _UNVISITED
        apart &= held(added, islands.states) < _SEEN
        best = (islands.log_growths + 2 * islands.errors)[apart].max(initial=-np.inf)
        for level in np.flatnonzero(best > np.log(sample.growth) - rates[: self.settings.eigenpairs] + 1e-9)[
            :1
        ]:
            cause = "the pilot found another well that may hold it, and could not keep particles in both"
            yield Doubt(int(level), cause, "more particles")


def _with_remote(modes: Modes, doubled: bool, levels: CoreLevels, sample: Sample) -> tuple[Modes, np.ndarray]:
    """Adds the levels that the core holds well and the walk never meets, such as those of a metastable phase.

    Also returns each mode's place among the core's levels, or -1. The basis's first half, if it is `doubled`,
    ends in their left vectors.
    """
    visited = StateIndex(sample.states).look_up(levels.states, np.ones((len(sample.states), 1)))[0]
    rates = np.log(sample.growth / np.maximum(levels.sizes, 1e-300))
    remote = np.flatnonzero(levels.tight & (visited @ levels.densities < _SEEN))
    size = len(modes.left)
    left = np.eye(size)[:, size // (1 + doubled) - len(rates) + remote]
    every = np.r_[modes.rates, np.maximum(rates[remote], 0)]
    order = np.argsort(every, kind="stable")
    merged = Modes(every[order], np.c_[modes.left, left][:, order], np.c_[modes.right, 0 * left][:, order])
    return merged, np.r_[np.full(len(modes.rates), -1), remote][order]
