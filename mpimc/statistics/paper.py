"""The paper's estimates: the mean of each iteration's own eigenvalues over the second half of each run."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimc.interface.tuning import Tuning
from mpimc.statistics.estimates import Estimates, estimate
from mpimc.statistics.levels import ROUNDING, levels_of
from mpimc.statistics.quadratic import eta_roots
from mpimc.statistics.question import Question
from mpimc.statistics.series import Series
from mpimc.statistics.views import Reweighted

RUNS_FOR_SCATTER = 8  # with fewer, their scatter alone is too rough an error
_ASSUMED_RATES = np.array(
    [0, 0, 0.25]
)  # there is no pilot to measure them; they only set the cross-check's history


class PaperEstimates(NamedTuple):
    estimates: Estimates
    complex_share: float  # of the measured iterations, which give no estimate
    biases: np.ndarray  # by how much the means surely differ from what the summed matrices give


def paper_estimate(series: Sequence[Series], wanted: int, burn_in: int | None) -> PaperEstimates:
    burn_in = min(map(len, series)) // 2 if burn_in is None else burn_in
    question = Question(wanted, "magnitude", Tuning(rates=_ASSUMED_RATES), burn_in)
    summed = estimate(series, question)
    own = np.concatenate(
        [eta_roots(one.P, one.Q)[0] * np.exp(one.log_scale - summed.log_scale)[:, None] for one in series]
    )
    measured = own[summed.reweighted.measured]
    real = np.isfinite(measured).all(axis=1)
    if np.count_nonzero(real) < 2:
        raise np.linalg.LinAlgError("the quadratic had no real roots")
    values = measured[real].mean(axis=0)
    found = dataclasses.replace(
        summed,
        values=values,
        noise=np.nan_to_num(own - values, posinf=0, neginf=0) / real.mean(),
        memories=np.ones(2),
        spreads=np.full(2, ROUNDING * abs(values[0])),
        independent_runs=len(series) >= RUNS_FOR_SCATTER,
    )
    plain = levels_of(Reweighted(summed.runs, burn_in, 0, 0), summed.views[0], question, summed.pencil)
    differences = [
        abs(values - other.values) - 2 * found.noise_of(found.noise - other.noise, found.memories).errors
        for other in (plain, summed)
    ]
    return PaperEstimates(found, 1 - real.mean(), np.max(differences, axis=0))
