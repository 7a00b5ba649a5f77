"""A sparse operator behind the interface."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpimc.checking.jumps import check_jump
from mpimc.deterministic.stored import stored_space
from mpimc.families.sparse import checks
from mpimc.families.sparse.columns import core_tests
from mpimc.families.sparse.matrix import MatrixOperator
from mpimc.families.sparse.operator import SparseOperator
from mpimc.families.sparse.pilot.tuning import SearchedTuning
from mpimc.families.sparse.product import sparse_space
from mpimc.families.sparse.propagator import SparsePropagator
from mpimc.functions.lookups import CoreForm
from mpimc.interface.budget import Budget
from mpimc.interface.family import Check, Family, VectorSpace, digest, rounded_digest
from mpimc.interface.indexed import IndexedFamily
from mpimc.interface.propagator import Propagator, Tests
from mpimc.parallel.team import Team
from mpimc.settings import Settings

_WHOLE_STATES, _WHOLE_ENTRIES = 2**17, 8_000_000


class SparseFamily(IndexedFamily[SearchedTuning], serves=SparseOperator):
    tuning_type, definition, buffers = SearchedTuning, "column", 3.0
    pilot_states = 8192

    def __init__(self, operator: SparseOperator) -> None:
        super().__init__(operator)
        self.which, self.shift = operator.which, operator.shift or 0.0
        self.dtype, self.symmetric = operator.dtype, operator.symmetric
        self.sector_name = "what the start reaches"

    def neighbours(self, states: np.ndarray) -> Iterator[np.ndarray]:
        return self.operator._neighbours(states)

    def fingerprint(self) -> str:
        states = self.operator._start_states[:64]
        for _ in range(3):  # also the start's neighbours and theirs, whose columns are more typical
            batch = next(self.operator._columns(states))
            states = np.unique(np.concatenate([states, batch.rows]), axis=0)[:64]
        label = f"{self.which} {self.operator.shift}"
        return rounded_digest([self.space.last, batch.rows], batch.values, np.complex64, label)

    def tune(self, settings: Settings, tuning: SearchedTuning | None, team: Team) -> SearchedTuning:
        from mpimc.families.sparse.pilot.stages import Pilot  # it loads SciPy, which is slow

        return team.on_root(
            lambda: Pilot(self, self.operator, settings, self._whole_states(settings)).advance(tuning)
        )

    def _whole_states(self, settings: Settings) -> int:
        """The most that the pilot lists, to treat them as one core."""
        return min(_WHOLE_STATES, _WHOLE_ENTRIES // self.operator.max_entries)

    def propagator(self, tuning: SearchedTuning) -> SparsePropagator:
        guide = tuning.balancing_guide() or self.guide(tuning)
        return SparsePropagator(self.operator, tuning.shift, tuning.sign, guide, tuning.unit)

    def tests(self, tuning: SearchedTuning, propagator: Propagator) -> Tests:
        if isinstance(tuning.tests, CoreForm) and isinstance(propagator, SparsePropagator):
            return core_tests(propagator, tuning.tests, tuning.balance)
        return super().tests(tuning, propagator)

    def trial_functions(self, tuning: SearchedTuning, tests: Tests) -> Tests:
        return tuning.trial_functions(tests)

    def vector_space(self, budget: Budget) -> VectorSpace:
        return sparse_space(self.operator, self.sector_size, budget)

    def checks(self, states: np.ndarray) -> Iterator[Check]:
        yield "repeatable", partial(checks.column_repeats, self.operator, states)
        yield "symmetric", partial(checks.symmetry, self.operator, states)
        if self.dtype is float:
            yield "jump", partial(check_jump, self, states, partial(checks.column, self.operator))


class MatrixFamily(SparseFamily, serves=MatrixOperator):
    def _whole_states(self, settings: Settings) -> int:
        """The matrix is in memory anyway, so only the work limits it."""
        from mpimc.families.sparse.pilot.whole import most_states

        return most_states(self.operator._matrix.nnz / self.space.dimension, settings.eigenpairs)

    def __init__(self, operator: MatrixOperator) -> None:
        super().__init__(operator)
        self.sector_name = Family.sector_name

    def fingerprint(self) -> str:
        arrays = [self.operator._pointers, self.operator._rows, self.operator._matrix.data]
        return digest(arrays, f"{self.which} {self.operator.shift}")

    def vector_space(self, budget: Budget) -> VectorSpace:
        return stored_space(self.operator._matrix, self.symmetric, budget)
