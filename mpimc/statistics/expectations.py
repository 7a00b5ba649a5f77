"""Expectation values by forward walking: y UᵀOΨ x / y UᵀΨ x, for left and right eigenvectors y and x."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mpimc.statistics import health
from mpimc.statistics.ages import choose_age
from mpimc.statistics.estimates import BOUND, Estimates
from mpimc.statistics.evidence import Walked
from mpimc.statistics.lags import Ages
from mpimc.statistics.levels import ROUNDING, SURE, levels_of
from mpimc.statistics.noise import Noise, noise_of_mean
from mpimc.statistics.question import Question
from mpimc.statistics.reblocking import error_of_sum
from mpimc.statistics.reweighting import inverses
from mpimc.statistics.series import YOUNG_SETS
from mpimc.statistics.views import View

MOST_BLOCKS = 128
FAINTEST = 0.15  # the relative noise of the walked signal up to which the jackknife holds


class Expected(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    findings: list[health.Finding]
    spreads: np.ndarray  # the part of each error that bounds a bias


class _ByAge(NamedTuple):
    """Arrays are [age, (block,) part, eigenpair]."""

    values: np.ndarray
    noise: np.ndarray  # the jackknife's pseudo-values less their mean
    widths: np.ndarray  # how far the members of an unresolved level may be from its mean
    faint: np.ndarray


def expectations(found: Estimates, columns: np.ndarray, question: Question) -> dict[str, Expected]:
    """`columns` picks the reported eigenpairs."""
    view, carried = found.views[columns[-1]], question.carried
    expected: dict[str, Expected] = {}
    stride, plan = found.runs[0].series.stride, question.ages
    window = 2 * YOUNG_SETS * stride
    if carried and sum(len(run.P) // window - math.ceil(found.burn_in / window) for run in found.runs) >= 3:
        ages = np.unique(np.linspace(0, window - stride, 4 * YOUNG_SETS - 1).round().astype(int))
        walked = _walked(found, view, ages, window, question)
        expected |= _best(ages, walked, carried, columns, YOUNG_SETS * stride, question)
    if plan and len(blocks := _blocks_of_ancestors(found, plan)):
        counts = dict(question.parts)
        parts = {name: counts[name] for name in plan.names}
        walked = _remembered(found, view, blocks, question)
        for name, one in _best(plan.ages * plan.tick, walked, parts, columns, np.inf, question).items():
            expected[name] = _better(one, expected[name]) if name in expected else one
    unknown = np.full(len(columns), np.nan)
    nothing = Walked(0, Noise(unknown, unknown, unknown), np.ones(len(columns), bool), unknown, unknown)
    missing = Expected(unknown, unknown, health.findings(nothing), unknown)
    return {name: expected.get(name, missing) for name, _ in question.parts}


def _better(first: Expected, second: Expected) -> Expected:
    """For each eigenpair the sound estimate, or of two alike the more precise."""
    doubts = [
        sum((f.affected for f in one.findings), np.zeros(len(one.values))) > 0 for one in (first, second)
    ]
    takes = np.where(doubts[0] == doubts[1], second.errors < first.errors, doubts[0])
    findings = [
        finding._replace(affected=finding.affected & own)
        for one, own in ((first, ~takes), (second, takes))
        for finding in one.findings
        if (finding.affected & own).any()
    ]
    values, errors, spreads = (
        np.where(takes, getattr(second, name), getattr(first, name))
        for name in ("values", "errors", "spreads")
    )
    return Expected(values if values.imag.any() else values.real, errors, findings, spreads)


def in_blocks(series: np.ndarray, count: int) -> np.ndarray:
    return np.add.reduceat(series, np.arange(count) * len(series) // count)


def whole_and_without(blocks: np.ndarray) -> np.ndarray:
    """The sum of all blocks, and then that without each."""
    return blocks.sum(axis=0) - np.concatenate([0 * blocks[:1], blocks])


def _by_window(found: Estimates, series: np.ndarray, window: int) -> np.ndarray:
    """[block of whole windows, age of the forward-walking weights, ...]."""
    first = math.ceil(found.burn_in / window) * window
    windows = np.concatenate([run[first : len(run) // window * window] for run in found.by_run(series)])
    windows = windows.reshape(-1, window, *series.shape[1:])
    return in_blocks(windows, min(len(windows), MOST_BLOCKS))


def left_vectors(
    found: Estimates, view: View, blocked: Callable[[np.ndarray], np.ndarray], question: Question
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the eigenvalues' own pencil, whole and then without each block; and which are one level."""
    levels = levels_of(found.reweighted, view, question, found.pencil)
    pencil, level = levels.pencil, levels.values[:, None] == levels.values
    influences = pencil.influences(*(blocked(X) for X in found.reweighted.matrices(view)))
    turns = np.where(level, 0, influences / np.where(level, 1, pencil.values[:, None] - pencil.values))
    return np.concatenate(
        [pencil.left[None], pencil.left - (turns - turns.mean(axis=0)) @ pencil.left]
    ), level


