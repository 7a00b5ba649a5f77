"""The verdict: one table of checks. A value is reliable if none of them applies to it.

Each function under `@check` is a row. It reads one kind of evidence, says which values it spoils, and gives
its reason as its docstring. docs/results.md lists the rows, and test_health.py triggers every one.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpimc.statistics.evidence import (
    Bounded,
    Excursions,
    Flagged,
    Ladder,
    Missing,
    Paper,
    Parts,
    Pilot,
    Sampled,
    Subspace,
    Unsound,
    Walked,
)
from mpimc.statistics.levels import SURE
from mpimc.statistics.noise import LEAST_EVENTS, LEAST_FREEDOM
from mpimc.statistics.order import Order

PARTICLES, ITERATIONS = "more particles", "more iterations"
_MOST_LEFTOVER = 0.5  # errors; population bias that was not removed is known only to a factor of a few
_MOST_DRIFT = 5.0  # errors; a larger bound would rest on the model of the decay, and not on the data
_MOST_MIXED_LOG_VARIANCE = 0.004  # a mixed vector's noise has heavier tails than the first's
_MOST_SPREADING = 0.15  # of ln Σ|w|; a settled vector's halves differ by a few hundredths
_MOST_COMPLEX_ROOTS = 0.01
_NO_SIGNAL = 1 / 2  # a relative error, which puts 0 within two errors
_MERE_NOISE = 0.1  # of a value: an error that spans several levels. Below this share of λ1, it may be 0.
_WITHIN_REACH = 1 / 2  # of an error: a run four times as long, which is worth waiting for
# Shares of the rate of the levels that are left out. The pilot feeds wells, and so understates their rates.
_WELL_APART, _WAY_TO_THE_REST = 1 / 2, 2 / 3


class Spoils(enum.Enum):
    PLACE = "the value is an eigenvalue within its error, but perhaps not the n-th"
    ERROR = "the error may be too small"
    VALUE = "the value means nothing, and is reported as unknown"


class Check(NamedTuple):
    """`cause` and `remedy` are templates, in which `e` is the evidence."""

    reads: type
    cause: str
    remedy: str
    spoils: Spoils
    test: Callable[[Any], np.ndarray]


class Finding(NamedTuple):
    check: Check
    affected: np.ndarray  # for each reported eigenvalue
    cause: str
    remedy: str


CHECKS: dict[str, Check] = {}


def findings(*evidence: Any) -> list[Finding]:
    return [
        Finding(row, affected, row.cause.format(e=e), row.remedy.format(e=e))
        for e in evidence
        for row in CHECKS.values()
        if isinstance(e, row.reads) and (affected := row.test(e)).any()
    ]


def with_followers(found: Sequence[Finding]) -> list[Finding]:
    if not found:
        return []
    doubted = np.any([finding.affected for finding in found], axis=0)
    remedy = next(finding.remedy for finding in found if finding.affected[doubted.argmax()])
    return [*found, *findings(Flagged(doubted, remedy))]


def check(reads: type, cause: str, remedy: str, spoils: Spoils = Spoils.ERROR) -> Callable[[Any], Check]:
    def enter(test: Callable[[Any], np.ndarray]) -> Check:
        return CHECKS.setdefault(test.__name__, Check(reads, cause, remedy, spoils, test))

    return enter


@check(Missing, "there are too few iterations for an estimate", ITERATIONS, Spoils.VALUE)
def no_iterations(e: Missing) -> np.ndarray:
    """An error needs at least two iterations after the burn-in."""
    return e.levels & (e.why == "short")


@check(Missing, "the pilot found no test function for it", "a sector, or tests of your own", Spoils.VALUE)
def no_test_function(e: Missing) -> np.ndarray:
    """The level decays within one jump, or lies on states that the pilot never met."""
    return e.levels & (e.why == "unresolved")


@check(Missing, "the vectors collapsed onto each other", PARTICLES, Spoils.VALUE)
def collapsed(e: Missing) -> np.ndarray:
    """The summed matrices are singular unless its vector is left out."""
    return e.levels & (e.why == "singular")


@check(Missing, "a vector that collapsed was mixed into it", PARTICLES)
def contaminated(e: Missing) -> np.ndarray:
    """That mixing cannot be undone."""
    return e.levels & (e.why == "mixed")


@check(Sampled, "the run is too short for its autocorrelation time", ITERATIONS)
def too_short(e: Sampled) -> np.ndarray:
    """An error from few independent samples can be half the truth, and a short burn-in leaves a bias."""
    return e.short


@check(Sampled, "a few iterations carry the error", PARTICLES)
def rare_events(e: Sampled) -> np.ndarray:
    """If rare events make the variance, rarer ones may not have come yet."""
    return e.noisy & ~(e.noise.events >= LEAST_EVENTS)


@check(Sampled, "the signal is lost in the noise of the weights", PARTICLES)
def noisy_mixing(e: Sampled) -> np.ndarray:
    """Mixing by a noisy matrix is a bias, which can be undone only while that noise is small."""
    is_mixed = isinstance(e, Paper) | (e.unrenewed & (e.places > 0) & e.noisy)
    return is_mixed & ~(e.log_variance < _MOST_MIXED_LOG_VARIANCE)


@check(Subspace, "the vector has no signal left", PARTICLES, Spoils.VALUE)
def no_signal(e: Subspace) -> np.ndarray:
    """An eigenvalue is a ratio. If its denominator may be 0, no finite error covers it (Fieller).

    If the test functions mostly meet no particle at all, the ratio is 0 and only the shift is left. Nor does
    anything mean much if the first value, which is the largest, may be 0.
    """
    meets = np.concatenate([run.series.Q[e.found.burn_in :].any(axis=(1, 2)) for run in e.found.runs])
    first = e.columns[0]
    is_mere_noise = np.hypot(e.noise.errors[0], e.found.spreads[first]) > _NO_SIGNAL * abs(
        e.found.values[first]
    )
    is_lost = meets.mean() <= 1 / 2 or (e.noisy[0] and is_mere_noise)
    return ~(e.found.signal_noises[e.columns] < _NO_SIGNAL) | is_lost


@check(Subspace, "the population has too few ancestors to remove its bias", PARTICLES)
def few_ancestors(e: Subspace) -> np.ndarray:
    """The history was too short for the bias, or a few particles' descendants took the population over."""
    return (e.found.leftovers[e.columns] > _MOST_LEFTOVER * e.scatter) | e.found.few_ancestors


