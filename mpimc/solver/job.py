"""A job from its pilot through its runs, with checkpoints. Everything here is collective."""

import contextlib
import functools
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpimc.errors import InputError
from mpimc.interface.family import Family, matches
from mpimc.interface.tuning import Tuning
from mpimc.interruption import Stop
from mpimc.parallel.population import Population
from mpimc.parallel.team import Team
from mpimc.particles.comb import MAX_VECTORS
from mpimc.particles.random import Stream
from mpimc.result import Result, Vectors
from mpimc.sampling.loop import Scheme, Step, iterate, populate
from mpimc.settings import Settings
from mpimc.solver import direct, methods, observables, planning, results, rungs, trial_vectors
from mpimc.solver.ancestors import Averaging, excursion_for, planned_ages
from mpimc.solver.excursions import UNMIXED_SPACINGS, first_vector, vectors_for
from mpimc.solver.forward_walking import ForwardWalking, parts_of
from mpimc.solver.labels import labels_of_tests
from mpimc.solver.record import Record
from mpimc.solver.run import Run, RunState
from mpimc.solver.supervisor import Supervisor
from mpimc.solver.trial_vectors import WeightLayout
from mpimc.statistics import ladder
from mpimc.statistics.analysis import analyse
from mpimc.statistics.lags import Lags
from mpimc.statistics.responses import IMAGINARY, REAL
from mpimc.statistics.series import YOUNG_SETS, Series

_USUAL_STAGES = 5  # of a pilot, for the progress bar

_log = logging.getLogger("mpimc")


