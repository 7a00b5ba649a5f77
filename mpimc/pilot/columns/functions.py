"""Test functions of all states, for vectors that no core holds.

They are the slowest modes of the walk among the user's tests, ranges of states, polynomials in the states'
bits, and the core's eigenvectors. So the user's own tests never narrow the space.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpimc.functions.guide import GuideForm
from mpimc.functions.lookups import CoreForm
from mpimc.interface.family import Family
from mpimc.interface.propagator import Propagator, Transitions
from mpimc.interface.tuning import Doubt
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.columns import guide
from mpimc.pilot.columns.bases import RANGES, Basis, Modes, Sample, plain_basis, rich_basis
from mpimc.pilot.columns.rates import tracked_rates
from mpimc.pilot.columns.tuning import CoreLevels, SearchedTuning, Task
from mpimc.pilot.columns.wells import bits_of, dephasing, held, pieces
from mpimc.pilot.subpopulations import comb
from mpimc.settings import Settings
from mpimc.states.index import StateIndex

_MOST_ITERATIONS, _SHORTEST_STAGE, _LONGEST_STAGE = 4096, 64, 512
_FEWEST_WALKERS, _SAMPLE = 2048, 16_384
_SNAPSHOTS, _JUMPS = 4, 12  # of a walk's second half that are fitted to, and jumps from each of their states
_RELAXATIONS = 4  # how many the walk must have lasted for its sample to be typical
_TRACE = (
    1e-3  # the share of the start in wells that the walk may have lost, so that one can grow if it belongs
)
_AS_SLOW, _AS_QUIET = 0.05, 1.5  # of the next rate and of the noise: what a cheaper basis may lose
_NO_BETTER = 0.7  # of the rate of a random function: a mode that decays so fast explains nothing
# Of the gap of |A|: the dephasing at which a flux makes the first level cross the one with a winding.
_CROSSING = 1 / 4
_SEEN = 0.5  # the share of a vector on some states, from which on they cover it


class FunctionSearch:
    """One stage. It walks on with one positive vector, and fits the guide or else the test functions."""

    def __init__(self, family: Family, settings: Settings, tuning: SearchedTuning) -> None:
        assert tuning.start_states is not None and tuning.wells and tuning.core_levels
        self.space, self.wanted, self.particles = family.space, settings.eigenpairs, settings.particles or 0
        self._start, self._wells, self._levels = tuning.start_states, tuning.wells, tuning.core_levels
        self._family, self._tuning, self._propagator = family, tuning, family.propagator(tuning)
        self._stream = Stream(settings.seed or 0, MAX_RUNS + tuning.stage, 0)

    def advance(self) -> SearchedTuning:
        tuning = self._tuning
        if not tuning.rounds:
            return self._with_guide()
        missing = (tuning.iterations_needed or 0) - tuning.iterations
        length = max(_SHORTEST_STAGE, min(missing + missing // 4, tuning.iterations, _LONGEST_STAGE))
        # Higher modes are faint and crowded, so it takes a large sample to tell them apart.
        count = _SAMPLE if self.wanted > 3 else min(max(self.particles // 8, _FEWEST_WALKERS), _SAMPLE)
        start = self._start[comb(np.ones(len(self._start)), count, 0.5)]
        ends = [piece.walkers for piece in pieces(self._propagator, start, length, count, self._stream)]
        states = np.concatenate(
            ends[::-1][: max(len(ends) // 2, _SNAPSHOTS) : -(-len(ends) // (2 * _SNAPSHOTS))]
        )
        tuning = replace(
            tuning,
            iterations=tuning.iterations + length,
            particle_steps=tuning.particle_steps + count * length + len(states),
            start_states=ends[-1],
        )
        states = np.ascontiguousarray(states[:: -(-len(states) // _SAMPLE)])
        if self._propagator.is_complex:
            return self._with_mild_phases(tuning, states)
        return self._with_tests(tuning, Sample(states, self._jumps(states), self.wanted))

    def _with_guide(self) -> SearchedTuning:
        def guided(form: GuideForm | None) -> Propagator:
            return self._family.propagator(replace(self._tuning, guide_form=form))

        start = self._start[comb(np.ones(len(self._start)), _FEWEST_WALKERS, 0.5)]
        form, walkers = guide.fitted_guide(self.space, guided, start, self._stream)
        steps = guide.ROUNDS * guide.STEPS
        work = self._tuning.particle_steps + steps * len(start)
        return replace(
            self._tuning, guide_form=form, start_states=walkers, iterations=steps, particle_steps=work
        )

    def _with_mild_phases(self, tuning: SearchedTuning, states: np.ndarray) -> SearchedTuning:
        """The first vector of |A| serves for that of A, unless the phases could bring another level down."""
        jumps = self._jumps(states)
        sizes = [moves._replace(factors=abs(moves.factors)) for moves in jumps]
        found = self._with_tests(tuning, Sample(states, sizes, 1))
        assert found.rates is not None and found.trial_weights is not None
        if dephasing(np.concatenate([moves.factors for moves in jumps])) > _CROSSING * found.rates[1]:
            wells = replace(self._wells, signed=True)
            return replace(tuning, task=Task.SOLVE_CORE, wells=wells, guide_form=None)
        return replace(found, trial_weights=(1 + 1j) * found.trial_weights, renews_trials=False)

    def _with_tests(self, tuning: SearchedTuning, sample: Sample) -> SearchedTuning:
        """The test functions, their rates, and a start that is close to the right eigenvectors."""
        assert tuning.start_states is not None
        states, levels, is_complex = sample.states, self._core_levels(), self._propagator.is_complex
        basis = rich_basis(self.space, sample, CoreForm(levels.states, levels.left, closed=False))
        modes, origins = _with_remote(basis, levels, sample)
        found = len(modes.rates)
        self.wanted = min(self.wanted, found)  # the statistics flags the levels that have no function
        rates = tracked_rates(modes.rates, self.wanted, found <= self.wanted + 2, len(states) * _JUMPS)
        rates = rates[:2] if is_complex else rates  # trial vectors, which guards need, must be real
        k = len(rates) - 1
        remote = levels.states if (origins[:k] >= 0).any() else states[:0]
        if not len(remote):  # the plain basis is cheaper, if its modes are as slow and as quiet
            plain_modes = sample.modes(plain := plain_basis(self.space, states))
            limits = rates[:k] + np.minimum(_AS_SLOW * rates[-1], 0.5 * (rates[-1] - rates[:-1]))
            as_slow = len(plain_modes.rates) >= k and (plain_modes.rates[:k] <= limits).all()
            if as_slow and sample.noise(plain, plain_modes) <= _AS_QUIET * sample.noise(basis, modes):
                basis, modes = plain, plain_modes
        starts = [tuning.start_states, self._wells.states[:, 0]]
        weights = [
            basis(part).T @ modes.right[:, :k] * share / len(part)
            for part, share in zip(starts, (1, _TRACE), strict=True)
        ]
        enough = min(_RELAXATIONS / max(rates[-1] - rates[self.wanted - 1], 1e-9), _MOST_ITERATIONS)
        return replace(
            tuning,
            ready=bool(tuning.iterations >= enough),
            iterations_needed=int(enough),
            tests=basis.combined(np.repeat(modes.left[:, :k], 1 + is_complex, axis=1)),
            rates=rates,
            renews_trials=True,
            trial_rate=float(rates[-1]),
            trial_states=np.concatenate([*starts, remote]),
            trial_weights=np.vstack(
                [*weights, levels.right[: len(remote), origins[:k]] * (origins[:k] >= 0)]
            ),
            doubts=[*self._unexplained(sample, rates), *self._lost_wells(sample, rates, remote)] or None,
        )

    def _core_levels(self) -> CoreLevels:
        """For the guided matrix, with left vectors of at most 1 that give their right ones 1."""
        levels = self._levels
        logs = self._propagator.log_guide(levels.states)[:, None]
        left, right = levels.left * np.exp(logs.min() - logs), levels.right * np.exp(logs - logs.max())
        left /= np.maximum(abs(left).max(axis=0), 1e-300)
        overlaps = (left * right).sum(axis=0)
        return replace(levels, left=left, right=right / np.where(overlaps == 0, 1, overlaps))

    def _jumps(self, states: np.ndarray) -> list[Transitions]:
        """At the last iterations, which no walk reaches."""
        streams = (self._stream._replace(iteration=2**29 + number) for number in range(_JUMPS))
        return [self._propagator.transitions(states, stream) for stream in streams]

    def _unexplained(self, sample: Sample, rates: np.ndarray) -> Iterator[Doubt]:
        """Where the states' numbers say nothing about the matrix, every function of them is a random one."""
        if len(np.unique(sample.states, axis=0)) <= RANGES:  # each has its own indicator
            return
        for level in np.flatnonzero(-np.expm1(-rates[: self.wanted]) > _NO_BETTER * sample.moving_share)[:1]:
            cause = "the pilot found no function of the states that resembles its eigenvector"
            yield Doubt(int(level), cause, "`tests` that do, or more particles")

    def _lost_wells(self, sample: Sample, rates: np.ndarray, added: np.ndarray) -> Iterator[Doubt]:
        """A well that grows fast enough to hold a level, but is not in the walk or on `added` states."""
        wells = self._wells
        if wells.signed:
            return
        bits = bits_of(sample.states, self.space.bits)
        directions = wells.centres - bits.mean(axis=0)
        beyond = (bits - bits.mean(axis=0)) @ directions.T >= (directions**2).sum(axis=1) / 2
        apart = beyond.mean(axis=0) < _TRACE
        apart &= held(added, wells.states) < _SEEN
        best = (wells.log_growths + 2 * wells.errors)[apart].max(initial=-np.inf)
        for level in np.flatnonzero(best > np.log(sample.growth) - rates[: self.wanted] + 1e-9)[:1]:
            cause = "the pilot found another well that may hold it, and could not keep particles in both"
            yield Doubt(int(level), cause, "more particles")


