"""The populations of a job with initiators: two smaller ones first, and larger ones while the bias asks."""

import math
from dataclasses import replace

import numpy as np

from mpimc.interface.tuning import Rung, Tuning
from mpimc.settings import Settings
from mpimc.statistics import health
from mpimc.statistics.analysis import Analysis
from mpimc.statistics.ladder import LOWER_RUNGS, RATIO

_HIGHEST = 2**27  # particles; a job that needs more has to be given them


def is_lower(tuning: Tuning) -> bool:
    """Whether the present run only serves to measure the bias of a later one."""
    return tuning.initiators and len(tuning.ladder or ()) < LOWER_RUNGS


def population(top: int, finished: int) -> int:
    """After so many rungs, on the way to `top` particles."""
    return max(top // RATIO ** max(LOWER_RUNGS - finished, 0), 2)


def needs_particles(analysis: Analysis, target: float | None) -> bool:
    """Whether a longer run would be in vain. The initiators' bias may take half of the target's variance."""
    if health.PARTICLES in analysis.remedies or analysis.rung is None or target is None:
        return health.PARTICLES in analysis.remedies
    return (
        min(math.sqrt(2) * replace(analysis, errors=analysis.spreads).precision, analysis.precision) > target
    )


def after(analysis: Analysis, settings: Settings, tuning: Tuning, may_grow: bool) -> Tuning | None:
    """For the population that follows a finished run, if any does. It is not `ready` if the core may grow."""
    top, k = settings.particles or 0, settings.eigenpairs
    unknown = np.full(2 * k - 1, np.nan)
    rung = analysis.rung or Rung(tuning.particles, unknown, unknown, np.zeros(k), np.zeros(k, bool), [])
    ladder = [*(tuning.ladder or ()), rung]
    if is_lower(tuning):
        return replace(tuning, particles=population(top, len(ladder)), ladder=ladder)
    if may_grow and RATIO * top <= _HIGHEST and needs_particles(analysis, settings.target_error):
        return replace(tuning, particles=RATIO * top, ladder=ladder, ready=False)
    return None
