"""The pilot's stages, and the choice between its three kinds of test function.

A matrix that is small enough is solved roughly as a whole. In a larger one the pilot looks for wells, and
selects a core of important states in all of them. If a leading vector lies outside that core, it fits
functions of all states instead.
"""

import math
from dataclasses import replace

import numpy as np

from mpimc.deterministic.krylov import DENSE_DIMENSION, Pairs
from mpimc.errors import InputError
from mpimc.interface.columns import ColumnSource
from mpimc.interface.family import Family
from mpimc.particles.lanes import LANES
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.columns import outcome, whole
from mpimc.pilot.columns.core import Core
from mpimc.pilot.columns.functions import FunctionSearch
from mpimc.pilot.columns.guide import users_guide
from mpimc.pilot.columns.tuning import CoreLevels, SearchedTuning, Task, Wells
from mpimc.pilot.columns.wells import distinct, founders_of, held, most_visited, settle, steps_for, survey
from mpimc.settings import Settings
from mpimc.states.index import StateIndex

SMALLEST_CORE, LARGEST_CORE = 2048, 32_768
MOST_ENTRIES = 4_000_000  # of a core
_SEARCH_ENTRIES, _FULL_EFFORT = (
    3000,
    20_000,
)  # what a stage of the search lists for each particle, up to so many
_UNIT_STEP = 32  # bits: a matrix of ordinary size keeps the unit 1
_STARTING_ROUNDS, _GROWING_ROUNDS = 12, 4
_SIGN_DECAYS, _SIGN_STEPS = 8, (32, 400)  # for which the signs are tried, and its limits
_SETTLED = 0.05  # the share of newcomers at which choosing a core again no longer pays
_RANKING, _STEERING = (1e-3, 30), (1e-5, 100)  # (tolerance, most steps): to rank states, and to test a run
# The share of a leading well's walkers that a core must hold. Without the rows, each jump out of it is noise,
# and with phases the particles outside it must cancel as well.
_LEAST_HELD, _LEAST_HELD_IF_NOISY = 0.1, 0.5


