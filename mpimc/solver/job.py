"""A job from its pilot through its runs, with checkpoints. Everything here is collective."""

import contextlib
from dataclasses import replace

import numpy as np

from mpimc.interface.family import Family
from mpimc.interface.tuning import Tuning
from mpimc.parallel.population import Population
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.pilot.exploration import LEAST_STAGES
from mpimc.result import Result, Vectors
from mpimc.sampling.loop import Scheme, iterate, populate
from mpimc.settings import Settings
from mpimc.solver import direct, methods, observables, planning
from mpimc.solver.answer import Answer
from mpimc.solver.record import Record
from mpimc.solver.run import Run, RunState
from mpimc.solver.supervisor import Stop, Supervisor
from mpimc.statistics.series import Series


class Job:
    """`record` is a new or a stored one. Ranks other than 0 get it without the series."""

    def __init__(self, family: Family, record: Record, team: Team, supervisor: Supervisor) -> None:
        self._family, self._record, self._team, self._supervisor = family, record, team, supervisor
        self._seed, self._teeth = record.settings.seed or 0, record.settings.particles or 0
        self._observables = family.observables()
        record.histograms = {name: observable.centres for name, observable in self._observables.items()}
        record.histogram_every = record.histogram_every or observables.histogram_interval(self._observables)
        record.tuning = record.tuning and family.tuning_type.of(record.tuning)

    @property
    def _settings(self) -> Settings:
        return self._record.settings

    @property
    def _tuning(self) -> Tuning:
        return self._record.tuning or Tuning()

    def work(self) -> Result:
        """Goes on until done or told to stop."""
        self._record.status = "stopped"
        with contextlib.suppress(Stop):
            if self._record.tuning is None:
                self._supervisor.checkpoint()
            if not self._solves_directly():
                self._sample()
            self._record.status = "complete"
        return self._supervisor.conclude()

    def _solves_directly(self) -> bool:
        """Rank 0 tries, alone. If it is told to stop, a resume tries again."""
        record, supervisor = self._record, self._supervisor
        if not record.direct_states:
            return False

        def attempt() -> Answer | Stop | None:
            try:
                return direct.attempt(
                    self._family, self._settings, record.direct_states, supervisor.heed_clock
                )
            except Stop as stop:
                return stop

        with supervisor.timed():
            outcome = self._team.on_root(attempt)
        if isinstance(outcome, Stop):
            raise outcome
        record.direct_states, record.answer = 0, outcome
        if outcome is not None:
            supervisor.report("run", 0, 1, 1)
        return outcome is not None

    def _sample(self) -> None:
        planning.require_real(self._family)
        self._tune()
        scheme, number = self._scheme(), 0
        while number < self._settings.runs:
            if self._complete_run(number, scheme._replace(teeth=self._teeth)):
                number += 1

    def _tune(self) -> None:
        record = self._record
        while not self._tuning.ready:
            with self._supervisor.timed():
                tuning = record.tuning = self._family.tune(self._settings, record.tuning, self._team)
            record.particle_steps, stage = tuning.particle_steps, tuning.stage
            if tuning.ready and record.particles_are_free:
                self._use_particles(planning.particles_for_target(self._settings, record.question))
            self._supervisor.report(
                "pilot", 0, stage, stage if tuning.ready else max(stage + 1, LEAST_STAGES)
            )
            if stage:  # so that even the shortest job takes some steps
                self._supervisor.obey_clock()
            if tuning.ready:
                self._supervisor.checkpoint()

    def _scheme(self) -> Scheme:
        family, tuning = self._family, self._tuning
        propagator = family.propagator(tuning)
        if self._settings.method == "paper":
            return Scheme(propagator, family.groupings(), methods.eta_update, self._teeth)
        planning.require_memory(family, self._teeth, self._vectors, self._team)
        return Scheme(propagator, family.tests(tuning, propagator), methods.invert, self._teeth)

    def _use_particles(self, count: int) -> None:
        self._teeth, self._record.settings = count, replace(self._settings, particles=count)

    def _restarts_larger(self) -> bool:
        """If the first run had too few particles, and their number is ours to choose, drops it."""
        record = self._record
        count = self._team.on_root(
            lambda: planning.next_particles(self._settings, record.question, record.series[-1], self._teeth)
        )
        if count == self._teeth:
            self._record.particles_are_free = False
            return False
        planning.require_memory(self._family, count, self._vectors, self._team)
        self._use_particles(count)
        self._record.runs, self._supervisor.unsaved = [], None
        return True

    @property
    def _vectors(self) -> int:
        return 2 if self._tuning.rates is None else len(self._tuning.rates) - 1

    def _new_run(self) -> Run:
        state = RunState(planning.first_plan(self._settings, self._record.question))
        if self._team.rank:
            return Run(state)
        bins = {name: len(observable.centres) for name, observable in self._observables.items()}
        return Run(state, Series.empty(self._vectors, bins, self._record.histogram_every))

    def _complete_run(self, number: int, scheme: Scheme) -> bool:
        """False if the run has to start again."""
        question = self._record.question
        if number == len(self._record.runs):
            self._record.runs.append(self._new_run())
        run, population = self._record.runs[number], None
        state = run.state
        while True:
            if state.iteration >= state.planned:
                state.planned = self._team.on_root(
                    lambda: planning.next_plan(self._settings, question, self._record.series[: number + 1])
                )
                if state.iteration >= state.planned:
                    break
            if population is not None:
                self._supervisor.obey_clock()
            elif (population := self._population(number, scheme)) is None:
                return False
            with self._supervisor.timed():
                self._step(number, population, scheme)
            self._supervisor.unsaved = run, population
            self._supervisor.report("run", number, state.iteration, state.planned)
        if self._record.particles_are_free and self._restarts_larger():
            return False
        if number + 1 < self._settings.runs:
            self._supervisor.save_population(turn=number)
            if population is not None:
                self._supervisor.obey_clock()
        else:
            self._supervisor.save_population()
            # It has no population if it was resumed, and ended where it was.
            if population is None and (population := self._population(number, scheme)) is None:
                return False
            states, weights = observables.sample_vectors(population, scheme.propagator, self._stream(number))
            self._record.vectors = Vectors(self._family.shown(states), weights)
        return True

    def _stream(self, number: int) -> Stream:
        return Stream(self._seed, number, self._record.runs[number].state.iteration)

    def _population(self, number: int, scheme: Scheme) -> Population | None:
        """None if its checkpoint cannot be read, so that the run was set back."""
        state, tuning = self._record.runs[number].state, self._tuning
        population = Population(self._team, self._family.space.bits, self._vectors)
        if state.particles is not None:
            return population if self._supervisor.restore(number, population, self._new_run) else None
        if self._settings.method == "paper":
            methods.random_start(population, self._family, self._teeth, self._stream(number))
        else:
            assert tuning.seed_states is not None and tuning.seed_weights is not None
            populate(population, tuning.seed_states, tuning.seed_weights, scheme, self._stream(number))
        return population

    def _step(self, number: int, population: Population, scheme: Scheme) -> None:
        run, tuning = self._record.runs[number], self._tuning
        state = run.state
        if 0 < state.window <= state.age:
            methods.reseed(population, scheme.tests)
            state.age = 0
        histograms = {}
        if state.iteration % self._record.histogram_every == 0:
            self._team.profile.enter("measure")
            histograms = observables.take_histograms(population, scheme.propagator, self._observables)

        step = iterate(population, scheme, self._stream(number), state.log_scale)

        run.extend(step._asdict() | {"age": state.age, "window": state.window}, histograms)
        seed_norms = state.seed_norms = step.norms if state.seed_norms is None else state.seed_norms
        state.iteration, state.age, state.log_scale = state.iteration + 1, state.age + 1, step.log_scale
        self._record.particle_steps += self._teeth
        if tuning.reseeds and self._vectors > 1:
            growth = (step.norms / np.maximum(seed_norms, 1e-300))[1:].max()
            relaxation = self._record.question.seed_relaxations[-1]
            state.window = methods.reseeding_window(state.window, state.age, growth, relaxation, self._teeth)