@check(Subspace, "the vector loses its signal before it has converged", PARTICLES)
def drifting(e: Subspace) -> np.ndarray:
    """The bound on a trial vector's drift far exceeds the noise, so the error would rest on a model."""
    return ~e.short & (e.found.drifts[e.columns] > _MOST_DRIFT * e.scatter)


@check(Subspace, "the vector is still spreading after the burn-in", ITERATIONS)
def spreading(e: Subspace) -> np.ndarray:
    """Σ|w| still grows while a vector moves to states that the test functions do not see."""
    logs = [np.log(np.maximum(run.series.norms[e.found.burn_in :], 1e-300)) for run in e.found.runs]
    halves = np.mean([[half.mean(axis=0) for half in np.array_split(run, 2)] for run in logs], axis=0)
    swings = np.mean([run[len(run) // 2 :].std(axis=0) for run in logs], axis=0)
    growing = halves[1] - halves[0] > np.maximum(_MOST_SPREADING, 2 * swings)
    if e.found.runs[0].series.young_P is not None:  # trial vectors have shown where the higher vectors go
        growing[1:] = False
    if (basis := e.question.tuning.sector_basis) is not None:
        growing = growing[abs(basis).argmax(axis=0)]
    return e.unrenewed & e.noisy & growing[e.columns]


@check(Subspace, "a level that the pilot saw has lost its signal in the run", PARTICLES)
def lost_level(e: Subspace) -> np.ndarray:
    """A value that is mere noise may sort anywhere, and the levels after it would then move up unnoticed."""
    found, basis = e.found, e.question.tuning.sector_basis
    errors = np.hypot(found.noise_of(found.noise, found.memories).errors, found.spreads)
    sizes = np.maximum(abs(found.values), _MERE_NOISE * abs(found.values).max())
    lost = np.isinf(found.drifts) | ~(errors < _MERE_NOISE * sizes)
    # How much of each test function lies in each level, whatever their scales. They are in the pilot's order.
    parts = abs(found.pencil.images * found.pencil.left.T)
    parts = parts if basis is None else abs(basis).T @ parts
    shares = parts[:, lost].sum(axis=1) / parts.sum(axis=1)
    return ~e.short & (e.places >= np.flatnonzero(~(shares < 1 / 2)).min(initial=len(shares)))


@check(Subspace, "the particles have lost the states where the pilot saw a slow level", PARTICLES)
def lost_well(e: Subspace) -> np.ndarray:
    """A level that the pilot saw well apart from the rest has no signal, or decays as they do.

    Trial vectors hold only what the first vector visits. A well that it has lost may hold even λ1.
    """
    found, tuning = e.found, e.question.tuning
    if not tuning.renews_trials or tuning.rates is None or len(tuning.rates) < 3:
        return np.zeros_like(e.noisy)
    rates, rest = e.question.rates_of(len(found.values)), max(tuning.rates[-1], tuning.trial_rate)
    slow = np.sort(rates[rates < _WELL_APART * rest])
    fastest = slow + _WAY_TO_THE_REST * (rest - slow)
    growth = np.median(abs(np.concatenate([run.steps[found.burn_in :, 0, 0] for run in found.runs])))
    least = growth * (1 - fastest / tuning.offset if tuning.offset else np.exp(-fastest))
    sizes = np.where(
        np.isinf(found.drifts), -np.inf, found.values.real if tuning.offset else abs(found.values)
    )
    return e.noisy & (np.sort(sizes)[::-1][: len(slow)] < least).any()


@check(Paper, "cancellation is failing: {e.complex_share:.0%} of the iterations had complex roots", PARTICLES)
def complex_roots(e: Paper) -> np.ndarray:
    """Those iterations give no estimate, and leaving them out is a bias."""
    return np.full(len(e.places), e.complex_share > _MOST_COMPLEX_ROOTS)


@check(Paper, "the paper method's bias exceeds its error bar (the subspace method removes it)", PARTICLES)
def paper_bias(e: Paper) -> np.ndarray:
    """Its mean differs from the estimate that the summed matrices give."""
    return e.biases > _MOST_LEFTOVER * np.hypot(e.noise.errors, e.found.spreads[e.columns])


@check(Pilot, "{e.doubt.cause}", "{e.doubt.remedy}", Spoils.PLACE)
def pilot_doubt(e: Pilot) -> np.ndarray:
    """The pilot saw evidence of a level that it could not add, which would move all after it down a place."""
    return np.arange(e.eigenpairs) >= e.doubt.level


@check(Bounded, "a simple state that the pilot found is better than the first value", "a start in each phase")
def disproved(e: Bounded) -> np.ndarray:
    """The mean of any state bounds the first eigenvalue, so the run has missed the well of that one."""
    return np.full(e.eigenpairs, e.shortfall > SURE)


@check(
    Order,
    "its size cannot yet be told from that of a value of another sign or phase",
    ITERATIONS,
    Spoils.PLACE,
)
def near_tie(e: Order) -> np.ndarray:
    """The two may be in the wrong order, which half the error would settle."""
    return e.doubtful() & ~e.doubtful(_WITHIN_REACH).any()


@check(
    Order, "its size cannot be told from that of a value of another sign or phase", PARTICLES, Spoils.PLACE
)
def close_tie(e: Order) -> np.ndarray:
    """The same, where it would not."""
    return e.doubtful() & e.doubtful(_WITHIN_REACH).any()


@check(Walked, "the run is too short for forward walking", ITERATIONS)
def few_windows(e: Walked) -> np.ndarray:
    """An expectation value is measured only once in each window of forward walking."""
    return e.noisy & ((e.blocks < LEAST_FREEDOM) | (e.noise.periods < LEAST_FREEDOM / 2))


@check(Walked, "forward walking loses its signal before it has converged", PARTICLES)
def walking_drift(e: Walked) -> np.ndarray:
    """The bound on its drift with age far exceeds the noise, so the error would rest on a model."""
    return (e.blocks >= LEAST_FREEDOM) & (e.drifts > _MOST_DRIFT * (e.noise.errors + e.floor))


@check(Ladder, "the initiators' bias has not been measured yet", "a longer job, or a resume")
def unmeasured_bias(e: Ladder) -> np.ndarray:
    """It takes runs with three populations."""
    return np.full(len(e.unbounded), not e.measured)


@check(Ladder, "the initiators' bias does not yet fall as the population grows", PARTICLES)
def unbounded_bias(e: Ladder) -> np.ndarray:
    """Steps that hardly shrink do not tell how far the value has still to go."""
    return e.unbounded


@check(Ladder, "the initiators' bias may span much of the spectrum", PARTICLES, Spoils.VALUE)
def vast_bias(e: Ladder) -> np.ndarray:
    """The core holds almost nothing of the vector, so the value could be any of countless levels."""
    return e.shares > _NO_SIGNAL


@check(Unsound, "it comes from the last finished population, whose run was in doubt", "a resume")
def unsound_rung(e: Unsound) -> np.ndarray:
    """A stopped job shows that population's values, but has not kept its series."""
    return e.doubted


@check(Excursions, "the run has too few excursions for a response", ITERATIONS)
def few_excursions(e: Excursions) -> np.ndarray:
    """Each excursion is one sample, and the error needs as many as an eigenvalue's does."""
    return e.first(e.short)


@check(Excursions, "a few excursions carry the error of a response", PARTICLES)
def rare_excursions(e: Excursions) -> np.ndarray:
    """If rare events make the variance, rarer ones may not have come yet."""
    return e.first(e.noisy and not e.short and not e.noise.events[0] >= LEAST_EVENTS)


@check(Excursions, "a correlation loses its signal before it has converged", PARTICLES)
def response_drift(e: Excursions) -> np.ndarray:
    """The bound on its tail and its drift far exceeds the noise, so the error would rest on a model."""
    return e.first(not e.short and not e.outlasted and e.drift > _MOST_DRIFT * e.noise.errors[0])


@check(
    Excursions,
    "a correlation outlasts the excursions, as in an ordered phase",
    "a smaller system, or `exact`",
)
def lasting_correlation(e: Excursions) -> np.ndarray:
    """O joins λ1 to a level that is all but degenerate with it, so that most of the integral is unseen."""
    return e.first(e.outlasted)


@check(Parts, "the runs of an earlier release and of this one disagree", "a new run")
def discordant(e: Parts) -> np.ndarray:
    """One of their pilots missed a level, or one of their errors is too small."""
    return e.discordant


@check(Flagged, "a level before it is in doubt, and so is its place", "{e.remedy}", Spoils.PLACE)
def follower(e: Flagged) -> np.ndarray:
    """A value is the n-th only if those before it are levels too. One that is in doubt may be mere noise."""
    return np.maximum.accumulate(e.doubted) & ~e.doubted
