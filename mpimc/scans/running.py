"""Takes a scan's points through `solve` and `resume`, which do all the numerics and the checkpoints."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpimc import api
from mpimc.cli import notebook
from mpimc.errors import InputError, RunError
from mpimc.interface.family import Family, family_of
from mpimc.interface.operator import require_function
from mpimc.interface.tuning import Tuning
from mpimc.interruption import Stop, doing, repeating
from mpimc.models.files import operator_of
from mpimc.parallel.agreement import require_agreement
from mpimc.parallel.failure import on_every_rank, portable
from mpimc.parallel.team import Team
from mpimc.parallel.voting import stoppable
from mpimc.result import Result, Scan
from mpimc.scans.outcomes import outcome_of, path_of
from mpimc.scans.plan import (
    GOALS,
    PLAN_FILE,
    SIGNAL_FILE,
    Plan,
    claimed,
    read_plan,
    remove_points,
    write_plan,
)
from mpimc.scans.points import Point, combinations, described, file_name, lines, seed_of
from mpimc.scans.sharing import own_tasks
from mpimc.settings import Settings
from mpimc.solver import stopping
from mpimc.solver.record import Record
from mpimc.solver.session import together
from mpimc.solver.supervisor import ProgressCallback
from mpimc.storage import durable
from mpimc.storage.main_file import read_tree
from mpimc.storage.paths import Paths

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_STOP_POLL_SECONDS = 0.5  # every rank looks for the stop file, so not as often as a run does


def scan(
    function: Callable[..., Any],
    varied: Mapping[str, Iterable[Any]],
    *,
    which: str | None = None,
    comm: "Intracomm | None" = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Scan:
    """Solves function(**point) for every combination of the varied values, and returns a list of the Results.

    They are in the order of nested loops, the last name's innermost, and each has its values as `point`.
    A point that fails has the status "failed", unknown values and a warning. If all fail, that is raised.

    The other arguments are those of solve, with these differences:

    output:   a folder, with a file for each point. The same call continues it, also with more points.
    seed:     fixes each point's own seed, whatever the other points and the number of ranks.
    walltime: for the whole scan.
    progress: called on the first of the ranks that share a point.

    >>> import mpimc
    >>> ring = lambda field: mpimc.model("tfim", size=6, field=field)
    >>> [(result.point, result.gaps.round(3)) for result in mpimc.scan(ring, {"field": [0.5, 2]})]
    [({'field': 0.5}, array([0.007])), ({'field': 2}, array([2.014]))]
    """
    require_function("a scan's first argument", function)
    require_function("progress", progress, optional=True)
    with notebook.watched(progress) as (tell, show):
        return run(Request(function, combinations(varied), settings, {}, which, tell, show), comm)


@dataclass(frozen=True)
class Request:
    """`source` is the plan's. `tell` gets a line as each point begins, and `kept` trims each result."""

    function: Callable[..., Any]
    points: Sequence[Point]
    settings: Mapping[str, Any]
    source: dict[str, Any]
    which: str | None
    tell: Callable[[str], None]
    progress: ProgressCallback | None
    kept: Callable[[Result], Result] = lambda result: result

    def operator(self, point: Point) -> Any:
        with doing("building the model"):
            operator = operator_of(self.function(**point), self.which)
        if "model" not in (family := family_of(operator)).source:
            family.source = family.source | {"options": point}
        return operator


def run(request: Request, comm: Any = None) -> Scan:
    """Collective."""
    started, names = stopping.start_time(), [file_name(point) for point in request.points]
    with (
        together(comm, request.settings.get("output"), resuming=True) as team,
        contextlib.ExitStack() as held,
    ):
        settings = team.each(lambda: Settings.from_mapping(request.settings))
        given = {
            name: getattr(settings, name) for name, value in request.settings.items() if value is not None
        }
        require_agreement(team, {"call": "scan", "points": names} | given | {"walltime": None})
        if (folder := settings.output) is not None:
            team.on_root(lambda: held.enter_context(claimed(folder)))
        plan = _plan(request, given, team)
        if team.rank == 0:
            request.tell(f"seed {plan.settings['seed']}, for {len(set(names))} points")
        job = _Job(
            request, plan, folder, stopping.Clock(started, settings.walltime, settings.checkpoint_every)
        )
        results = job.work(team, list(dict.fromkeys(names)))
        return Scan(results[name] for name in names)


