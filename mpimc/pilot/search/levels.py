"""The slowest levels within a basis, their rates on paths that the fit never saw, and which to track."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mpimc.pilot.search.chain import Paths
from mpimc.pilot.search.group import Group
from mpimc.pilot.search.moments import Moments, levels_of, rate_of, real_span
from mpimc.pilot.search.polynomial_basis import scaled_whitening

MOST_GUARDS = 12
_SPARE_CANDIDATES = 24  # functions that are tried beyond those that could be tracked
_SIGMAS = 2.5  # half the width of a rate's range
_SEEN = 4.0  # standard errors from 0 at which a level's eigenvalue has been seen
_UNSEEN_BEYOND = 1.5  # times the fastest rate that was seen: the least that is assumed for one that was not
_TOO_HIGH = 0.1  # the share by which an imperfect function may overstate a rate without showing it
_FIXED_WORK = 2  # a particle's work whatever it carries, in vectors


class Candidate(NamedTuple):
    """One level or conjugate pair. The columns are coefficients in the basis."""

    left: np.ndarray
    right: np.ndarray


class Level(NamedTuple):
    """`late_rate` is how fast its functions decay once a lag has passed, at the most."""

    left: np.ndarray
    right: np.ndarray
    rate: float
    least_rate: float
    most_rate: float
    late_rate: float
    seen: bool
    kurtosis: float

    @property
    def size(self) -> int:
        return self.left.shape[1]


def candidates_in(
    moments: Moments, group: Group, reversible: bool, wanted: int, pairs: int
) -> list[Candidate]:
    """The eigenfunctions of the walk within the basis and the sector, slowest first."""
    same = moments.same
    if (
        not reversible
    ):  # noise moves the eigenvalues of such a matrix far, so it takes a ridge of the noise's size
        same = same + group.averaged(np.diag(np.diag(same))) * len(same) / pairs
    white = scaled_whitening(same)
    if group.sector_elements:
        projector = (white.T @ same @ group.in_sector(white)).real * group.functions_per_level
        shares, axes = np.linalg.eigh((projector + projector.T) / 2)
        white = white @ axes[:, shares > 0.5]
    step = white.T @ moments.cross @ white
    if reversible:
        values, right = np.linalg.eigh(step)
        left = right
    else:
        values, left, right = linalg.eig(step, left=True)
    found, room = [], wanted + MOST_GUARDS + _SPARE_CANDIDATES
    for level in levels_of(values):
        if room > 0:
            tests, trials = real_span(left[:, level], len(level)), real_span(right[:, level], len(level))
            found.append(Candidate(white @ tests @ np.linalg.pinv(trials.T @ tests), white @ trials))
            room -= len(level)
    return found


def held_out(
    candidates: list[Candidate], paths: Paths, functions: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> list[Level]:
    """Measures each on fresh paths, slowest first. `functions(coefficients, states)` evaluates them.

    What merely repeats slower candidates on these paths is dropped.
    """
    if not candidates:
        return []
    states, weights = (
        paths.states.reshape(-1, paths.states.shape[2]),
        paths.weights.reshape(-1) / len(paths.states),
    )
    left, right = (np.hstack(side) for side in zip(*candidates, strict=True))
    trials = functions(right, states)
    tests = trials if np.allclose(left, right) else functions(left, states)
    for values in (trials, tests):
        values -= (values @ weights)[:, None]
    rest, levels, first = (trials * weights) @ trials.T, [], 0
    for candidate in candidates:
        own = slice(first, first := first + candidate.left.shape[1])
        variances, axes = np.linalg.eigh(rest[own, own])
        new = variances > max(0.02, 0.1 * np.mean(trials[own] ** 2 @ weights))
        if new.any():
            axes = axes[:, new]
            overlaps = rest[:, own] @ axes / np.sqrt(variances[new])
            rest -= overlaps @ overlaps.T
            rates = _rates(axes.T @ tests[own], axes.T @ trials[own], paths)
            squares = ((axes.T @ trials[own]) ** 2).sum(axis=0)
            kurtosis = squares**2 @ weights / (squares @ weights) ** 2
            levels.append(Level(candidate.left @ axes, candidate.right @ axes, *rates, kurtosis))
    # One that was fitted to chance, as on a few rare states, is not seen again, and must not pass for slow.
    fastest = max((level.rate for level in levels if level.seen), default=0.0)
    unseen = [
        level._replace(rate=max(level.rate, _UNSEEN_BEYOND * fastest)) for level in levels if not level.seen
    ]
    return sorted([*(level for level in levels if level.seen), *unseen], key=lambda level: level.rate)


def _rates(tests: np.ndarray, trials: np.ndarray, paths: Paths) -> tuple[float, float, float, float, bool]:
    """From Σ u(y) f(x) over Σ u(x) f(x), which is exact if either u or f is, whatever the guide."""
    count, size, weights = paths.weights.shape[1], len(trials), paths.weights.reshape(-1)
    parents = (paths.origins + count * np.arange(-1, len(paths.origins) - 1)[:, None]).reshape(-1)
    tests = np.vstack([tests, np.ones(len(weights))])
    leaving, arriving = tests * paths.leaving.reshape(-1), tests * weights

    def decay(ancestors: np.ndarray) -> tuple[float, float]:
        """The magnitude of the eigenvalue, and its error from the chance in each ancestor's offspring."""
        own, later = leaving[:, : len(ancestors)], arriving[:, -len(ancestors) :]
        offspring = np.array([np.bincount(ancestors, row, len(ancestors)) for row in later])
        dual = np.linalg.pinv(trials[:, : len(ancestors)] @ own[:-1].T) @ trials[:, : len(ancestors)]
        step = offspring[:-1] @ dual.T
        terms = np.einsum("an,an->n", dual, offspring[:-1] - step @ own[:-1])
        # Each snapshot is normalised, which takes out the chance that they all share.
        terms -= np.trace(step) * (offspring[-1] / offspring[-1].sum() - own[-1] / own[-1].sum())
        return abs(np.linalg.det(step)) ** (1 / size), np.sqrt(terms @ terms) / size

    value, error = decay(parents[count:])
    twice, twice_error = decay(parents[parents[2 * count :]])
    late = (twice - _SIGMAS * twice_error) / max(value, 1e-12)
    return (
        rate_of(max(value, error), paths.lag),
        rate_of(value + _SIGMAS * error, paths.lag),
        rate_of(max(value - _SIGMAS * error, 0), paths.lag),
        rate_of(max(late, 0), paths.lag),
        value > _SEEN * error,
    )


