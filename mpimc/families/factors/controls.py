"""Control variates: the part of a test function's noise that the draw's own surprises explain.

A surprise has mean zero whatever came before it, and so has any multiple of it that was fixed beforehand. A
jump therefore keeps a running forecast of each function's final value, which moves by such multiples alone.
Taking the forecast's whole movement from Q changes no mean.
"""

from typing import NamedTuple

import numpy as np

from mpimc.families.factors.draw_fit import last_step, replay, share
from mpimc.families.factors.rows import SCORE_UNIT, sums_of
from mpimc.families.factors.sampler import Guide, Sampler
from mpimc.families.factors.score_kernel import add_field_scores
from mpimc.families.factors.trail import Trail, joined, own_part
from mpimc.interface.propagator import Tests
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose

_POWERS = 3  # A function that saturates moves less near its limits, which takes a quadratic in the forecast.


class Controls(NamedTuple):
    """For each test function but the first. Forecasts are in units of exp(log_growth)."""

    log_growth: float  # of a jump's mean weight factor
    directions: np.ndarray  # [function, layer, logit]: how much a surprise there matters
    slopes: np.ndarray  # the first forecast, over the parent's value
    largest: np.ndarray  # [function, 1]: the size beyond which a forecast's strength stays as it is
    strengths: np.ndarray  # [segment, power, function, 1]

    def movements(self, before: np.ndarray, pushes: np.ndarray) -> np.ndarray:
        first = (self.slopes[:, None] * before).astype(np.float32)
        moved = np.zeros_like(first)
        for push, strengths in zip(pushes, self.strengths, strict=True):
            moved += _movement(np.clip(first + moved, -self.largest, self.largest), push, strengths)
        return moved


def _movement(forecast: np.ndarray, push: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    return push * (strengths[0] + forecast * (strengths[1] + forecast * strengths[2]))


def fit_controls(
    sampler: Sampler, guide: Guide, tests: Tests, trail: Trail, power: int, team: Team
) -> Controls:
    """Collective. For jumps of `power` steps."""
    directions = _directions(sampler, tests, trail, team)
    parents = trail.parents.reshape(-1, sampler.space.words)
    own, key = own_part(team, len(parents)), trail.stream.key(Purpose.SAMPLE)
    drawn = sampler.paths(parents[own], key, own.start, range(power * sampler.layers), directions)
    logs = joined(team, drawn.logs + guide(drawn.arrivals)[0] - guide(parents[own])[0])
    log_growth = float(np.logaddexp.reduce(logs) - np.log(len(logs))) if np.isfinite(logs).any() else 0.0
    before, after = (joined(team, tests(states)[1:], 1) for states in (parents[own], drawn.arrivals))
    targets = after * joined(team, drawn.signs) * np.exp(logs - log_growth)
    largest = abs(after).max(axis=1, keepdims=True).astype(np.float32)
    pushes = joined(team, drawn.pushes, 2)

    slopes, strengths = _slopes(before, targets), np.zeros((len(pushes), _POWERS, len(before), 1), np.float32)
    forecasts = slopes[:, None] * before
    for push, found in zip(
        pushes, strengths, strict=True
    ):  # Segments are uncorrelated, so each has its own fit.
        held = np.clip(forecasts, -largest, largest)
        for n, errors in enumerate(targets - forecasts):
            terms = np.array([push[n], push[n] * held[n], push[n] * held[n] ** 2])
            found[:, n, 0] = np.linalg.lstsq(terms @ terms.T, terms @ errors, rcond=1e-6)[0]
        forecasts += _movement(held, push, found)
    return Controls(log_growth, directions, slopes, largest, strengths)


def _slopes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return (before * after).sum(axis=1) / np.maximum((before**2).sum(axis=1), np.finfo(float).tiny)


def _directions(sampler: Sampler, tests: Tests, trail: Trail, team: Team) -> np.ndarray:
    """The regression of each function's next value on each surprise of a step."""
    before, after = (
        tests(states.reshape(-1, sampler.space.words))[1:] for states in (trail.parents, trail.arrivals)
    )
    changes = (after - _slopes(before, after)[:, None] * before) * np.isfinite(trail.logs).reshape(-1)
    changes /= np.maximum(changes.std(axis=1, keepdims=True), np.finfo(float).tiny)
    constants = sums_of([[2 * sampler.space.sites]] * (sampler.layers * sampler.logits))
    scores = np.zeros((len(changes), len(constants.rows)), np.int64)
    for _, layer, workspace, gains in replay(sampler, trail, changes.reshape(-1, *trail.logs.shape), team):
        for own_gains, own_scores in zip(gains, scores, strict=True):
            add_field_scores(constants, layer, workspace, own_gains, own_scores)
    means = team.sum(scores).reshape(len(changes), sampler.layers, -1) * (SCORE_UNIT / trail.logs.size)
    variances = np.array([(abs(each) - each**2).mean(axis=1) for _, each in last_step(sampler, trail)])
    return (means * share(sampler) / (variances + 1 / trail.logs.shape[1])).astype(np.float32)