def _plan(request: Request, given: Mapping[str, Any], team: Team) -> Plan:
    """Collective. The folder's plan with the new points. Nothing in the folder changes before all checks."""
    fresh, folder = Plan({}, {}, {}), given.get("output")
    if folder is None:
        return team.on_root(lambda: fresh.extended(request.source, request.points, given))

    def read() -> tuple[Plan, list[str]]:
        stored = read_plan(folder) if os.path.exists(os.path.join(folder, PLAN_FILE)) else fresh
        known = dict.fromkeys([*stored.entries, *map(file_name, request.points)])
        return stored, [name for name in known if os.path.exists(os.path.join(folder, name))]

    stored, begun = team.on_root(read)
    if begun and given.get("overwrite"):
        team.on_root(lambda: _require_an_operator(request))
        team.on_root(lambda: remove_points(folder, begun))
        begun = []
    try:
        # A scan that has no file yet, as after a misspelt name, binds the next one to nothing.
        plan = team.on_root(
            lambda: (stored if begun else fresh).extended(request.source, request.points, given)
        )
        if not request.source or request.source != stored.source:
            team.each(lambda: _require_same(request, plan, folder, begun[team.rank :: team.size]))
    except InputError as problem:
        remedy = "choose another output, or replace it with --overwrite"
        raise on_every_rank(
            InputError(f"cannot continue the scan in {folder}: {problem}; {remedy}")
        ) from None
    for name in plan.entries.keys() - begun:  # a file that was deleted is made again
        plan.entries[name].done = False
    team.on_root(lambda: write_plan(folder, plan))
    return plan


def _require_an_operator(request: Request) -> None:
    """Raises what the first point does, unless some point can be built."""
    for point in request.points:
        with contextlib.suppress(Exception):
            request.operator(point)
            return
    request.operator(request.points[0])


def _require_same(request: Request, plan: Plan, folder: str, names: Sequence[str]) -> None:
    """A function or a file may have been edited, which is harmless if it gives the same operators."""
    for entry in map(plan.entries.__getitem__, names):
        try:
            read_tree(path_of(folder, entry))
        except InputError:  # a damaged file fails only its own point
            continue
        api.require_recorded(request.operator(entry.point), path_of(folder, entry))


