"""Fits the guide in stages: each a short walk with the guide so far, and a step to a better one."""

from dataclasses import dataclass, replace

import numpy as np

from mpimc.families.terms.ansatz import Ansatz
from mpimc.families.terms.guide import Guide, GuideForm
from mpimc.families.terms.hops import HopLayout
from mpimc.families.terms.newton import newton_step
from mpimc.families.terms.propagator import TimePropagator
from mpimc.families.terms.rate_kernels import LARGEST_EXPONENT
from mpimc.families.terms.troops import JUMPS, March, combed, marched, thinned, timing_for
from mpimc.particles.random import Stream

HOPS_A_SITE = 0.5  # in a jump of the pilot
_MOST_PARTICLES, _USUAL_PARTICLES, _FEWEST_PARTICLES = 2048, 512, 128
_PARTICLES_A_PARAMETER = 8
_STAGE_COST = 8e8  # nanoseconds, beyond which a stage takes fewer particles
_TROOPS, _MOST_HOMES = 8, 3
_MOST_LEAK = 0.02  # of a troop in a jump; more shows that it has no well, or one that free troops visit
_MOST_STEPS = 40
_PROGRESS = 0.85  # a step that leaves more of the local energy's variance is mostly noise
_AVERAGED = 4  # such steps end the fit, each shorter than the last
_BREAKTHROUGH = 0.5  # unless one leaves less than this


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """Most troops walk on from the start. Others set out from `homes`, whose wells may hold a level."""

    states: np.ndarray  # of the free troops, or when the fit is done of all that can compete with them
    homes: np.ndarray
    parameters: np.ndarray
    variance: float | None = None  # of the local energy: the least in any walk so far
    steps: int = 0
    noisy_steps: int = 0

    @property
    def is_done(self) -> bool:
        return self.noisy_steps == _AVERAGED or self.steps == _MOST_STEPS or self.variance == 0


def first_fit(ansatz: Ansatz, layout: HopLayout, starts: np.ndarray, ordered: np.ndarray) -> Fit:
    """The homes are the ordered states with the best few diagonal elements."""
    outset = TimePropagator(layout, GuideForm.flat()).paths(ordered, Stream(0, 0, 0), duration=0.0)
    best = np.unique(-outset.diagonals.astype(np.float32), return_index=True)[1][:_MOST_HOMES]
    return Fit(states=starts, homes=ordered[best], parameters=np.zeros(ansatz.size))


def improved(
    fit: Fit, ansatz: Ansatz, layout: HopLayout, reversible: bool, stream: Stream
) -> tuple[Fit, int]:
    """Also returns the particle steps that it took."""
    propagator = TimePropagator(layout, ansatz.form(fit.parameters))
    free = _TROOPS - len(fit.homes)
    roaming = np.split(thinned(fit.states[None], free * _MOST_PARTICLES // _TROOPS)[0], free)
    troops = np.array([*roaming, *(np.broadcast_to(home, roaming[0].shape) for home in fit.homes)])
    timing = timing_for(
        propagator, troops, HOPS_A_SITE * layout.space.sites, stream._replace(iteration=JUMPS)
    )
    affordable = _STAGE_COST / JUMPS / layout.jump_cost(timing.hops)
    wanted = _USUAL_PARTICLES + _PARTICLES_A_PARAMETER * ansatz.size
    particles = int(np.clip(min(wanted, affordable), _FEWEST_PARTICLES, _MOST_PARTICLES))
    timed = propagator.timed(timing.duration, timing.growth)
    march = marched(timed, thinned(troops, particles), fit.homes, stream)
    holds = march.leaks <= _MOST_LEAK
    step = newton_step(
        ansatz, propagator, march.troops[holds], stream._replace(iteration=JUMPS + 1), reversible
    )

    least = np.inf if fit.variance is None else fit.variance
    if fit.noisy_steps:
        stalled = step.variance > _BREAKTHROUGH * least
    else:
        stalled = step.whole and step.variance > _PROGRESS * least
    noisy = fit.noisy_steps + 1 if stalled else 0
    parameters = fit.parameters + step.change / max(noisy, 1)
    if Guide(ansatz.form(parameters), layout).largest_exponent > LARGEST_EXPONENT:
        parameters, noisy = fit.parameters, _AVERAGED
    fit = Fit(
        states=np.concatenate(march.troops[:free]),
        homes=fit.homes[holds[free:]] if stalled else fit.homes,  # a poor guide makes any well leak
        parameters=parameters,
        variance=min(step.variance, least),
        steps=fit.steps + 1,
        noisy_steps=noisy,
    )
    return replace(fit, states=_survivors(march)) if fit.is_done else fit, JUMPS * particles


def _survivors(march: March) -> np.ndarray:
    """As if the troops had competed in one walk."""
    growths = np.where(march.leaks <= _MOST_LEAK, march.growths, -np.inf)
    weights = np.repeat(np.exp(growths - growths.max()), march.troops.shape[1])
    return np.concatenate(march.troops)[combed(weights, len(weights), 0.5)]
