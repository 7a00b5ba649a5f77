"""One step towards the guide with which no parameter's derivative predicts the local energy.

For a Hamiltonian that guide has about the lowest variational energy, whose excess over the true one is the
rate at which the weights spread. For a tilted generator the steps are policy iteration.
"""

from typing import NamedTuple

import numpy as np

from mpimc.families.terms.ansatz import Ansatz
from mpimc.families.terms.guide import features_of
from mpimc.families.terms.propagator import TimePropagator
from mpimc.particles.random import Stream

_PROBE = 0.1  # hops for each site in the paths that show how fast each derivative relaxes
_HORIZON = (
    30.0  # hops for each site; a step treats slower modes as this slow, since the samples hardly see them
)
_PRIOR_SAMPLES = 4.0  # a product that varies in fewer samples keeps its coefficient
_LARGEST_STEP = 0.5  # the root mean square change of a hop's ln rate
_EXACT = 1e-6  # a local energy that varies by less of the hop rate is constant but for rounding


class Step(NamedTuple):
    change: np.ndarray  # of the parameters
    variance: float  # of the local energy before it; 0 if there is nothing to gain
    whole: bool  # it did not have to be shortened


def newton_step(
    ansatz: Ansatz, propagator: TimePropagator, states: np.ndarray, stream: Stream, reversible: bool
) -> Step:
    """Solves Cov(φ, local energy + Σ change × Lφ) = 0, where L generates the guided walk and φ = ∂ ln g."""
    layout, count = propagator.layout, len(states)
    outset = propagator.paths(states, stream, duration=0.0)
    energies, site_rate = (
        outset.local_growths - outset.local_growths.mean(),
        outset.rates.mean() / layout.space.sites,
    )
    if not ansatz.size or not site_rate or energies.std() <= _EXACT * outset.rates.mean():
        return Step(np.zeros(ansatz.size), 0.0, True)
    probe = _PROBE / site_rate
    arrivals = propagator.paths(states, stream, duration=probe).arrivals
    before, after = (ansatz.sums(features_of(layout, each)) * np.log(2) for each in (states, arrivals))
    changes, centred = after - before, before - before.mean(axis=1, keepdims=True)

    # -Cov(φ, Lφ). Its symmetric part is the Dirichlet form, which is positive in any sample.
    dirichlet, covariance = changes @ changes.T / (2 * probe * count), centred @ centred.T / count
    stiffness = dirichlet + covariance * (site_rate / _HORIZON)
    stiffness += np.diag(np.bincount(ansatz.parameters) * (_PRIOR_SAMPLES * site_rate / count))
    drift = centred @ changes.T / (2 * probe * count) if not reversible else np.zeros_like(stiffness)
    force = centred @ energies / count
    change = np.linalg.solve(stiffness - drift + drift.T, force)
    size = np.sqrt(2 * (change @ dirichlet @ change) / outset.rates.mean()) / _LARGEST_STEP
    return Step(change / max(1.0, size), float(energies.var()), bool(size <= 1))
