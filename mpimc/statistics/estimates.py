"""The subspace method's estimates: eigenvalues of reweighted sums of the matrices, each at its best age."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpimc.statistics.ages import choose_age
from mpimc.statistics.levels import ROUNDING, SURE, levels_of, memories_of, tracks_of
from mpimc.statistics.noise import Noise, noise_of_mean
from mpimc.statistics.pencil import Pencil
from mpimc.statistics.question import Question
from mpimc.statistics.reblocking import block_sums, burn_in_from, error_of_sum
from mpimc.statistics.reweighting import Aligned, align, history_sums, inverses, log_growths
from mpimc.statistics.series import Series
from mpimc.statistics.views import Reweighted, View, views_of

BURN_IN_RELAXATIONS = 5
HISTORY_MEMORIES = 4
CHEAP_LOG_VARIANCE, MOST_LOG_VARIANCE = 0.05, 0.5  # variances of ln(weight); the first adds 2.5% to an error
BOUND = 3**-0.5  # the standard deviation of what is only known to lie within ±1
_ECHO = 5.0  # standard errors at which the largest of many correlations is sure
_MOST_DECAY = 3.0  # ln of how far a higher vector may fade while its mixings are undone


@dataclass(frozen=True)
class Estimates:
    """Eigenvalues of what Q measures, over exp(log_scale), for all tracked vectors, about largest first."""

    log_scale: float
    values: np.ndarray
    noise: np.ndarray
    memories: np.ndarray  # iterations that hold at most one independent sample
    spreads: np.ndarray  # error that the noise does not show, the drifts included
    floor: float  # the part of it that rounding and events never seen account for
    drifts: np.ndarray  # bounds on what is left of the trial vectors' errors
    signal_noises: np.ndarray  # the relative error of the denominator of each
    views: tuple[View, ...]  # the one that each comes from
    resolving_views: tuple[View, ...]  # and the one that its eigenvectors come from
    burn_in: int
    history: int
    leftovers: np.ndarray  # population bias that the history may leave
    reweighted: Reweighted
    pencil: Pencil  # that which sets the order of all others
    few_ancestors: bool = False
    independent_runs: bool = False  # errors come from the scatter of the runs alone

    @property
    def runs(self) -> Sequence[Aligned]:
        return self.reweighted.runs

    @property
    def measured(self) -> int:
        return int(self.reweighted.measured.sum())

    def by_run(self, noise: np.ndarray) -> list[np.ndarray]:
        return np.split(noise, np.cumsum([len(run.P) for run in self.runs])[:-1])

    def noise_of(self, noise: np.ndarray, memories: np.ndarray) -> Noise:
        """Of the mean of any linear function of the eigenvalues, given its noise."""
        found = noise_of_mean(noise[self.reweighted.measured], memories)
        if not self.independent_runs:
            return found
        totals = block_sums([run[self.burn_in :] for run in self.by_run(noise)], 1) / self.measured
        return found._replace(errors=error_of_sum(totals), periods=np.full(len(memories), np.inf))


def estimate(series: Sequence[Series], question: Question) -> Estimates:
    """Raises LinAlgError if the series is so degenerate that there is nothing to estimate."""
    slowest, shortest = float(question.relaxations.max()), min(map(len, series))
    log_scale = _typical_log_scale(series[0])
    runs = [align(one, log_scale) for one in series]
    burn_in = question.burn_in
    if burn_in is None:
        late = Reweighted(runs, shortest // 2, 0, 0)
        noise = levels_of(late, views_of(runs)[0], question, None).noise[:shortest, : question.eigenpairs]
        if question.tuning.has_wells:  # The first vector drains from them, which only its growth shows.
            noise = np.column_stack([noise, log_growths(runs[0], 0)[:shortest]])
        burn_in = min(max(burn_in_from(noise), math.ceil(BURN_IN_RELAXATIONS * slowest)), shortest // 2)
    growths = [log_growths(run, burn_in // 2) for run in runs]

    def log_variance(history: int) -> float:
        return float(np.var(np.concatenate([history_sums(logs, history)[burn_in:] for logs in growths])))

    # The memory may be longer than the pilot saw or the growth shows, so the history is as long as is cheap.
    needed = HISTORY_MEMORIES * max(slowest, _last_echo([logs[burn_in:] for logs in growths]))
    history, longest = 1, (shortest - burn_in) / 4
    while 2 * history <= longest and log_variance(2 * history) < (
        MOST_LOG_VARIANCE if history < needed else CHEAP_LOG_VARIANCE * (4 * history <= longest)
    ):
        history *= 2
    # Where the history falls short, a part of the bias stays. The bias is a covariance with the growth.
    unremoved = (
        math.sqrt(log_variance(history) / history) * math.exp(-HISTORY_MEMORIES * history / needed)
        if history < needed
        else 0.0
    )
    span = max(history, min(math.ceil(needed), int(longest)))
    found = _at_history(runs, question, burn_in, history, log_scale, unremoved)
    return replace(
        found, few_ancestors=_too_few_ancestors(log_variance(span), span, needed, question.particles)
    )


def _too_few_ancestors(log_variance: float, span: int, memory: float, particles: float) -> bool:
    """Whether a few particles' descendants take the population over, as when a choice pays much later.

    ln(weight) gains the variance v / particles an iteration, if a particle's worth in the long run has v. A
    lognormal worth has a kurtosis of (1 + v)⁴, and a smaller sample misses its tail: both the growth and the
    variance then come out too low, and no reweighting brings back what was never drawn.
    """
    variance = particles * log_variance / span
    return (1 + variance) ** 4 > particles or log_variance * min(memory / span, 1) > MOST_LOG_VARIANCE


def _last_echo(growths: Sequence[np.ndarray]) -> int:
    """The longest delay at which the growth is surely correlated with itself, as when a choice pays later."""
    length = min(map(len, growths))
    spectra = [abs(np.fft.rfft(logs[:length] - logs.mean(), 2 * length)) ** 2 for logs in growths]
    squares = np.fft.irfft(np.mean(spectra, axis=0))[: length // 4 + 1] ** 2
    # Bartlett's variance of each covariance, if there were none from half its delay on.
    variances = (2 * np.cumsum(squares)[np.arange(len(squares)) // 2] - squares[0]) / (length * len(growths))
    return int(np.flatnonzero(squares > _ECHO**2 * variances).max(initial=0))


def _typical_log_scale(series: Series) -> float:
    """Near ln|λ1|, so that products of many matrices stay in range."""
    late = slice(len(series) // 2, None, max(len(series) // 64, 1))
    sizes = abs(np.linalg.eigvals(series.Q[late] @ inverses(series.P[late]))).max(axis=1)
    return float(np.median(np.log(sizes + 1e-300) + series.log_scale[late]))


def mixing_history(question: Question) -> int:
    """How many mixings are undone: as many as the higher vectors remember, while they stay in sight."""
    wanted = min(
        HISTORY_MEMORIES * max(question.relaxations.max(), 1), _MOST_DECAY / max(question.rates.max(), 1e-9)
    )
    return 2 ** round(math.log2(max(wanted, 1)))


def _at_history(
    runs: Sequence[Aligned],
    question: Question,
    burn_in: int,
    history: int,
    log_scale: float,
    unremoved: float,
) -> Estimates:
    reweighted, views = Reweighted(runs, burn_in, history, mixing_history(question)), views_of(runs)
    measured, ages = reweighted.measured, np.array([view.age for view in views])
    # The order is that of vectors which were never renewed, or else of the least noisy ones.
    leading = levels_of(reweighted, views[-1 if ages[-1] == np.inf else 0], question, None)
    count = len(leading.values)
    relaxations = np.pad(question.trial_relaxations, (0, count - question.eigenpairs), "edge")
    tracks = tracks_of(reweighted, views, question, leading)
    choices = [
        choose_age(
            ages,
            np.array([reading.value for reading in track]),
            np.array([reading.uncertainty for reading in track]),
            np.array([reading.noise[measured] for reading in track]).T,
            relaxations[n],
            memories_of(question, views[0], count)[n],
        )
        for n, track in enumerate(tracks)
    ]
    chosen = [track[choice.place] for track, choice in zip(tracks, choices, strict=True)]
    values, errors, widths, noise = (
        np.array([getattr(reading, name) for reading in chosen]).T
        for name in ("value", "error", "width", "noise")
    )
    memories = np.array([memories_of(question, reading.view, count)[n] for n, reading in enumerate(chosen)])
    drifts = np.array([choice.drift for choice in choices])

    # Mixing biases a higher vector by half its variance per iteration. The history takes back a part.
    mixed = (ages[[choice.place for choice in choices]] == np.inf) & (np.arange(count) > 0)
    kept = np.exp(-min(history, mixing_history(question)) / np.maximum(relaxations, 1e-9))
    mixing_bias = mixed * kept * errors**2 * measured.sum() / 2 / np.maximum(abs(values), errors + 1e-300)
    # An event that no particle met can still have a chance of about 1 in all their steps.
    unseen = bool(question.relaxations.any()) / question.particles / measured.sum()
    floor = (ROUNDING + unseen * question.tuning.largest_event) * abs(leading.values).max()
    leftovers = np.maximum(
        _leftovers(reweighted, noise, memories, burn_in, history),
        unremoved * errors * np.sqrt(measured.sum()),
    )
    bounds = np.hypot(widths, np.where(np.isfinite(drifts), drifts, 0))
    spreads = np.sqrt((BOUND * bounds) ** 2 + mixing_bias**2 + leftovers**2 + floor**2)
    return Estimates(
        log_scale=log_scale,
        values=values,
        noise=noise,
        memories=memories,
        spreads=spreads,
        floor=floor,
        drifts=drifts,
        signal_noises=np.array([reading.signal_noise for reading in chosen]),
        views=tuple(reading.view for reading in chosen),
        resolving_views=tuple(reading.resolving_view for reading in chosen),
        burn_in=burn_in,
        history=history,
        leftovers=leftovers,
        reweighted=reweighted,
        pencil=leading.pencil,
    )


def _leftovers(
    reweighted: Reweighted,
    noise: np.ndarray,
    memories: np.ndarray,
    burn_in: int,
    history: int,
) -> np.ndarray:
    """To first order, how far a history four times as long would move each estimate, where that is sure."""
    growths = [log_growths(run, burn_in // 2) for run in reweighted.runs]
    further = np.concatenate(
        [history_sums(logs, 4 * history) - history_sums(logs, history) for logs in growths]
    )[reweighted.measured]
    products = noise[reweighted.measured] * (further - further.mean())[:, None]
    moves = abs(products.mean(axis=0))
    return moves * (moves > SURE * noise_of_mean(products, memories).errors)