def couplings(levels: list[Level], covariance: np.ndarray, group: Group) -> np.ndarray:
    """[a, b]: whether two levels share a representation, so that a trial vector of one can hold the other.

    Level 0 is the constant. A generic invariant matrix joins just such levels.
    """
    functions = np.hstack([np.empty((len(covariance), 0)), *(level.right for level in levels)])
    labels = np.repeat(np.arange(len(levels) + 1), [1, *(level.size for level in levels)])
    weighted = covariance @ functions
    dual = weighted @ np.linalg.pinv(functions.T @ weighted)
    turns = group._replace(sector_elements=[]).represented(
        lambda R: linalg.block_diag(1, functions.T @ (R @ dual))
    )
    generic = turns.averaged(np.random.default_rng(0).normal(size=(len(labels), len(labels), 2)) @ [1, 1j])
    members = labels == np.arange(len(levels) + 1)[:, None]
    return members @ abs(generic) @ members.T > 1e-2


def count_to_track(levels: list[Level], coupled: np.ndarray, wanted: int, short_time: float) -> int:
    """How many levels: all that may be among the `wanted` functions, and the guards that pay for themselves.

    `coupled` says which levels the wanted ones' trial vectors can hold. A run's cost grows with its vectors,
    and with the time in which the first that is left out dies away, once that exceeds `short_time` jumps.
    """
    sizes = np.cumsum([0, *(level.size for level in levels)])
    least = min(int(np.searchsorted(sizes, wanted)), len(levels))
    most = max(least, int(np.searchsorted(sizes, wanted + MOST_GUARDS, "right")) - 1)
    last = levels[least - 1] if least else None
    if last is not None:
        rivals = [n + 1 for n, level in enumerate(levels) if level.seen and may_pass(level, last, _TOO_HIGH)]
        least = min(max([least, *rivals]), most)

    def cost(count: int) -> float:
        gap = trial_rate(levels, coupled, count) - (last.rate if last else 0)
        return (1 + sizes[count] + _FIXED_WORK) * (1 + 1 / (short_time * gap)) if gap > 0 else math.inf

    return min((n for n in range(least, most + 1) if n == least or levels[n - 1].seen), key=cost)


def trial_rate(levels: list[Level], coupled: np.ndarray, count: int) -> float:
    """The rate of the slowest level that is left out, and that the wanted trial vectors can hold."""
    rates = [level.rate for level, held in zip(levels[count:], coupled[count:], strict=True) if held]
    return min(rates, default=levels[-1].rate + (count == len(levels)) if levels else 1.0)


def may_pass(level: Level, other: Level, margin: float) -> bool:
    return min(level.least_rate, level.late_rate) < (1 + margin) * other.most_rate
