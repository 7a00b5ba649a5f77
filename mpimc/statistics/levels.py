"""The eigenvalues that trial vectors of one age give, and each level's track through the ages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimc.statistics.noise import noise_of_mean
from mpimc.statistics.pencil import Pencil, unresolved_groups
from mpimc.statistics.question import Question
from mpimc.statistics.reblocking import block_sums, error_of_sum
from mpimc.statistics.views import Reweighted, View

SAMPLE_RELAXATIONS = 2  # a run has at most one independent sample in so many
ROUNDING = 1e-12  # of the largest eigenvalue: the least error that is ever claimed
SURE = 4.0  # standard errors
_FAINTEST = 0.15  # the relative noise of a vector's signal up to which its error is linear in the noise


class Levels(NamedTuple):
    """The eigenvalues that one view gives. Arrays end in their axis."""

    pencil: Pencil
    groups: np.ndarray  # averages each eigenvalue with those that it cannot be told from
    values: np.ndarray
    noise: np.ndarray  # for each iteration, burn-in too: its own estimate minus the mean
    errors: np.ndarray
    widths: np.ndarray  # how far each may lie from its eigenvalue, for want of resolution
    signal_noises: np.ndarray  # the relative error of y ΣP x
    faint: np.ndarray  # whether that is too large for the eigenvalue's error to be linear in the noise


class Reading(NamedTuple):
    """One level in one view, with the eigenvectors of `resolving_view`."""

    view: View
    resolving_view: View
    value: complex
    noise: np.ndarray
    error: float
    width: float
    signal_noise: float
    faint: bool

    @classmethod
    def of(cls, levels: Levels, n: int, view: View, resolving_view: View) -> "Reading":
        value, noise, error = levels.values[n], levels.noise[:, n], levels.errors[n]
        return cls(
            view,
            resolving_view,
            value,
            noise,
            error,
            levels.widths[n],
            levels.signal_noises[n],
            levels.faint[n],
        )

    @property
    def uncertainty(self) -> float:
        return np.inf if self.faint else float(np.hypot(self.error, self.width))


def memories_of(question: Question, view: View, count: int) -> np.ndarray:
    memories = np.maximum(SAMPLE_RELAXATIONS * question.relaxations, max(view.span / 2, 1))
    return np.pad(memories, (0, count - len(memories)), "edge")


def levels_of(reweighted: Reweighted, view: View, question: Question, like: Pencil | None) -> Levels:
    P, Q = reweighted.matrices(view)
    blocks = [_blocks(X[reweighted.measured], view, question) for X in (P, Q)]
    pencil = Pencil.of(blocks[0].sum(axis=0), blocks[1].sum(axis=0), question.tuning.sector_basis, like)
    groups = unresolved_groups(pencil, *blocks)
    values, signals = pencil.values @ groups, pencil.diagonals(P)
    widths = (abs(pencil.values[:, None] - values) * (groups > 0)).max(axis=0)
    noise = (pencil.diagonals(Q) - signals * pencil.values) @ groups
    values, noise, errors, signal_noises, faint = _with_errors(
        values, noise, signals @ groups, reweighted.measured, view, question
    )
    return Levels(pencil, groups, values, noise, errors, widths, signal_noises, faint)


def levels_along(reweighted: Reweighted, view: View, question: Question, younger: Levels) -> Levels:
    """y ΣQ x / y ΣP x, with the eigenvectors of younger trial vectors. Noise cannot mix these values.

    They lack the second order of the trial vectors' drift, which joins the widths.
    """
    pencil, groups = younger.pencil, younger.groups
    P, Q = (pencil.diagonals(X) @ groups for X in reweighted.matrices(view))
    P, Q = (X / P[reweighted.measured].sum(axis=0) for X in (P, Q))
    values = Q[reweighted.measured].sum(axis=0)
    values, noise, errors, signal_noises, faint = _with_errors(
        values, Q - P * values, P, reweighted.measured, view, question
    )
    moves = abs(values - younger.values)
    # As for a positive matrix, the drift of a coupling is at most the geometric mean of its two levels' own.
    couplings = np.sqrt(moves[:, None] * np.where(faint, moves[:, None], moves)) * (groups == 0)
    gaps = abs(younger.values[:, None] - younger.values)
    second_order = (couplings**2 / np.hypot(gaps, couplings + 1e-300)).max(axis=1)
    return Levels(
        pencil, groups, values, noise, errors, np.hypot(younger.widths, second_order), signal_noises, faint
    )


def tracks_of(
    reweighted: Reweighted, views: Sequence[View], question: Question, leading: Levels
) -> list[list[Reading]]:
    """[level][view]. Where noise merges a level with others, it keeps the eigenvectors of an earlier view.

    The mean of the merged levels would be another quantity, and the step to it would pass for a drift.
    """
    own = {view: _or_lost(reweighted, view, question, leading) for view in views}
    along: dict[tuple[View, View], Levels] = {}

    def next_reading(n: int, view: View, earlier: View) -> Reading:
        reading, younger = Reading.of(own[view], n, view, view), own[earlier]
        is_merged = np.count_nonzero(own[view].groups[n]) > np.count_nonzero(younger.groups[n])
        # The main vectors were mixed, so the young sets' right vectors do not fit them.
        if view.window_part is not None or younger.faint[n] or not (is_merged or reading.faint):
            return reading
        if (view, earlier) not in along:
            along[view, earlier] = levels_along(reweighted, view, question, younger)
        return Reading.of(along[view, earlier], n, view, earlier)

    tracks = [[Reading.of(own[views[0]], n, views[0], views[0])] for n in range(len(leading.values))]
    for n, track in enumerate(tracks):
        for view in views[1:]:
            track.append(next_reading(n, view, track[-1].resolving_view))
    return tracks


def _or_lost(reweighted: Reweighted, view: View, question: Question, leading: Levels) -> Levels:
    try:
        return levels_of(reweighted, view, question, leading.pencil)
    except np.linalg.LinAlgError:  # a short run may have no vectors of this age
        return leading._replace(faint=np.ones(len(leading.values), bool))


def _blocks(series: np.ndarray, view: View, question: Question) -> np.ndarray:
    count, memory = len(series), memories_of(question, view, question.eigenpairs).max()
    return block_sums([series], int(np.clip(count // memory, min(16, count), 256)))


def _with_errors(
    values: np.ndarray,
    parts: np.ndarray,
    signals: np.ndarray,
    measured: np.ndarray,
    view: View,
    question: Question,
) -> tuple[np.ndarray, ...]:
    """(values, noise, errors, signal noises, faint), from each iteration's part in the noise and signal."""
    count, basis = int(measured.sum()), question.tuning.sector_basis
    noise, memories = count * parts, memories_of(question, view, len(values))
    # A momentum's functions are complex, so noise gives even a real eigenvalue an imaginary part.
    real = (abs(values.imag) <= ROUNDING * abs(values)) | question.tuning.complex_weights
    if basis is not None and np.iscomplexobj(basis):
        real |= abs(values.imag) <= SURE * noise_of_mean(noise[measured].imag, memories).errors
    values, noise = np.where(real, values.real, values), np.where(real, noise.real, noise)
    scatter = error_of_sum(_blocks(signals[measured], view, question))
    faint = ~(scatter < _FAINTEST * max(np.sqrt(256 / count), 1))
    return values, noise, noise_of_mean(noise[measured], memories).errors, scatter, faint
