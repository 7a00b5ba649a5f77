"""Takes the chance in a path's hops out of what it reads, for sites of two states.

With L the generator of the walk, U(arrival) - U(parent) - duration × LU(midway) has mean 0. Where U is
close to an eigenfunction, it is nearly all the noise of a reading.
"""

import numpy as np
from scipy import sparse

from mpimc.families.terms.moves import MoveLayout
from mpimc.functions.hop_changes import HopChanges
from mpimc.functions.site_functions import SiteFunctions, SiteFunctionsForm

_MOST_MOVES = 2**13  # each particle of a tile keeps their rates


def hop_changes(layout: MoveLayout, tests: SiteFunctions) -> HopChanges:
    moves, shape = layout.moves, (len(layout.largest), layout.space.sites)
    return HopChanges(tests, sparse.csr_array((np.ones(len(moves.sites)), moves.sites, moves.starts), shape))


def has_controls(layout: MoveLayout, form: SiteFunctionsForm) -> bool:
    is_plain = layout.space.site_states == 2 and not len(form.user_weights)
    return is_plain and form.coefficients.shape[1] > 1 and len(layout.largest) <= _MOST_MOVES


def fitted_strengths(means: np.ndarray, changes: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, float]:
    """How much of `chances` to take from `changes`, and the share of their variance that is then left.

    Each has a row for each test function. What the `means` explain is signal, and no noise.
    """
    changes, chances = (rows - np.linalg.lstsq(means.T, rows.T)[0].T @ means for rows in (changes, chances))
    strengths = (changes * chances).sum(axis=1) / np.maximum((chances**2).sum(axis=1), 1e-300)
    left = ((changes - strengths[:, None] * chances)[1:] ** 2).sum()
    return strengths, float(left / max((changes[1:] ** 2).sum(), 1e-300))
