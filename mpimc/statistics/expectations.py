"""Expectation values from the probes: y (UᵀOΨ) x, for the eigenvectors x and y of the probes' own pencil."""

from typing import NamedTuple

import numpy as np

from mpimc.statistics import health
from mpimc.statistics.ages import choose_age
from mpimc.statistics.estimates import ROUNDING, SURE, Estimates
from mpimc.statistics.noise import LEAST_FREEDOM, noise_of_mean
from mpimc.statistics.pencil import Pencil, unresolved_groups
from mpimc.statistics.question import Question
from mpimc.statistics.series import YOUNG_SETS

_MOST_BLOCKS = 128
_FAINTEST = 0.15  # the relative noise of a probe's signal up to which the jackknife holds


class Expected(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    findings: list[health.Finding]


class _AtAge(NamedTuple):
    """Arrays end in the axes (part, eigenpair)."""

    values: np.ndarray
    noise: np.ndarray  # the jackknife's pseudo-values less their mean
    faint: np.ndarray


def expectations(found: Estimates, columns: np.ndarray, question: Question) -> dict[str, Expected]:
    """`columns` picks the reported eigenpairs."""
    stride, k = found.runs[0].series.stride, len(columns)
    P, Q = _by_window(found, 2 * YOUNG_SETS * stride)
    if len(P) < 3:
        short = health.Finding(np.ones(k, bool), "the run is too short for its probes", health.ITERATIONS)
        return {name: Expected(np.full(k, np.nan), np.full(k, np.nan), [short]) for name, _ in question.parts}
    ages = np.unique(np.linspace(0, (2 * YOUNG_SETS - 1) * stride, 4 * YOUNG_SETS - 1).round())
    by_age = []
    for age in ages.astype(int):
        by_age.append(
            _at_age(
                P[:, age : age + stride].sum(axis=1), Q[:, age : age + stride].sum(axis=1), found, question
            )
        )
    expected, first = {}, 0
    for name, parts in question.parts:
        units = np.array([1, 1j][:parts])
        values = np.array([units @ at.values[first : first + parts, columns] for at in by_age])
        noise = np.array([units @ at.noise[:, first : first + parts, columns] for at in by_age])
        faint = np.array([at.faint[columns] for at in by_age])
        expected[name], first = _best(ages, values, noise, faint, stride, question), first + parts
    return expected


def _by_window(found: Estimates, window: int) -> tuple[np.ndarray, np.ndarray]:
    """The reweighted probes as [block of whole windows, age, ...]."""
    P, Q = [], []
    for run, weights in zip(found.runs, found.reweighted.weights, strict=True):
        assert run.series.probe_P is not None and run.series.probe_Q is not None
        whole = slice(-(-found.burn_in // window) * window, len(weights) // window * window)
        P.append((run.series.probe_P * weights)[whole])
        Q.append((run.series.probe_Q * weights * run.scales)[whole])

    def blocks(runs: list[np.ndarray]) -> np.ndarray:
        windows = np.concatenate(runs).reshape(-1, window, *runs[0].shape[1:])
        count = min(len(windows), _MOST_BLOCKS)
        return np.add.reduceat(windows, np.arange(count) * len(windows) // count) if count else windows

    return blocks(P), blocks(Q)


def _at_age(probes: np.ndarray, Q: np.ndarray, found: Estimates, question: Question) -> _AtAge:
    count, k, _ = Q.shape
    P, inserted = probes[:, :, :k], probes[:, :, k:].reshape(count, k, -1, k).swapaxes(1, 2)
    basis, totals = question.tuning.sector_basis, [X.sum(axis=0) for X in (P, Q, inserted)]
    whole = Pencil.of(totals[0], totals[1], basis, found.pencil)
    # The mean over a degenerate level is a trace, which no choice of basis changes.
    level = found.values[:, None] == found.values
    groups = np.linalg.matrix_power((unresolved_groups(whole, P, Q) > 0) | level, k)
    groups = groups / groups.sum(axis=0)
    left_out = (
        np.array(
            [
                Pencil.of(totals[0] - P[n], totals[1] - Q[n], basis, whole).diagonals(totals[2] - inserted[n])
                for n in range(count)
            ]
        )
        @ groups
    )
    signals = noise_of_mean(count * whole.diagonals(P) @ groups, 1).errors
    # Levels that the eigenvalues tell apart must not be averaged because the probes cannot.
    faint = ~(signals < _FAINTEST) | ((groups > 0) != level).any(axis=0)
    return _AtAge(
        whole.diagonals(totals[2]) @ groups, (count - 1) * (left_out.mean(axis=0) - left_out), faint
    )


def _best(
    ages: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    faint: np.ndarray,
    stride: int,
    question: Question,
) -> Expected:
    """values[age, eigenpair] and noise[age, block, eigenpair] of one sum of terms."""
    k, relaxations = values.shape[1], question.seed_relaxations
    errors = np.where(faint, np.inf, [noise_of_mean(one, 0).errors for one in noise])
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
    # A higher vector was a seed when O was applied, and its error then was like the probe's at that age.
    source = abs(values[0] - best) * np.exp(-YOUNG_SETS * stride / np.maximum(relaxations, 1e-9))
    seeded = question.tuning.reseeds & ((every > 0) | (question.tuning.sector_basis is not None))
    floor = ROUNDING * abs(values).max() + source * seeded
    noisy, short = found.errors > ROUNDING * abs(values).max(), len(scatter) < LEAST_FREEDOM
    checks = (
        health.Finding(
            noisy & (short | (found.periods < LEAST_FREEDOM / 2)),
            "the run is too short for its probes",
            health.ITERATIONS,
        ),
        health.Finding(
            (not short) & (drifts > health.MOST_DRIFT * (found.errors + floor)),
            "the probe loses its signal before it has converged",
            health.PARTICLES,
        ),
    )
    errors = np.sqrt(found.errors**2 + np.where(np.isfinite(drifts), drifts, 0) ** 2 + floor**2)
    return Expected(best if best.imag.any() else best.real, errors, [f for f in checks if f.affected.any()])
