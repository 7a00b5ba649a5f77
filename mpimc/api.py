"""Solve an operator, continue a stopped run, and read a result file."""

import contextlib
import dataclasses
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from mpimc import models
from mpimc.errors import InputError
from mpimc.interface.family import Family, family_of
from mpimc.interface.operator import Operator, require_function
from mpimc.parallel import launch
from mpimc.parallel.team import Team
from mpimc.result import Result
from mpimc.settings import Settings
from mpimc.solver import planning, results
from mpimc.solver.job import Job, ProgressCallback
from mpimc.solver.record import Record
from mpimc.solver.stopping import catching_signals
from mpimc.storage.main_file import read_tree
from mpimc.storage.output import Mode, Output

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

FileName = str | os.PathLike[str]


def solve(
    operator: Operator,
    *,
    comm: "Intracomm | None" = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Result:
    """Finds the operator's leading eigenpairs. The settings are the flags of `mpimc run`.

    method:           "subspace" (default), or "paper" for Booth and Gubernatis's own.
    eigenpairs:       how many to find, from 1 to 16. The default is 2.
    particles:        the population over all ranks. The default suits the operator.
    iterations:       of each run, or their limit with target_error. The default is enough for an error bar.
    burn_in:          iterations left out of the averages. The default comes from the data.
    runs:             independent runs to combine. The default is 1.
    seed:             fixes every bit of the result. By default one is drawn, and reported.
    target_error:     run until every eigenvalue has this relative error.
    block_bits:       the length of a sewing block, for lattice models.
    output:           a file for the result and its checkpoints.
    overwrite:        replace that file if it exists.
    checkpoint_every: seconds, or text such as "30m". The default is ten minutes.
    walltime:         checkpoint and stop before this much time has passed.
    comm:             an mpi4py communicator, by default all ranks. Each calls solve, and gets the Result.
    progress:         called on rank 0 after every iteration.

    Ctrl-C, SIGTERM and SIGUSR1 end the run early, with status "stopped".

    >>> import mpimc
    >>> result = mpimc.solve(mpimc.model("ising2d", size=8), particles=2000, iterations=400, seed=1)
    >>> result.gaps.round(2), result.reliable
    (array([0.1]), array([ True,  True]))
    """
    chosen = Settings.from_mapping(settings)
    require_function("progress", progress, optional=True)
    family = family_of(operator)
    _require_solvable(family, chosen)
    with _together(comm) as team:
        seed = team.broadcast(secrets.randbits(53) if chosen.seed is None else chosen.seed)
        particles = chosen.particles or planning.default_particles(chosen)
        free = chosen.particles is None and chosen.target_error is not None and chosen.method != "paper"
        chosen = dataclasses.replace(chosen, seed=seed, particles=particles)
        planning.require_memory(family, particles, max(chosen.eigenpairs, 2), team)
        record = team.on_root(lambda: Record.new(family, chosen))
        record.particles_are_free = free
        mode: Mode = "overwrite" if chosen.overwrite else "create"
        opened = contextlib.nullcontext() if chosen.output is None else Output(chosen.output, team, mode)
        with opened as output:
            return _finish(Job(family, record, team, output, progress).work(), team)


def resume(
    path: FileName,
    operator: Operator | None = None,
    *,
    comm: "Intracomm | None" = None,
    progress: ProgressCallback | None = None,
    iterations: int | None = None,
    target_error: float | None = None,
    walltime: float | str | None = None,
    checkpoint_every: float | str | None = None,
) -> Result:
    """Continues the run in a result file, on any number of ranks, with the bits of an unbroken run.

    More `iterations` or a smaller `target_error` extend it. Pass `operator` if it was built in Python.
    `comm`, `progress`, `walltime` and `checkpoint_every` are those of solve. Collective, like it.

    >>> import mpimc
    >>> _ = mpimc.solve(mpimc.model("ising2d", size=8), particles=500, iterations=50, output="short.h5")
    >>> mpimc.resume("short.h5", iterations=80).iterations
    80
    """
    require_function("progress", progress, optional=True)
    wishes = {"iterations": iterations, "target_error": target_error, "checkpoint_every": checkpoint_every}
    changes: dict[str, Any] = {name: value for name, value in wishes.items() if value is not None}
    changes |= {"output": os.fspath(path), "walltime": walltime}
    with _together(comm) as team:
        # A finished run needs neither the lock nor its operator.
        if finished := team.on_root(lambda: _if_finished(path, operator, changes)):
            return finished
        with Output(path, team, "continue") as output:
            whole: list[Record] = []

            def read() -> Record:
                whole.append(_changed(Record.read(read_tree(path)), changes))
                return whole[0].without_series()

            shared = team.on_root(read)
            record = whole[0] if whole else shared
            if operator is None:
                operator = _rebuild(record, path, team)
            team.on_root(lambda: _require_same(operator, record, path))
            planning.require_memory(family_of(operator), record.settings.particles or 0, 2, team)
            return _finish(Job(family_of(operator), record, team, output, progress).work(), team)


def load(path: FileName) -> Result:
    """The result in a file, even while its run goes on. It needs no MPI.

    >>> import mpimc
    >>> _ = mpimc.solve(mpimc.model("ising2d", size=8), particles=500, iterations=50, output="kept.h5")
    >>> mpimc.load("kept.h5").status
    'complete'
    """
    with threadpool_limits(1):
        return results.result_of(Record.read(read_tree(path)))


@contextlib.contextmanager
def _together(comm: Any) -> Iterator[Team]:
    """Collective. One BLAS thread: more would multiply by ranks, and their number changes the rounding."""
    with catching_signals(), threadpool_limits(1):
        team = launch.world(comm)
        with contextlib.closing(team), launch.ending_together(team):
            yield team


def _finish(record: Record, team: Team) -> Result:
    """Collective."""
    return team.on_root(lambda: results.result_of(record))


def _require_solvable(family: Family, settings: Settings) -> None:
    if family.dtype is complex:
        raise InputError("the Monte Carlo methods take real matrices; use `mpimc exact` for a complex one")
    if settings.block_bits is not None and not family.takes_block_bits:
        raise InputError("block-bits applies only to lattice models")
    if settings.eigenpairs > (dimension := family.space.dimension):
        raise InputError(f"a matrix of dimension {dimension} has no {settings.eigenpairs} eigenpairs")
    if settings.method == "paper":
        family.groupings()


def _changed(record: Record, changes: dict[str, Any]) -> Record:
    before = record.settings
    after = dataclasses.replace(before, **changes)
    states = [run.state for run in record.runs]
    done = max((state.iteration for state in states), default=0)
    if after.iterations is not None and after.iterations < done:
        raise InputError(f"{after.output} already has {done} iterations, more than {after.iterations}")
    # A new goal, given alone, replaces an old one that would end the run where it is.
    if "iterations" not in changes and before.target_error is None and after.target_error is not None:
        after = dataclasses.replace(after, iterations=None)
    only_longer = "target_error" not in changes and after.iterations != before.iterations
    finished = record.status == "complete"
    if only_longer and finished and (done != before.iterations or results.meets_target(record)):
        after = dataclasses.replace(after, target_error=None)
    if (after.iterations, after.target_error) == (before.iterations, before.target_error):
        return dataclasses.replace(record, settings=after)
    latest_look = after.iterations  # at which each run plans again
    if before.target_error is None and after.target_error is not None:
        latest_look = planning.first_plan(after, record.question)
    for state in states:
        state.planned = min(state.planned, latest_look or state.planned)
    return dataclasses.replace(record, settings=after, status="stopped")


def _if_finished(path: FileName, operator: Operator | None, changes: dict[str, Any]) -> Result | None:
    record = _changed(Record.read(read_tree(path)), changes)
    if record.status != "complete":
        return None
    if operator is not None:
        _require_same(operator, record, path)
    return results.result_of(record)


def _rebuild(record: Record, path: FileName, team: Team) -> Operator:
    """Collective. Each rank builds its own."""
    built: list[Operator] = []

    def build() -> None:
        if not record.source:
            raise InputError(
                f"{path} was run from Python; continue it there, with mpimc.resume(path, operator)"
            )
        built.append(models.rebuild(record.source, Path(path).parent))

    team.on_each(build)
    return built[0]


def _require_same(operator: Operator, record: Record, path: FileName) -> None:
    if not isinstance(operator, Operator) or family_of(operator).fingerprint() != record.fingerprint:
        raise InputError(f"this is not the operator that {path} was started with")
    given, stored = (
        {name: o.centres for name, o in family_of(operator).observables().items()},
        record.histograms,
    )
    if given.keys() != stored.keys() or not all(
        len(centres) == len(stored[name]) and np.allclose(centres, stored[name], equal_nan=True)
        for name, centres in given.items()
    ):
        raise InputError(f"this operator's histograms are not those that {path} was started with")
