"""From the eigenvectors on a core to a run's shift, test functions and start."""

from dataclasses import replace

import numpy as np

from mpimc.deterministic.krylov import Pairs
from mpimc.functions.guide import GuideForm
from mpimc.functions.lookups import CoreForm
from mpimc.functions.mixtures import Bits
from mpimc.interface.columns import ColumnSource
from mpimc.interface.tuning import Doubt
from mpimc.particles.complex_weights import real_form
from mpimc.pilot.columns.core import Core
from mpimc.pilot.columns.guide import users_guide
from mpimc.pilot.columns.rates import rates_of, tracked_rates
from mpimc.pilot.columns.tuning import SearchedTuning
from mpimc.pilot.subpopulations import comb
from mpimc.states.space import StateSpace

SPARE_PAIRS = 7  # beyond those asked for, to find a gap after them
_SHIFT_MARGIN = 0.05  # of the spectrum's width, since its far end is only estimated
_GUIDE_WEAKENING = 0.75  # the higher vectors are spread more widely than the first
_TYPICAL_STATES = 1024
_LEAST_OVERLAP = 1e-5  # of left and right vectors of length 1; any smaller, and no particle meets both


def origin(tuning: SearchedTuning, source: ColumnSource) -> float:
    """In the tuning's unit, a point from which the wanted eigenvalues are the farthest."""
    if source.which == "magnitude":
        return (source.shift or 0.0) / tuning.unit
    assert tuning.far_end is not None
    return float(tuning.sign * tuning.far_end[0])


def with_shift(tuning: SearchedTuning, source: ColumnSource, values: np.ndarray) -> SearchedTuning:
    """Such that the far end of the spectrum cannot compete with `values`, and no diagonal turns negative."""
    if source.shift is not None or source.which == "magnitude":
        return replace(tuning, shift=source.shift or 0.0)
    assert tuning.far_end is not None
    (bottom, least_diagonal), wanted = tuning.far_end, tuning.sign * values.real
    margin = _SHIFT_MARGIN * (wanted.max() - bottom) or abs(bottom) or 1.0
    shift = min(least_diagonal, (bottom + wanted.min()) / 2 - margin)
    return replace(tuning, shift=float(tuning.sign * shift * tuning.unit))


def rates_on(core: Core, tuning: SearchedTuning, right: Pairs, wanted: int) -> np.ndarray:
    """Of the vectors to track, and of the next. They include any that the core may have put too late."""
    sizes = abs(right.values - tuning.shift / tuning.unit)
    if len(core.fringe) and core.source.symmetric:
        shortfalls = core.shortfalls(right)
        excess = shortfalls - shortfalls[wanted - 1]
        rivals = np.flatnonzero(sizes + excess + abs(excess) / 2 >= sizes[wanted - 1])
        wanted = max(wanted, min(rivals.max() + 1, len(sizes) - 2))
    return tracked_rates(np.maximum.accumulate(rates_of(sizes)), wanted, complete=len(core) <= len(sizes))


def overlaps(tests: np.ndarray, vectors: np.ndarray) -> float:
    """The cosine of the widest angle between two spaces, given by their columns."""
    return float(
        np.linalg.svd(np.linalg.qr(tests)[0].conj().T @ np.linalg.qr(vectors)[0], compute_uv=False).min()
    )


def tested_on_core(
    core: Core, tuning: SearchedTuning, right: Pairs, left: Pairs, wanted: int, closed: bool = False
) -> SearchedTuning:
    rates = rates_on(core, tuning, right, wanted)
    tests, vectors = (core.columns_of(pairs)[:, : len(rates) - 1] for pairs in (left, right))
    space, guide = core.source.space, None
    if space.functions["guide"] is not None and not closed:
        guide = _fitted_guide(space, core.states, tests[:, 0], vectors[:, 0])
    if closed:
        tests = _compact(tests)
    if guide is None and (closed or core.source.symmetric):
        tuning = replace(
            tuning, largest_event=_largest_event(core, tuning, tests.astype(vectors.dtype), vectors)
        )
    tuning = ready(tuning, CoreForm(core.states, tests, closed), vectors, rates)
    if guide is None:
        return tuning
    weights = tuning.trial_weights * np.exp(guide.on(Bits(space))(core.states)).T
    return replace(tuning, guide_form=guide, trial_weights=weights)


def _compact(tests: np.ndarray) -> np.ndarray:
    """In half precision, which keeps checkpoints small.

    Its rounding is alike on all states. So it, and not a rough vector's error on a few rare ones, makes the
    run's noise, and the error bar can be trusted.
    """
    halves = real_form(tests * (np.finfo(np.float16).max / 2 / abs(tests).max(axis=0))).astype(np.float16)
    return halves.astype(np.float32).view(np.complex64) if np.iscomplexobj(tests) else halves


def _largest_event(core: Core, tuning: SearchedTuning, tests: np.ndarray, vectors: np.ndarray) -> float:
    """With AᵀU tabled, all noise is the tests' residual, and that is known on every state."""
    now = np.pad(tests, ((0, len(core.fringe)), (0, 0)))
    images = (
        core.block if len(core.fringe) else core.square.conj().T
    ) @ tests - tuning.shift / tuning.unit * now
    step = np.linalg.lstsq(now, images)[0]
    typical = abs(tests * vectors).sum(axis=0) / abs(vectors).sum(axis=0) * abs(np.linalg.eigvals(step)).max()
    return float(min((abs(images - now @ step).max(axis=0) / np.maximum(typical, 1e-300)).max(), 1))


def ready(
    tuning: SearchedTuning,
    form: CoreForm,
    vectors: np.ndarray,
    rates: np.ndarray,
) -> SearchedTuning:
    doubts = list(tuning.doubts or [])
    if overlaps(tests := form.values.astype(vectors.dtype), vectors) < _LEAST_OVERLAP:
        cause = "the matrix is so far from normal that the left vectors lie where no particle goes"
        doubts.append(Doubt(0, cause, "a guide, or `mpimc exact`"))
    vectors = vectors @ np.linalg.pinv(tests.conj().T @ vectors)
    return replace(
        tuning,
        ready=True,
        tests=form,
        rates=rates,
        trial_states=form.core,
        trial_weights=vectors,
        start_states=None,
        doubts=doubts or None,
    )


def _fitted_guide(
    space: StateSpace, states: np.ndarray, left: np.ndarray, right: np.ndarray
) -> GuideForm | None:
    """The user's guide, at the strength that best fits the core's leading left eigenvector."""
    density = abs(left * right) + 1e-300
    typical = states[comb(density, _TYPICAL_STATES, 0.5)]
    logs = np.array([space.evaluate("guide", states)[0], np.log(abs(left) + 1e-300)])
    covariance = np.cov(logs, aweights=density, ddof=0)
    strength = covariance[0, 1] / covariance[0, 0] if covariance[0, 0] > 0 else 0.0
    return users_guide(space, _GUIDE_WEAKENING * float(np.clip(strength, 0, 2)), typical)