class Pilot:
    """`columns` lists the matrix. They may be estimates, as a sampler's are, and `exact` then is false."""

    def __init__(
        self,
        family: Family,
        columns: ColumnSource,
        settings: Settings,
        whole_states: int,
        exact: bool = True,
    ) -> None:
        assert settings.particles is not None and settings.seed is not None
        self.family, self.columns, self.settings = family, columns, settings
        self.whole_states, self.exact, self.seed = whole_states, exact, settings.seed
        self.wanted, self.count = settings.eigenpairs, settings.eigenpairs + outcome.SPARE_PAIRS
        self.particles = settings.particles
        self.search_entries = _SEARCH_ENTRIES * min(settings.particles, _FULL_EFFORT)
        self.core_size = int(np.clip(settings.particles // 3, SMALLEST_CORE, LARGEST_CORE))

    def advance(self, tuning: SearchedTuning | None) -> SearchedTuning:
        if tuning is None:
            return self._outset()
        stages = {
            Task.EXPLORE: lambda: FunctionSearch(self.family, self.settings, tuning).advance(),
            Task.SOLVE_WHOLE: lambda: whole.solve_roughly(
                self._core(tuning), tuning, self.wanted, self.exact, self.particles
            ),
            Task.SOLVE_STIFF: lambda: whole.solve_stiff(self._core(tuning), tuning, self.wanted, self.exact),
            Task.SETTLE_WELLS: lambda: self._settle_wells(tuning),
            Task.START_CORE: lambda: self._start_core(tuning),
            Task.GROW_CORE: lambda: self._grow_core(tuning),
            Task.SOLVE_CORE: lambda: self._solve_core(tuning),
        }
        after = replace(stages[Task(tuning.task)](), stage=tuning.stage + 1)
        if after.ready:
            return replace(after, core=None, right=None, left=None, wells=None, core_levels=None)
        return replace(after, rounds=tuning.rounds + 1 if after.task == tuning.task else 0)

    def _stream(self, tuning: SearchedTuning) -> Stream:
        return Stream(self.seed, MAX_RUNS + tuning.stage, 0)

    def _core(self, tuning: SearchedTuning) -> Core:
        assert tuning.core is not None
        return Core(self.columns, tuning.core, tuning.unit)

    def _outset(self) -> SearchedTuning:
        """The unit and the shift, and either all the states or a survey of them."""
        columns, start = self.columns, self.columns.starts
        is_paper = self.settings.method == "paper"
        states, is_whole = columns.reached(SMALLEST_CORE if is_paper else self.whole_states)
        if len(states) < self.wanted:
            raise InputError(
                f"the start leads to only {len(states)} states, too few for {self.wanted} eigenpairs"
            )
        near = Core(columns, states[:SMALLEST_CORE], 1.0)
        unit = 2.0 ** (_UNIT_STEP * int(math.frexp(abs(near.block).max())[1] / _UNIT_STEP))
        tuning = SearchedTuning(stage=1, unit=unit, sign=-1.0 if columns.which == "lowest" else 1.0)
        if is_whole and not is_paper:
            return replace(tuning, task=Task.SOLVE_WHOLE, core=states.copy())

        found = survey(columns, unit, self.search_entries // self._entries(near), self._stream(tuning))
        core = Core(columns, distinct(np.r_[found.deep, states[:DENSE_DIMENSION]])[:DENSE_DIMENSION], unit)
        tuning = replace(tuning, far_end=found.far_end, particle_steps=found.listed)
        tuning = outcome.with_shift(tuning, columns, self._solved(core, tuning, _RANKING).values)
        founders = founders_of(found, start)
        return replace(
            tuning, ready=is_paper, task=Task.SETTLE_WELLS, core=core.states, start_states=founders
        )

    def _entries(self, core: Core) -> int:
        """What it costs to list one column, in entries."""
        return self.columns.listing_cost(max(core.block.nnz // len(core), 1))

    def _solved(
        self,
        core: Core,
        tuning: SearchedTuning,
        precision: tuple[float, int],
        left: bool = False,
        spare: int = 0,
    ) -> Pairs:
        return core.solve(self.count + spare, outcome.origin(tuning, self.columns), *precision, left=left)

    def _settle_wells(self, tuning: SearchedTuning) -> SearchedTuning:
        assert tuning.start_states is not None and tuning.core is not None
        space, founders = self.family.space, tuning.start_states
        guide = users_guide(space, 1.0, founders)
        walkers = LANES * len(founders)
        affordable = self.search_entries // (
            walkers * (self._entries(self._core(tuning)) if self.exact else 1)
        )
        steps, propagator = (
            steps_for(space.bits, affordable),
            self.family.propagator(replace(tuning, guide_form=guide)),
        )
        wells = settle(propagator, founders, space.bits, steps, tuning.unit, self._stream(tuning))
        if propagator.is_complex and self.wanted > 1:  # mild phases leave only the first level in its place
            wells = replace(wells, signed=True)
        return replace(
            tuning,
            task=Task.START_CORE,
            wells=wells,
            particle_steps=tuning.particle_steps + steps * walkers,
        )

    def _start_core(self, tuning: SearchedTuning) -> SearchedTuning:
        """A small core moves cheaply towards the important states. Extra vectors keep rival wells in it."""
        assert tuning.wells is not None and tuning.core is not None
        half = DENSE_DIMENSION // 2
        states = distinct(np.r_[tuning.core[:half], most_visited(tuning.wells, half)])
        core = Core(self.columns, states, tuning.unit)
        for _ in range(_STARTING_ROUNDS):
            pairs = self._solved(core, tuning, _RANKING, spare=self.count)
            chosen = core.most_important(pairs, DENSE_DIMENSION, self.wanted)
            settled, core = _is_settled(core, chosen), Core(self.columns, chosen, tuning.unit)
            if settled:
                break
        # Perturbation theory sees only the neighbours. The walks have seen further.
        states = distinct(np.r_[core.states, most_visited(tuning.wells, self._size(core) // 2)])
        return replace(tuning, task=Task.GROW_CORE, core=states)

    def _size(self, core: Core) -> int:
        return max(min(self.core_size, MOST_ENTRIES // self._entries(core)), 4 * self.count)

    def _grow_core(self, tuning: SearchedTuning) -> SearchedTuning:
        core = self._core(tuning)
        chosen = core.most_important(self._solved(core, tuning, _RANKING), self._size(core), self.wanted)
        done = _is_settled(core, chosen) or tuning.rounds + 1 >= _GROWING_ROUNDS
        return replace(tuning, task=Task.SOLVE_CORE if done else Task.GROW_CORE, core=chosen)

    def _solve_core(self, tuning: SearchedTuning) -> SearchedTuning:
        core, wells = self._core(tuning), tuning.wells
        assert wells is not None
        if self.columns.symmetric:
            core.require_symmetry()
        right = self._solved(core, tuning, _STEERING)
        left = right if self.columns.symmetric else self._solved(core, tuning, _STEERING, left=True)
        kept = slice(self.wanted + 3)
        tests, vectors = (core.columns_of(pairs)[:, kept] for pairs in (left, right))
        levels = CoreLevels(core.states, tests, vectors, abs(right.values[kept] - tuning.shift / tuning.unit))
        if len(core) >= self.wanted and self._core_will_do(levels, wells):
            tuning = outcome.with_shift(tuning, self.columns, right.values)
            tuning = outcome.tested_on_core(core, tuning, right, left, self.wanted)
            if not (wells.signed and self.exact and self.columns.takes_initiators):
                return tuning
            # |A| outgrows A at this rate, and so would the noise if nothing cancelled.
            rate = max(wells.log_growths.max() - np.log(levels.sizes[0] + 1e-300), 1e-9)
            length = int(np.clip(_SIGN_DECAYS / rate, *_SIGN_STEPS))
            return replace(tuning, ready=False, task=Task.TRY_SIGNS, iterations_needed=length, wells=None)
        walkers = np.concatenate(wells.states)
        if self.columns.dtype is complex:  # the search is for |A|, and may yet fall back on the core
            levels = CoreLevels(core.states, abs(tests[:, :1]), abs(vectors[:, :1]), levels.sizes[:1])
        else:
            tuning = replace(tuning, core=None)
        return replace(tuning, task=Task.EXPLORE, start_states=walkers, core_levels=levels)

    def _core_will_do(self, levels: CoreLevels, wells: Wells) -> bool:
        """Whether it holds enough of every well that may have a wanted level."""
        # Where signs must cancel, walkers show only what |A| would do, and trial vectors have no footing.
        has_no_tests = self.family.space.functions["tests"] is None or self.columns.dtype is complex
        if wells.signed and self.exact and has_no_tests:
            return True
        bar = np.log(levels.sizes[self.wanted - 1] + 1e-300)
        if not levels.tight[: self.wanted].all():  # so few walkers grow too slowly to be trusted against it
            bar = min(bar, wells.log_growths.max())
        rivals = wells.log_growths + 2 * wells.errors >= bar
        is_noisy = self.columns.transposed() is None or self.columns.dtype is complex
        least = _LEAST_HELD_IF_NOISY if is_noisy else _LEAST_HELD
        return bool((held(levels.states, wells.states)[rivals] >= least).all())


def _is_settled(core: Core, chosen: np.ndarray) -> bool:
    return bool(np.mean(StateIndex(core.states).add(chosen) >= len(core)) <= _SETTLED)
