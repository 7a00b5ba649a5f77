"""A result's warnings: one for each remedy, with what was seen, the command to run, and its rough cost."""

import os
import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mpimc.settings import Settings
from mpimc.solver import planning
from mpimc.solver.record import Record
from mpimc.statistics.analysis import Analysis
from mpimc.statistics.health import ITERATIONS, PARTICLES, Finding, follower

_MOST_NAMED = 3  # expectation values in one warning
_REPEATED = (
    "method",
    "eigenpairs",
    "particles",
    "iterations",
    "burn_in",
    "runs",
    "target_error",
    "block_bits",
)


def warnings_of(analysis: Analysis, record: Record) -> Iterator[str]:
    """`record` is the part of the job that a user would go on from."""
    named = analysis.measured_findings
    for remedy in dict.fromkeys(f.remedy for f in (*analysis.findings, *(f for _, f in named))):
        own = [finding for finding in analysis.findings if finding.remedy == remedy]
        others = [(name, finding) for name, finding in named if finding.remedy == remedy]
        causes = list(
            dict.fromkeys(f.cause for f in (*own, *(f for _, f in others)) if f.check is not follower)
        )
        if any(finding.check is follower for finding in own):
            causes.append("the levels after one that is in doubt may be out of place")
        if remedy == PARTICLES and record.structure.sign_problem:
            causes.append("the operator has a sign problem")
        advice = remedy + _what_to_run(remedy, record, ITERATIONS in analysis.remedies)
        # A higher vector that fails spoils the first one too.
        if remedy == PARTICLES and len(analysis.values) > 1 and any(finding.affected[0] for finding in own):
            advice += ", or fewer eigenpairs"
        yield f"{_subject(own, others)} not reliable: {'; '.join(causes)}; use {advice}"


def _subject(own: Sequence[Finding], others: Sequence[tuple[str, Finding]]) -> str:
    levels, names = _numbers(own), list(dict.fromkeys(name for name, _ in others))
    subjects = [f"eigenvalue{'s' * (len(levels) > 1)} {', '.join(levels)}"] if levels else []
    if names:
        listed = ", ".join(map(repr, names))
        listed = (
            f"{len(names)} measured values, such as {names[0]!r}," if len(names) > _MOST_NAMED else listed
        )
        subjects.append(f"{listed} in eigenpair {' or '.join(_numbers(f for _, f in others))}")
    return " and ".join(subjects) + (" is" if len(levels) + len(names) == 1 else " are")


def _numbers(findings: Iterable[Finding]) -> list[str]:
    return [str(n + 1) for n in sorted({n for finding in findings for n in np.flatnonzero(finding.affected)})]


def _what_to_run(remedy: str, record: Record, is_short: bool) -> str:
    """The cost is a model's, so that a seed fixes the warnings too."""
    settings, question, done = record.settings, record.question, max(map(len, record.series), default=0)
    usual = planning.first_plan(replace(settings, iterations=None), question)
    if remedy == PARTICLES:
        length = max(done, usual * is_short)
        kept = None if is_short else settings.iterations
        settings = replace(settings, particles=planning.advised_particles(settings), iterations=kept)
        command = _run(record.source, settings)
    elif remedy == ITERATIONS and record.status == "complete":
        length = planning.advised_iterations(done, usual)
        settings = replace(settings, iterations=length, target_error=None)
        command = (
            _run(record.source, settings) if settings.output is None else _resume(record.source, settings)
        )
        length -= done * (settings.output is not None)
    else:  # a job that was stopped has only to go on
        return ""
    seconds = length * settings.runs * planning.iteration_cost(settings, question) / 1e9
    return f" (`{command}`, about {_rough_time(seconds)})"


def _is_named(source: dict[str, Any]) -> bool:
    """Whether a command line can build the operator."""
    options = source.get("options", {}).values()
    return "model" in source and all(isinstance(value, str | int | float | None) for value in options)


def _run(source: dict[str, Any], settings: Settings) -> str:
    given, defaults = asdict(settings), asdict(Settings())
    chosen = {name: given[name] for name in _REPEATED if given[name] != defaults[name]}
    if not _is_named(source):
        return f"mpimc.solve(operator, {', '.join(f'{name}={value!r}' for name, value in chosen.items())})"
    options = dict(source["options"])
    words = ["mpimc", "run", source["model"], *([options.pop("file")] if "file" in options else [])]
    for name, value in (options | chosen).items():
        if value is not None and value is not False:
            words += ["--" + name.replace("_", "-"), *([] if value is True else [str(value)])]
    return shlex.join(words)


def _resume(source: dict[str, Any], settings: Settings) -> str:
    path = settings.output or ""
    if not _is_named(source):
        return f"mpimc.resume({path!r}, operator, iterations={settings.iterations})"
    path = os.path.join(os.curdir, path) if path.startswith("-") else path
    return shlex.join(["mpimc", "resume", path, "--iterations", str(settings.iterations)])


def _rough_time(seconds: float) -> str:
    unit, length = ("hour", 3600) if seconds > 5400 else ("minute", 60) if seconds > 90 else ("second", 1)
    count = planning.rounded(max(seconds / length, 1))
    return f"{count:,} CPU {unit}{'s' * (count > 1)}"
