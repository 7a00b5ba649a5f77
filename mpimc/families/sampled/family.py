"""A sampler behind the interface."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpimc.checking.jumps import COLUMNS, spread
from mpimc.deterministic.stored import continuum_space, stored_space
from mpimc.families.sampled import checks
from mpimc.families.sampled.operator import SampledOperator
from mpimc.families.sampled.propagator import SampledPropagator
from mpimc.interface.budget import Budget, TooDear
from mpimc.interface.family import Check, VectorSpace, digest
from mpimc.interface.indexed import IndexedFamily
from mpimc.interface.tuning import Tuning
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.pilot.exploration import Explorer
from mpimc.settings import Settings

_ELEMENT_WORK = 50  # in multiply-adds


class SampledFamily(IndexedFamily[Tuning], serves=SampledOperator):
    tuning_type, definition = Tuning, "sample"

    def neighbours(self, states: np.ndarray) -> Iterator[np.ndarray]:
        """Those that 64 draws from each find."""
        arrivals, factors = self.operator._draw(
            np.repeat(states, 64, axis=0), 0, Stream(0, 0, int(states[0, 0] % 2**20))
        )
        yield arrivals[factors != 0]

    def fingerprint(self) -> str:
        states = np.resize(self.operator._start_states, (256, self.space.words))
        arrivals, factors = self.operator._draw(states, 0, Stream(0, 0, 0))
        return digest([self.space.last, arrivals, factors.astype(np.float32)])

    def tune(self, settings: Settings, tuning: Tuning | None, team: Team) -> Tuning:
        if tuning is None:
            return Tuning(ready=settings.method == "paper", start_states=self.operator._start_states)
        return team.on_root(lambda: Explorer(self, settings).advance(tuning))

    def propagator(self, tuning: Tuning) -> SampledPropagator:
        return SampledPropagator(self.operator, self.guide(tuning))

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
