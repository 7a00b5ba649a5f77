"""A sampler behind the interface."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpimc.checking.jumps import COLUMNS, spread
from mpimc.deterministic.stored import continuum_space, stored_space
from mpimc.families.sampled import checks
from mpimc.families.sampled.columns import STAGE_DRAWS, DrawnColumns
from mpimc.families.sampled.operator import SampledOperator
from mpimc.families.sampled.propagator import SampledPropagator
from mpimc.functions.lookups import CoreForm
from mpimc.interface.budget import Budget, TooDear
from mpimc.interface.family import Check, VectorSpace, rounded_digest
from mpimc.interface.indexed import IndexedFamily
from mpimc.interface.propagator import Propagator, Tests
from mpimc.interface.structure import Structure, structure_of
from mpimc.parallel.team import Team
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.columns.tuning import SearchedTuning, Task
from mpimc.settings import Settings
from mpimc.signed.core_tests import guided_table

# Draws from one state: to rank it, to find where it leads, and at most.
_FEWEST_DRAWS, _LISTING_DRAWS, _MOST_DRAWS = 32, 64, 16_384
_ELEMENT_WORK = 50  # in multiply-adds


class SampledFamily(IndexedFamily[SearchedTuning], serves=SampledOperator):
    tuning_type, definition = SearchedTuning, "sample"

    def __init__(self, operator: SampledOperator) -> None:
        super().__init__(operator, operator._start_states)

    def neighbours(self, states: np.ndarray) -> Iterator[np.ndarray]:
        """Those that 64 draws from each find."""
        arrivals, factors = self.operator._draw(
            np.repeat(states, 64, axis=0), 0, Stream(0, 0, int(states[0, 0] % 2**20))
        )
        yield arrivals[factors != 0]

    def fingerprint(self) -> str:
        states = np.resize(self.operator._start_states, (256, self.space.words))
        arrivals, factors = self.operator._draw(states, 0, Stream(0, 0, 0))
        return rounded_digest([self.space.last, arrivals], factors, np.float32)

    def tune(self, settings: Settings, tuning: SearchedTuning | None, team: Team) -> SearchedTuning:
        from mpimc.pilot.columns.stages import Pilot  # it loads SciPy, which is slow

        draws = _FEWEST_DRAWS
        if tuning is None:
            draws = _LISTING_DRAWS
        elif tuning.core is not None and tuning.task in (Task.SOLVE_WHOLE, Task.SOLVE_STIFF, Task.SOLVE_CORE):
            draws = int(np.clip(STAGE_DRAWS // len(tuning.core), _FEWEST_DRAWS, _MOST_DRAWS))
        # The last run number, which no stage reaches.
        columns = DrawnColumns(
            self.operator, draws, Stream(settings.seed or 0, 2 * MAX_RUNS - 1, tuning.stage if tuning else 0)
        )
        # Signs cancel only where particles meet, so a core cannot be much larger than the population.
        whole_states = min(max(settings.particles or 0, _LISTING_DRAWS), STAGE_DRAWS // _LISTING_DRAWS)
        return team.on_root(lambda: Pilot(self, columns, settings, whole_states, exact=False).advance(tuning))

    def structure(self) -> Structure:
        return structure_of(DrawnColumns(self.operator, _LISTING_DRAWS, Stream(0, 0, 0)))

    def propagator(self, tuning: SearchedTuning) -> SampledPropagator:
        return SampledPropagator(self.operator, tuning.guide_on(self.space), tuning.unit)

    def tests(self, tuning: SearchedTuning, propagator: Propagator) -> Tests:
        if isinstance(tuning.tests, CoreForm) and tuning.balance is None:
            return guided_table(propagator, tuning.tests)
        return super().tests(tuning, propagator)

    def trial_functions(self, tuning: SearchedTuning, tests: Tests) -> Tests:
        return tuning.trial_functions(tests)

    def vector_space(self, budget: Budget) -> VectorSpace:
        """Nothing says which elements are zero, so all of them are computed, once."""
        operator, size = self.operator, self.space.dimension
        if self.discretised is not None:
            return continuum_space(self.discretised, size)._replace(
                coarser=continuum_space(self.discretised, size // 2)
            )
        if operator.element is None:
            raise TooDear(
                "a sampler alone cannot be solved exactly; give the operator its `element` function"
            )
        budget.spend(_ELEMENT_WORK * size**2)
        budget.require(size, 8 * size)
        import scipy.sparse

        states = np.arange(size, dtype=np.uint64)[:, None]
        columns = (operator._between("element", states, np.full_like(states, state)) for state in range(size))
        matrix = scipy.sparse.vstack([scipy.sparse.csr_array(column[None]) for column in columns]).T
        return stored_space(matrix, False, budget)

    def checks(self, states: np.ndarray) -> Iterator[Check]:
        yield "repeatable", partial(checks.sample_repeats, self.operator, states)
        if self.operator.probability:
            yield "probability", partial(checks.probabilities, self.operator, spread(states, COLUMNS))
        if self.operator.element:
            yield "element", partial(checks.elements, self.operator, spread(states, COLUMNS))
