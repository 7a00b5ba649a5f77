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

_PROBE = 0.04  # hops for each site in the paths that show how fast each derivative relaxes
_STEADY, _MOST_HALVINGS = 1.75, 8  # twice the time must change so many times more sites
_HORIZON = (
    30.0  # hops for each site; a step treats slower modes as this slow, since the samples hardly see them
)
_PRIOR_SAMPLES = 4.0  # a product that varies in fewer samples keeps its coefficient
_LARGEST_STEP = 0.5  # the root mean square change of a hop's ln rate
_EXACT = 1e-6  # a local energy that varies by less of the hop rate is constant but for rounding
_TIES = (0.01, 0.1, 1.0, 10.0, 1000.0)  # how strongly a step may hold the parameters of a group together


class Step(NamedTuple):
    change: np.ndarray  # of the parameters
    variance: float  # of the local energy before it; 0 if there is nothing to gain
    whole: bool  # it did not have to be shortened


class _Equations(NamedTuple):
    """stiffness @ change = force. The Dirichlet form is the part of the stiffness that is always positive."""

    force: np.ndarray
    dirichlet: np.ndarray
    stiffness: np.ndarray

    def gain(self, change: np.ndarray) -> float:
        """By how much the change lowers the variational energy."""
        return float(change @ (2 * self.force - self.dirichlet @ change))


def newton_step(
    ansatz: Ansatz, propagator: TimePropagator, troops: np.ndarray, stream: Stream, reversible: bool
) -> Step:
    """Solves Cov(φ, local energy + Σ change × Lφ) = 0, where L generates the guided walk and φ = ∂ ln g.

    The covariance is that within each troop of troops[troop, n, word], since wells differ in energy.
    """
    layout = propagator.layout
    # The two halves of a troop have few ancestors in common, so each can judge a step from the other.
    halves = np.array(np.split(troops, 2, axis=1))
    states = halves.reshape(-1, troops.shape[2])
    outset = propagator.paths(states, stream, duration=0.0)

    def centred(values: np.ndarray) -> np.ndarray:
        apart = values.reshape(-1, 2 * len(troops), halves.shape[2])
        return (apart - apart.mean(axis=2, keepdims=True)).reshape(values.shape)

    energies, rate = centred(outset.local_growths), outset.rates.mean()
    if not ansatz.size or not rate or energies.std() <= _EXACT * rate:
        return Step(np.zeros(ansatz.size), 0.0, True)
    site_rate, count = rate / layout.space.sites, len(states) // 2
    probe, arrivals = _probed(propagator, states, _PROBE / site_rate, stream)
    before, after = (ansatz.sums(features_of(layout, each)) * np.log(2) for each in (states, arrivals))
    # A few rare states, with the largest local energies, must not move a parameter far.
    prior = np.diag(
        np.bincount(ansatz.parameters) * _PRIOR_SAMPLES * (site_rate + abs(energies).max()) / len(states)
    )

    def equations(derivatives: np.ndarray, changes: np.ndarray, own_energies: np.ndarray) -> _Equations:
        dirichlet = changes @ changes.T / (2 * probe * count)
        stiffness = dirichlet + derivatives @ derivatives.T * (site_rate / _HORIZON / count) + prior
        if not reversible:
            drift = derivatives @ changes.T / (2 * probe * count)
            stiffness += drift.T - drift
        return _Equations(derivatives @ own_energies / count, dirichlet, stiffness)

    first, second = map(
        equations, *(np.split(each, 2, axis=-1) for each in (centred(before), after - before, energies))
    )
    both = _Equations(*((one + other) / 2 for one, other in zip(first, second, strict=True)))
    scatter = _scatter_within(ansatz.groups, both.stiffness.diagonal())

    def solved(system: _Equations, tie: float) -> np.ndarray:
        return np.linalg.solve(system.stiffness + tie * scatter, system.force)

    change = solved(
        both, max(_TIES, key=lambda tie: first.gain(solved(second, tie)) + second.gain(solved(first, tie)))
    )
    size = np.sqrt(2 * (change @ both.dirichlet @ change) / rate) / _LARGEST_STEP
    return Step(change / max(1.0, size), float(energies.var()), bool(size <= 1))


def _scatter_within(groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The quadratic form Σ weight × (x - the mean of its group)²."""
    together = np.outer(weights, weights / np.bincount(groups, weights)[groups]) * (groups[:, None] == groups)
    return np.diag(weights) - together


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
