"""Solve an operator by either means, continue a stopped run, and read a result file."""

import contextlib
import dataclasses
import os
import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mpimc import models
from mpimc.cli import notebook
from mpimc.errors import InputError
from mpimc.interface.family import Family, family_of, matches
from mpimc.interface.operator import Operator, require_function
from mpimc.interruption import Stop
from mpimc.models.files import is_matrix, operator_of
from mpimc.models.orbitals import in_mildest_orbitals
from mpimc.parallel.agreement import require_agreement
from mpimc.parallel.team import Team
from mpimc.parallel.voting import stoppable
from mpimc.result import Result
from mpimc.settings import Settings
from mpimc.sites.terms.foreign import is_foreign
from mpimc.solver import direct, planning, results, stopping
from mpimc.solver.job import Job
from mpimc.solver.record import Record
from mpimc.solver.session import one_thread, shared_result, together
from mpimc.solver.supervisor import ProgressCallback, Supervisor
from mpimc.storage.main_file import read_tree
from mpimc.storage.output import Output
from mpimc.storage.paths import Mode, Paths

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from mpimc.checking.report import Report
    from mpimc.deterministic.solution import Solution

FileName = str | os.PathLike[str]
Matrix = Any  # a square NumPy array, or a SciPy sparse array or matrix


