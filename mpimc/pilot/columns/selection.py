"""The core of a Hermitian matrix whose signs need initiators, by selected configuration interaction.

Each stage solves every sector's part of the core, and adds the states outside to second order. That ranks the
levels, and the states of the next core. Energies are those of -sign × A / unit, whose lowest are wanted.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from mpimc.errors import InputError
from mpimc.functions.lookups import CoreForm
from mpimc.interface.columns import ColumnSource
from mpimc.interface.tuning import Doubt
from mpimc.parallel.team import Team
from mpimc.particles.complex_weights import balanced
from mpimc.pilot.columns.rates import MAX_GUARDS
from mpimc.pilot.columns.screening import MOST_ENTRIES, core_matrix, floors_for, images_of
from mpimc.pilot.columns.tuning import PARTICLES_A_CORE_STATE, SearchedTuning

_SMALLEST, _LARGEST, _GROWTH, _MOST_ROUNDS = 4096, 2**16, 3, 12  # of a core, and in one stage
_ENTRIES = 192  # of a column, on average
_SPARE = 4  # levels that are solved in each sector beyond the count that is wanted
_DENSE, _STEPS, _RESIDUAL = 400, 60, 2e-5  # states that give the first guess, and LOBPCG's limits
_RANKED, _THINNING = 8, 16  # so many fringe states for each of the core are ranked, and one in so many others
# Shares of its second order by which a level may be off: when it is tracked, and while it is kept.
_DOUBT, _AMPLE_DOUBT = 0.15, 0.5
_NEAR_EMPHASIS, _NEXT_EMPHASIS = 0.3, 0.01  # beside a tracked level's 1
_STIFF_SHARE = 1e-3  # of a level's norm, by which the states beyond the shift may be overweighted
_POWER_STEPS, _BEYOND_THE_CORE = (
    16,
    2.5,
)  # for the core's spectral radius, and what the whole may multiply it by
_MOST_DRAWS = 6  # for each tooth, which bounds the arrivals' memory
_DRAW_NANOSECONDS = 100
_SHORT_RELAXATION = 10  # iterations; a shorter one saves nothing


class _Sector(NamedTuple):
    """Arrays end in the axis of its lowest levels."""

    states: np.ndarray  # its part of the core, and then the fringe's most important
    diagonals: np.ndarray
    amplitudes: np.ndarray  # the eigenvectors, and on the fringe their first order
    size: int  # of the core's part
    variational: np.ndarray
    second_order: np.ndarray
    outside: np.ndarray  # the squared norm of the first order
    radius: float  # the spectral radius of the core's part without its diagonal


def advance(
    source: ColumnSource, tuning: SearchedTuning, wanted: int, particles: int, team: Team
) -> SearchedTuning:
    """Collective. The ranks share out the sectors, the largest first."""
    assert tuning.core is not None and tuning.importance is not None
    states, importance, scale = tuning.core, tuning.importance, -tuning.sign / tuning.unit
    floors = team.on_root(lambda: floors_for(source, states, importance, _ENTRIES))
    numbers = np.unique(source.sectors(states), return_inverse=True)[1]
    own = np.argsort(-np.bincount(numbers), kind="stable")[team.rank :: team.size]
    shares = team.on_each(
        lambda: {
            n: _solved(source, states[numbers == n], floors[numbers == n], scale, wanted + _SPARE)
            for n in own
        }
    )
    sectors = [one for _, one in sorted(pair for share in shares for pair in share.items())]
    return team.on_root(lambda: _next_core(source, tuning, _Levels(sectors, wanted), particles))


def _next_core(
    source: ColumnSource, tuning: SearchedTuning, levels: "_Levels", particles: int
) -> SearchedTuning:
    sectors, wanted, present = levels.sectors, levels.wanted, sum(one.size for one in levels.sectors)
    most = _LARGEST if source.screens else min(_LARGEST, MOST_ENTRIES // source.max_entries)
    size = min(max(particles // PARTICLES_A_CORE_STATE, _SMALLEST), max(most, 4 * (wanted + _SPARE)))
    # The sizes end at that one, each a few times the last.
    steps = max(np.ceil(np.log(size / present) / np.log(_GROWTH) - 0.1), 1)
    scores = np.concatenate(
        [abs(one.amplitudes) ** 2 @ each for one, each in zip(sectors, levels.emphases(), strict=True)]
    )
    chosen = np.argsort(-scores, kind="stable")[
        : min(round(size / _GROWTH ** (steps - 1)), np.count_nonzero(scores))
    ]
    is_new = np.concatenate([np.arange(len(one.states)) >= one.size for one in sectors])[chosen]
    if (present >= size and tuning.rounds) or not is_new.any() or tuning.rounds >= _MOST_ROUNDS:
        return _finished(source, tuning, levels, min(size * PARTICLES_A_CORE_STATE / particles, 1))
    core = np.concatenate([one.states for one in sectors])[chosen]
    return replace(tuning, core=core, importance=np.sqrt(scores[chosen]))


def _solved(
    source: ColumnSource, states: np.ndarray, floors: np.ndarray, scale: float, count: int
) -> _Sector:
    """The most important states come first."""
    square = core_matrix(source, states, floors)
    values, vectors = _lowest_pairs(scale * square, count)
    fringe, inflow = images_of(source, states, floors, scale * vectors)
    order, ranked = (
        np.argsort(-(abs(inflow) ** 2).sum(axis=1), kind="stable"),
        _RANKED * max(len(states), _DENSE),
    )
    taken = np.r_[order[:ranked], order[ranked + _THINNING // 2 :: _THINNING]]
    fringe, inflow, stands_for = (
        fringe[taken],
        inflow[taken],
        np.where(np.arange(len(taken)) < ranked, 1, _THINNING),
    )
    diagonals = (
        scale * source.draw(fringe, np.ones(len(fringe), np.int64), np.full(len(fringe), 0.5)).diagonals
    )
    # Each state is mixed with the level as in a system of two, so that none can diverge.
    halves = abs(diagonals[:, None] - values) / 2
    first_order = -inflow / np.maximum(halves + np.hypot(halves, abs(inflow)), 1e-300)
    return _Sector(
        np.r_[states, fringe[:ranked]],
        np.r_[scale * square.diagonal().real, diagonals[:ranked]],
        np.r_[vectors, first_order[:ranked]],
        len(states),
        values,
        stands_for @ (inflow.conj() * first_order).real,
        stands_for @ abs(first_order) ** 2,
        _radius(scale * square),
    )


def _radius(matrix: Any) -> float:
    vector, diagonal = np.random.default_rng(0).normal(size=matrix.shape[0]), matrix.diagonal()
    for _ in range(_POWER_STEPS):
        vector /= np.linalg.norm(vector) or 1
        vector = matrix @ vector - diagonal * vector
    return float(np.linalg.norm(vector))


def _lowest_pairs(matrix: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    size, diagonal = matrix.shape[0], matrix.diagonal().real
    values, guesses = scipy.linalg.eigh(
        matrix[:_DENSE, :_DENSE].toarray(), subset_by_index=(0, min(count, size) - 1)
    )
    if size <= _DENSE:
        return values, guesses
    # The noise has a part in any level that a symmetry hides from the guesses.
    guesses = np.pad(guesses, ((0, size - _DENSE), (0, 0)))
    guesses += np.random.default_rng(0).normal(size=guesses.shape) / (1 + np.arange(size))[:, None] / 100
    shifted = matrix - values[0] * scipy.sparse.eye_array(size)
    width = abs(shifted).sum(axis=1).max() or 1.0
    inverse = scipy.sparse.diags_array(1 / (diagonal - values[0] + max(np.ptp(values), _RESIDUAL * width)))
    with warnings.catch_warnings(action="ignore"):  # rough vectors only add noise
        found, vectors = scipy.sparse.linalg.lobpcg(
            shifted, guesses, M=inverse, tol=_RESIDUAL * width, maxiter=_STEPS, largest=False
        )
    return np.sort(found) + values[0], vectors[:, np.argsort(found)]


class _Levels:
    """Those of all sectors. Each has its `sector`, and its `place` in it."""

    def __init__(self, sectors: list[_Sector], wanted: int) -> None:
        self.sectors, self.wanted = sectors, wanted
        counts = [len(one.variational) for one in sectors]
        self.sector, self.place = (
            np.repeat(np.arange(len(counts)), counts),
            np.concatenate([*map(np.arange, counts)]),
        )
        self.second_order = abs(np.concatenate([one.second_order for one in sectors]))
        self.energies = np.concatenate([one.variational for one in sectors]) - self.second_order

    def contenders(self, doubt: float) -> np.ndarray:
        """Whether each may be among the wanted ones, or lies below one that may in its sector."""
        margins = doubt * self.second_order
        bar = np.sort(self.energies + margins)[: self.wanted][-1]
        return self.with_lower(self.energies - margins <= bar + 1e-9 * np.ptp(self.energies))

    def with_lower(self, chosen: np.ndarray) -> np.ndarray:
        return self.place <= self.in_sector(np.where(chosen, self.place, -1))

    def in_sector(self, values: np.ndarray) -> np.ndarray:
        """For each level, the largest of these in its sector."""
        return np.maximum.reduceat(values, np.flatnonzero(self.place == 0))[self.sector]

    def emphases(self) -> list[np.ndarray]:
        """How much each sector's levels count when the next core is chosen."""
        near = self.contenders(_AMPLE_DOUBT)
        follows = self.in_sector(near) & (self.place <= self.in_sector(near * self.place) + 2)
        weights = np.select([self.contenders(_DOUBT), near, follows], [1, _NEAR_EMPHASIS, _NEXT_EMPHASIS])
        return np.split(weights, np.flatnonzero(self.place == 0)[1:])

    def gaps(self, tracked: np.ndarray, span: float) -> np.ndarray:
        """From each to the first level of its sector that is not tracked, in rates of one jump."""
        is_whole = np.array([one.size == len(one.variational) for one in self.sectors])[self.sector]
        beyond = np.where(is_whole, self.energies.min() + span, self.in_sector(self.energies))
        first = -self.in_sector(np.where(tracked, -beyond, -self.energies))
        return np.maximum((first - self.energies) / span, 1e-9)

    def tracked(self, span: float) -> np.ndarray:
        """The contenders, and the guards that shorten the run by more than they cost, lowest first."""
        needed = self.contenders(_DOUBT)
        above = self.energies - self.in_sector(np.where(needed, self.energies, -np.inf))
        options = [
            self.with_lower(needed | (above <= gap))
            for gap in np.r_[0, np.sort(above[above > 0])[:MAX_GUARDS]]
        ]
        costs = [
            each.sum() * (_SHORT_RELAXATION + 1 / self.gaps(each, span)[needed].min())
            for each in options
            if each is options[0] or not (each & ~self.in_sector(needed)).any()
        ]
        numbers = np.flatnonzero(options[int(np.argmin(costs))])
        return numbers[np.argsort(self.energies[numbers], kind="stable")]


