"""Responses from the readings of the excursions: a connected correlation, and twice its integral."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpimc.statistics import health
from mpimc.statistics.ages import choose_age
from mpimc.statistics.estimates import BOUND, Estimates
from mpimc.statistics.evidence import Excursions
from mpimc.statistics.expectations import FAINTEST, MOST_BLOCKS, in_blocks, left_vectors, whole_and_without
from mpimc.statistics.lags import FIRST_EXCURSION, Lags
from mpimc.statistics.levels import ROUNDING, SURE
from mpimc.statistics.noise import Noise, noise_of_mean
from mpimc.statistics.question import Question
from mpimc.statistics.reblocking import error_of_sum

REAL, IMAGINARY = 1, 2  # the parts that a response's O has, as bits
_FEWEST = 4  # excursions, for any estimate


class Responded(NamedTuple):
    value: float
    error: float
    findings: list[health.Finding]  # each affects the first eigenpair alone
    times: np.ndarray = np.empty(0)
    correlation: np.ndarray = np.empty(0)
    correlation_errors: np.ndarray = np.empty(0)


class _Chosen(NamedTuple):
    place: int
    value: float
    noise: Noise
    drift: float

    @property
    def error(self) -> float:
        return float(np.hypot(self.noise.errors[0], BOUND * self.drift if self.drift < np.inf else 0))


def responses(found: Estimates, column: int, question: Question) -> dict[str, Responded]:
    """`column` is that of the first eigenpair."""
    lags, readings = question.lags, _weighted(found, question)
    if lags is None or len(readings) < _FEWEST:
        nothing = Excursions(question.eigenpairs, 0, Noise(*np.zeros((3, 1))), True, 0.0, False)
        return {name: Responded(np.nan, np.nan, health.findings(nothing)) for name, _ in question.responses}
    count = min(len(readings), MOST_BLOCKS)
    sums = whole_and_without(in_blocks(readings, count))
    measured = found.reweighted.measured
    left, level = left_vectors(found, found.views[column], lambda X: in_blocks(X[measured], count), question)
    # The first test function, without its parts along the other levels.
    own = np.einsum("m,bmu->bu", found.pencil.images[0] * level[column], left).real
    moments = np.einsum("bu,bpramu->mbpra", own, sums)
    first, second, both = moments[1:] / moments[0]
    faint = ~(error_of_sum(moments[0, 1:]) < FAINTEST * abs(moments[0, 0]))
    connected, sizes = np.where(faint, np.nan, both - first * second), abs(both[0, :, 0, 0])
    slowest = _slowest_coupled(left, sums, first, question)

    results, start = {}, 0
    for name, parts in question.responses:
        signs = np.array([1, -1])[[bool(parts & REAL), bool(parts & IMAGINARY)]]  # i² = -1
        mine, start = slice(start, start + len(signs)), start + len(signs)
        correlations = np.einsum("p,bpra->bra", signs, connected[:, mine, :-1])
        curving = connected[:, mine.start, -1]
        results[name] = _response(
            correlations, curving, sizes[mine].sum(), slowest[mine].min(), found, column, question
        )
    return results


def _weighted(found: Estimates, question: Question) -> np.ndarray:
    """[excursion, part, reading, age, moment, test function], with population control taken back."""
    readings, logs = [], []
    for run, weights in zip(found.runs, found.reweighted.weights, strict=True):
        series = run.series
        if question.lags is not None and series.excursion_P is not None and series.excursion_logs is not None:
            origins = question.lags.spacing * (FIRST_EXCURSION + np.arange(len(series.excursion_P)))
            kept = origins >= found.burn_in
            readings.append(series.excursion_P[kept, ..., : run.P.shape[1]])
            logs.append(series.excursion_logs[kept] + np.log(weights[origins[kept], None] + 1e-300))
    if not sum(map(len, logs)):
        return np.empty(0)
    every = np.concatenate(logs)
    return np.concatenate(readings) * np.exp(every - every.max(axis=0))[..., None, None]


def _pseudo_values(jackknifed: np.ndarray) -> np.ndarray:
    """Less their mean. The first entry is the whole estimate, and the others each lack a block."""
    return (len(jackknifed) - 2) * (jackknifed[1:].mean(axis=0) - jackknifed[1:])


def _slowest_coupled(left: np.ndarray, sums: np.ndarray, means: np.ndarray, question: Question) -> np.ndarray:
    """For each part, the rate of the slowest level that Oψ holds: a tracked one, or those left out.

    A symmetry keeps O from most levels. Its part in one enters squared, so one below the noise is negligible.
    """
    rates = np.asarray(question.tuning.rates)
    first_bin = sums.shape[2] // 2
    plain, applied, mean = (
        sums[:, :, first_bin, -1, 0],
        sums[:, :, first_bin, -1, 1],
        means[:, :, first_bin, -1:],
    )
    parts = np.einsum("bnu,bpu->bpn", left, applied - mean * plain) / plain[:, :, :1]
    errors = noise_of_mean(_pseudo_values(parts).reshape(len(parts) - 1, -1), 0).errors.reshape(
        parts.shape[1:]
    )
    own = rates[np.maximum(np.arange(left.shape[1]), 1)]  # λ1 may be mixed with the next level
    return np.where(abs(parts[0]) > SURE * errors + ROUNDING * abs(mean[0]), own, np.inf).min(
        axis=1, initial=rates[-1]
    )


def _chosen(places: np.ndarray, jackknifed: np.ndarray, relaxation: float, floor: float) -> _Chosen:
    """Among estimates that converge along their last axis."""
    is_lost = ~np.isfinite(jackknifed).all(axis=0)
    values, noise = np.where(is_lost, 0, jackknifed[0]), np.where(is_lost, 0, _pseudo_values(jackknifed))
    errors = np.where(is_lost, np.inf, noise_of_mean(noise, 0).errors + floor)
    place, drift = choose_age(places, values, errors, noise, relaxation, 0)
    return _Chosen(place, float(jackknifed[0, place]), noise_of_mean(noise[:, [place]], 0), drift)


def _response(
    correlations: np.ndarray,
    curving: np.ndarray,
    size: float,
    slowest: float,
    found: Estimates,
    column: int,
    question: Question,
) -> Responded:
    """Arrays are [whole or without a block, (reading,) age]. `size` is ⟨O²⟩, and `curving` is ⟨O2⟩."""
    assert question.lags is not None
    lags, forward = question.lags, question.trial_relaxations[0] * question.lags.steps
    points, bins = np.split(correlations, 2, axis=1)
    step, total = _units(lags, found, column, question)
    totals = total(np.cumsum(bins, axis=1), points[:, :1]) + curving[:, None]
    floor, decay = ROUNDING * size, lags.steps / max(slowest, 1e-300)
    least = ROUNDING * (abs(total(np.array(size), np.zeros(()))) + abs(curving[0, 0]))

    # The integral is cut off where its tail is least beside its noise, and then the age is chosen alike.
    middle = len(lags.ages) // 2
    cut = _chosen(lags.edges[1:], totals[:, :, middle], min(decay, lags.edges[-1]), least)
    best = _chosen(lags.ages, totals[:, cut.place], forward, least)
    best = best._replace(drift=math.hypot(best.drift, cut.drift))
    noisy = bool(not best.noise.errors[0] <= least)
    evidence = Excursions(
        question.eigenpairs,
        len(totals) - 1,
        best.noise,
        noisy,
        best.drift - least,
        2 * decay > lags.edges[-1],
    )
    # A shifted matrix's steps are in units of 1 / |λ - shift|, which has an error of its own.
    unit_error = 0.0
    if not (lags.duration or lags.layers):
        noise = found.noise_of(found.noise[:, [column]], found.memories[[column]])
        unit_error = float(np.hypot(noise.errors[0], found.spreads[column]) / abs(found.values[column]))
    each = [_chosen(lags.ages, points[:, n], forward, floor) for n in range(lags.bins)]
    return Responded(
        best.value,
        math.hypot(best.error, least, unit_error * (best.value - curving[0, best.place])),
        health.findings(evidence),
        step * lags.edges[:-1],
        np.array([one.value for one in each]),
        np.hypot([one.error for one in each], floor),
    )


def _units(
    lags: Lags, found: Estimates, column: int, question: Question
) -> tuple[float, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """The time of a step, and the response for a sum of the correlation over steps and its value at 0."""
    if lags.layers:
        return 1.0, lambda integral, at_zero: 2 * integral - at_zero
    step = question.tuning.sign * (lags.duration or math.exp(-found.log_scale) / found.values[column].real)
    return abs(step), lambda integral, _: 2 * step * integral