class _Job:
    """One rank's part in a scan."""

    def __init__(self, request: Request, plan: Plan, folder: str | None, clock: stopping.Clock) -> None:
        self._request, self._plan, self._folder, self._clock = request, plan, folder, clock
        self._has_worked = self._has_stopped = False
        self._last: tuple[str, Family] | None = None
        self._found: dict[str, Result] = {}
        self._problems: dict[str, BaseException] = {}

    def work(self, team: Team, names: Sequence[str]) -> dict[str, Result]:
        """Collective. The result of each of these points."""
        plan, folder = self._plan, self._folder
        listed, numbers = list(plan.entries), itertools.count(1)
        wanted, tasks = set(names), []
        for line in lines([entry.point for entry in plan.entries.values()]):
            pairs = itertools.pairwise([None, *(listed[n] for n in line)])
            steps = [(next(numbers), before, name) for before, name in pairs if name in wanted]
            if steps := [step for step in steps if not plan.entries[step[2]].done]:
                tasks.append(steps)
        with (
            own_tasks(team, tasks, plan.settings.get("particles")) as own,
            repeating(self._look_for_stop_file, _STOP_POLL_SECONDS),
        ):
            for group, steps in own:
                for number, before, name in steps:
                    self._look_for_stop_file()
                    # A job begins its first point however late it is, or requeued jobs might never get on.
                    late = self._clock.wishes()[0] if self._has_worked else stopping.got_signal()
                    if not group.any(late or self._has_stopped):
                        self._attempt(group, name, before, f"point {number} of {len(names)}")
            self._look_for_stop_file()
            found = _merged(team, self._found)

        problems = _merged(team, self._problems)
        for name, result in found.items():
            plan.entries[name].done = result.status == "complete"
        for name, problem in problems.items():
            kind = "" if isinstance(problem, InputError | RunError) else f"{type(problem).__name__}: "
            plan.entries[name].failure = f"{kind}{problem}"
        if folder is not None:
            team.on_root(lambda: write_plan(folder, plan))
            team.on_root(lambda: durable.remove(Paths.of(folder).stop))
        if len(problems) == len(names):
            raise on_every_rank(self._problems.get(names[0], problems[names[0]]))
        others = [name for name in names if name not in found][team.rank :: team.size]
        return found | _merged(team, team.each(lambda: {name: self._outcome(name) for name in others}))

    def _attempt(self, group: Team, name: str, before: str | None, title: str) -> None:
        """Collective over the group. `before` names the point's neighbour in its line."""
        entry = self._plan.entries[name]
        if group.rank == 0:
            self._request.tell(f"{title}: {described(entry.point)}")
        try:
            result = self._solve(group, name, before)
        except Stop:
            self._has_stopped = True
        except Exception as problem:
            if group.size > 1 and not getattr(problem, "_on_every_rank", False):
                raise
            self._problems[name] = problem.with_traceback(None) if self._problems else problem
        else:
            self._has_worked, self._has_stopped = True, result.status != "complete"
            if group.rank == 0:
                self._found[name] = self._outcome(name, result)

    def _solve(self, group: Team, name: str, before: str | None) -> Result:
        entry = self._plan.entries[name]
        settings, build = self._plan.settings, functools.partial(self._request.operator, entry.point)
        operator = stoppable(
            group, lambda ranks: ranks.each(build), stopping.got_signal, stopping.GRACE_SECONDS
        )
        family, neighbour = family_of(operator), group.on_root(lambda: self._tuning_of(before))
        family.neighbour, self._last = neighbour and family.tuning_type.of(neighbour), (name, family)
        path = None if self._folder is None else path_of(self._folder, entry)
        job: dict[str, Any] = {
            "comm": group,
            "progress": self._request.progress,
            "walltime": self._clock.walltime_left(),
        }
        if path is not None and group.on_root(lambda: os.path.exists(path)):
            changes = {name: settings.get(name) for name in (*GOALS, "checkpoint_every")}
            return api.resume(path, operator, **job, **changes)
        own: dict[str, Any] = {"seed": seed_of(entry.point, settings["seed"]), "output": path}
        return api.solve(operator, **job, **settings | own)

    def _tuning_of(self, name: str | None) -> Tuning | None:
        """If that point has finished its pilot."""
        if name is None or self._folder is None:
            return self._last[1].learnt if self._last and self._last[0] == name else None
        with contextlib.suppress(InputError):  # it has failed, or its file is damaged
            tuning = Record.read(read_tree(path_of(self._folder, self._plan.entries[name]))).tuning
            return tuning if tuning and tuning.ready else None
        return None

    def _outcome(self, name: str, found: Result | None = None) -> Result:
        return self._request.kept(outcome_of(self._plan.entries[name], self._plan, self._folder, found))

    def _look_for_stop_file(self) -> None:
        """Groups exchange no messages, so a rank that has got a signal tells the others through a file."""
        if self._folder is None:
            return
        signalled = Path(self._folder, SIGNAL_FILE)
        with contextlib.suppress(OSError):
            if stopping.got_signal():
                signalled.touch()
            elif signalled.exists() or Paths.of(self._folder).stop.exists():
                stopping.ask_to_stop()


def _merged(team: Team, own: Mapping[str, Any]) -> dict[str, Any]:
    """Collective. Every rank's entries."""
    sent = {name: portable(item) if isinstance(item, BaseException) else item for name, item in own.items()}
    return {name: item for part in team.gather_all(sent) for name, item in part.items()} | dict(own)