def _step(source: ColumnSource, levels: _Levels, scale: float) -> tuple[float, float]:
    """The span from the lowest level to the shift, and the draws for each tooth.

    Few states have their diagonal beyond the shift, and the other elements cannot turn the far end dominant.
    """
    needed, lowest = levels.contenders(_DOUBT), levels.energies.min()
    spans, sums = [2 * (levels.energies[levels.in_sector(needed)].max() - lowest)], []
    for number in np.unique(levels.sector[needed]):
        one = levels.sectors[number]
        squares, heights = abs(one.amplitudes[:, 0]) ** 2, one.diagonals - lowest
        trials = heights.max() * np.geomspace(1, 0.01, 40)
        stiffest = [
            span
            for span in trials
            if span > 0 and squares @ np.maximum(heights / span - 1, 0) <= _STIFF_SHARE
        ]
        some = one.states[: one.size : one.size // _DENSE + 1]
        # A single draw weighs as much as its whole column, which bounds the radius.
        drawn = source.draw(some, np.ones(len(some), np.int64), np.random.default_rng(0).random(len(some)))
        sums.append(np.quantile(np.r_[abs(scale * drawn.values[: drawn.ends[-1]]), 0], 0.9))
        radius = np.clip(_BEYOND_THE_CORE * one.radius, sums[-1] / _MOST_DRAWS, sums[-1])
        spans += [*stiffest[-1:], radius]
    span = float(max(spans)) or 1.0
    return span, max(float(max(sums)) / span, 1.0)


def _finished(source: ColumnSource, tuning: SearchedTuning, levels: _Levels, share: float) -> SearchedTuning:
    """The core has this `share` of the size that the population could use."""
    scale, wanted = -tuning.sign / tuning.unit, levels.wanted
    if len(levels.energies) < wanted:
        raise InputError(f"there are only {len(levels.energies)} states, too few for {wanted} eigenpairs")
    span, draws = _step(source, levels, scale)
    numbers, doubts = levels.tracked(span), []
    if len(numbers) > (most := wanted + 2 * MAX_GUARDS):
        doubtful = levels.energies + _DOUBT * levels.second_order >= np.min(
            (levels.energies - _DOUBT * levels.second_order)[numbers[most:]]
        )
        doubts += [Doubt(int(doubtful[numbers].argmax()), "more levels lie close to it than can be tracked")]
        numbers = np.flatnonzero(levels.with_lower(np.isin(np.arange(len(levels.place)), numbers[:most])))
        numbers = numbers[np.argsort(levels.energies[numbers], kind="stable")]
    states, vectors = _vectors(levels, numbers)
    # Only a sector's own levels are mixed in, so each vector has its own gap, which is all that rates tell.
    gaps = levels.gaps(np.isin(np.arange(len(levels.place)), numbers), span)[numbers]
    outside = np.concatenate([one.outside for one in levels.sectors])[numbers]
    return replace(
        tuning,
        ready=True,
        shift=float((levels.energies.min() + span) / scale),
        growths=levels.energies.min() + span - levels.energies[numbers],
        draws=draws,
        tests=CoreForm(states, vectors, closed=False),
        rates=gaps.max() - np.r_[gaps, 0],
        trial_states=states,
        trial_weights=vectors,
        labels=source.labels(states, vectors.T, wanted),
        doubts=[doubt for doubt in doubts if doubt.level < wanted] or None,
        least_bias=share
        * tuning.unit
        * ((outside + _DOUBT * _STIFF_SHARE) * levels.second_order[numbers])[:wanted],
        predictions=np.array([levels.energies, -levels.second_order])[:, numbers[:wanted]] / scale,
        jump_cost=_DRAW_NANOSECONDS * draws,
    )


def _vectors(levels: _Levels, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """These levels' states, the most important first, and their vectors as columns."""
    states, blocks = [], []
    for number in np.unique(levels.sector[numbers]):
        one, own = levels.sectors[number], levels.sector[numbers] == number
        states.append(one.states[: one.size])
        blocks.append(one.amplitudes[: one.size, levels.place[numbers] * own] * own)
    order = np.argsort(-(abs(np.vstack(blocks)) ** 2).sum(axis=1), kind="stable")
    return np.vstack(states)[order], balanced(np.vstack(blocks)[order])
