"""Checks that say when an error bar cannot be trusted. docs/results.md gives the reason for each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimc.statistics.estimates import Estimates
from mpimc.statistics.levels import SAMPLE_RELAXATIONS, SURE
from mpimc.statistics.noise import LEAST_EVENTS, LEAST_FREEDOM, Noise
from mpimc.statistics.paper import PaperEstimates
from mpimc.statistics.question import Question

PARTICLES, ITERATIONS = "more particles", "more iterations"
MOST_LEFTOVER = 0.5  # errors; population bias that was not removed is known only to a factor of a few
MOST_DRIFT = 5.0  # errors; a larger bound would rest on the model of the decay, and not on the data
# The variance of a mixed vector's ln|λ| in a relaxation time. Its noise has heavier tails than the first's.
MOST_MIXED_LOG_VARIANCE = 0.004
MOST_SPREADING = 0.15  # of ln Σ|w|; a settled vector's halves differ by a few hundredths
MOST_COMPLEX_ROOTS = 0.01
_MERE_NOISE = 0.1  # of a value: an error that spans several levels. Below this share of λ1, it may be 0.
_TIE = 0.005  # of λ1; levels are typically fifty times further apart
_TIE_OF_ANY_PHASE = 5e-5  # but complex ones crowd along a circle, where chance ties are common
_WITHIN_REACH = 1 / 2  # of an error: a run four times as long, which is worth waiting for
# Shares of the rate of the levels that are left out. The pilot feeds wells, and so understates their rates.
_WELL_APART, _WAY_TO_THE_REST = 1 / 2, 2 / 3
_SIGN_PROBLEM = "the signal is lost in the noise of weights that vary or do not cancel (a sign problem)"


class Finding(NamedTuple):
    affected: np.ndarray  # for each reported eigenvalue
    cause: str
    remedy: str


def findings(found: Estimates, columns: np.ndarray, question: Question) -> list[Finding]:
    """`columns` picks the reported eigenvalues."""
    noise, levels = found.noise_of(found.noise[:, columns], found.memories[columns]), np.arange(len(columns))
    noisy, drifts = noise.errors > found.floor / 4, found.drifts[columns]
    unsettled = (
        found.burn_in + found.measured / len(found.runs) / 100 < SAMPLE_RELAXATIONS * question.relaxations
    )
    mixed = np.array([found.views[n].age == np.inf for n in columns])
    log_variance = (
        (noise.errors / abs(found.values[columns])) ** 2
        * found.measured
        * np.clip(question.relaxations, 1, found.measured)
    )
    short = ~(noise.periods >= LEAST_FREEDOM) & noisy | unsettled
    checks = (
        *noise_findings(noise, noisy, unsettled),
        Finding(
            mixed & (levels > 0) & noisy & ~(log_variance < MOST_MIXED_LOG_VARIANCE), _SIGN_PROBLEM, PARTICLES
        ),
        Finding(
            (found.leftovers[columns] > MOST_LEFTOVER * np.hypot(noise.errors, found.floor))
            | found.few_ancestors,
            "the population has too few ancestors to remove its bias (a long memory, or a sign problem)",
            PARTICLES,
        ),
        Finding(
            ~short & (drifts > MOST_DRIFT * np.hypot(noise.errors, found.floor)),
            "the vector loses its signs before it has converged (a sign problem)",
            PARTICLES,
        ),
        Finding(
            mixed & noisy & _spreading(found, question)[columns],
            "the vector is still spreading after the burn-in",
            ITERATIONS,
        ),
        Finding(
            ~short & (levels >= _first_lost(found, question)),
            "a level that the pilot saw has lost its signal in the run",
            PARTICLES,
        ),
        Finding(
            noisy & _lacks_a_well(found, question),
            "the particles have lost the states where the pilot saw a slow level",
            PARTICLES,
        ),
        *(
            Finding(levels >= doubt.level, doubt.cause, doubt.remedy)
            for doubt in question.tuning.doubts or ()
        ),
    )
    return [finding for finding in checks if finding.affected.any()]


def contested(
    values: np.ndarray, ranks: np.ndarray, errors: np.ndarray, columns: np.ndarray
) -> list[Finding]:
    """Two values of like size but far apart, such as λ and about -λ, may be in the wrong order."""
    doubtful = _in_doubtful_order(values, ranks, errors, columns)
    is_near = not _in_doubtful_order(values, ranks, errors * _WITHIN_REACH, columns).any()
    cause = "its size cannot be told from that of a value of another sign or phase"
    return [Finding(doubtful, cause, ITERATIONS if is_near else PARTICLES)] if doubtful.any() else []


def _in_doubtful_order(
    values: np.ndarray, ranks: np.ndarray, errors: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Sizes that agree closely are taken for a symmetry, since chance is unlikely to give that.

    The usual ones give opposite values, or a cycle through the first. But no such symmetry says whether two
    nearly equal values both come before their opposites, or alternate with them.
    """
    noise = SURE * np.hypot(errors[columns, None], errors)

    def meets(others: np.ndarray) -> np.ndarray:
        return np.minimum(*(abs(values[columns, None] - one) for one in (others, others.conj()))) <= 2 * noise

    tied = abs(ranks[columns, None] - ranks) < noise
    shares = noise / abs(ranks).max()
    is_usual = meets(-values) | (ranks.max() - ranks < noise)
    is_close = shares <= np.where(is_usual, _TIE, _TIE_OF_ANY_PHASE)
    has_twin = ((shares <= _TIE) & (abs(values[columns, None] - values) <= 2 * noise)).sum(axis=1) > 1
    follows = np.tril(tied @ tied.T, -1).any(axis=1)  # through a third value too, for ties are not transitive
    return (~meets(values) & tied & (~is_close | (has_twin & follows)[:, None])).any(axis=1)