def _with_remote(basis: Basis, levels: CoreLevels, sample: Sample) -> tuple[Modes, np.ndarray]:
    """The walk's modes, and the levels that the core holds and the walk never meets, as in another phase.

    Also returns each mode's place among the core's levels, or -1. The basis, before a parity doubles it,
    ends in their left vectors.
    """
    visited = StateIndex(sample.states).look_up(levels.states, np.ones((len(sample.states), 1)))[0]
    rates = np.log(sample.growth / np.maximum(levels.sizes, 1e-300))
    remote = np.flatnonzero(levels.tight & (visited @ levels.densities < _SEEN))
    halves = 1 + (basis.parity is not None)
    size = len(basis(sample.states[:0]))
    left = np.eye(size)[:, size // halves - len(rates) + remote]
    # A fit to the few walkers on their states would be wild.
    fitted = np.tile(~left[: size // halves].any(axis=1), halves)[:, None]
    modes = sample.modes(lambda rows: basis(rows) * fitted)
    every = np.r_[modes.rates, np.maximum(rates[remote], 0)]
    order = np.argsort(every, kind="stable")
    merged = Modes(every[order], np.c_[modes.left, left][:, order], np.c_[modes.right, 0 * left][:, order])
    return merged, np.r_[np.full(len(modes.rates), -1), remote][order]