class Job:
    """`record` is a new or a stored one. Ranks other than 0 get it without the series.

    `family` is sampled. It is the `given` one, or the same operator in another basis.
    """

    def __init__(
        self, given: Family, family: Family, record: Record, team: Team, supervisor: Supervisor
    ) -> None:
        self._family, self._record, self._team, self._supervisor = family, record, team, supervisor
        self._seed = record.settings.seed or 0
        self._given = given
        self._observables = family.observables()
        record.histograms = {name: observable.centres for name, observable in self._observables.items()}
        record.histogram_every = record.histogram_every or observables.histogram_interval(self._observables)
        record.expectation_parts = parts_of(family.expectations())
        record.response_parts = {
            name: sum(IMAGINARY if part.imaginary else REAL for part in parts)
            for name, parts in family.responses().items()
        }
        if record.earlier and not matches(family, record.fingerprint):  # a built-in model in an older form
            record.fingerprint = family.fingerprint()
        for part in record.earlier if record.tuning is None else []:
            part.misread = family.was_misread()
        record.tuning = record.tuning and family.tuning_type.of(record.tuning)

    @property
    def _settings(self) -> Settings:
        return self._record.settings

    @property
    def _tuning(self) -> Tuning:
        return self._record.tuning or Tuning()

    @property
    def _teeth(self) -> int:
        return self._tuning.particles or self._settings.particles or 0

    def work(self) -> Result:
        """Goes on until done or told to stop."""
        self._record.status = "stopped"
        with contextlib.suppress(Stop):
            if self._record.tuning is None:
                self._supervisor.checkpoint()
            if not self._solves_directly():
                self._sample()
            self._record.status, self._given.learnt = "complete", self._record.tuning
        return self._supervisor.conclude()

    def _solves_directly(self) -> bool:
        """Rank 0 tries, alone. If it is told to stop, a resume tries again."""
        record, supervisor = self._record, self._supervisor
        if not record.direct_states:
            return False

        attempt = functools.partial(direct.attempt, self._given, self._settings, record.direct_states)
        outcome = supervisor.unsaveable("solving directly", lambda team: team.on_root(attempt), patient=False)
        record.direct_states, record.answer = 0, outcome
        if outcome is not None:
            supervisor.report("run", 0, 1, 1)
        return outcome is not None

    def _sample(self) -> None:
        planning.require_real_or_hermitian(self._family, self._settings)
        if self._record.response_parts and (self._family.has_symmetries or self._family.complex_part()):
            raise InputError(
                "a run finds responses only for a real matrix, and not in a symmetry's sector; use `exact`"
            )
        scheme, number = None, 0
        while number < self._record.runs_wanted:
            if scheme is None:
                self._tune()
                scheme = self._scheme()
            if self._complete_run(number, scheme):
                number += 1
            else:
                scheme = None

    def _tune(self) -> None:
        record = self._record
        while not self._tuning.ready:
            steps_before, seconds_before = self._tuning.particle_steps, record.iteration_seconds
            advance = functools.partial(self._family.tune, self._pilots_settings, record.tuning)
            tuning = record.tuning = self._supervisor.unsaveable("running the pilot", advance)
            record.particle_steps += tuning.particle_steps - steps_before
            record.pilot_seconds += record.iteration_seconds - seconds_before
            stage = tuning.stage
            if tuning.ready:
                record.structure = self._team.on_root(self._family.structure)
            if tuning.ready and record.response_parts and tuning.rates is not None:
                relaxation = record.question.trial_relaxations[0]
                record.lags = Lags.planned(tuning.rates, relaxation, *self._family.clock(tuning))
            if tuning.ready and record.expectation_parts:
                record.ages = self._team.on_root(lambda: planned_ages(self._family, record.question))
            if tuning.ready and self._settings.method == "paper":
                self._take_over_earlier_runs()
            if tuning.ready and record.particles_are_free and not tuning.ladder:
                self._use_particles(planning.chosen_particles(self._settings, record.question))
            if tuning.ready and tuning.initiators and not tuning.particles:
                record.tuning = replace(tuning, particles=rungs.population(self._teeth, 0))
            self._supervisor.report(
                "pilot", 0, stage, stage if tuning.ready else max(stage + 1, _USUAL_STAGES)
            )
            if stage:  # so that even the shortest job takes some steps
                self._supervisor.obey_clock()
            if tuning.ready:
                self._supervisor.checkpoint()

    @property
    def _pilots_settings(self) -> Settings:
        """A response's correlation may last as long as the gap allows, so the pilot must find that."""
        least = 2 if self._record.response_parts else 1
        return replace(self._settings, eigenpairs=max(self._settings.eigenpairs, least))

    def _take_over_earlier_runs(self) -> None:
        """The paper's method fits no guide, so its particles stay valid for as long as their basis does."""
        record, tuning = self._record, self._tuning
        for part in record.earlier[-1:]:
            old = part.for_statistics
            is_same_basis = part.fingerprint == record.fingerprint and old.sign == tuning.sign
            if is_same_basis and not (part.misread or self._family.removes_phases()):
                record.tuning = replace(tuning, shift=old.shift)
                record.runs, part.runs = part.runs, []
                for run in record.runs:
                    run.state.planned = min(run.state.planned, self._settings.iterations or run.state.planned)

    def _scheme(self) -> Scheme:
        vars(self).pop("_layout", None)  # the pilot may have gone on
        family, tuning = self._family, self._tuning
        propagator = self._supervisor.unsaveable(
            "setting up", lambda _: family.propagator(tuning), is_step=False
        )
        if self._settings.method == "paper":
            return Scheme(propagator, family.groupings(), methods.eta_update, self._teeth)
        if self._vectors > MAX_VECTORS:
            raise InputError(
                f"so many expectation values need over {MAX_VECTORS} weights a particle; ask for fewer"
            )
        planning.require_memory(family, self._teeth, self._columns, self._team)
        tests = family.tests(tuning, propagator)
        self._forward_walking = ForwardWalking(family, self._layout, self._record.question.carried)
        self._trial_functions = family.trial_functions(tuning, tests)
        self._excursions = [
            excursion_for(family, self._record.question, name, part)
            for name, parts in family.responses().items()
            for part in parts
        ]
        if ages := self._record.ages:
            self._averaging = Averaging(family, family.bare_propagator(tuning), self._trial_functions, ages)
        if not any(tuning.labels or ()):
            label = functools.partial(labels_of_tests, family, tuning, tests, propagator)
            found = self._supervisor.unsaveable(
                "finding labels", lambda team: team.on_root(label), is_step=False
            )
            self._record.tuning = replace(tuning, labels=found[0], label_basis=found[1])
        shares = self._layout.shares(self._forward_walking.spawns)
        return Scheme(propagator, tests, methods.invert, self._teeth, self._layout.k, shares)

    def _use_particles(self, count: int) -> None:
        self._record.settings = replace(self._settings, particles=count)

    def _restarts_larger(self) -> bool:
        """If the first run had too few particles, and their number is ours to choose, drops it."""
        record = self._record
        count = self._team.on_root(
            lambda: planning.next_particles(
                self._settings, record.question, record.series[-1], self._work_left
            )
        )
        if count == self._teeth or not self._has_room_for(count):
            self._record.particles_are_free = False
            return False
        if self._team.rank == 0:
            _log.info("%s particles were too few; starting again with %s", f"{self._teeth:,}", f"{count:,}")
        self._use_particles(count)
        self._record.runs, self._supervisor.unsaved = [], None
        return True

    def _has_room_for(self, particles: int) -> bool:
        """Without a target to meet, a flagged result is better than a refusal."""
        try:
            planning.require_memory(self._family, particles, self._columns, self._team)
        except InputError:
            if self._settings.target_error is not None:
                raise
            return False
        return True

    @property
    def _work_left(self) -> float:
        return planning.work_left(self._record.question, self._record.particle_steps)

    def _climbs(self) -> bool:
        """If a larger population is to follow, keeps what the first run found, and drops the run."""
        record, settings = self._record, self._settings

        def following() -> Tuning | None:
            question, series = record.question, record.series[:1]
            cost = ladder.RATIO * len(series[0]) * planning.iteration_cost(settings, question)
            may_grow = record.particles_are_free and (bool(settings.target_error) or cost <= self._work_left)
            return rungs.after(analyse(series, question), settings, self._tuning, may_grow)

        if (tuning := self._team.on_root(following)) is None:
            return False
        if not tuning.ready:
            try:
                planning.require_memory(self._family, tuning.particles, self._vectors, self._team)
            except InputError:  # the result says what it has not reached
                return False
            self._use_particles(tuning.particles)
        record.tuning, record.runs, self._supervisor.unsaved = tuning, [], None
        return True

    @functools.cached_property
    def _layout(self) -> WeightLayout:
        """Only once the pilot has ended."""
        tuning, parts = self._tuning, sum(self._record.question.carried.values())
        k = 2 if tuning.rates is None else len(tuning.rates) - 1
        young = tuning.renews_trials and k > 1
        stride = trial_vectors.stride_for(self._record.question.trial_relaxations.max())
        references = 2 * (young and tuning.has_wells)
        return WeightLayout(k, stride, YOUNG_SETS * young, parts, int(tuning.initiators), references)

    @property
    def _vectors(self) -> int:
        return self._layout.vectors

    @property
    def _columns(self) -> int:
        """Beyond its state, that a particle needs room for."""
        lags, ages = self._record.lags, self._record.ages
        remembered = (ages.depth + 2) * self._family.space.words if ages else 0
        return self._vectors + max(2 * vectors_for(lags) if lags else 0, remembered)

    def _new_run(self) -> Run:
        stride = self._layout.stride * (self._layout.forward.stop > self._layout.k)
        state = RunState(planning.first_plan(self._settings, self._record.question), stride=stride)
        if self._team.rank:
            return Run(state)
        bins = {name: len(observable.centres) for name, observable in self._observables.items()}
        return Run(state, Series.empty(self._layout.k, bins, self._record.histogram_every, stride))

    def _complete_run(self, number: int, scheme: Scheme) -> bool:
        """False if the run has to start again."""
        if number == len(self._record.runs):
            self._record.runs.append(self._new_run())
        run, population = self._record.runs[number], None
        state = run.state
        while True:
            if state.iteration >= state.planned:
                state.planned = self._team.on_root(lambda: self._next_plan(number))
                if state.iteration >= state.planned:
                    break
            if population is not None:
                self._supervisor.obey_clock()
            elif (population := self._population(number, scheme)) is None:
                return False
            readings = self._make_excursions(number, population, scheme)
            with self._supervisor.timed():
                self._step(number, population, scheme, readings)
            self._supervisor.unsaved = run, population
            self._supervisor.report("run", number, state.iteration, state.planned)
        if self._tuning.initiators:
            if number == 0 and self._climbs():
                return False
        elif self._record.particles_are_free and self._restarts_larger():
            return False
        if number + 1 < self._record.runs_wanted:
            self._supervisor.save_population(turn=number)
            if population is not None:
                self._supervisor.obey_clock()
        else:
            self._supervisor.save_population()
            # It has no population if it was resumed, and ended where it was.
            if population is None and (population := self._population(number, scheme)) is None:
                return False
            states, weights = observables.sample_vectors(
                population, scheme.propagator, self._layout.k, self._stream(number)
            )
            if self._family is self._given:  # or they would not be the user's states
                self._record.vectors = Vectors(self._family.shown(states), weights)
        return True

    def _next_plan(self, number: int) -> int:
        record = self._record
        return planning.next_plan(
            replace(self._settings, runs=record.runs_wanted),
            record.question,
            record.series[: number + 1],
            lambda: results.analyses_of(replace(record, runs=[])) if record.earlier_runs else [],
            self._work_left if record.particles_are_free else None,
        )

    def _stream(self, number: int) -> Stream:
        """A further run must not repeat the random numbers of an earlier one."""
        return Stream(
            self._seed, len(self._record.earlier_runs) + number, self._record.runs[number].state.iteration
        )

    def _population(self, number: int, scheme: Scheme) -> Population | None:
        """None if its checkpoint cannot be read, so that the run was set back."""
        state, tuning = self._record.runs[number].state, self._tuning
        population = Population(self._team, self._family.space.bits, self._vectors)
        if state.particles is not None:
            return population if self._supervisor.restore(number, population, self._new_run) else None
        if self._settings.method == "paper":
            methods.random_start(population, self._family, self._teeth, self._stream(number))
        else:
            assert tuning.trial_states is not None and tuning.trial_weights is not None
            populate(
                population,
                tuning.trial_states,
                self._layout.start(tuning.trial_weights),
                scheme,
                self._stream(number),
            )
        return population

    def _make_excursions(self, number: int, population: Population, scheme: Scheme) -> dict[str, Any]:
        """The series' entries for those that are due. A job that stops in one makes it again."""
        record, stream = self._record, self._stream(number)
        entries: dict[str, Any] = {}

        def readings(excursions: Sequence[Any], unmixed: int, first: int) -> list[tuple[Any, ...]]:
            combination = self._team.on_root(lambda: first_vector(record.runs[number], unmixed))

            def work(team: Team) -> list[Any]:
                return [
                    excursion.readings(population, combination, scheme, stream.branch(n), team)
                    for n, excursion in enumerate(excursions, first)
                ]

            return list(zip(*self._supervisor.unsaveable("measuring", work), strict=True))

        if record.ages and record.ages.is_due(stream.iteration):
            (P,), (logs,) = readings([self._averaging], record.ages.spacing, 0)
            entries |= {"ancestor_P": P, "ancestor_logs": logs}
        if record.lags and record.lags.is_due(stream.iteration):
            P, logs = readings(self._excursions, UNMIXED_SPACINGS * record.lags.spacing, 1)
            entries |= {"excursion_P": P, "excursion_logs": logs}
        return entries

    def _step(self, number: int, population: Population, scheme: Scheme, readings: dict[str, Any]) -> None:
        run, plan = self._record.runs[number], self._layout
        state = run.state
        self._team.profile.enter("measure")
        self._renew(state, population, scheme, self._stream(number))
        histograms = {}
        if state.iteration % self._record.histogram_every == 0:
            histograms = observables.take_histograms(population, scheme.propagator, self._observables, plan.k)
        if state.window:
            scheme = scheme._replace(mixer=methods.leave_unmixed)

        sorts = state.iteration >= state.next_sort
        step = iterate(population, scheme, self._stream(number), state.log_scale, sorts)
        state.next_sort = max(state.next_sort, state.iteration + step.sorts_next)

        run.extend(plan.entries(step) | readings | {"age": state.age, "window": state.window}, histograms)
        if self._tuning.renews_trials and plan.k > 1 and not state.window:
            self._consider_renewal(state, step)
        state.iteration, state.age, state.log_scale = state.iteration + 1, state.age + 1, step.log_scale
        self._record.particle_steps += self._teeth

    def _renew(self, state: RunState, population: Population, scheme: Scheme, stream: Stream) -> None:
        plan = self._layout
        main, young = slice(1, plan.k), plan.due(state.iteration)
        if plan.rebalances(state.iteration, self._tuning.rates):
            trial_vectors.rebalance(population, self._trial_functions, plan, scheme.teeth)
        if plan.parts and state.iteration % plan.window == 0:
            # The set that is about to be renewed is the oldest.
            self._forward_walking.insert(
                population, young if young and state.window else main, scheme, stream
            )
        targets = [young] if young else []
        if 0 < state.window <= state.age:
            targets, state.age = [*targets, main], 0
        if targets:
            trial_vectors.renew(population.particles, self._trial_functions, targets, plan.reference)

    def _consider_renewal(self, state: RunState, step: Step) -> None:
        """The main vectors go on as they are, and so without bias, for as long as their signs cancel."""
        plan = self._layout
        main, fresh = trial_vectors.costs(step, slice(1, plan.k)), plan.due(state.iteration)
        if fresh or state.trial_norms is None:
            state.trial_norms = trial_vectors.costs(step, fresh) if fresh else main
        if trial_vectors.gain_from_renewal(main, state.trial_norms):
            state.window = plan.window
