"""The Result that follows from a job's record."""

from dataclasses import asdict
from typing import Any

import numpy as np

from mpimc.result import Result, Vectors
from mpimc.solver.record import Record
from mpimc.statistics.analysis import Analysis, analyse, diagnostics_of, measurable, warnings_of
from mpimc.statistics.projections import phases, project
from mpimc.statistics.reweighting import align
from mpimc.statistics.series import Series


def meets_target(record: Record) -> bool:
    target = record.settings.target_error
    return target is not None and analyse(record.series, record.question).precision <= target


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
        "_profile": record.profile,
    }


def result_of(record: Record) -> Result:
    if record.answer is not None:
        return Result(**_of_the_job(record), **record.answer.result_fields(record.settings.runs))
    settings, question, series = record.settings, record.question, record.series
    analysis, used = analyse(series, question), measurable(series, question.burn_in)
    found, k = analysis.found, question.eigenpairs
    signs, exact_logs = (
        np.r_[getattr(record.closed_form, name), np.full(k, np.nan)][:k] for name in ("signs", "log_abs")
    )
    warnings = warnings_of(analysis)
    if record.status == "complete" and analysis.precision > (settings.target_error or np.inf):
        warnings.append(f"the target error was not reached: the run ended at {analysis.precision:.2g}")
    projections = {}
    with np.errstate(all="ignore"):
        scale, exact = np.exp(analysis.log_scale), signs * np.exp(exact_logs)
        for name, centres in record.histograms.items():
            if found and (projection := project(name, centres, used, found, analysis.columns)):
                projections[name] = projection
        return Result(
            **_of_the_job(record),
            sector=record.sector,
            iterations=max(map(len, series), default=0),
            eigenvalues=_scaled(analysis.values, scale),
            errors=analysis.errors * np.sqrt(scale) * np.sqrt(scale),
            log_abs=np.log(abs(analysis.values)) + analysis.log_scale,
            relative_errors=analysis.errors / abs(analysis.values),
            reliable=analysis.reliable,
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
            vectors=_vectors(record, series, analysis),
            projections=projections,
            _diagnostics=diagnostics_of(analysis, used, question.sign),
        )


def _scaled(values: np.ndarray, scale: Any) -> np.ndarray:
    """A complex product would turn an overflow into NaN."""
    return (np.ascontiguousarray(values).view(float) * scale).view(values.dtype)


def _vectors(record: Record, series: tuple[Series, ...], analysis: Analysis) -> Vectors | None:
    found = analysis.found
    if record.status != "complete" or found is None or record.vectors is None:
        return None
    # The pencil's columns carry the count of the iterations that measured each vector.
    counts = np.sum([run.mask[found.burn_in :, 0].sum(axis=0) for run in found.runs], axis=0)
    # The sample is from the last run, even if that is too short to count in the estimates.
    gauge = align(series[-1], found.log_scale).gauge[-1]
    mixing = gauge @ (counts[:, None] * found.pencil.right[:, analysis.columns])
    weights = record.vectors.weights @ mixing
    weights *= phases(weights) / abs(weights).sum(axis=0)
    return Vectors(record.vectors.states, weights if weights.imag.any() else weights.real)
