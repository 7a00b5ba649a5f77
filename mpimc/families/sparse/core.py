"""The pilot of a sparse operator: it selects a core of important states, and diagonalises the matrix there.

The core's eigenvectors are the test functions and the start. They only steer the run, whose estimates are
those of the whole matrix.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpimc.deterministic.krylov import Pairs, Problem, leading_pairs
from mpimc.errors import InputError, RunError
from mpimc.families.sparse.columns import core_columns
from mpimc.families.sparse.operator import SparseOperator
from mpimc.families.sparse.propagator import SparsePropagator
from mpimc.interface.tuning import Tuning
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.modes import rates_of, real_span, tracked_rates
from mpimc.pilot.user_guide import user_guide
from mpimc.pilot.walk import walk
from mpimc.settings import Settings
from mpimc.states.index import reach
from mpimc.states.lookups import CoreForm, StateTable
from mpimc.states.polynomials import Polynomial

SMALLEST_CORE, LARGEST_CORE = 2048, 32_768
MOST_ENTRIES = 4_000_000
SPARE_PAIRS = 7  # beyond those asked for, to find a gap after them
_DENSE = 1200
_MOST_LEAK = 0.1  # of the weight in a core, in one jump
_ASYMMETRY = 1e-10  # of the largest element; more is not rounding
_SCOUTING = 128  # iterations
_SETTLED = 0.05  # the share of newcomers at which choosing a core again no longer pays
_SHIFT_MARGIN = 0.05  # of the spectrum's width, since its far end is only estimated
_GUIDE_WEAKENING = 0.75  # the higher vectors are spread more widely than the first
_BEAM, _PATIENCE, _MOST_BEAM_STEPS = 32, 4, 1000  # the search for the far end
_TYPICAL_STATES = 1024
# (tolerance, most steps): enough to rank states, to test a run, and to be the answer.
_ROUGH, _RANKING, _STEERING, _EXACT = (1e-3, 60), (1e-3, 30), (1e-5, 100), (1e-13, 400)


class _Core(NamedTuple):
    states: np.ndarray  # the core, then its other neighbours
    block: Any  # A[states, core]
    walked: int = 0  # the particle steps spent on finding it
    visited: np.ndarray | None = None  # by that walk

    @property
    def size(self) -> int:
        return int(self.block.shape[1])

    @property
    def closed(self) -> bool:
        return len(self.states) == self.size


def tune_on_core(operator: SparseOperator, settings: Settings) -> Tuning:
    assert settings.particles is not None and settings.seed is not None
    explores = operator.tests is not None or settings.method == "paper"
    size = SMALLEST_CORE if explores else int(np.clip(settings.particles // 3, SMALLEST_CORE, LARGEST_CORE))
    count = settings.eigenpairs + SPARE_PAIRS
    stream = Stream(settings.seed, 2 * MAX_RUNS - 1, 0)  # the last run number, which no stage reaches
    core = _select(operator, size, count, settings.eigenpairs, stream)
    if core.size < settings.eigenpairs:
        raise InputError(
            f"the start leads to only {core.size} states, too few for {settings.eigenpairs} eigenpairs"
        )
    if operator.symmetric:
        _require_symmetry(operator, core)

    square = core.block[: core.size].tocsr()
    precision = _ROUGH if explores else _EXACT if core.closed else _STEERING
    right = _solve(operator, square, count, *precision)
    shift, sign = _shift(operator, core, right.values.real)
    states = core.states[: core.size].copy()
    tuning = Tuning(shift=shift, sign=sign, particle_steps=core.walked, ready=settings.method == "paper")
    if explores:
        # A core cannot tunnel, so each of its vectors keeps to one well. The walk must start in all.
        density = (abs(right.vectors[: settings.eigenpairs + 1]) ** 2).sum(axis=0)
        return replace(tuning, start_states=_typical(states, density))
    left = right if operator.symmetric else _solve(operator, square.T, count, *precision)
    if _is_spread_beyond(core, left, SparsePropagator(operator, shift, sign, None), stream):
        return replace(tuning, start_states=core.visited)

    rates = np.maximum.accumulate(rates_of(right.values - shift))
    rates = tracked_rates(rates, settings.eigenpairs, complete=core.size <= count)
    k = len(rates) - 1
    tests, seeds = (real_span(pairs.values, pairs.vectors.T)[:, :k] for pairs in (left, right))
    guide = None
    if core.closed and left.converged[:k].all():
        rates[-1] = np.inf  # these are left eigenvectors of the whole matrix, so nothing has to relax
    elif operator.guide is not None:
        guide = _fitted_guide(operator, states, tests[:, 0], seeds[:, 0])
    seeds = seeds @ np.linalg.pinv(tests.T @ seeds)
    if guide is not None:
        seeds *= np.exp(guide(states)).T
    form = CoreForm(states, tests, core.closed)
    return replace(
        tuning,
        ready=True,
        guide=guide and guide.form,
        tests=form,
        rates=rates,
        seed_states=states,
        seed_weights=seeds,
    )


def _is_spread_beyond(core: _Core, left: Pairs, propagator: SparsePropagator, stream: Stream) -> bool:
    """Whether a vector without signs is better tested by functions of all states."""
    if core.visited is None or core.closed:
        return False
    moves = propagator.transitions(core.visited, stream)
    if (moves.factors < 0).any():
        return False
    growths = np.bincount(moves.parents, moves.factors, len(core.visited))
    if abs(left.values[0] - propagator.shift) < (1 - _MOST_LEAK) * growths.mean():
        return True
    if propagator.operator._transposed() is not None:
        return False
    # Without the rows, each jump out of the core is noise. A Markov chain's total weight has none.
    test = StateTable(core.states[: core.size], abs(left.vectors[:1].T), knows_next=False)
    before = test(core.visited)[0]
    after = np.bincount(moves.parents, moves.factors * test(moves.arrivals)[0], len(before))
    return bool(np.std(after - growths.mean() * before) >= growths.std() * before.mean())


def _require_symmetry(operator: SparseOperator, core: _Core) -> None:
    """The estimates take the core's rows from its columns, so a false claim would bias them unseen."""
    fringe = core.states[core.size :]
    states = np.r_[core.states[: core.size], fringe[:: len(fringe) // SMALLEST_CORE + 1]]
    square = core_columns(operator, states)[1][: len(states)]
    if abs(square - square.T).max() > _ASYMMETRY * abs(square).max():
        raise InputError("the operator says that it is symmetric, but it is not; `mpimc check` shows where")


def _solve(operator: SparseOperator, square: Any, count: int, tolerance: float, limit: int) -> Pairs:
    def product(vectors: np.ndarray, out: np.ndarray) -> None:
        out[:] = (square @ vectors.T).T

    def priority(values: np.ndarray) -> np.ndarray:
        if operator.which == "magnitude":
            return abs(values - (operator.shift or 0))
        return values.real if operator.which == "highest" else -values.real

    size = square.shape[0]
    capacity = size if size <= _DENSE and tolerance < 1e-6 else 8 * count
    problem = Problem(product, size, float, operator.symmetric, priority)
    return leading_pairs(problem, min(count, size), capacity, tolerance, limit)


def _select(operator: SparseOperator, size: int, count: int, wanted: int, stream: Stream) -> _Core:
    """All that the start leads to if that is little, else the states where the eigenvectors are large."""
    core = _Core(*core_columns(operator, operator._start_states))
    size = max(min(size, MOST_ENTRIES * core.size // max(core.block.nnz, 1)), 4 * count)
    states, whole = reach(operator._start_states, operator._neighbours, size)
    core = _Core(*core_columns(operator, states if whole else states[: max(core.size, size // 16)]))
    if core.closed:
        return core

    def improved(core: _Core, target: int, rounds: int) -> _Core:
        for _ in range(rounds):
            chosen = _most_important(operator, core, max(target, 4 * count), count, wanted)
            newcomers = np.count_nonzero(chosen >= core.size)
            core = _Core(*core_columns(operator, core.states[chosen]))
            if newcomers <= _SETTLED * core.size:
                break
        return core

    # Small cores move cheaply towards the important states, but settle in one well. A walk finds the others.
    core = improved(core, size // 16, 24)
    values = _solve(operator, core.block[: core.size].tocsr(), count, *_RANKING).values.real
    propagator, teeth = SparsePropagator(operator, *_shift(operator, core, values), None), max(size // 2, 64)
    try:
        visited = walk(operator._space, propagator, operator._start_states, teeth, _SCOUTING, stream)
    except RunError:  # every particle died, which the core's signed vectors need not
        visited = core.states[:1]
    distinct, visits = np.unique(visited, axis=0, return_counts=True)
    scouted = distinct[np.argsort(-visits, kind="stable")[: size // 2]]
    core = _Core(*core_columns(operator, np.unique(np.r_[core.states[: core.size], scouted], axis=0)))
    return improved(core, size, 3)._replace(walked=teeth * _SCOUTING, visited=visited)


def _most_important(operator: SparseOperator, core: _Core, size: int, count: int, wanted: int) -> np.ndarray:
    """Ranks the core by the eigenvectors, and its neighbours by first-order perturbation theory."""
    pairs = _solve(operator, core.block[: core.size].tocsr(), count, *_RANKING)
    emphasis = np.where(np.arange(len(pairs.values)) < wanted + 2, 1.0, 0.5)
    inflow = abs(core.block[core.size :] @ pairs.vectors.T) ** 2
    near = np.argsort(-(inflow @ emphasis), kind="stable")[: 3 * size]
    diagonal, radii = _discs(operator, core.states[core.size + near])
    distances = np.maximum(abs(pairs.values - diagonal[:, None]), 0.1 * radii[:, None] + 1e-100)
    scores = np.r_[emphasis @ abs(pairs.vectors) ** 2, inflow[near] / distances**2 @ emphasis]
    return np.r_[np.arange(core.size), core.size + near][np.argsort(-scores, kind="stable")[:size]]


def _discs(operator: SparseOperator, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres and radii of the columns' Gershgorin discs."""
    diagonal, radii = np.zeros((2, len(states)))
    for first, ends, rows, values in operator._columns(states):
        columns = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
        stays = (rows == states[first + columns]).all(axis=1)
        diagonal[first : first + len(ends)] = np.bincount(columns, values * stays, len(ends))
        radii[first : first + len(ends)] = np.bincount(columns, abs(values) * ~stays, len(ends))
    return diagonal, radii


def _shift(operator: SparseOperator, core: _Core, values: np.ndarray) -> tuple[float, float]:
    """(shift, sign), so that the far end of the spectrum cannot compete, and no diagonal turns negative."""
    sign = -1.0 if operator.which == "lowest" else 1.0
    if operator.shift is not None or operator.which == "magnitude":
        return operator.shift or 0.0, sign
    bottom, least_diagonal = _far_end(operator, core, sign)
    wanted = sign * values
    margin = _SHIFT_MARGIN * (wanted.max() - bottom) or abs(bottom) or 1.0
    return float(sign * min(least_diagonal, (bottom + wanted.min()) / 2 - margin)), sign


def _far_end(operator: SparseOperator, core: _Core, sign: float) -> tuple[float, float]:
    """The lowest Gershgorin bound and diagonal element of sign × A, by a beam search unless known."""
    if bounds := getattr(operator, "_gershgorin", None):
        return min(sign * bounds[0], sign * bounds[1]), min(sign * bounds[2], sign * bounds[3])
    states, bottom, least, stalled = core.states[: core.size], np.inf, np.inf, 0
    for _ in range(_MOST_BEAM_STEPS):
        diagonal, radii = _discs(operator, states)
        edges = sign * diagonal - radii
        stalled = 0 if edges.min() < bottom else stalled + 1
        bottom, least = min(bottom, edges.min()), min(least, (sign * diagonal).min())
        if stalled == _PATIENCE or core.closed:
            break
        states, _ = core_columns(operator, states[np.argsort(edges, kind="stable")[:_BEAM]])
    return bottom, least


def _typical(states: np.ndarray, density: np.ndarray) -> np.ndarray:
    running = np.cumsum(density)
    return states[
        np.searchsorted(running[:-1], (np.arange(_TYPICAL_STATES) + 0.5) * running[-1] / _TYPICAL_STATES)
    ]


def _fitted_guide(
    operator: SparseOperator, states: np.ndarray, left: np.ndarray, right: np.ndarray
) -> Polynomial:
    """The user's guide, at the strength that best fits the core's leading left eigenvector."""
    density = abs(left * right) + 1e-300
    typical = _typical(states, density)
    logs = np.array([user_guide(operator._space, 1.0, typical)(states)[0], np.log(abs(left) + 1e-300)])
    covariance = np.cov(logs, aweights=density, ddof=0)
    strength = covariance[0, 1] / covariance[0, 0] if covariance[0, 0] > 0 else 0.0
    return user_guide(operator._space, _GUIDE_WEAKENING * float(np.clip(strength, 0, 2)), typical)
