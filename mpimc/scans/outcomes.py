"""A Result for every point of a scan, also for one that has failed or has not begun."""

import dataclasses
import os
from typing import Any

import numpy as np

from mpimc import api
from mpimc.errors import InputError
from mpimc.result import Result
from mpimc.scans.plan import Entry, Plan, read_plan
from mpimc.scans.points import file_name, lines, seed_of
from mpimc.settings import Settings


def outcome_of(entry: Entry, plan: Plan, folder: str | None, found: Result | None = None) -> Result:
    """What was `found`, or else what the point's file holds."""
    failure = entry.failure
    if found is None and folder is not None and os.path.exists(path := path_of(folder, entry)):
        try:
            found = api.load(path)
        except InputError as problem:
            failure = failure or str(problem)
    result = dataclasses.replace(found or _without_values(entry, plan), point=entry.point)
    if failure is None:
        return result
    return dataclasses.replace(result, status="failed", warnings=(f"failed: {failure}", *result.warnings))


def path_of(folder: str, entry: Entry) -> str:
    return os.path.join(folder, file_name(entry.point))


def stored_outcomes(folder: str) -> list[Result]:
    """Of all the points, line by line. It needs neither MPI nor the lock."""
    plan = read_plan(folder)
    entries = list(plan.entries.values())
    order = [n for line in lines([entry.point for entry in entries]) for n in line]
    return [summary_of(outcome_of(entries[n], plan, folder)) for n in order]


def summary_of(result: Result) -> Result:
    """Without the large arrays, which no table or plot of a scan shows."""
    return dataclasses.replace(result, series=(), vectors=None, _diagnostics=None)


def _without_values(entry: Entry, plan: Plan) -> Result:
    settings = Settings.from_mapping(plan.settings | {"seed": seed_of(entry.point, plan.settings["seed"])})
    unknown = np.full(settings.eigenpairs, np.nan)
    blank: dict[str, Any] = {
        **dict.fromkeys(
            ("eigenvalues", "errors", "log_abs", "relative_errors", "exact", "exact_log_abs"), unknown
        ),
        **dict.fromkeys(("gaps", "gap_errors", "exact_gaps"), unknown[1:]),
        **dict.fromkeys(("ranks", "iterations", "particle_steps", "burn_in"), 0),
    }
    return Result(
        **blank,
        reliable=np.zeros(len(unknown), bool),
        labels=tuple({} for _ in unknown),
        warnings=(),
        sector="",
        status="pending",
        source={"model": plan.source.get("model"), "options": plan.source.get("options", {}) | entry.point},
        settings=dataclasses.asdict(settings),
        seed=settings.seed or 0,
        iteration_seconds=0.0,
        cpu_seconds=0.0,
        series=(),
        vectors=None,
        projections={},
        _diagnostics=None,
        _profile={},
    )
