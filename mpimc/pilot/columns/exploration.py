"""Pilot stages that walk with one positive vector, and fit functions to the jumps that they see."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np

from mpimc.errors import RunError
from mpimc.functions.lookups import RangeTable
from mpimc.functions.mixtures import Mixture
from mpimc.functions.polynomials import Polynomial
from mpimc.interface.family import Family, OwnTuning
from mpimc.interface.propagator import Propagator, Transitions
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.particles.rows import in_state_order
from mpimc.pilot.modes import Modes, tracked_rates
from mpimc.pilot.user_guide import refit_user_guide, user_guide
from mpimc.pilot.walk import walk
from mpimc.settings import Settings

LEAST_STAGES = 5  # the guide has settled by then
MOST_ITERATIONS, SHORTEST_STAGE, LONGEST_STAGE = 4096, 16, 512
FEWEST_TEETH, MOST_TEETH = 2048, 16_384
RANGES = 64
_RELAXATIONS = 4  # how many the walk must have lasted for its sample to be typical
_TRACE = 1e-3  # the share of the start in phases that the walk may have lost


class Fit(NamedTuple):
    basis: Polynomial | RangeTable | Mixture
    modes: Modes
    rates: np.ndarray  # of the modes to track, and of the next
    trial_rate: float  # of the slowest other mode that seeds made from the basis can contain


class Explorer(ABC, Generic[OwnTuning]):
    """A family supplies the basis of its test functions, and may override the other steps."""

    def __init__(self, family: Family[OwnTuning], settings: Settings) -> None:
        self.family, self.space, self.settings = family, family.space, settings

    def is_settled(self, tuning: OwnTuning) -> bool:
        """Whether the guide has had enough stages, the one just walked included."""
        return tuning.stage >= LEAST_STAGES

    def advance(self, tuning: OwnTuning) -> OwnTuning:
        seed, particles, eigenpairs = self.settings.seed, self.settings.particles, self.settings.eigenpairs
        assert particles is not None and seed is not None and tuning.start_states is not None
        start, tuning = tuning.start_states, self.with_first_guide(tuning)
        missing = (tuning.iterations_needed or 0) - tuning.iterations
        length = max(SHORTEST_STAGE, min(missing + missing // 4, tuning.iterations, LONGEST_STAGE))
        # Higher modes are faint and crowded, so it takes a large sample to tell them apart.
        teeth = MOST_TEETH if eigenpairs > 3 else min(max(particles // 8, FEWEST_TEETH), MOST_TEETH)
        propagator, run = self.family.propagator(tuning), MAX_RUNS + tuning.stage
        states = walk(self.space, propagator, start, teeth, length, Stream(seed, run, 0))
        moves = propagator.transitions(states, Stream(seed, run, length))
        tuning = replace(
            tuning,
            stage=tuning.stage + 1,
            iterations=tuning.iterations + length,
            particle_steps=tuning.particle_steps + teeth * length + len(states),
            start_states=states[-teeth:].copy(),
        )
        if self.is_settled(tuning):
            tuning = self._with_tests(tuning, self.fit(states, moves), states[-teeth:])
        return self.with_better_guide(tuning, propagator, states, moves)

    def _with_tests(self, tuning: OwnTuning, fit: Fit, start: np.ndarray) -> OwnTuning:
        """The test functions, their rates, and a start that is close to the right eigenvectors."""
        k, phases = len(fit.rates) - 1, self.phases()
        shares = np.r_[
            np.full(len(start), 1 / len(start)), np.full(len(phases), _TRACE / max(len(phases), 1))
        ]
        start = np.concatenate([start, phases])
        relaxation = 1 / max(fit.rates[-1] - fit.rates[self.settings.eigenpairs - 1], 1e-9)
        enough = min(_RELAXATIONS * relaxation, MOST_ITERATIONS)
        return replace(
            tuning,
            ready=bool(tuning.iterations >= enough),
            iterations_needed=int(enough),
            tests=fit.basis.combined(fit.modes.left[:, :k]).form,
            rates=fit.rates,
            renews_trials=True,
            trial_rate=float(fit.trial_rate),
            trial_states=start,
            trial_weights=np.ascontiguousarray(
                (fit.basis.combined(fit.modes.right[:, :k])(start) * shares).T
            ),
        )

    def phases(self) -> np.ndarray:
        """States of which the start has a trace, so that a metastable phase can grow if it belongs."""
        return np.empty((0, self.space.words), np.uint64)

    def with_first_guide(self, tuning: OwnTuning) -> OwnTuning:
        if self.space.functions["guide"] is None or tuning.guide is not None or tuning.start_states is None:
            return tuning
        return replace(tuning, guide=user_guide(self.space, 1.0, tuning.start_states).form)

    def with_better_guide(
        self, tuning: OwnTuning, propagator: Propagator, states: np.ndarray, moves: Transitions
    ) -> OwnTuning:
        guide = tuning.guide and refit_user_guide(tuning.guide.on(self.space), states, moves).form
        return replace(tuning, guide=guide)

    def given_tests(self, states: np.ndarray) -> int:
        return 0 if self.space.functions["tests"] is None else len(self.space.evaluate("tests", states[:1]))

    @abstractmethod
    def fit(self, states: np.ndarray, moves: Transitions) -> Fit:
        """The slowest modes of the walk that these states sample."""


def rates_for(modes: Modes, eigenpairs: int, jumps: int) -> np.ndarray:
    if len(modes.rates) < eigenpairs:
        raise RunError(
            f"the pilot found only {len(modes.rates)} independent test functions; "
            "ask for fewer eigenpairs, or give the operator more tests"
        )
    return tracked_rates(modes.rates, eigenpairs, len(modes.rates) <= eigenpairs + 2, jumps)


def range_basis(states: np.ndarray) -> RangeTable:
    """Indicators of single states if there are few, else of ranges that hold like numbers of particles."""
    ordered = states[in_state_order(states)]
    firsts = np.flatnonzero((ordered[1:] != ordered[:-1]).any(axis=1)) + 1
    if len(firsts) >= RANGES:
        quantiles = np.arange(1, RANGES) * len(states) // RANGES
        firsts = np.unique(firsts[np.searchsorted(firsts[:-1], quantiles)])
    return RangeTable(ordered[firsts], np.eye(len(firsts) + 1))
