"""A job from its pilot through its runs, with checkpoints. Everything here is collective."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numba.core import event

from mpimc.interface.family import Family
from mpimc.interface.tuning import Tuning
from mpimc.parallel.population import Population
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.pilot.exploration import LEAST_STAGES
from mpimc.result import Vectors
from mpimc.sampling.loop import Scheme, iterate, populate
from mpimc.settings import Settings
from mpimc.solver import methods, observables, planning
from mpimc.solver.progress import Progress
from mpimc.solver.record import Record, versions
from mpimc.solver.run import Run, RunState
from mpimc.solver.stopping import Clock
from mpimc.statistics.series import Series
from mpimc.storage.output import Output

ProgressCallback = Callable[[Progress], None]


class _Stop(Exception):
    pass


class Job:
    """`record` is a new or a stored one. Ranks other than 0 get it without the series."""

    def __init__(
        self,
        family: Family,
        record: Record,
        team: Team,
        output: Output | None,
        progress: ProgressCallback | None,
    ) -> None:
        self._family, self._record, self._team, self._output = family, record, team, output
        self._progress = progress if team.rank == 0 else None
        self._seed, self._teeth = record.settings.seed or 0, record.settings.particles or 0
        self._observables = family.observables()
        record.histogram_every = record.histogram_every or observables.histogram_interval(self._observables)
        record.tuning = record.tuning and family.tuning_type.of(record.tuning)
        self._clock = Clock(self._settings.walltime, self._settings.checkpoint_every)
        self._unsaved: tuple[Run, Population] | None = None

    @property
    def _settings(self) -> Settings:
        return self._record.settings

    @property
    def _tuning(self) -> Tuning:
        return self._record.tuning or Tuning()

    def work(self) -> Record:
        """Goes on until done or told to stop. Returns the record, which is whole on rank 0."""
        self._record.status = "stopped"
        with contextlib.suppress(_Stop):
            self._tune()
            scheme, number = self._scheme(), 0
            while number < self._settings.runs:
                if self._complete_run(number, scheme._replace(teeth=self._teeth)):
                    number += 1
            self._record.status = "complete"
        return self._checkpoint()

    def _tune(self) -> None:
        record = self._record
        while not self._tuning.ready:
            with self._timed():
                tuning = record.tuning = self._family.tune(self._settings, record.tuning, self._team)
            record.particle_steps, stage = tuning.particle_steps, tuning.stage
            if tuning.ready and record.particles_are_free:
                self._use_particles(planning.particles_for_target(self._settings, record.question))
            self._report("pilot", 0, stage, stage if tuning.ready else max(stage + 1, LEAST_STAGES))
            if stage:  # so that even the shortest job takes some steps
                self._obey_clock()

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
        self._record.runs, self._unsaved = [], None
        return True

    @property
    def _vectors(self) -> int:
        return 2 if self._tuning.rates is None else len(self._tuning.rates) - 1

    def _complete_run(self, number: int, scheme: Scheme) -> bool:
        """False if the run has to start again."""
        question = self._record.question
        if number == len(self._record.runs):
            bins = {name: len(observable.centres) for name, observable in self._observables.items()}
            series = (
                Series.empty(self._vectors, bins, self._record.histogram_every)
                if self._team.rank == 0
                else None
            )
            self._record.runs.append(Run(RunState(planning.first_plan(self._settings, question)), series))
        run, population = self._record.runs[number], None
        state = run.state
        while True:
            if state.iteration >= state.planned:
                state.planned = self._team.on_root(
                    lambda: planning.next_plan(self._settings, question, self._record.series[: number + 1])
                )
                if state.iteration >= state.planned:
                    break
            if population is None:
                population = self._population(number, scheme)
            else:
                self._obey_clock()
            with self._timed():
                self._step(number, population, scheme)
            self._unsaved = run, population
            self._report("run", number, state.iteration, state.planned)
        if self._record.particles_are_free and self._restarts_larger():
            return False
        self._save_population()
        if number + 1 < self._settings.runs:
            if population is not None:
                self._obey_clock()
        else:
            if population is None:  # resumed, and ended where it was
                population = self._population(number, scheme)
            states, weights = observables.sample_vectors(population, scheme.propagator, self._stream(number))
            self._record.vectors = Vectors(self._family.shown(states), weights)
        return True

    def _stream(self, number: int) -> Stream:
        return Stream(self._seed, number, self._record.runs[number].state.iteration)

    def _population(self, number: int, scheme: Scheme) -> Population:
        state, tuning = self._record.runs[number].state, self._tuning
        population = Population(self._team, self._family.space.bits, self._vectors)
        if state.particles is not None:
            assert self._output is not None
            population.allot(state.total)
            population.tooth_densities = state.tooth_densities
            self._output.read_particles(state.particles, population.first, population.particles.rows)
        elif self._settings.method == "paper":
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

    def _report(self, stage: str, number: int, done: int, planned: int) -> None:
        if self._progress is not None:
            self._progress(Progress(stage, number, self._settings.runs, done, planned, self._seed))

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        """Counts wall and CPU time, less numba's compiling and loading. Rank 0's CPU time stands for all."""
        compiling = [0.0]
        with event.install_timer("numba:compiler_lock", compiling.append):
            began, cpu_before = time.perf_counter(), time.process_time()
            yield
            elapsed, cpu = time.perf_counter() - began, time.process_time() - cpu_before
        seconds = elapsed - sum(compiling)
        self._clock.note_step(seconds)
        self._record.iteration_seconds += seconds
        self._record.cpu_seconds += cpu * seconds / max(elapsed, 1e-9) * self._team.size

    def _obey_clock(self) -> None:
        stop, checkpoint = self._team.sum(np.array(self._clock.wishes(), np.int64))
        if stop:
            raise _Stop
        if checkpoint and self._output is not None:
            with self._clock.checkpointing():
                self._checkpoint()

    def _save_population(self) -> None:
        if self._unsaved is not None and self._output is not None:
            run, population = self._unsaved
            manifest = self._output.write_particles(population.particles.rows, population.first)
            run.state.particles, run.state.total, run.state.tooth_densities = (
                manifest,
                population.total,
                population.tooth_densities,
            )
        self._unsaved = None

    def _checkpoint(self) -> Record:
        self._save_population()
        record, by_rank = self._record, self._team.gather_all(self._team.profile.phases)
        record.versions, record.ranks = versions(), self._team.size
        record.histograms = {name: observable.centres for name, observable in self._observables.items()}
        record.profile = {
            phase: {counter: [rank[phase][counter] for rank in by_rank] for counter in counters}
            for phase, counters in by_rank[0].items()
        }
        if self._output is not None:
            self._output.commit(
                record.stored(), [run.state.particles for run in record.runs if run.state.particles]
            )
        return record
