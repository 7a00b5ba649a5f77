"""Fits the stiffness of the guide's softest mode by forward walking.

An order parameter that turns freely, as in an isotropic magnet, has a broad distribution. A Jastrow function
fits some of its directions worse than others, and a subpopulation is too small to make up for that. So the
fit by temporal differences shuns those directions, and a run then meets them only as rare and heavy families.

With the exact guide, the number of a walker's descendants would not depend on its state. So one large
population walks, and the stiffness moves until the mode's square no longer predicts that number.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpimc.functions.guide import Guide, GuideForm
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose, Stream
from mpimc.pilot.guide.ties import Ties
from mpimc.pilot.subpopulations import Step, comb, joined, own_part

_STEPS = 24  # of a round; the first half are origins. In more, too few ancestors would be left.
_ROUNDS = 3
_LEAST_SHIFT = 0.15  # standard deviations of the mode's square; about the noise of a round
# Of the way. A guide that is too soft condenses, and that costs far more than one that is too stiff.
_PACE = 0.5


def with_softest_mode_fitted(
    guide: Guide,
    ties: Ties,
    step_with: Callable[[GuideForm], Step],
    walkers: np.ndarray,
    stream: Stream,
    team: Team,
) -> tuple[GuideForm, np.ndarray]:
    """Collective. The form, which is the guide's own if that needs no change, and walkers that follow it."""
    form = guide.form
    softest = np.flatnonzero(form.pairs[:, 0] == guide.layout.first_mode)
    if not len(softest):
        return form, walkers
    direction = 1.0 * (ties.orbits == ties.orbits[softest[0]])  # with its symmetry partners
    square = guide.with_coefficients(direction)
    for n in range(_ROUNDS):
        walkers, mixed, pure = _walked(step_with(form), square, walkers, stream.later(n * _STEPS), team)
        spread, shift = mixed.std(), pure.mean() - mixed.mean()
        if not shift > _LEAST_SHIFT * spread > 0:
            break
        change = _PACE * shift / spread**2 * mixed.mean() / pure.mean()  # exact for a Gaussian mode
        form = replace(form, coefficients=(form.coefficients + change * direction).astype(np.float32))
        logs = change * square(walkers)[0]
        walkers = walkers[comb(np.exp(logs - logs.max()), len(walkers), 0.5)]
    return form, walkers


def _walked(
    step: Step, square: Guide, walkers: np.ndarray, stream: Stream, team: Team
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Collective. (the last walkers, the squares at each origin, and those of their ancestors there)."""
    own, mixed = own_part(team, len(walkers)), np.empty((_STEPS // 2, len(walkers)))
    pure = mixed[:0]
    for n in range(_STEPS):
        if n < len(mixed):
            mixed[n] = square(walkers)[0]
            pure = np.vstack([pure, mixed[n]])
        now = stream.later(n)
        arrivals, logs = (joined(team, part) for part in step(walkers[own], now, own.start))
        picks = comb(np.exp(logs - logs.max()), len(walkers), now.uniforms(Purpose.COMB, 0, 1)[0])
        walkers, pure = arrivals[picks], pure[:, picks]
    return walkers, mixed, pure
