"""Takes the chance in a path's hops out of what it reads, for sites of two states.

With L the generator of the walk, U(arrival) - U(parent) - duration × LU(midway) has mean 0. Where U is
close to an eigenfunction, it is nearly all the noise of a reading.
"""

import numpy as np

from mpimc.families.terms.moves import MoveLayout
from mpimc.functions.site_functions import HopChanges, SiteFunctions, SiteFunctionsForm

_HOP_COST, _COEFFICIENT_COST = 6.0, 0.3  # nanoseconds for each move, and for each coefficient in each
_MOST_MOVES = 2**13  # each particle of a tile keeps their rates


def hop_changes(layout: MoveLayout, tests: SiteFunctions) -> HopChanges:
    moves, count = layout.moves, len(layout.largest)
    flipped = np.zeros((count, layout.space.sites), np.uint8)
    flipped[np.repeat(np.arange(count), np.diff(moves.starts)), moves.sites] = 1
    return tests.under(layout.space.pack(flipped))


def control_cost(layout: MoveLayout, form: SiteFunctionsForm) -> float:
    """Roughly, in nanoseconds for one jump. It is infinite where the control cannot be had."""
    if layout.space.site_states != 2 or len(form.user_weights) or form.coefficients.shape[1] == 1:
        return np.inf
    if len(layout.largest) > _MOST_MOVES:
        return np.inf
    work = np.count_nonzero(form.coefficients) + len(form.monomials) + 4 * len(form.offsets)
    return len(layout.largest) * (_HOP_COST + _COEFFICIENT_COST * work)


def fitted_strengths(means: np.ndarray, changes: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, float]:
    """How much of `chances` to take from `changes`, and the share of their variance that is then left.

    Each has a row for each test function. What the `means` explain is signal, and no noise.
    """
    changes, chances = (rows - np.linalg.lstsq(means.T, rows.T)[0].T @ means for rows in (changes, chances))
    strengths = (changes * chances).sum(axis=1) / np.maximum((chances**2).sum(axis=1), 1e-300)
    left = ((changes - strengths[:, None] * chances)[1:] ** 2).sum()
    return strengths, float(left / max((changes[1:] ** 2).sum(), 1e-300))
