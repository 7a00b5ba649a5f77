"""The family of any source of columns. A kind of operator subclasses it, or holds one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mpimc.checking.jumps import check_jump
from mpimc.deterministic.listed import listed_space
from mpimc.functions.lookups import CoreForm
from mpimc.interface.budget import Budget
from mpimc.interface.columns import ColumnSource
from mpimc.interface.family import Check, VectorSpace, rounded_digest
from mpimc.interface.indexed import IndexedFamily
from mpimc.interface.operator import Operator
from mpimc.interface.propagator import Propagator, Tests
from mpimc.interface.structure import Structure, structure_of
from mpimc.parallel.population import Population
from mpimc.parallel.team import Team
from mpimc.particles.complex_weights import pair_basis, real_form
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.columns.tuning import SearchedTuning, Task
from mpimc.settings import Settings
from mpimc.signed import checks
from mpimc.signed.average_sign import keeps_signs
from mpimc.signed.core_tests import core_tests
from mpimc.signed.propagator import SignedPropagator

_WHOLE_STATES, _WHOLE_ENTRIES = 2**17, 8_000_000


class SignedFamily(IndexedFamily[SearchedTuning]):
    tuning_type, definition, buffers = SearchedTuning, "column", 3.0
    pilot_states = 8192
    has_expectations = False  # set by a family that holds this one

    def __init__(self, operator: Operator, columns: ColumnSource) -> None:
        super().__init__(operator, columns.starts)
        self.columns, self.space = columns, columns.space
        self.which, self.shift = columns.which, columns.shift or 0.0
        self.dtype, self.symmetric = columns.dtype, columns.symmetric
        self.sector_name = "what the start reaches"
        self._tables: Any = None

    def neighbours(self, states: np.ndarray) -> Iterator[np.ndarray]:
        return self.columns.neighbours(states)

    def fingerprint(self) -> str:
        states = self.starts[:64]
        for _ in range(3):  # also the start's neighbours and theirs, whose columns are more typical
            batch = next(self.columns(states))
            states = np.unique(np.concatenate([states, batch.rows]), axis=0)[:64]
        label = f"{self.which} {self.columns.shift}"
        return rounded_digest([self.space.last, batch.rows], batch.values, np.complex64, label)

    def tune(self, settings: Settings, tuning: SearchedTuning | None, team: Team) -> SearchedTuning:
        from mpimc.pilot.columns.stages import Pilot  # it loads SciPy, which is slow

        if tuning is not None and tuning.task == Task.TRY_SIGNS:
            after = self._try_signs(settings, tuning, team)
        elif tuning is not None and tuning.initiators:
            after = self._select(settings, tuning, team)
        else:
            after = team.on_root(
                lambda: Pilot(self, self.columns, settings, self._whole_states(settings)).advance(tuning)
            )
        return _in_pairs(after) if after.ready and self.dtype is complex else after

    def _try_signs(self, settings: Settings, tuning: SearchedTuning, team: Team) -> SearchedTuning:
        """Collective. The plain jump has no bias, so it stays if the population can keep its signs."""
        core, vectors, teeth = tuning.trial_states, tuning.trial_weights, settings.particles or 0
        assert core is not None and vectors is not None and tuning.iterations_needed is not None
        stream, keeps, steps = Stream(settings.seed or 0, MAX_RUNS + tuning.stage, 0), True, 0
        if not self.has_expectations:  # the ladder does not measure their bias
            population, jump = (
                Population(team, self.space.bits, 1 + (self.dtype is complex)),
                self.propagator(tuning),
            )
            keeps, steps = keeps_signs(
                population, jump, core, vectors[:, 0], teeth, tuning.iterations_needed, stream
            )
        work = tuning.particle_steps + steps * teeth
        after = replace(tuning, stage=tuning.stage + 1, particle_steps=work, iterations_needed=None)
        if keeps:
            return replace(after, ready=True, core=None, right=None, left=None)
        importance = np.linalg.norm(vectors / np.linalg.norm(vectors, axis=0), axis=1)
        order = np.argsort(-importance, kind="stable")
        after = replace(after, task=Task.SELECT, initiators=True, largest_event=1.0)
        return replace(after, core=core[order], importance=importance[order])

    def _select(self, settings: Settings, tuning: SearchedTuning, team: Team) -> SearchedTuning:
        from mpimc.pilot.columns import selection

        after = selection.advance(self.columns, tuning, settings.eigenpairs, settings.particles or 1, team)
        return replace(after, stage=tuning.stage + 1, rounds=0 if after.ready else tuning.rounds + 1)

    def _whole_states(self, settings: Settings) -> int:
        """The most that the pilot lists, to treat them as one core."""
        return min(_WHOLE_STATES, _WHOLE_ENTRIES // self.columns.max_entries)

    def structure(self) -> Structure:
        return structure_of(self.columns)

    def propagator(self, tuning: SearchedTuning) -> SignedPropagator:
        if tuning.initiators and isinstance(tuning.tests, CoreForm):
            from mpimc.signed.initiators import CoreTables, InitiatorPropagator

            if self._tables is None or self._tables.form is not tuning.tests:  # rungs may share them
                self._tables = CoreTables(self.columns, tuning.tests, tuning.shift, tuning.sign / tuning.unit)
            return InitiatorPropagator(self.columns, tuning, self._tables)
        guide = tuning.guide_on(self.space)
        return SignedPropagator(self.columns, tuning.shift, tuning.sign, guide, tuning.unit)

    def tests(self, tuning: SearchedTuning, propagator: Propagator) -> Tests:
        if isinstance(tuning.tests, CoreForm) and type(propagator) is SignedPropagator:
            return core_tests(propagator, tuning.tests, tuning.balance)
        return super().tests(tuning, propagator)

    def trial_functions(self, tuning: SearchedTuning, tests: Tests) -> Tests:
        return tuning.trial_functions(tests)

    def vector_space(self, budget: Budget) -> VectorSpace:
        return listed_space(self.columns, self.sector_size, budget)

    def checks(self, states: np.ndarray) -> Iterator[Check]:
        yield "repeatable", partial(checks.column_repeats, self.columns, states)
        yield "symmetric", partial(checks.symmetry, self.columns, states)
        if self.dtype is float or self.symmetric:
            yield "jump", partial(check_jump, self, states, partial(checks.column, self.columns))


def _in_pairs(tuning: SearchedTuning) -> SearchedTuning:
    """What the solver reads, with two real vectors for each complex one."""
    assert tuning.rates is not None and tuning.trial_weights is not None
    return replace(
        tuning,
        rates=np.repeat(tuning.rates, 2)[:-1],
        trial_weights=real_form(tuning.trial_weights),
        sector_basis=pair_basis(len(tuning.rates) - 1),
        complex_weights=True,
        labels=None,
    )
