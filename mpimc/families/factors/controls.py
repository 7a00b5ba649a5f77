"""Control variates: the part of a test function's noise that the draw's own scores explain.

A score has mean zero whatever came before it, and so has any multiple of it that was fixed beforehand. A
jump therefore keeps a running forecast of each function's final value, which moves by such multiples alone.
Taking the forecast's whole movement from Q changes no mean.
"""

from typing import NamedTuple

import numpy as np

from mpimc.families.factors.draw_fit import last_step, replay, share
from mpimc.families.factors.sampler import Sampler
from mpimc.families.factors.score_kernel import add_field_scores
from mpimc.functions.guide import Guide
from mpimc.functions.rows import SCORE_UNIT, sums_of
from mpimc.interface.propagator import Tests
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose
from mpimc.pilot.subpopulations import Trajectories, joined, own_part

_POWERS = 3  # A function that saturates moves less near its limits, which takes a quadratic in the forecast.


class Controls(NamedTuple):
    """For each test function but the first. Forecasts are in units of exp(log_growth)."""

    log_growth: float  # of a jump's mean weight factor
    directions: np.ndarray  # [function, layer, logit]: how much a score there matters
    slopes: np.ndarray  # the first forecast, over the parent's value
    largest: np.ndarray  # [function, 1]: the size beyond which a forecast's strength stays as it is
    strengths: np.ndarray  # [segment, power, function, 1]

    def movements(self, before: np.ndarray, increments: np.ndarray) -> np.ndarray:
        first = (self.slopes[:, None] * before).astype(np.float32)
        moved = np.zeros_like(first)
        for increment, strengths in zip(increments, self.strengths, strict=True):
            moved += _movement(np.clip(first + moved, -self.largest, self.largest), increment, strengths)
        return moved


def _movement(forecast: np.ndarray, increment: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    return increment * (strengths[0] + forecast * (strengths[1] + forecast * strengths[2]))


def fit_controls(
    sampler: Sampler, guide: Guide, tests: Tests, trajectories: Trajectories, power: int, team: Team
) -> Controls:
    """Collective. For jumps of `power` steps."""
    directions = _directions(sampler, tests, trajectories, team)
    parents = trajectories.parents.reshape(-1, sampler.space.words)
    own, key = own_part(team, len(parents)), trajectories.stream.key(Purpose.SAMPLE)
    drawn = sampler.paths(parents[own], key, own.start, range(power * sampler.layers), directions)
    logs = joined(team, drawn.logs + guide(drawn.arrivals)[0] - guide(parents[own])[0])
    log_growth = float(np.logaddexp.reduce(logs) - np.log(len(logs))) if np.isfinite(logs).any() else 0.0
    before, after = (joined(team, tests(states)[1:], 1) for states in (parents[own], drawn.arrivals))
    targets = after * joined(team, drawn.signs) * np.exp(logs - log_growth)
    largest = abs(after).max(axis=1, keepdims=True).astype(np.float32)
    increments = joined(team, drawn.increments, 2)

    slopes, strengths = (
        _slopes(before, targets),
        np.zeros((len(increments), _POWERS, len(before), 1), np.float32),
    )
    forecasts = slopes[:, None] * before
    for increment, found in zip(
        increments, strengths, strict=True
    ):  # Segments are uncorrelated, so each has its own fit.
        held = np.clip(forecasts, -largest, largest)
        for n, errors in enumerate(targets - forecasts):
            terms = np.array([increment[n], increment[n] * held[n], increment[n] * held[n] ** 2])
            found[:, n, 0] = np.linalg.lstsq(terms @ terms.T, terms @ errors, rcond=1e-6)[0]
        forecasts += _movement(held, increment, found)
    return Controls(log_growth, directions, slopes, largest, strengths)


def _slopes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return (before * after).sum(axis=1) / np.maximum((before**2).sum(axis=1), np.finfo(float).tiny)


def _directions(sampler: Sampler, tests: Tests, trajectories: Trajectories, team: Team) -> np.ndarray:
    """The regression of each function's next value on each score of a step."""
    before, after = (
        tests(states.reshape(-1, sampler.space.words))[1:]
        for states in (trajectories.parents, trajectories.arrivals)
    )
    changes = (after - _slopes(before, after)[:, None] * before) * np.isfinite(trajectories.logs).reshape(-1)
    changes /= np.maximum(changes.std(axis=1, keepdims=True), np.finfo(float).tiny)
    constants = sums_of([[2 * sampler.space.sites]] * (sampler.layers * sampler.logits))
    gradient = np.zeros((len(changes), len(constants.rows)), np.int64)
    for _, layer, workspace, gains in replay(
        sampler, trajectories, changes.reshape(-1, *trajectories.logs.shape), team
    ):
        for own_gains, own_gradient in zip(gains, gradient, strict=True):
            add_field_scores(constants, layer, workspace, own_gains, own_gradient)
    means = team.sum(gradient).reshape(len(changes), sampler.layers, -1) * (
        SCORE_UNIT / trajectories.logs.size
    )
    variances = np.array([(abs(each) - each**2).mean(axis=1) for _, each in last_step(sampler, trajectories)])
    return (means * share(sampler) / (variances + 1 / trajectories.logs.shape[1])).astype(np.float32)
