"""The signed jump, which draws from each state's column."""

import math
from collections.abc import Callable

import numpy as np

from mpimc.compiled import kernel
from mpimc.interface.columns import ColumnSource
from mpimc.interface.propagator import Jump, Propagator, Transitions
from mpimc.parallel.population import Population
from mpimc.particles.bits import U64, as_float
from mpimc.particles.random import Purpose, Stream
from mpimc.particles.rows import Layout, weight_cell
from mpimc.sampling.arrivals import carry, guided, tiles


class SignedPropagator(Propagator):
    """Samples sign × (A - shift) / unit. The diagonal is exact, and a state's teeth share the rest."""

    keeps_states_whole = True

    def __init__(
        self,
        source: ColumnSource,
        shift: float,
        sign: float,
        guide: Callable[[np.ndarray], np.ndarray] | None,
        unit: float = 1.0,
    ) -> None:
        self.source, self.guide, self.shift, self.unit = source, guide, shift, unit
        self.scale, self.is_complex = sign / unit, source.dtype is complex

    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        particles, spare = population.particles, population.spare
        draws = self._draws(population)
        spare.resize(_most_arrivals(draws))
        ends, done = population.chunk_ends(), 0
        arrival_ends = np.empty_like(ends)
        for start, rows, states in tiles(population):
            moves = self._unguided(states, population.first + start, stream, draws[start : start + len(rows)])
            parents, arrivals, factors, _ = guided(self, states, moves)
            carry(
                particles.layout,
                rows.reshape(-1),
                parents,
                arrivals,
                factors,
                False,
                spare.rows[done:].reshape(-1),
            )
            chunks = slice(*np.searchsorted(ends, [start, start + len(rows)], side="right"))
            arrival_ends[chunks] = done + np.searchsorted(parents, ends[chunks] - start)
            done += len(parents)
        spare.resize(done)
        particles.swap(spare)
        return Jump(math.log(self.unit), arrival_ends)

    def _draws(self, population: Population, each: float = 1.0) -> np.ndarray:
        """Each particle's count of draws: so many for `each` of the last comb's teeth that it holds."""
        particles, most = population.particles, self.source.max_entries
        teeth = np.empty(len(particles), np.int64)
        _count_teeth(particles.layout, particles.flat, each * population.tooth_densities, most, teeth)
        return teeth

    def transitions(self, states: np.ndarray, stream: Stream) -> Transitions:
        return guided(self, states, self._unguided(states, 0, stream, np.ones(len(states), np.int64)))

    def _unguided(self, states: np.ndarray, first: int, stream: Stream, draws: np.ndarray) -> Transitions:
        """Arrivals in the order of their parents, the first of which has global index `first`."""
        drawn = self.source.draw(states, draws, stream.uniforms(Purpose.JUMP, first, len(states)))
        room = len(states) + int(drawn.ends[-1:].sum())
        factors = np.empty(room, drawn.values.dtype)
        moves = np.empty(room, np.int64), np.empty((room, states.shape[1]), U64), factors
        done = _with_stays(states, *drawn[:-1], self.shift, self.scale, *moves)
        return Transitions(moves[0][:done], moves[1][:done], moves[2][:done], math.log(self.unit))


def _most_arrivals(draws: np.ndarray) -> int:
    return int(draws.sum()) + 2 * len(draws)  # the diagonal, and one more that rounding might allow


@kernel
def _count_teeth(
    layout: Layout, flat: np.ndarray, densities: np.ndarray, most: int, draws: np.ndarray
) -> None:
    for n in range(len(draws)):
        teeth = 0.5
        for b in range(len(layout[1])):
            teeth += densities[b] * abs(as_float(flat[weight_cell(layout, n, b)]))
        draws[n] = max(np.int64(min(teeth, 4.0 * most)), 1)


@kernel
def _with_stays(
    states: np.ndarray,
    diagonals: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    shift: float,
    scale: float,
    parents: np.ndarray,
    arrivals: np.ndarray,
    factors: np.ndarray,
) -> int:
    """Lists each parent's stay, unless its factor is 0, and then its moves. Returns how many there are."""
    done, start = U64(0), U64(0)
    for n in range(len(states)):
        parents[done], factors[done] = n, scale * (diagonals[n] - shift)
        for word in range(states.shape[1]):
            arrivals[done, word] = states[n, word]
        done += U64(diagonals[n] != shift)
        for entry in range(start, U64(ends[n])):
            parents[done], factors[done] = n, scale * values[entry]
            for word in range(states.shape[1]):
                arrivals[done, word] = rows[entry, word]
            done += U64(1)
        start = U64(ends[n])
    return int(done)
