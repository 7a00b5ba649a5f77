"""Expectation values by forward walking: y UᵀOΨ x / y UᵀΨ x, for left and right eigenvectors y and x."""

import math
from typing import NamedTuple

import numpy as np

from mpimc.statistics import health
from mpimc.statistics.ages import choose_age
from mpimc.statistics.estimates import BOUND, Estimates
from mpimc.statistics.evidence import Walked
from mpimc.statistics.levels import ROUNDING, SURE, levels_of
from mpimc.statistics.noise import Noise, noise_of_mean
from mpimc.statistics.question import Question
from mpimc.statistics.reblocking import error_of_sum
from mpimc.statistics.reweighting import inverses
from mpimc.statistics.series import YOUNG_SETS
from mpimc.statistics.views import View

_MOST_BLOCKS = 128
_FAINTEST = 0.15  # the relative noise of the walked signal up to which the jackknife holds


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
    stride, k = found.runs[0].series.stride, len(columns)
    window = 2 * YOUNG_SETS * stride
    if sum(len(run.P) // window - math.ceil(found.burn_in / window) for run in found.runs) < 3:
        unknown = np.full(k, np.nan)
        nothing = Walked(0, Noise(unknown, unknown, unknown), np.ones(k, bool), unknown, unknown)
        return {
            name: Expected(unknown, unknown, health.findings(nothing), unknown) for name, _ in question.parts
        }
    ages = np.unique(np.linspace(0, window - stride, 4 * YOUNG_SETS - 1).round().astype(int))
    walked = _walked(found, found.views[columns[-1]], ages, window, question)
    expected, first = {}, 0
    for name, parts in question.parts:
        units, own = np.array([1, 1j][:parts]), slice(first, first + parts)
        values, noise, widths = (units @ X[..., own, :][..., columns] for X in walked[:3])
        expected[name] = _best(
            ages, _ByAge(values, noise, abs(widths), walked.faint[:, columns]), stride, question
        )
        first += parts
    return expected


def _by_window(found: Estimates, series: np.ndarray, window: int) -> np.ndarray:
    """[block of whole windows, age of the forward-walking weights, ...]."""
    first = math.ceil(found.burn_in / window) * window
    windows = np.concatenate([run[first : len(run) // window * window] for run in found.by_run(series)])
    windows = windows.reshape(-1, window, *series.shape[1:])
    count = min(len(windows), _MOST_BLOCKS)
    return np.add.reduceat(windows, np.arange(count) * len(windows) // count)


def _left_vectors(
    found: Estimates, view: View, window: int, question: Question
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the eigenvalues' own pencil, whole and then without each block; and which are one level."""
    levels = levels_of(found.reweighted, view, question, found.pencil)
    pencil, level = levels.pencil, levels.values[:, None] == levels.values
    influences = pencil.influences(
        *(_by_window(found, X, window).sum(axis=1) for X in found.reweighted.matrices(view))
    )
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
    left, level = _left_vectors(found, view, window, question)
    basis = np.eye(k) if question.tuning.sector_basis is None else question.tuning.sector_basis.conj()

    def sums(age: int) -> np.ndarray:
        """[whole or without a block, the copy or a part, test function, vector]."""
        blocks = windows[:, age : age + stride].sum(axis=1).reshape(count, k, -1, k).swapaxes(1, 2)
        return blocks.sum(axis=0) - np.concatenate([0 * blocks[:1], blocks])

    right = basis @ inverses(left @ sums(0)[:, 0] @ basis)
    # The mean over a degenerate level is a trace, which no choice of basis changes. But only a symmetry,
    # which gives the pilot equal rates, proves a level degenerate.
    rates = question.rates_of(len(level))
    accidental = [np.flatnonzero(row) for row in level if np.ptp(rates[row]) > ROUNDING]
    by_age = []
    for age in ages:
        matrices = left[:, None] @ sums(age) @ right[:, None]
        traces = np.einsum("...nn->...n", matrices) @ level
        ratios = traces[:, 1:] / traces[:, :1]
        widths = np.zeros(ratios.shape[1:])
        for members in accidental:
            own = matrices[0][:, members][:, :, members]
            apart = (
                np.linalg.eigvals(np.nan_to_num(own[1:] @ inverses(own[0]))) - ratios[0, :, members[0], None]
            )
            widths[:, members] = abs(apart).max(axis=1, keepdims=True)
        faint = ~(error_of_sum(traces[1:, 0]) < _FAINTEST * abs(traces[0, 0]))
        by_age.append((ratios[0], (count - 1) * (ratios[1:].mean(axis=0) - ratios[1:]), widths, faint))
    return _ByAge(*map(np.array, zip(*by_age, strict=True)))


def _best(ages: np.ndarray, walked: _ByAge, stride: int, question: Question) -> Expected:
    """Of one sum of terms, so that the arrays have no axis of parts."""
    values, noise, widths, faint = walked
    k, relaxations = values.shape[1], question.trial_relaxations
    errors = np.where(faint, np.inf, noise_of_mean(np.hstack(tuple(noise)), 0).errors.reshape(faint.shape))
    choices = [
        choose_age(ages, values[:, n], errors[:, n], noise[:, :, n].T, relaxations[n], 0) for n in range(k)
    ]
    chosen, every = [choice.place for choice in choices], np.arange(k)
    best, scatter, drifts = (
        values[chosen, every],
        noise[chosen, :, every].T,
        np.array([c.drift for c in choices]),
    )
    real = abs(best.imag) <= SURE * noise_of_mean(scatter.imag, 0).errors + ROUNDING * abs(best)
    best, found = np.where(real, best.real, best), noise_of_mean(np.where(real, scatter.real, scatter), 0)
    # A higher vector was a trial vector when O was applied, with an error like that of OΨ at that age.
    source = abs(values[0] - best) * np.exp(-YOUNG_SETS * stride / np.maximum(relaxations, 1e-9))
    from_trials = question.tuning.renews_trials & ((every > 0) | (question.tuning.sector_basis is not None))
    floor = ROUNDING * abs(values).max() + source * from_trials
    evidence = Walked(len(scatter), found, found.errors > ROUNDING * abs(values).max(), drifts, floor)
    bounds = np.hypot(np.where(np.isfinite(drifts), drifts, 0), floor)
    spreads = np.sqrt(
        (BOUND * bounds) ** 2 + widths[chosen, every] ** 2 + (ROUNDING * abs(values).max()) ** 2
    )
    findings = health.findings(evidence)
    return Expected(
        best if best.imag.any() else best.real, np.hypot(found.errors, spreads), findings, spreads
    )
