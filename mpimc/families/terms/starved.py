"""Finds hops that the guide all but forbids, though the first vector does not.

A walk never takes them, so its fit cannot mend them, and a run would miss their part of the eigenvalue.
"""

import numpy as np
from scipy import sparse

from mpimc.families.terms.propagator import OUTSET, TimePropagator
from mpimc.functions.guide import Guide
from mpimc.particles.random import Purpose, Stream
from mpimc.pilot.guide.matching import matched
from mpimc.pilot.guide.ties import Ties

_UNSEEN = -3.0  # ln of a hop's ratio of g; a round's walk has only a few visits to a state that is so rare
_MOST_CHANGE = 2.0  # of that logarithm, in a round


def with_starved_hops_fed(
    propagator: TimePropagator, ties: Ties, states: np.ndarray, stream: Stream
) -> Guide:
    """Tries one allowed hop from each state, whatever its rate.

    If the walk returns at the rate r, and meanwhile has a local growth that is higher by e, then g should be
    r / (r - e) times as large there. Beyond a factor of 2 the weights would have an infinite variance.
    """
    layout, space, guide = propagator.layout, propagator.layout.space, propagator.guide
    before = propagator.outset(states, each_rate=True)
    allowed = np.cumsum(before.midway_rates > 0, axis=1, dtype=np.int32)
    picks = stream.uniforms(Purpose.SAMPLE, 0, len(states)).reshape(len(allowed), 1, -1) * allowed[:, -1:]
    moves, shape = layout.moves, (len(layout.largest) + 1, space.sites)  # the last is none, for a dead end
    shifts = sparse.csr_array((moves.shifts, moves.sites, np.append(moves.starts, moves.starts[-1])), shape)
    digits = space.for_user(states) + shifts[(allowed <= picks).sum(axis=1).ravel()].toarray()
    arrivals = space.pack(digits % space.site_states)
    after = propagator.outset(arrivals, each_rate=True)
    returns, logs = (
        after.midway_rates.max(axis=1).ravel(),
        after.log_guides[OUTSET] - before.log_guides[OUTSET],
    )
    excess = after.local_growths - before.local_growths
    is_starved = (logs < _UNSEEN) & (returns > 0) & (2 * excess > returns)
    if not is_starved.any():
        return guide
    changes = np.zeros(len(states))
    changes[is_starved] = -np.log(
        np.maximum(1 - excess[is_starved] / returns[is_starved], np.exp(-_MOST_CHANGE))
    )
    return matched(guide, ties, states, arrivals, changes)
