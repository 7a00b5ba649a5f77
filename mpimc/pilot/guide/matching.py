"""Sets the guide's ratios between given states, where no walk could have learnt them."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from mpimc.functions.guide import Guide
from mpimc.functions.rows import SCORE_UNIT
from mpimc.particles.lanes import LANES
from mpimc.pilot.guide.ties import Ties

_ITERATIONS = 30
_DAMPING = 0.05  # of the least squares, so that what the guide cannot express does not distort it


def matched(
    guide: Guide, ties: Ties, parents: np.ndarray, arrivals: np.ndarray, changes: np.ndarray
) -> Guide:
    """With about the least change that adds `changes` to ln g(arrival) - ln g(parent).

    A site's own terms are the first to change, since together its pairs count only as much as one of them.
    """
    if not len(changes):
        return guide
    form, padding = guide.form, -len(changes) % LANES
    parents, arrivals = (np.pad(each, ((0, padding), (0, 0)), "edge") for each in (parents, arrivals))
    couples = np.zeros(len(form.coefficients))
    couples[: len(form.pairs)] = (form.pairs != guide.space.sites).all(axis=1)
    weights = np.bincount(ties.orbits, 1 + couples * 2 * couples.sum() / guide.space.sites) ** -0.5

    def effect(parameters: np.ndarray) -> np.ndarray:
        extra = guide.with_coefficients(ties.spread(weights * parameters))
        return (extra(arrivals) - extra(parents)).ravel()[: len(changes)]

    def gradient(values: np.ndarray) -> np.ndarray:
        values = np.pad(values, (0, padding))
        scores = guide.gradient(arrivals, values) - guide.gradient(parents, values)
        return weights * ties.summed(scores * SCORE_UNIT)

    matrix = LinearOperator((len(changes), len(weights)), effect, gradient, dtype=float)
    step = lsqr(matrix, changes, _DAMPING, iter_lim=_ITERATIONS)[0]
    return guide.with_coefficients(form.coefficients + ties.spread(weights * step), form.strength)