def _walked(found: Estimates, view: View, ages: np.ndarray, window: int, question: Question) -> _ByAge:
    weighted = [
        np.asarray(run.series.probe_P) * weights
        for run, weights in zip(found.runs, found.reweighted.weights, strict=True)
    ]
    windows, stride = _by_window(found, np.concatenate(weighted), window), found.runs[0].series.stride
    count, _, k, _ = windows.shape
    left, level = left_vectors(found, view, lambda X: _by_window(found, X, window).sum(axis=1), question)
    basis = _sector_basis(k, question)

    def sums(age: int) -> np.ndarray:
        """[whole or without a block, the copy or a part, test function, vector]."""
        blocks = windows[:, age : age + stride].sum(axis=1).reshape(count, k, -1, k).swapaxes(1, 2)
        return whole_and_without(blocks)

    right = basis @ inverses(left @ sums(0)[:, 0] @ basis)
    return _by_age((left[:, None] @ sums(age) @ right[:, None] for age in ages), level, question)


def _sector_basis(k: int, question: Question) -> np.ndarray:
    return np.eye(k) if question.tuning.sector_basis is None else question.tuning.sector_basis.conj()


def _blocks_of_ancestors(found: Estimates, plan: Ages) -> np.ndarray:
    """[block, age, 1 or a part, test function, vector], with population control taken back."""
    readings, logs = [], []
    for run, weights in zip(found.runs, found.reweighted.weights, strict=True):
        series, k = run.series, run.P.shape[1]
        if series.ancestor_P is not None and series.ancestor_logs is not None:
            origins = plan.spacing * (1 + np.arange(len(series.ancestor_P)))
            late = int(np.searchsorted(origins, found.burn_in))
            readings += list(series.ancestor_P[late:, ..., :k, :k])
            logs += list(series.ancestor_logs[late:] + np.log(weights[origins[late:], 0] + 1e-300))
    if len(logs) < 2:
        return np.empty(0)
    # The same block of each excursion has grown for equally long.
    factors = np.exp(logs - np.max(logs, axis=0))
    factors /= factors.mean(axis=0)
    count, total = min(factors.size, MOST_BLOCKS), factors.size
    blocks = np.zeros((count, *readings[0].shape[1:]))
    for n, (reading, factor) in enumerate(zip(itertools.chain(*readings), factors.ravel(), strict=True)):
        blocks[n * count // total] += factor * reading
    return blocks


def _remembered(found: Estimates, view: View, blocks: np.ndarray, question: Question) -> _ByAge:
    measured, basis = found.reweighted.measured, _sector_basis(blocks.shape[-1], question)
    left, level = left_vectors(found, view, lambda X: in_blocks(X[measured], len(blocks)), question)
    youngest = basis @ inverses(left @ whole_and_without(blocks[:, 0, 0]) @ basis)

    def matrices(age: int) -> np.ndarray:
        """The trial vectors are made biorthogonal to the left ones again, as far as they keep a signal."""
        sums, right = whole_and_without(blocks[:, age]), youngest.copy()
        overlaps = left @ sums[:, 0] @ youngest
        sizes = np.einsum("bnn->bn", overlaps)
        clear = np.flatnonzero(error_of_sum(sizes[1:]) < FAINTEST * abs(sizes[0]))
        own = overlaps[:, clear][:, :, clear]
        if len(clear) > 1:
            right[:, :, clear] = youngest[:, :, clear] @ inverses(own) * sizes[:, None, clear]
        if question.tuning.sector_basis is None and level[0].sum() == 1:  # it is no trial vector
            right[:, :, 0] = youngest[:, :, 0]
        return left[:, None] @ sums @ right[:, None]

    return _by_age(map(matrices, range(blocks.shape[1])), level, question)


def _by_age(each_age: Iterable[np.ndarray], level: np.ndarray, question: Question) -> _ByAge:
    """From matrices [whole or without a block, 1 or a part, left eigenvector, right one]."""
    # The mean over a degenerate level is a trace, which no choice of basis changes. But only a symmetry,
    # which gives the pilot equal rates, proves a level degenerate.
    rates = question.rates_of(len(level))
    accidental = [np.flatnonzero(row) for row in level if np.ptp(rates[row]) > ROUNDING]
    by_age = []
    for matrices in each_age:
        traces = np.einsum("...nn->...n", matrices) @ level
        ratios = traces[:, 1:] / traces[:, :1]
        widths = np.zeros(ratios.shape[1:])
        for members in accidental:
            own = matrices[0][:, members][:, :, members]
            apart = (
                np.linalg.eigvals(np.nan_to_num(own[1:] @ inverses(own[0]))) - ratios[0, :, members[0], None]
            )
            widths[:, members] = abs(apart).max(axis=1, keepdims=True)
        faint = ~(error_of_sum(traces[1:, 0]) < FAINTEST * abs(traces[0, 0]))
        by_age.append((ratios[0], (len(ratios) - 2) * (ratios[1:].mean(axis=0) - ratios[1:]), widths, faint))
    return _ByAge(*map(np.array, zip(*by_age, strict=True)))


def _best(
    ages: np.ndarray,
    walked: _ByAge,
    counts: Mapping[str, int],
    columns: np.ndarray,
    source_age: float,
    question: Question,
) -> dict[str, Expected]:
    """Of the sums that have so many parts each. Arrays end in an axis of all their eigenpairs in turn."""
    sizes, k = np.array(list(counts.values())), len(columns)
    sizes = sizes[np.cumsum(sizes) <= walked.values.shape[1]]  # an earlier release may have measured fewer
    firsts = np.cumsum(sizes) - sizes

    def joined(parts: np.ndarray) -> np.ndarray:
        own = parts[..., firsts, :][..., columns]
        if sizes.max() > 1:
            own = own + 1j * (sizes[:, None] - 1) * parts[..., firsts + sizes - 1, :][..., columns]
        return own.reshape(*own.shape[:-2], -1)

    values, noise, widths = map(joined, walked[:3])
    noise, faint = noise.swapaxes(0, 1), np.tile(walked.faint[:, columns], len(sizes))
    relaxations, every = np.tile(question.trial_relaxations, len(sizes)), np.arange(values.shape[1])
    errors, scatters = np.where(faint, np.inf, _errors(noise)), np.zeros((len(ages), *values.shape))
    for young in range(len(ages) - 1):
        scatters[young, young + 1 :] = _errors(noise[:, young, None] - noise[:, young + 1 :])
    choices = [
        choose_age(ages, values[:, n], errors[:, n], noise[:, :, n], relaxations[n], 0, scatters[:, :, n])
        for n in every
    ]
    chosen, drifts = map(np.array, zip(*choices, strict=True))
    best, scatter = values[chosen, every], noise[:, chosen, every]
    real = abs(best.imag) <= SURE * _errors(scatter.imag) + ROUNDING * abs(best)
    best, found = np.where(real, best.real, best), noise_of_mean(np.where(real, scatter.real, scatter), 0)
    # A higher vector was a trial vector when O was applied, with an error like that of OΨ at that age.
    source = abs(values[0] - best) * np.exp(-source_age / np.maximum(relaxations, 1e-9))
    is_higher = (every % k > 0) | (question.tuning.sector_basis is not None)
    rounding = ROUNDING * np.repeat(abs(values).reshape(len(ages), -1, k).max(axis=(0, 2)), k)
    floor = rounding + source * (question.tuning.renews_trials & is_higher)
    bounds = np.hypot(np.where(np.isfinite(drifts), drifts, 0), floor)
    spreads = np.sqrt((BOUND * bounds) ** 2 + abs(widths[chosen, every]) ** 2 + rounding**2)
    totals, noisy = np.hypot(found.errors, spreads), found.errors > rounding

    def of_sum(own: np.ndarray) -> Expected:
        evidence = Walked(len(scatter), Noise(*(x[own] for x in found)), noisy[own], drifts[own], floor[own])
        value = best[own] if best[own].imag.any() else best[own].real
        return Expected(value, totals[own], health.findings(evidence), spreads[own])

    return dict(zip(counts, map(of_sum, every.reshape(-1, k)), strict=False))


def _errors(noise: np.ndarray) -> np.ndarray:
    return noise_of_mean(noise.reshape(len(noise), -1), 0).errors.reshape(noise.shape[1:])
