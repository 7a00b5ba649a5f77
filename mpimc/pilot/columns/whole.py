"""Test functions from all the states, where those are few enough to list.

No well and no spread-out vector can hide from them. They are only rough, and the run supplies the digits.
"""

from dataclasses import replace

import numpy as np

from mpimc.deterministic.eigenpairs import Request, eigenpairs_of
from mpimc.deterministic.krylov import Pairs
from mpimc.deterministic.sparse_matrix import SparseMatrix
from mpimc.deterministic.stored import stored_space
from mpimc.functions.lookups import CoreForm
from mpimc.interface.budget import Budget, TooDear
from mpimc.interface.tuning import Doubt
from mpimc.pilot.columns import outcome
from mpimc.pilot.columns.core import Core
from mpimc.pilot.columns.tuning import SearchedTuning, Task

_STAGE_WORK, _STIFF_WORK = 5e9, 2e10  # multiply-adds
_ROUNDS, _FEWEST_STEPS = 5, 8  # each round takes twice the steps of the last
_FAIR_TRIAL = 2  # rounds after which a narrow gap is the matrix's own
_SURE = 0.1  # of the gap after the tracked vectors: residuals below it show that these are the leading ones
_LONGEST_RELAXATION = 200  # iterations; beyond it a run with rough test functions takes too long
_ONE_SIGN, _NEARLY_FIRST, _MOST_WASTE = 0.9, 0.05, 0.05  # shares of Σ|w|, of λ1, and of the population
_PRECISE = 1e-10  # of the norm


def most_states(entries_per_state: float, eigenpairs: int) -> int:
    """Of a stored matrix that a stage can multiply often enough."""
    step = (eigenpairs + outcome.SPARE_PAIRS) * Budget.product_work(1, entries_per_state)
    return int(_STAGE_WORK / (_FEWEST_STEPS * step))


def solve_roughly(
    core: Core, tuning: SearchedTuning, wanted: int, exact: bool, particles: int
) -> SearchedTuning:
    """Some more power steps, until it is clear which vectors lead."""
    source, count = core.source, wanted + outcome.SPARE_PAIRS
    if not tuning.rounds:
        if source.symmetric:
            core.require_symmetry()
        sided = tuning.sign * core.square
        tuning = replace(
            tuning, far_end=np.array([SparseMatrix(sided, False).real_range[0], sided.diagonal().real.min()])
        )
        # A Markov chain's left vector is constant, and any positive vector is not far from that.
        tuning = replace(tuning, left=np.ones((1, len(core))))
    step = count * Budget.product_work(len(core), core.square.nnz) * (1 if source.symmetric else 2)
    steps = int(np.clip(_STAGE_WORK / step, _FEWEST_STEPS, _FEWEST_STEPS << tuning.rounds))
    effort = (count, outcome.origin(tuning, source), _PRECISE, steps)
    right = core.solve(*effort, tuning.right)
    left = right if source.symmetric else core.solve(*effort, tuning.left, left=True)
    tuning = outcome.with_shift(tuning, source, right.values)
    finished = outcome.tested_on_core(core, tuning, right, left, wanted, closed=exact)
    assert finished.rates is not None
    k, gap = len(finished.rates) - 1, finished.rates[-1] - finished.rates[wanted - 1]
    size = abs(right.values[wanted - 1] - tuning.shift / tuning.unit)
    residuals = np.maximum(right.residuals, left.residuals) - _PRECISE * right.norm
    sure = residuals[:k].max() <= _SURE * gap * size and residuals[k : k + 1].sum() <= gap * size
    is_stiff = gap * _LONGEST_RELAXATION < 1 or bool(finished.doubts)
    is_solved = exact and right.converged.all() and left.converged.all()
    if sure and not is_stiff and not is_solved:
        return finished if source.dtype is complex else _renewing(finished, particles)
    if sure or is_solved or tuning.rounds + 1 >= (_FAIR_TRIAL + 1 if is_stiff else _ROUNDS):
        cause = "the pilot could not tell the leading eigenvalues from those after them"
        doubts = finished.doubts or (None if sure else [Doubt(0, cause, "`mpimc exact`")])
        return replace(finished, ready=False, task=Task.SOLVE_STIFF, doubts=doubts)
    rights, lefts = (np.ascontiguousarray(core.columns_of(pairs).T) for pairs in (right, left))
    return replace(tuning, right=rights, left=None if source.symmetric else lefts)


