"""A guide for an operator that has none, in terms of the states' bits.

Without one, the walk's weights vary so much that its slow modes drown in their noise.
"""

import itertools

import numpy as np

from mpimc.functions.polynomials import Count, Polynomial
from mpimc.interface.propagator import Transitions
from mpimc.pilot.columns.wells import bits_of
from mpimc.states.space import StateSpace

_MOST_PAIRED_BITS, _PAIRS_PER_BIT, _MOST_OFFSET = 40, 3, 12
_NEWTON_STEPS, _DAMPING, _RIDGE = 3, 0.3, 1e-3
_WORTHWHILE = 0.5  # of the variance of a state's growth: what a guide must leave at most


def counts_of(bits: np.ndarray) -> list[Count]:
    """Together they count the set ones among these bits."""
    masks = {
        word: sum(1 << bit % 64 for bit in group)
        for word, group in itertools.groupby(bits.tolist(), lambda bit: bit // 64)
    }
    return [Count(word, mask) for word, mask in masks.items()]


def unlike_pairs(bits: int, offset: int) -> list[Count]:
    return [count._replace(offset=offset) for count in counts_of(np.arange(bits))]


def first_guide(space: StateSpace, states: np.ndarray, jumps: list[Transitions]) -> Polynomial | None:
    """From unguided jumps. None if the bits tell too little about the weights."""
    growths = np.mean([np.bincount(moves.parents, moves.factors, len(states)) for moves in jumps], axis=0)
    if growths.std() <= 1e-9 * growths.mean():
        return None
    offsets = range(1, min(space.bits // 2, _MOST_OFFSET) + 1)
    coordinates = [
        counts_of(np.arange(space.bits)),
        *(unlike_pairs(space.bits, offset) for offset in offsets),
    ]
    if space.bits <= _MOST_PAIRED_BITS:
        coordinates.append(_bonds(space.bits, states, growths))
    basis = Polynomial.basis(space, "", coordinates, [()]).scaled_to(states)
    guide, left = refitted(basis.combined(np.zeros((1, 1))), states, jumps)
    return guide if left <= _WORTHWHILE else None


def _bonds(bits: int, states: np.ndarray, growths: np.ndarray) -> list[Count]:
    """The few single bits and pairs that best explain the growths. For a magnet they are its energy."""
    digits = bits_of(states, bits)
    firsts, seconds = np.triu_indices(bits)
    features = np.where(firsts == seconds, digits[:, firsts], digits[:, firsts] ^ digits[:, seconds]).astype(
        np.float32
    )
    features -= features.mean(axis=0)
    covariance = features.T @ features / len(states) + _RIDGE * np.eye(len(firsts))
    weights = np.linalg.solve(covariance, (growths / growths.mean() - 1) @ features / len(states))
    return [
        Count(0, 1 << int(firsts[n]), offset=int(seconds[n] - firsts[n]), weight=weights[n])
        for n in np.argsort(-abs(weights), kind="stable")[: _PAIRS_PER_BIT * bits]
        if abs(weights[n]) >= 0.05 * abs(weights).max()
    ]


@np.errstate(over="ignore", invalid="ignore")  # a step that overflows is not taken
def refitted(guide: Polynomial, states: np.ndarray, jumps: list[Transitions]) -> tuple[Polynomial, float]:
    """Newton's steps towards the guide under which no coordinate predicts a state's growth.

    The jumps were made under `guide`. Also returns the share of the growths' variance that is left.
    """
    coordinates = guide.with_coefficients(np.eye(len(guide.coefficients))[:, 1:])
    before = coordinates(states)
    parents, arrivals, factors = (np.concatenate([moves[part] for moves in jumps]) for part in range(3))
    changes, means = coordinates(arrivals) - before[:, parents], before.mean(axis=1)
    centred = (before - means[:, None])[:, parents]
    halves = np.repeat(np.arange(len(jumps)) % 2, [len(moves.parents) for moves in jumps])

    def variance(step: np.ndarray) -> float:
        """What two halves of the jumps share. The noise of single draws is brief, and does little harm."""
        growths = np.bincount(2 * parents + halves, factors * np.exp(step @ changes), 2 * len(states))
        return float(np.cov(growths.reshape(-1, 2).T)[0, 1] / growths.mean() ** 2)

    step = np.zeros(len(means))
    for _ in range(_NEWTON_STEPS):
        sizes = factors * np.exp(step @ changes)
        # A coordinate that hardly changes in a jump is hardly constrained by it, and has to be held back.
        typical = (changes**2).sum(axis=0) @ sizes / max((centred**2).sum(axis=0) @ sizes, 1e-300)
        damping = _DAMPING * typical * (centred * sizes) @ centred.T
        response = damping - (centred * sizes) @ changes.T
        step += np.linalg.lstsq(response + _RIDGE * np.diag(np.diag(damping)), centred @ sizes)[0]
    left = variance(step) / max(variance(0 * step), 1e-300)
    if not left < 1:
        return guide, 1.0
    slopes = guide.coefficients[1:, 0] + step
    return guide.with_coefficients(np.r_[-means @ slopes, slopes][:, None]), left
