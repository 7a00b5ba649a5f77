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
_STEADY, _MOST_HALVINGS = 1.75, 8  # twice the time must change so many times more sites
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
    ansatz: Ansatz, propagator: TimePropagator, troops: np.ndarray, stream: Stream, reversible: bool
) -> Step:
    """Solves Cov(φ, local energy + Σ change × Lφ) = 0, where L generates the guided walk and φ = ∂ ln g.

    The covariance is that within each troop of troops[troop, n, word], since wells differ in energy.
    """
    layout, states = propagator.layout, np.concatenate(troops)
    outset, count = propagator.paths(states, stream, duration=0.0), len(states)

    def centred(values: np.ndarray) -> np.ndarray:
        apart = values.reshape(-1, *troops.shape[:2])
        return (apart - apart.mean(axis=2, keepdims=True)).reshape(values.shape)

    energies, rate = centred(outset.local_growths), outset.rates.mean()
    if not ansatz.size or not rate or energies.std() <= _EXACT * rate:
        return Step(np.zeros(ansatz.size), 0.0, True)
    site_rate = rate / layout.space.sites
    probe, arrivals = _probed(propagator, states, _PROBE / site_rate, stream)
    before, after = (ansatz.sums(features_of(layout, each)) * np.log(2) for each in (states, arrivals))
    changes, derivatives = after - before, centred(before)

    # -Cov(φ, Lφ). Its symmetric part is the Dirichlet form, which is positive in any sample.
    dirichlet = changes @ changes.T / (2 * probe * count)
    stiffness = dirichlet + derivatives @ derivatives.T * (site_rate / _HORIZON / count)
    stiffness += np.diag(np.bincount(ansatz.parameters) * (_PRIOR_SAMPLES * site_rate / count))
    if not reversible:
        drift = derivatives @ changes.T / (2 * probe * count)
        stiffness += drift.T - drift
    change = np.linalg.solve(stiffness, derivatives @ energies / count)
    size = np.sqrt(2 * (change @ dirichlet @ change) / rate) / _LARGEST_STEP
    return Step(change / max(1.0, size), float(energies.var()), bool(size <= 1))


def _probed(
    propagator: TimePropagator, states: np.ndarray, duration: float, stream: Stream
) -> tuple[float, np.ndarray]:
    """(a time in which few hops are undone, the states after it). In an ordered phase most soon are."""
    space = propagator.layout.space
    arrivals, digits = propagator.paths(states, stream, duration=duration).arrivals, space.for_user(states)
    for _ in range(_MOST_HALVINGS):
        sooner = propagator.paths(states, stream, duration=duration / 2).arrivals
        if (space.for_user(arrivals) != digits).sum() >= _STEADY * (space.for_user(sooner) != digits).sum():
            break
        duration, arrivals = duration / 2, sooner
    return duration, arrivals
