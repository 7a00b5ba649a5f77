"""The curves behind the error bars and the health checks, for plots."""

import contextlib
from dataclasses import dataclass

import numpy as np

from mpimc.statistics.analysis import Analysis
from mpimc.statistics.estimates import mixing_history
from mpimc.statistics.levels import levels_along, levels_of
from mpimc.statistics.question import Question
from mpimc.statistics.reblocking import reblock
from mpimc.statistics.views import Reweighted

_MOST_HISTORIES = 8  # each is a whole analysis


@dataclass(frozen=True)
class Diagnostics:
    """The last axis of each array is the eigenpair. Deviations and errors are relative to |λ|."""

    deviations: tuple[np.ndarray, ...]  # for each run: each iteration's own estimate minus the final one
    coherence: tuple[np.ndarray, ...]  # for each run: signal over total weight by iteration, 1 at its best
    block_lengths: np.ndarray
    block_errors: np.ndarray  # the standard error from blocks of each length
    block_counts: np.ndarray  # how many blocks each length gives
    block_length: int  # as many of these fit in the run as the error has degrees of freedom
    histories: np.ndarray
    history_shifts: (
        np.ndarray
    )  # the estimate reweighted over each history minus the reported one; NaN if unusable
    history_errors: np.ndarray
    chosen_histories: np.ndarray


def diagnostics_of(analysis: Analysis, question: Question) -> Diagnostics | None:
    found, columns = analysis.found, analysis.columns
    if found is None:
        return None
    units = analysis.slopes / np.maximum(abs(analysis.values[: len(columns)]), 1e-300)
    coherence = [
        (abs(run.series.P).sum(axis=1) / np.maximum(run.series.norms, 1e-300))[:, : len(columns)]
        for run in found.runs
    ]
    best = np.maximum(np.max([run.max(axis=0) for run in coherence], axis=0), 1e-300)
    noise = found.noise[:, columns] * units
    curve = reblock([run[found.burn_in :] / found.measured for run in found.by_run(noise)])
    periods = min(found.noise_of(noise, found.memories[columns]).periods.min(), found.measured)
    histories = np.unique([0, *(2 * found.history >> np.arange(_MOST_HISTORIES - 1))])
    shifts, errors = np.full((2, len(histories), len(columns)), np.nan)
    sources = [(found.views[n], found.resolving_views[n]) for n in columns]
    for row, history in enumerate(histories):
        reweighted = Reweighted(found.runs, found.burn_in, history, mixing_history(question))
        for view, resolving in set(sources):
            picked = [source == (view, resolving) for source in sources]
            with contextlib.suppress(np.linalg.LinAlgError):
                levels = levels_of(reweighted, resolving, question, found.pencil)
                if view != resolving:
                    levels = levels_along(reweighted, view, question, levels)
                shifts[row, picked] = ((levels.values - found.values)[columns] * units).real[picked]
                errors[row, picked] = (levels.errors[columns] * abs(units))[picked]
    return Diagnostics(
        deviations=tuple(found.by_run(noise.real)),
        coherence=tuple(run / best for run in coherence),
        block_lengths=curve.lengths,
        block_errors=curve.errors,
        block_counts=curve.counts,
        block_length=round(found.measured / (periods if periods < np.inf else len(found.runs))),
        histories=histories,
        history_shifts=shifts,
        history_errors=errors,
        chosen_histories=np.full(len(columns), found.history),
    )
