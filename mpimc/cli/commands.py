"""What each command does. NumPy, numba and MPI load only once a command needs them."""

import contextlib
import enum
import gc
import importlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import mpimc
from mpimc.cli import console, jobs, notes, progress, report, scans, tables
from mpimc.cli.arguments import COMMANDS, Request, dashed
from mpimc.errors import InputError, RunError
from mpimc.interruption import Stop, doing
from mpimc.models.catalogue import FILE_OPTIONS
from mpimc.parallel import launch
from mpimc.parallel.failure import ending_together, on_every_rank
from mpimc.settings import Settings
from mpimc.solver import stopping

if TYPE_CHECKING:
    from mpimc.interface.operator import Operator
    from mpimc.parallel.team import Team
    from mpimc.result import Result

_FEW_STATES = 256
_MEASUREMENTS = ("expectations", "responses")  # options of the built-in models


class Exit(enum.IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    STOPPED = 75  # EX_TEMPFAIL of sysexits.h: try again


def perform(request: Request) -> Exit:
    """Collective for run, scan and resume. The other commands are serial, and only rank 0 does them."""
    if collective := {"run": _run, "scan": _scan, "resume": _resume}.get(request.command):
        stopping.catch_signals_early()
        return collective(request)
    if launch.launcher_rank() != 0:
        return Exit.DONE
    with notes.shown(speaks=True):
        return {"report": _report, "exact": _exact, "check": _check}[request.command](request)


def _run(request: Request) -> Exit:
    with _all_ranks(request) as team:
        job = team.on_root(lambda: jobs.gather(request))
        output = job.settings.get("output", "")
        _load_the_solver()
        from mpimc.interface.family import family_of

        with console.prints_diverted(), progress.reporter(team.size) as show:
            # Rank 0 decides, because nodes can disagree for a while about what a shared folder holds.
            resumes = job.resume and team.on_root(lambda: os.path.exists(output))
            if output and not resumes:
                team.on_root(lambda: _require_writable(output, job.settings.get("overwrite", False)))
            if (built := _built_in_time(job, team, resumes)) is None:
                result = team.on_root(lambda: mpimc.load(output))
            elif resumes:
                job, operator = built
                team.on_root(lambda: jobs.require_same(job, family_of(operator).source, mpimc.load(output)))
                changes = {name: job.settings.get(name) for name in jobs.ADJUSTABLE}
                result = mpimc.resume(output, operator, progress=show, **changes)
            else:
                job, operator = built
                result = mpimc.solve(operator, progress=show, **job.settings)
    return _conclude(result, output, request, speaks=team.rank == 0)


def _require_writable(output: str, overwrite: bool) -> None:
    """Before the model is built, which may take long. The job checks again, under its lock."""
    from mpimc.storage.paths import Paths

    with contextlib.suppress(OSError):
        Paths.of(output).require_usable("overwrite" if overwrite else "create")


def _built_in_time(
    job: jobs.JobRequest, team: "Team", resumes: bool
) -> "tuple[jobs.JobRequest, Operator] | None":
    """Collective. None if a signal stops a job that resumes. Such a job goes over its walltime to advance."""
    from mpimc.parallel.voting import stoppable

    def build(ranks: "Team") -> "tuple[jobs.JobRequest, Operator]":
        operator = ranks.each(lambda: _operator_of(job, speaks=team.rank == 0))
        return ranks.on_root(lambda: _fitted(job, operator)), operator

    walltime = None if resumes else Settings.from_mapping(job.settings).walltime
    try:
        return stoppable(team, build, lambda: stopping.is_overdue(walltime), stopping.GRACE_SECONDS)
    except Stop:
        if resumes:
            return None
    cause = "a signal came" if team.any(stopping.got_signal()) else "the walltime ended"
    raise on_every_rank(RunError(f"{cause} before the model was built, so there is nothing to resume"))


def _operator_of(job: jobs.JobRequest, *, speaks: bool = True) -> "Operator":
    """Says what it read, so that a misread file shows before a long run."""
    from mpimc.interface.family import family_of

    with doing("building the model"):
        operator = mpimc.model(job.model, **job.options)
    if speaks and (contents := family_of(operator).source.get("read")):
        console.note(f"read {contents}")
    return operator


def _fitted(job: jobs.JobRequest, operator: "Operator") -> jobs.JobRequest:
    """By default it asks for one eigenpair of a sector that has only one."""
    from mpimc.interface.budget import Budget, TooDear
    from mpimc.interface.family import Family, family_of

    family = family_of(operator)
    if "eigenpairs" not in job.settings and family.sector_name != Family.sector_name:
        with contextlib.suppress(TooDear):
            if family.vector_space(Budget(1, 8, True, most_states=_FEW_STATES)).dimension == 1:
                return job._replace(settings=job.settings | {"eigenpairs": 1})
    return job


def _resume(request: Request) -> Exit:
    path = _only_operand(request)
    changes = {name: value for name, value in request.values.items() if name != "json"}
    checked = Settings.from_mapping({"output": path, **changes})
    _load_the_solver()
    if os.path.isdir(path):
        return _scan(request, lambda: scans.stored(path, {name: getattr(checked, name) for name in changes}))
    with _all_ranks(request) as team, console.prints_diverted(), progress.reporter(team.size) as show:
        result = mpimc.resume(path, progress=show, **{name: getattr(checked, name) for name in changes})
    return _conclude(result, path, request, speaks=team.rank == 0)


def _scan(request: Request, stored: Callable[[], scans.ScanRequest] | None = None) -> Exit:
    with _all_ranks(request) as team:
        job = team.on_root(stored or (lambda: scans.gather(request)))
        _load_the_solver()
        from mpimc.scans import outcomes, running

        with console.prints_diverted(), progress.scan_reporter(speaks=team.rank == 0) as (tell, show):
            wanted = job.function(), job.points, job.settings, job.source
            results = running.run(running.Request(*wanted, None, tell, show, outcomes.summary_of))
    if team.rank == 0:
        report.show_scan(results, as_json="json" in request.values)
    statuses = {result.status for result in results}
    if statuses & {"stopped", "pending"}:
        return _stopped_early(job.settings.get("output", ""), speaks=team.rank == 0)
    return Exit.FAILED if "failed" in statuses else Exit.DONE


def _load_the_solver() -> None:
    """Modules are never garbage, and searching them for it would take a fifth of a small run's time."""
    if "mpimc.api" not in sys.modules:
        gc.disable()
        try:
            importlib.import_module("mpimc.api")
        finally:
            gc.freeze()
            gc.enable()


@contextlib.contextmanager
def _all_ranks(request: Request) -> Iterator["Team"]:
    from mpimc.parallel.agreement import require_agreement

    team = launch.world()
    with contextlib.closing(team), ending_together(team), notes.shown(speaks=team.rank == 0):
        flags = {dashed(name): value for name, value in request.values.items() if name != "walltime"}
        words = " ".join([*request.operands, *request.varied])
        require_agreement(team, {"command": request.command, "arguments": words} | flags)
        try:
            yield team
        except (KeyboardInterrupt, MemoryError) as problem:
            full = "out of memory; use fewer particles or more nodes"
            explained = RunError(full if isinstance(problem, MemoryError) else "interrupted")
            explained._on_every_rank = getattr(problem, "_on_every_rank", False)
            raise explained from None


def _conclude(result: "Result", output: str, request: Request, *, speaks: bool) -> Exit:
    if speaks:
        report.show(result, tables.one_result, as_json="json" in request.values)
    return Exit.DONE if result.status == "complete" else _stopped_early(output, speaks=speaks)


def _stopped_early(output: str, *, speaks: bool) -> Exit:
    if not output:
        advice, status = "without --output there is no checkpoint to continue from", Exit.FAILED
    else:
        advice, status = f"continue with: mpimc resume {console.operand(output)}", Exit.STOPPED
    if speaks:
        console.note(f"stopped early; {advice}")
    return status


def _report(request: Request) -> Exit:
    if not request.operands:
        raise InputError("report needs one or more result files")
    plot, csv = (str(request.values[name]) if name in request.values else None for name in ("plot", "csv"))
    report.report(request.operands, plot=plot, csv=csv, as_json="json" in request.values)
    return Exit.DONE


def _exact(request: Request) -> Exit:
    job = jobs.gather(request)
    with console.prints_diverted():
        _require_room(job)
        operator = _operator_of(job)
        found = mpimc.exact(operator, eigenpairs=Settings(**_fitted(job, operator).settings).eigenpairs)
    report.show(found, tables.one_solution, as_json="json" in request.values)
    return Exit.DONE


def _require_room(job: jobs.JobRequest) -> None:
    """Tries the model without its measurements, which take far longer to build, in the same space."""
    from mpimc.interface.budget import Budget, TooDear, TooLarge
    from mpimc.interface.family import family_of

    bare = {name: value for name, value in job.options.items() if name not in _MEASUREMENTS}
    # A pipe can be read only once.
    if bare != job.options and all(os.path.isfile(bare[name]) for name in bare.keys() & FILE_OPTIONS):
        family = family_of(mpimc.model(job.model, **bare))
        try:
            family.vector_space(
                Budget(Settings(**job.settings).eigenpairs, 8, family.symmetric, most_states=0)
            )
        except TooDear as problem:
            if isinstance(problem, TooLarge):
                raise


def _check(request: Request) -> Exit:
    job = jobs.gather(request)
    with console.prints_diverted():
        verdict = mpimc.check(_operator_of(job))
    console.result(str(verdict))
    return Exit.DONE if verdict.passed else Exit.FAILED


def _only_operand(request: Request) -> str:
    if len(request.operands) != 1:
        usage = f"mpimc {request.command} {COMMANDS[request.command].operands}"
        raise InputError(f"{request.command} takes one file, not {len(request.operands)}: {usage}")
    return request.operands[0]
