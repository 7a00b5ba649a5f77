"""Fits the guide by least-squares temporal differences: afterwards no term predicts a step's factor."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mpimc.families.factors.rows import SCORE_UNIT, owners_of
from mpimc.families.factors.sampler import Guide
from mpimc.families.factors.terms import Ties
from mpimc.families.factors.trail import Trail, centred, joined, own_part
from mpimc.parallel.team import Team

_DAMPING = 0.03  # A term that hardly changes in a step, such as the sign of the order, is hardly fixed by it.
_PRIOR_STEPS = 4.0  # as if so many steps had shown each term to be right, which holds it still on rare states
_MOST_RIDGE = 100.0  # times a term's information
_ITERATIONS = 6
_DEEPEST = 3.0  # in ln g; a phase that is lower holds hardly any of the first vector


def refit_guide(
    guide: Guide, trail: Trail, sizes: np.ndarray, ties: Ties, pace: float, team: Team
) -> tuple[Guide, Trail]:
    """Collective. A better guide, and the trail's factors under it.

    `sizes` are the features' mean squares.
    """
    if guide.space.functions["guide"] is not None:
        guide, trail = _with_better_strength(guide, trail, pace)
    # The exact guide is tiny in a metastable phase. Draws would leave that phase at once, and lose the
    # level that lies in it. So one growth is fitted to all phases only while the guide stays about level.
    if not trail.phases.any() or _depth(guide, trail) < _DEEPEST:
        better, change = _step(guide, trail._replace(phases=0 * trail.phases), sizes, ties, pace, team)
        if not trail.phases.any() or _depth(better, trail) < _DEEPEST:
            return better, trail._replace(logs=trail.logs + change)
    better, change = _step(guide, trail, sizes, ties, pace, team)
    return better, trail._replace(logs=trail.logs + change)


def _depth(guide: Guide, trail: Trail) -> float:
    """The range of the phases' mean ln g, at the trail's first step."""
    _, phases = np.unique(trail.phases[0], return_inverse=True)
    return float(np.ptp(np.bincount(phases, guide(trail.parents[0])[0]) / np.bincount(phases)))


def _step(
    guide: Guide, trail: Trail, sizes: np.ndarray, ties: Ties, pace: float, team: Team
) -> tuple[Guide, np.ndarray]:
    """Collective. A better guide, and what it adds to the trail's `logs`."""
    labels, twins = ties
    own, kinds = own_part(team, trail.logs.shape[1]), labels.max() + 1
    gains, groups, lives = trail.gains[:, own], trail.groups[:, own], np.isfinite(trail.logs[:, own])
    parents, arrivals = (
        states[:, own].reshape(-1, guide.space.words) for states in (trail.parents, trail.arrivals)
    )

    def against_terms(values: np.ndarray, steps: slice = slice(None)) -> np.ndarray:
        states = trail.parents[steps, own].reshape(-1, guide.space.words)
        return twins.averaged(team.sum(guide.gradient(states, values[steps].reshape(-1))) * SCORE_UNIT)

    def effect(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On ln g of each parent, and on each step's ln(factor)."""
        extra = guide.with_parameters(change, 0.0)
        before = extra(parents).reshape(gains.shape)
        return before, (extra(arrivals).reshape(gains.shape) - before) * lives

    # The unknowns are a step for each kind of term, and then a further one for each term.
    def by_unknown(values: np.ndarray) -> np.ndarray:
        return np.r_[np.bincount(labels, values), values]

    def by_term(unknowns: np.ndarray) -> np.ndarray:
        return twins.averaged(unknowns[labels] + unknowns[kinds:])

    pairs, information = guide.terms.pairs, against_terms(np.ones(gains.shape))
    information[: len(pairs.rows)] = trail.logs.size * sizes[owners_of(pairs)] * sizes[pairs.rows // 2]
    halves = [against_terms(gains, slice(first, None, 2)) for first in (0, 1)]
    noise = _noise_over_signal(halves, information + _PRIOR_STEPS, labels)
    ridge = _PRIOR_STEPS + np.r_[np.zeros(kinds), noise * information]
    scale = (by_unknown(information) + ridge) ** -0.5

    def response(direction: np.ndarray) -> np.ndarray:
        before, change = effect(by_term(scale * direction))
        return scale * (
            by_unknown(against_terms(centred(_DAMPING * before - change, groups))) + ridge * scale * direction
        )

    step = pace * by_term(scale * _solved(response, scale * by_unknown(halves[0] + halves[1])))
    better = guide.with_parameters(guide.parameters + step, guide.strength)
    return better, joined(team, effect(step)[1], 1)


def _noise_over_signal(halves: list[np.ndarray], information: np.ndarray, labels: np.ndarray) -> float:
    """In what like terms' scores differ by. Two halves of the sample share the signal, and not the noise."""
    first, second = (
        (half - information * (np.bincount(labels, half) / np.bincount(labels, information))[labels])
        / information**0.5
        for half in halves
    )
    noise, signal = ((first - second) ** 2).sum(), 4 * (first * second).sum()
    return noise / signal if noise < _MOST_RIDGE * signal else _MOST_RIDGE


def _with_better_strength(guide: Guide, trail: Trail, pace: float) -> tuple[Guide, Trail]:
    """The same fit for one term, the user's own guide."""
    before, after = (
        guide.space.evaluate("guide", states.reshape(trail.logs.size, -1))[0].reshape(trail.logs.shape)
        for states in (trail.parents, trail.arrivals)
    )
    change, before = (after - before) * np.isfinite(trail.logs), centred(before, trail.groups)
    response = (before * (_DAMPING * before - change)).sum() + _PRIOR_STEPS * np.ptp(after) ** 2
    step = float(pace * (before * trail.gains).sum() / response) if response > 0 else 0.0
    better = guide.with_parameters(guide.parameters, guide.strength + step)
    return better, trail._replace(logs=trail.logs + step * change)


def _solved(product: Callable[[np.ndarray], np.ndarray], target: np.ndarray) -> np.ndarray:
    """A few steps of GMRES. They settle the terms that matter most, and leave the others' noise alone."""
    matrix = LinearOperator((len(target),) * 2, product, dtype=float)
    return gmres(matrix, target, rtol=0.02, restart=_ITERATIONS, maxiter=1)[0]
