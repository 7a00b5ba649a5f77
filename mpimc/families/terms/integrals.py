"""The walk's jumps for a response, which needs the integral of O over continuous time."""

import functools
from collections.abc import Callable

import numpy as np

from mpimc.families.terms.propagator import END, MIDWAY, Paths, TimePropagator
from mpimc.interface.family import Pace
from mpimc.interface.propagator import Jump, Propagator, Transitions
from mpimc.parallel.population import Population
from mpimc.particles.random import Stream
from mpimc.sampling.arrivals import tiles
from mpimc.sites.terms.perturbations import Perturbation
from mpimc.sites.terms.pieces import ROUNDING, Change, Piece, by_change, mask_of, merged, sites_in, table_over
from mpimc.sites.terms.tables import TermTables


class PathJump(Propagator):
    """Takes each particle to one stop of its path. `mean` gives that of O over each whole path."""

    needs_order = False

    def __init__(
        self, walk: TimePropagator, stop: int, mean: Callable[[Paths], np.ndarray] | None = None
    ) -> None:
        self._walk, self._stop, self._mean, self.guide = walk, stop, mean, walk.guide

    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        particles, means = population.particles, np.empty(len(population.particles))
        for start, rows, states in tiles(population):
            paths, tile = (
                self._walk.paths(states, stream, population.first + start),
                slice(start, start + len(rows)),
            )
            particles.states[tile] = paths.states[self._stop]
            particles.weights[tile] *= paths.factors[self._stop][:, None]
            if self._mean is not None:
                means[tile] = self._mean(paths)
        return Jump(0.0, population.chunk_ends(), path_means=None if self._mean is None else means)

    def transitions(self, states: np.ndarray, stream: Stream) -> Transitions:
        paths = self._walk.paths(states, stream)
        return Transitions(np.arange(len(states)), paths.states[self._stop], paths.factors[self._stop])

    def log_guide(self, rows: np.ndarray) -> np.ndarray:
        return self._walk.log_guide(rows)


def pace_of(
    walk: TimePropagator,
    perturbation: Perturbation,
    imaginary: bool,
    operator: TermTables,
    moves: list[Change],
    sign: float,
) -> Pace:
    """For one part of O. The walk samples sign × `operator`, and has these moves.

    Where O hops as the walk does, a hop that is taken counts O[i, j] / A[i, j] towards ∫ O dt. That has far
    less noise than a new particle. Any other O is applied once more, a uniformly random part of a jump early.
    """
    part, timing, given = np.imag if imaginary else np.real, walk.timing, perturbation.first

    def part_way(log_growth: float) -> Propagator:
        """The time is uniform only if the weights neither grow nor shrink."""
        extra = log_growth / timing.duration
        return PathJump(
            walk.timed(timing._replace(growth=timing.growth + extra, excess=timing.excess - extra)), MIDWAY
        )

    if (ratios := _hop_ratios(given, operator, moves)) is None:
        return Pace(PathJump(walk, END), part_way)
    diagonal = TermTables([piece for piece in given.pieces if not piece.change], given.space)
    tallies = part(ratios) * (sign * walk.layout.unit / timing.duration)

    def mean(paths: Paths) -> np.ndarray:
        return paths.tallied + part(diagonal.diagonal(paths.states[MIDWAY]))

    jump = PathJump(walk.tallying(tallies) if tallies.any() else walk, END, mean)
    if diagonal.pieces or not given.pieces or operator.dtype is complex:
        return Pace(jump)
    return Pace(jump, beyond_hops=_beyond_hops(perturbation, ratios, operator, moves))


def _beyond_hops(
    perturbation: Perturbation, ratios: np.ndarray, operator: TermTables, moves: list[Change]
) -> TermTables:
    """A tally's variance is the response of A[i, j] exp(h O[i, j] / A[i, j]), with a second order O² / A."""
    space, pieces = operator.space, list(perturbation.second.pieces)
    squares, hopping = dict(zip(moves, (ratios**2).real, strict=True)), set(perturbation.first.changes[1:])
    for piece in (piece for piece in operator.pieces if piece.change in hopping):
        support = tuple(sorted({*piece.support, *dict(piece.change)}))
        factors = squares[piece.change].reshape([-1 if x == piece.change[0][0] else 1 for x in support])
        table = -factors * table_over(piece, support, space.site_states)
        pieces.append(Piece(piece.change, support, piece.string & ~mask_of(support), table))
    return TermTables(merged(pieces, space), space)


def _hop_ratios(given: TermTables, operator: TermTables, moves: list[Change]) -> np.ndarray | None:
    """[move, old state of its first site]: O[i, j] / A[i, j], if nothing else changes that ratio."""
    ratios = np.zeros((len(moves), given.space.site_states), complex)
    numbers = {change: number for number, change in enumerate(moves)}
    own = {pieces[0].change: pieces for pieces in by_change(operator.pieces)}
    for pieces in by_change(piece for piece in given.pieces if piece.change):
        change = pieces[0].change
        if given.space.is_mixed or len(numbers) < len(moves) or change not in numbers:
            return None
        if len(pieces) + len(own[change]) > 2:
            return None
        if (found := _ratio(pieces[0], own[change][0], given.space.site_states)) is None:
            return None
        ratios[numbers[change]] = found
    return ratios


def _ratio(top: Piece, bottom: Piece, states: int) -> np.ndarray | None:
    support = tuple(sorted({*top.support, *bottom.support, *dict(top.change)}))
    if sites_in((top.string ^ bottom.string) & ~mask_of(support)) or len(support) > len(bottom.support) + len(
        top.change
    ):
        return None
    by_state = functools.partial(np.moveaxis, source=support.index(top.change[0][0]), destination=0)
    above, below = (
        by_state(table_over(piece, support, states)).reshape(states, -1) for piece in (top, bottom)
    )
    ratios = (above * below.conj()).sum(axis=1) / np.maximum((abs(below) ** 2).sum(axis=1), 1e-300)
    return ratios if (abs(above - ratios[:, None] * below) <= 100 * ROUNDING * abs(above)).all() else None
