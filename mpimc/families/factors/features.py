"""What a draw sees of 64 pairs of states.

Each feature has two rows, 2f for the old state and 2f + 1 for the new. For N sites of q states they are:

    0 to N - 1:  each site's state, less 1/2
    N:           the constant 1
    then:        if q > 2, whether each site is in each state, less 1/q
    then:        the derived features, such as the mean over a block of sites
"""

from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.functions.rows import unpacked_site
from mpimc.particles.lanes import Lanes, load, multiply_add, store, where
from mpimc.states.space import SiteSpace


class Features(NamedTuple):
    """Derived feature n is a (α + γ b) + β b, for (a, b) = operands[n] and (α, β, γ) = weights[n].

    Those from ends[x] to ends[x + 1] can be made once site x is known.
    """

    site_states: int
    site_bits: int
    ends: np.ndarray
    operands: np.ndarray
    weights: np.ndarray


def plain_features(space: SiteSpace) -> Features:
    nothing = np.empty((0, 2), np.uint32), np.empty((0, 3), np.float32)
    return Features(space.site_states, space.site_bits, np.zeros(space.sites + 1, np.uint32), *nothing)


def feature_count(features: Features) -> int:
    sites, q = len(features.ends) - 1, features.site_states
    return sites * (1 + q * (q > 2)) + 1 + len(features.operands)


def kinds_of(site_states: int) -> int:
    """How many indicators a site has, and how many logits its draw. With two states one says it all."""
    return 1 if site_states == 2 else site_states


@inlined
def set_site(features: Features, site: int, state: Lanes, rows: np.ndarray, side: int) -> None:
    """Writes a site's state, and every feature that was waiting for it."""
    sites, q = len(features.ends) - 1, features.site_states
    indicators = q if q > 2 else 0
    store(rows, 2 * site + side, state - 0.5)
    for a in range(indicators):
        store(rows, 2 * (sites + 1 + site * q + a) + side, where(state == a, 1 - 1 / q, -1 / q))
    for n in range(features.ends[site], features.ends[site + 1]):
        left, right = (
            load(rows, 2 * features.operands[n, 0] + side),
            load(rows, 2 * features.operands[n, 1] + side),
        )
        scale = multiply_add(right, features.weights[n, 2], features.weights[n, 0])
        derived = multiply_add(left, scale, right * features.weights[n, 1])
        store(rows, 2 * (sites * (1 + indicators) + 1 + n) + side, derived)


@kernel
def unpack(features: Features, halves: np.ndarray, first: int, rows: np.ndarray, staging: np.ndarray) -> None:
    """Fills the old rows from the states from `first` on."""
    sites = len(features.ends) - 1
    store(rows, 2 * sites, 1.0)
    store(rows, 2 * sites + 1, 1.0)
    for site in range(sites):
        set_site(features, site, unpacked_site(halves, first, site, features.site_bits, staging), rows, 0)