def solve(
    operator: Operator | Matrix,
    *,
    which: str | None = None,
    comm: "Intracomm | None" = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Result:
    """Finds the operator's leading eigenpairs. The settings are the flags of `mpimc run`.

    Where a direct solution is cheaper than sampling it gives that, and the Result's `direct` is true.

    operator:         an mpimc operator, a NumPy or SciPy matrix, or an OpenFermion, Qiskit or NetKet one.
    which:            for such a matrix: the largest in "magnitude" (default), the "lowest" or the "highest".
                      Another package's operator takes it too, with the default "lowest".
    method:           "subspace" (default), or "paper" for Booth and Gubernatis's own.
    eigenpairs:       how many to find, from 1 to 16. The default is 2.
    particles:        the population over all ranks. Giving it asks for sampling.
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
    progress:         called on rank 0 after every iteration. Without it, a notebook shows the progress.

    Ctrl-C, SIGTERM and SIGUSR1 end the run early, with status "stopped". After SIGTERM the process may still
    resume that run, but exits if it starts any other. Ranks other than 0 get a long `series` empty.

    >>> import mpimc
    >>> result = mpimc.solve(mpimc.model("ising2d", size=8), particles=2000, iterations=400, seed=1)
    >>> result.gaps.round(2), result.reliable
    (array([0.1]), array([ True,  True]))
    """
    started = stopping.start_time()

    def checked() -> tuple[Settings, Family]:
        chosen, family = Settings.from_mapping(settings), family_of(operator_of(operator, which))
        require_function("progress", progress, optional=True)
        _require_solvable(family, chosen)
        return chosen, family

    with together(comm, settings.get("output"), resuming=False) as team:
        chosen, family = team.each(checked)
        _require_one_problem(team, "solve", family, dataclasses.asdict(chosen))
        direct_states = direct.most_states(family, chosen)
        seed = team.broadcast(secrets.randbits(53) if chosen.seed is None else chosen.seed)
        particles = chosen.particles or planning.default_particles(chosen)
        free = chosen.particles is None and chosen.method != "paper"
        chosen = dataclasses.replace(chosen, seed=seed, particles=particles)
        planning.require_memory(family, particles, max(chosen.eigenpairs, 2), team)
        record = team.each(lambda: Record.new(family, chosen))
        record.particles_are_free, record.direct_states = free, direct_states
        mode: Mode = "overwrite" if chosen.overwrite else "create"
        opened = contextlib.nullcontext() if chosen.output is None else Output(chosen.output, team, mode)
        with opened as output:
            return _work(family, record, team, output, progress, started)


def resume(
    path: FileName,
    operator: Operator | Matrix | None = None,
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
    started = stopping.start_time()
    wishes = {"iterations": iterations, "target_error": target_error, "checkpoint_every": checkpoint_every}
    changes: dict[str, Any] = {name: value for name, value in wishes.items() if value is not None}
    changes |= {"output": os.fspath(path), "walltime": walltime}

    def checked() -> Family | None:
        require_function("progress", progress, optional=True)
        which = _read(path).which if is_matrix(operator) or is_foreign(operator) else None
        return None if operator is None else family_of(operator_of(operator, which))

    def read() -> Record:
        record = _changed(_read(path), changes)
        if family is not None:
            _as_recorded(family, record, path)
        return record

    def rebuilt() -> Family:
        return _as_recorded(family or _rebuilt(record, path), record, path)

    with together(comm, path, resuming=True) as team:
        family = team.each(checked)
        _require_one_problem(team, "resume", family, changes)
        record = team.on_root(read, Record.without_series)
        if record.status == "complete":  # it needs neither the lock nor its operator
            return shared_result(team, lambda: results.result_of(record))
        with Output(path, team, "continue") as output:
            record = team.on_root(read, Record.without_series)  # a job may have written it meanwhile
            try:
                chosen = stoppable(
                    team, lambda ranks: ranks.each(rebuilt), stopping.got_signal, stopping.GRACE_SECONDS
                )
            except Stop:
                return shared_result(team, lambda: results.result_of(record))
            planning.require_memory(chosen, record.settings.particles or 0, 2, team)
            return _work(chosen, record, team, output, progress, started)


def exact(
    operator: Operator | Matrix, eigenpairs: int = 2, *, iterations: int = 20_000, which: str | None = None
) -> "Solution":
    """The leading eigenpairs to 1e-10, without sampling, in this process alone.

    `operator`, `eigenpairs` and `which` are those of solve, and `iterations` limits the power steps. An
    operator whose vectors do not fit in memory is an InputError. The result has the `eigenvalues`,
    `errors`, `reliable`, `gaps`, `vectors` and `to_json()` of a Result.

    >>> import mpimc, numpy
    >>> mpimc.exact(mpimc.model("heisenberg", size=4), eigenpairs=2).eigenvalues.round(9)
    array([-2., -1.])
    >>> mpimc.exact(numpy.array([[2, 1], [1, 2]]), which="lowest").eigenvalues.round(9)
    array([1., 3.])
    """
    from mpimc.deterministic.solve import solution_of  # it loads SciPy, which is slow

    return solution_of(family_of(operator_of(operator, which)), eigenpairs, iterations)


def check(operator: Operator | Matrix) -> "Report":
    """Tests a small operator on every state, and a large one on a sample of them.

    The report has `passed`, and prints a line for each test.

    >>> import mpimc
    >>> mpimc.check(mpimc.model("ising2d", size=4)).passed
    True
    """
    from mpimc.checking.report import report_on

    return report_on(family_of(operator_of(operator, None)))


def load(path: FileName) -> Result:
    """The result in a file, even while its run goes on. It needs no MPI.

    >>> import mpimc
    >>> _ = mpimc.solve(mpimc.model("ising2d", size=8), particles=500, iterations=50, output="kept.h5")
    >>> mpimc.load("kept.h5").status
    'complete'
    """
    with one_thread():
        return results.result_of(_read(path))


def require_recorded(operator: Operator, path: FileName) -> None:
    """Refuses any other operator than the one that the file was started with."""
    _as_recorded(family_of(operator), _read(path), path)


def _work(
    family: Family,
    record: Record,
    team: Team,
    output: Output | None,
    progress: ProgressCallback | None,
    started: float,
) -> Result:
    with notebook.watched(progress) as (_, shown):
        sampled = team.each(lambda: _sampled_as(family, record))
        return Job(family, sampled, record, team, Supervisor(record, team, output, shown, started)).work()


def _sampled_as(family: Family, record: Record) -> Family:
    if record.settings.method == "paper" or record.earlier:
        return family
    return in_mildest_orbitals(family, 0 if record.particles_are_free else record.settings.particles or 0)


def _read(path: FileName) -> Record:
    try:
        return Record.read(read_tree(path))
    except InputError as problem:
        if os.path.isfile(previous := Paths.of(path).previous):
            raise InputError(
                f"{problem}; to go on from the checkpoint before, copy {previous} there"
            ) from None
        raise


def _require_one_problem(team: Team, call: str, family: Family | None, settings: dict[str, Any]) -> None:
    """Collective. Only the walltime may differ, since each rank may have read it off its own clock."""

    def facts() -> dict[str, Any]:
        known = {"call": call} | settings | {"walltime": None}
        if family is not None:
            known |= {"model": family.source.get("model")} | family.source.get("options", {}) | {"file": None}
            known |= {"operator": family.fingerprint(), "histograms": sorted(family.observables())}
        return known

    if team.size > 1:
        require_agreement(team, team.each(facts))


def _require_solvable(family: Family, settings: Settings) -> None:
    if settings.particles is not None or settings.method == "paper":
        planning.require_real_or_hermitian(family, settings)
    if settings.block_bits is not None and not family.takes_block_bits:
        raise InputError("block-bits applies only to lattice models")
    if settings.eigenpairs > (dimension := family.space.dimension):
        raise InputError(f"a matrix of dimension {dimension} has no {settings.eigenpairs} eigenpairs")
    if settings.method == "paper":
        if family.has_symmetries or family.expectations() or family.responses():
            raise InputError(
                "the paper method takes no symmetries or expectation values, nor responses;"
                " use the subspace method"
            )
        family.groupings()


def _changed(record: Record, changes: dict[str, Any]) -> Record:
    before = record.settings
    after = dataclasses.replace(before, **changes)
    if record.answer is not None:  # nothing can be added to it
        return dataclasses.replace(record, settings=after)
    states = [run.state for run in record.runs]
    done = max((run.state.iteration for run in (*record.earlier_runs, *record.runs)), default=0)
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


def _rebuilt(record: Record, path: FileName) -> Family:
    if "model" not in record.source:
        raise InputError(f"{path} was run from Python; continue it there, with mpimc.resume(path, operator)")
    return family_of(models.rebuild(record.source, Path(path).parent))


def _is_same_model(family: Family, record: Record) -> bool:
    """Format 1 fingerprints a built-in Hamiltonian in another form, so its name and options must serve."""
    name, options = record.source.get("model"), record.source.get("options", {})
    return (
        any(part.format == 1 and part.fingerprint == record.fingerprint for part in record.earlier)
        and name in ("tfim", "heisenberg", "hubbard")
        and family.fingerprint() == family_of(models.model(name, **options)).fingerprint()
    )


def _as_recorded(family: Family, record: Record, path: FileName) -> Family:
    """Refuses any operator but the one that the record was started with."""
    if not matches(family, record.fingerprint) and not _is_same_model(family, record):
        raise InputError(f"this is not the operator that {path} was started with")
    given, stored = {name: o.centres for name, o in family.observables().items()}, record.histograms
    if given.keys() != stored.keys() or not all(
        len(centres) == len(stored[name]) and np.allclose(centres, stored[name], equal_nan=True)
        for name, centres in given.items()
    ):
        raise InputError(f"this operator's histograms are not those that {path} was started with")
    return family
