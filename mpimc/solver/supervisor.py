"""What surrounds a job's numerics: progress, the clock, checkpoints, and going back to one."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numba.core import event

from mpimc.errors import InputError
from mpimc.interruption import Stop, doing
from mpimc.parallel.population import Population
from mpimc.parallel.team import Team
from mpimc.parallel.voting import stoppable
from mpimc.result import Result
from mpimc.solver import results, stopping
from mpimc.solver.progress import Progress
from mpimc.solver.record import Record, versions
from mpimc.solver.run import Run
from mpimc.solver.session import shared_result
from mpimc.solver.stopping import Clock
from mpimc.storage.output import Output
from mpimc.trees import Tree

T = TypeVar("T")
ProgressCallback = Callable[[Progress], None]

_ESTIMATES = ("eigenvalues", "errors", "reliable", "gaps", "gap_errors")
_log = logging.getLogger("mpimc")


class Supervisor:
    """Methods are collective, except `report` and `timed`. Only rank 0 has the series."""

    def __init__(
        self,
        record: Record,
        team: Team,
        output: Output | None,
        progress: ProgressCallback | None,
        started: float,
    ) -> None:
        self._record, self._team, self._output = record, team, output
        self._progress = progress if team.rank == 0 else None
        self._clock = Clock(started, record.settings.walltime, record.settings.checkpoint_every)
        self._failure: BaseException | None = None  # of `progress`, until the other ranks hear of it
        self._setbacks: dict[int, str] = {}  # by run
        self._told = False  # by the stop file, which is gone once it has been seen
        self._must_advance = record.iteration_seconds > 0
        self.unsaved: tuple[Run, Population] | None = None

    def report(self, stage: str, number: int, done: int, planned: int) -> None:
        settings, runs = self._record.settings, self._record.runs_wanted
        if self._progress is None or self._failure is not None:
            return
        try:
            self._progress(Progress(stage, number, runs, done, planned, settings.seed or 0))
        except BaseException as problem:
            if self._team.size == 1:
                raise
            self._failure = problem

    @contextlib.contextmanager
    def timed(self, is_step: bool = True) -> Iterator[None]:
        """Counts wall and CPU time, less numba's compiling and loading. Rank 0's CPU time stands for all."""
        compiling, stopped = [0.0], None
        with event.install_timer("numba:compiler_lock", compiling.append):
            began, cpu_before = time.perf_counter(), time.process_time()
            try:
                yield
            except Stop as stop:
                stopped = stop
            elapsed, cpu = time.perf_counter() - began, time.process_time() - cpu_before
        seconds = elapsed - sum(compiling)
        if is_step:  # so that the next may be as long
            self._clock.note_step(seconds)
        self._record.iteration_seconds += seconds
        self._record.cpu_seconds += cpu * seconds / max(elapsed, 1e-9) * self._team.size
        if stopped is not None:
            raise stopped

    def obey_clock(self) -> None:
        """Writes a checkpoint if one is due. Raises Stop if any rank was told to, or is out of time."""
        late, due = self._clock.wishes()
        told, self._must_advance = self._was_told(), False
        failed, stop, due = self._team.sum(np.array([self._failure is not None, late or told, due], np.int64))
        if failed:
            self._team.on_root(self._raise_failure)
        if stop:
            raise Stop
        if due:
            self.checkpoint()

    def unsaveable(
        self, what: str, work: Callable[[Team], T], patient: bool = True, is_step: bool = True
    ) -> T:
        """Does work that has no checkpoint within it, or raises Stop if the job has to end before that.

        If `patient`, work that is nearly done may end first. A resumed job goes over its walltime until it
        has something to save, or jobs that are all too short for this work would never get past it.
        """

        def wished() -> bool:
            self._told = self._was_told()
            return self._told or (stopping.got_signal() if self._must_advance else self._clock.wishes()[0])

        with self.timed(is_step), doing(what):
            return stoppable(self._team, work, wished, stopping.GRACE_SECONDS if patient else 0.0)

    def _was_told(self) -> bool:
        return self._told or (self._output is not None and self._output.asked_to_stop())

    def save_population(self, turn: int | None = None) -> None:
        """`turn` is the number of a finished run that another follows."""
        if self.unsaved is not None and self._output is not None:
            run, population = self.unsaved
            sharing = () if turn is None else (self._record.settings.runs, turn)
            manifest = self._output.write_particles(population.particles.rows, population.first, *sharing)
            run.state.particles, run.state.total = manifest, population.total
            run.state.tooth_densities = population.tooth_densities
        self.unsaved = None

    def restore(self, number: int, population: Population, new_run: Callable[[], Run]) -> bool:
        """Reads a run's particles. If it cannot, it sets the run back in the record, and returns False.

        The lost iterations are then done again, with the same bits.
        """
        run = self._record.runs[number]
        assert self._output is not None and run.state.particles is not None
        population.allot(run.state.total)
        population.tooth_densities = run.state.tooth_densities
        try:
            self._output.read_particles(run.state.particles, population.first, population.particles.rows)
        except InputError as problem:
            self._set_back(number, problem, new_run)
            return False
        return True

    def checkpoint(self) -> None:
        if self._output is not None:
            with self._clock.checkpointing():
                self._take_stock()
                self._output.commit(self._stored(self._result_if_any()))

    def conclude(self) -> Result:
        """The last checkpoint, and the result."""
        self._team.on_root(self._raise_failure)
        self._take_stock()
        result = self._result_if_any()
        if self._output is not None:
            self._output.commit(self._stored(result))
        return shared_result(self._team, lambda: result or self._result())

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _set_back(self, number: int, problem: InputError, new_run: Callable[[], Run]) -> None:
        record, output, lost = self._record, self._output, self._record.runs[number].state
        assert output is not None

        def look() -> Run:
            if number in self._setbacks or (tree := output.fall_back()) is None:
                raise problem
            previous = Record.read(tree)
            if (previous.fingerprint, previous.settings.seed) != (record.fingerprint, record.settings.seed):
                raise problem
            # This job may have taken over the runs of an earlier release, which the other still sets aside.
            took_over = not any(part.runs for part in record.earlier)
            runs = previous.runs or (previous.earlier_runs if took_over else [])
            if previous.settings.particles != record.settings.particles or number >= len(runs):
                return new_run()
            earlier = runs[number]
            return new_run() if earlier.state.particles == lost.particles else earlier

        run = record.runs[number] = self._team.on_root(look, lambda whole: Run(whole.state))
        run.state.planned = min(run.state.planned, lost.planned)
        record.particle_steps -= (lost.iteration - run.state.iteration) * (record.settings.particles or 0)
        self._setbacks[number] = (
            f"{problem}; falling back to the previous checkpoint, "
            f"from iteration {lost.iteration} of run {number + 1} to iteration {run.state.iteration}"
        )
        if self._team.rank == 0:
            _log.warning(self._setbacks[number])

    def _take_stock(self) -> None:
        self.save_population()
        record, by_rank = self._record, self._team.gather_all(self._team.profile.phases)
        record.versions, record.ranks = versions(), self._team.size
        record.profile = {
            phase: {counter: [rank[phase][counter] for rank in by_rank] for counter in counters}
            for phase, counters in by_rank[0].items()
        }

    def _result(self) -> Result:
        result = results.result_of(self._record)
        return replace(result, warnings=(*result.warnings, *self._setbacks.values()))

    def _result_if_any(self) -> Result | None:
        """On rank 0. A failure of the statistics must not cost the checkpoint; `conclude` raises it later."""
        with contextlib.suppress(Exception):
            return self._result() if self._team.rank == 0 else None
        return None

    def _stored(self, result: Result | None) -> Tree:
        estimates = {name: np.asarray(getattr(result, name)) for name in _ESTIMATES} if result else {}
        labels = {"labels": list(result.labels)} if result else {}
        return self._record.stored() | {"estimates": estimates | labels} if self._team.rank == 0 else {}
