"""The Result that follows from a job's record."""

from dataclasses import asdict
from typing import Any

import numpy as np

from mpimc.result import Expectation, Response, Result, Vectors
from mpimc.solver.advice import warnings_of
from mpimc.solver.record import Record
from mpimc.statistics.analysis import Analysis, analyse, best_rung, padded
from mpimc.statistics.combination import combined
from mpimc.statistics.diagnostics import diagnostics_of
from mpimc.statistics.projections import phases, project
from mpimc.statistics.reweighting import align, inverses


def analyses_of(record: Record) -> list[Analysis]:
    """One for each of its parts."""
    return [analyse(part.series, part.question) for part in record.parts]


def meets_target(record: Record) -> bool:
    target = record.settings.target_error
    return target is not None and combined(analyses_of(record), record.which).precision <= target


def _of_the_job(record: Record) -> dict[str, Any]:
    """The fields of a Result that say what was run, and its cost."""
    return {
        "status": record.status,
        "source": record.source,
        "settings": asdict(record.settings),
        "seed": record.settings.seed or 0,
        "ranks": record.ranks,
        "particle_steps": record.particle_steps,
        "iteration_seconds": record.iteration_seconds,
        "cpu_seconds": record.cpu_seconds,
        "pilot_share": np.nan if record.earlier else record.pilot_seconds / (record.iteration_seconds or 1),
        "_profile": record.profile,
    }


def result_of(record: Record) -> Result:
    if record.answer is not None:
        return Result(**_of_the_job(record), **record.answer.result_fields(record.settings.runs))
    settings, parts, analyses = record.settings, record.parts, analyses_of(record)
    if record.status != "complete" and (earlier := best_rung(analyses[-1], record.question)):
        analyses[-1] = earlier
    analysis, series = combined(analyses, record.which), tuple(one for part in parts for one in part.series)
    found, k = analysis.found, settings.eigenpairs
    # Projections and plots cannot be averaged over parts, so they show the one that counts most.
    shown, question = next(
        (a, a.question or p.question) for a, p in zip(analyses, parts, strict=True) if a.found is found
    )
    signs, exact_logs = (
        np.r_[getattr(record.closed_form, name), np.full(k, np.nan)][:k] for name in ("signs", "log_abs")
    )
    warnings = list(warnings_of(analysis, parts[-1]))
    if record.status == "complete" and analysis.precision > (settings.target_error or np.inf):
        warnings.append(f"the target error was not reached: the run ended at {analysis.precision:.2g}")
    if any(part.misread and part.runs for part in record.earlier):
        warnings.append("the runs of an earlier release are left out, since it misread these terms")
    analysis, projections = analysis.without_nonsense(), {}
    with np.errstate(all="ignore"):
        scale, exact = np.exp(analysis.log_scale), signs * np.exp(exact_logs)
        for name, centres in record.histograms.items():
            if found and (projection := project(name, centres, found, analysis.columns, question)):
                projections[name] = projection._replace(
                    values=padded(projection.values, k), errors=padded(projection.errors, k)
                )
        return Result(
            **_of_the_job(record),
            sector=record.sector,
            iterations=max(map(len, series), default=0),
            eigenvalues=_scaled(analysis.values, scale),
            errors=analysis.errors * np.sqrt(scale) * np.sqrt(scale),
            log_abs=np.log(abs(analysis.values)) + analysis.log_scale,
            relative_errors=analysis.errors / abs(analysis.values),
            reliable=analysis.reliable(),
            labels=tuple(analysis.labels[n] if n < len(analysis.labels) else {} for n in range(k)),
            expectations=_expectations(record, analysis),
            responses=_responses(record, analysis),
            exact=exact,
            exact_log_abs=exact_logs,
            warnings=tuple(warnings),
            gaps=analysis.gaps * (1 if question.which == "magnitude" else scale),
            gap_errors=analysis.gap_errors * (1 if question.which == "magnitude" else scale),
            exact_gaps=exact_logs[0] - exact_logs[1:]
            if question.which == "magnitude"
            else abs(exact[1:] - exact[0]),
            burn_in=found.burn_in if found else 0,
            series=series,
            vectors=_vectors(parts[-1], analyses[-1]),
            projections=projections,
            _ladder=(*(question.tuning.ladder or ()), *filter(None, [shown.rung])),
            _diagnostics=diagnostics_of(shown, question),
        )


def _expectations(record: Record, analysis: Analysis) -> dict[str, Expectation]:
    blank = np.full(len(analysis.values), np.nan)
    unknown = Expectation(blank, blank, np.zeros(len(blank), bool))
    found = {
        name: Expectation(e.values, e.errors, analysis.reliable(*e.findings))
        for name, e in analysis.expected.items()
    }
    return dict.fromkeys(record.expectation_parts, unknown) | found


def _responses(record: Record, analysis: Analysis) -> dict[str, Response]:
    found = {
        name: Response(r.value, r.error, bool(analysis.reliable(*r.findings)[0]), *r[3:])
        for name, r in analysis.responded.items()
    }
    return dict.fromkeys(record.response_parts, Response(np.nan, np.nan, False, *np.empty((3, 0)))) | found


def _scaled(values: np.ndarray, scale: Any) -> np.ndarray:
    """A complex product would turn an overflow into NaN."""
    return (np.ascontiguousarray(values).view(float) * scale).view(values.dtype)


def _vectors(record: Record, analysis: Analysis) -> Vectors | None:
    found = analysis.found
    if record.status != "complete" or found is None or record.vectors is None:
        return None
    if len(found.pencil.images) < record.vectors.weights.shape[1]:  # some collapsed, and were left out
        return None
    # The sample is from the last run, even if that is too short to count in the estimates.
    last = align(record.series[-1], found.log_scale)
    # Its higher vectors may have any age, so they are combined as the last iteration's test functions say.
    measured = last.Q[-1] @ inverses(last.steps[-1])
    mixing = last.gauge[-1] @ inverses(measured) @ found.pencil.images[:, analysis.columns]
    weights = record.vectors.weights @ mixing
    weights *= phases(weights) / abs(weights).sum(axis=0)
    return Vectors(
        record.vectors.states, padded(weights if weights.imag.any() else weights.real, len(analysis.values))
    )