def with_followers(findings: list[Finding]) -> list[Finding]:
    """A value is the n-th only if those before it are levels too. One that is not may be mere noise."""
    if not findings:
        return []
    doubted = np.any([finding.affected for finding in findings], axis=0)
    followers = np.maximum.accumulate(doubted) & ~doubted
    remedy = next(finding.remedy for finding in findings if finding.affected[doubted.argmax()])
    misplaced = Finding(followers, "a level before it is in doubt, and so is its place", remedy)
    return [*findings, misplaced] if followers.any() else findings


def noise_findings(
    noise: Noise, noisy: np.ndarray, unsettled: np.ndarray | bool = False
) -> Iterator[Finding]:
    """An error that rests on few independent samples, for want of length or because rare events carry it."""
    yield Finding(
        noisy & ~(noise.periods >= LEAST_FREEDOM) | unsettled,
        "the run is too short for its autocorrelation time",
        ITERATIONS,
    )
    yield Finding(
        noisy & ~(noise.events >= LEAST_EVENTS),
        f"a few iterations carry the error: {_SIGN_PROBLEM}",
        PARTICLES,
    )


def paper_findings(paper: PaperEstimates, wanted: int) -> list[Finding]:
    found = paper.estimates
    noise = found.noise_of(found.noise[:, :wanted], found.memories[:wanted])
    log_variance = (noise.errors / abs(found.values[:wanted])) ** 2 * found.measured
    checks = (
        Finding(
            np.full(wanted, paper.complex_share > MOST_COMPLEX_ROOTS),
            f"cancellation is failing: {paper.complex_share:.0%} of the iterations had complex roots",
            PARTICLES,
        ),
        Finding(~(log_variance < MOST_MIXED_LOG_VARIANCE), _SIGN_PROBLEM, PARTICLES),
        Finding(
            paper.biases[:wanted] > np.hypot(noise.errors, found.spreads[:wanted]) / 2,
            "the paper method's bias exceeds its error bar (the subspace method removes it)",
            PARTICLES,
        ),
        *noise_findings(noise, noise.errors > found.floor),
    )
    return [finding for finding in checks if finding.affected.any()]


def _first_lost(found: Estimates, question: Question) -> float:
    """The place, in the pilot's order, of the first level whose value is mere noise.

    That value may sort anywhere, and the levels after it would then move up unnoticed.
    """
    errors = np.hypot(found.noise_of(found.noise, found.memories).errors, found.spreads)
    sizes = np.maximum(abs(found.values), _MERE_NOISE * abs(found.values).max())
    lost = np.isinf(found.drifts) | ~(errors < _MERE_NOISE * sizes)
    basis = question.tuning.sector_basis
    # How much of each test function lies in each level, whatever their scales.
    parts = abs(found.pencil.images * found.pencil.left.T)
    parts = parts if basis is None else abs(basis).T @ parts
    shares = parts[:, lost].sum(axis=1) / parts.sum(axis=1)
    return np.flatnonzero(~(shares < 1 / 2)).min(initial=len(shares))


def _lacks_a_well(found: Estimates, question: Question) -> bool:
    """Whether a level that the pilot saw well apart from the rest has no signal, or decays as they do.

    Trial vectors hold only what the first vector visits. A well that it has lost may hold even λ1.
    """
    tuning = question.tuning
    if not tuning.renews_trials or tuning.rates is None or len(tuning.rates) < 3:
        return False
    rates = question.rates_of(len(found.values))
    rest = max(tuning.rates[-1], tuning.trial_rate)
    slow = np.sort(rates[rates < _WELL_APART * rest])
    fastest = slow + _WAY_TO_THE_REST * (rest - slow)
    growth = np.median(abs(np.concatenate([run.steps[found.burn_in :, 0, 0] for run in found.runs])))
    least = growth * (1 - fastest / tuning.offset if tuning.offset else np.exp(-fastest))
    sizes = np.where(
        np.isinf(found.drifts), -np.inf, found.values.real if tuning.offset else abs(found.values)
    )
    return bool((np.sort(sizes)[::-1][: len(slow)] < least).any())


def _spreading(found: Estimates, question: Question) -> np.ndarray:
    """Σ|w| still grows while a vector moves to states that the test functions do not see."""
    logs = [np.log(np.maximum(run.series.norms[found.burn_in :], 1e-300)) for run in found.runs]
    halves = np.mean([[half.mean(axis=0) for half in np.array_split(run, 2)] for run in logs], axis=0)
    swings = np.mean([run[len(run) // 2 :].std(axis=0) for run in logs], axis=0)
    growing = halves[1] - halves[0] > np.maximum(MOST_SPREADING, 2 * swings)
    if (
        found.runs[0].series.young_P is not None
    ):  # trial vectors have already shown where the higher vectors go
        growing[1:] = False
    basis = question.tuning.sector_basis
    return growing if basis is None else growing[abs(basis).argmax(axis=0)]