def _renewing(tuning: SearchedTuning, particles: int) -> SearchedTuning:
    """Too few particles to meet cannot cancel. Then one without signs goes first, and renews the others."""
    assert (
        isinstance(tuning.tests, CoreForm) and tuning.trial_weights is not None and tuning.rates is not None
    )
    sizes = abs(tuning.trial_weights) / abs(tuning.trial_weights).sum(axis=0)
    positive = abs(tuning.trial_weights.sum(axis=0)) > _ONE_SIGN * abs(tuning.trial_weights).sum(axis=0)
    first = int(np.argmax(positive))
    if not positive[first] or tuning.rates[first] > _NEARLY_FIRST or len(positive) == 1:
        return tuning
    occupied = 1 / (sizes**2).sum(axis=0).min()
    # For each vector: how many times more particles it takes as a trial vector than on its own.
    waste = (sizes**2 / np.maximum(sizes[:, [first]], 1e-100)).sum(axis=0)
    if occupied < particles or waste.max() > _MOST_WASTE * particles:
        return tuning
    order = np.r_[first, np.delete(np.arange(len(positive)), first)]
    tests = replace(tuning.tests, values=np.ascontiguousarray(tuning.tests.values[:, order]))
    weights = np.ascontiguousarray(tuning.trial_weights[:, order])
    return replace(
        tuning, tests=tests, trial_weights=weights, renews_trials=True, trial_rate=float(tuning.rates[-1])
    )


def solve_stiff(core: Core, tuning: SearchedTuning, wanted: int, exact: bool) -> SearchedTuning:
    """By the deterministic solver, which balances and inverts. If that is too dear the rough vectors stay."""
    source = core.source
    count = min(wanted + (1 if exact else 3), len(core))  # one more, so that no conjugate pair is split
    budget = Budget(count, np.dtype(source.dtype).itemsize, source.symmetric, _STIFF_WORK)
    request = Request(count, 10**6, source.which, (source.shift or 0.0) / tuning.unit, source.dtype, budget)
    try:
        found = eigenpairs_of(stored_space(core.square, source.symmetric, budget), request)
    except TooDear:
        return replace(tuning, ready=True)
    right, left = (
        Pairs(found.values, vectors, found.errors, found.converged, found.norm, 0)
        for vectors in (found.right, found.right if source.symmetric else found.left)
    )
    if exact:  # these are left eigenvectors of the whole matrix, so nothing has to relax
        k = min(wanted + bool(found.values[:wanted].imag.sum() > found.errors.sum()), count)
        rates = np.r_[
            np.maximum.accumulate(outcome.rates_of(found.values[:k] - tuning.shift / tuning.unit)), np.inf
        ]
    else:
        rates = outcome.rates_on(core, tuning, right, wanted)
    tests, vectors = (core.columns_of(pairs)[:, : len(rates) - 1] for pairs in (left, right))
    # A run cannot see an error that its test functions and its start share.
    imprecise = np.flatnonzero(~found.converged[:wanted] | (found.errors[:wanted] > _PRECISE * found.norm))
    cause = "the matrix is so stiff or so far from normal that the pilot could not pin its eigenvalue down"
    doubts = [Doubt(int(level), cause, "`mpimc exact`, which bounds the error") for level in imprecise[:1]]
    balance = None if found.logs is None else found.logs - found.logs.min()
    return outcome.ready(
        replace(tuning, balance=balance, doubts=doubts), CoreForm(core.states, tests, exact), vectors, rates
    )
