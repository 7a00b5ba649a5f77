"""Fits the guide, and a lattice's draws, so that the weight factors of a jump vary as little as they can."""

import itertools
from collections.abc import Sequence

import numpy as np

from mpimc.families.lattice import coordinates, tables
from mpimc.families.lattice.blocks import LEVEL_BITS, Block
from mpimc.families.lattice.operator import LatticeOperator
from mpimc.families.lattice.propagator import LatticePropagator
from mpimc.families.lattice.sewing import build_index
from mpimc.interface.propagator import Transitions
from mpimc.states.polynomials import Polynomial

# A function that hardly changes in a jump, such as the sign of the order, is hardly constrained by it.
_DAMPING = 0.05
# In an ordered phase the basis is nearly dependent, and a free fit would be wild on the rare states.
_RIDGE = 2e-3


def refit_lattice(
    propagator: LatticePropagator, states: np.ndarray, moves: Transitions
) -> tuple[Polynomial, list[np.ndarray]]:
    """A better guide, and tilts that draw closer to A g. With the left eigenvector as g, no factor varies."""
    logs = np.log(np.maximum(moves.factors, 1e-300))
    alive = logs[moves.factors > 0]
    logs = np.maximum(logs, alive.mean() - 5 * alive.std() - 1) if len(alive) else logs

    basis = coordinates.guide_basis(propagator.operator).scaled_to(states)
    before = basis(states)
    change, mean = basis(moves.arrivals) - before, before.mean(axis=1)
    before -= mean[:, None]
    # Least-squares temporal differences: afterwards no function of the basis predicts ln(factor).
    old = propagator.log_guide(states)
    unguided = logs - propagator.log_guide(moves.arrivals) + old
    response = before @ (_DAMPING * before - change).T / len(states) + _RIDGE * np.eye(len(mean))
    coefficients = np.linalg.lstsq(response, before @ (unguided + _DAMPING * old) / len(states))[0]
    coefficients[0] = -mean[1:] @ coefficients[1:]

    residuals = unguided + coefficients @ change
    lanes = np.ascontiguousarray(np.hstack([states, moves.arrivals]).T)
    tilts = []
    for kind in range(max(block.kind for block in propagator.blocks) + 1):
        alike = [block for block in propagator.blocks if block.kind == kind]
        tilt = propagator.tilts[kind] if propagator.tilts else None
        tilts.append(_refit_tilt(propagator.operator, alike, tilt, lanes, residuals - residuals.mean()))
    return basis.combined(coefficients[:, None]), tilts


def _refit_tilt(
    operator: LatticeOperator,
    alike: Sequence[Block],
    tilt: np.ndarray | None,
    lanes: np.ndarray,
    residuals: np.ndarray,
) -> np.ndarray:
    """Regresses ln(factor) on how each draw differed from its expectation, and moves that into the draw."""
    chances, _ = tables.probabilities(operator, alike[0], tilt)
    contexts, outcomes = chances.shape[:2]
    rows, cells = np.empty((2, len(alike), lanes.shape[1]), np.uint64)
    for block, row, cell in zip(alike, rows, cells, strict=True):
        build_index(tables.draw_fields(operator, block), lanes, row)
        word, shift = divmod(block.sites[0] * operator._space.site_bits, 64)
        last = np.uint64(outcomes - 1)
        cell[:] = row & ~last | lanes[operator._space.words + word] >> np.uint64(shift) & last

    def totals(indices: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(indices.view(np.int64).reshape(-1), weights, contexts * outcomes)

    terms = _pair_terms(operator, alike[0])
    expected = (chances @ terms).reshape(contexts * outcomes, -1)
    terms = terms.reshape(expected.shape)
    visits, repeated = totals(rows, None), np.tile(residuals, len(alike))
    hits = (visits.reshape(contexts, 1, outcomes) @ chances).reshape(-1)
    covariance = (terms.T * hits) @ terms - (expected.T * visits) @ expected
    signal = totals(cells, repeated) @ terms - totals(rows, repeated) @ expected
    # The ridge is a prior: steps of about 0.3, for terms that the sample says little about.
    step = np.linalg.solve(covariance + (1 + 10 * residuals.var()) * np.eye(len(signal)), signal)
    change = np.clip(terms @ step, -3, 3).reshape(contexts, outcomes)
    return change if tilt is None else tilt + change


def _pair_terms(operator: LatticeOperator, block: Block) -> np.ndarray:
    """[context, i, term]: indicators for each drawn site, alone and times another site or the level."""
    bits, q = tables.context_bits(operator, block), operator._space.site_states
    own = [
        (digits == np.arange(1, q)[:, None, None]) - 1 / q
        for digits in tables.digits(operator, len(block.sites))
    ]
    seen = [
        (digits[:, None] == np.arange(1, q)[:, None, None]) - 1 / q
        for digits in tables.digits(operator, len(block.context), bits)
    ]
    if block.level_sites:
        levels = np.arange(2**bits)[:, None] >> bits - LEVEL_BITS
        seen.append((levels == np.arange(1, 2**LEVEL_BITS)[:, None, None]) - 2.0**-LEVEL_BITS)
    pairs = [*itertools.combinations(own, 2), *itertools.product(own, [*seen, np.ones((1, 1, 1))])]
    shape = (2**bits, own[0].shape[-1])
    return np.stack([np.broadcast_to(x * y, shape) for a, b in pairs for x in a for y in b], axis=-1)
