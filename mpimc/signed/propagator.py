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
        self.scale = sign / unit

    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        particles, spare = population.particles, population.spare
        draws = np.empty(len(particles), np.int64)
        _count_teeth(
            particles.layout, particles.flat, population.tooth_densities, self.source.max_entries, draws
        )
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

    def transitions(self, states: np.ndarray, stream: Stream) -> Transitions:
        return guided(self, states, self._unguided(states, 0, stream, np.ones(len(states), np.int64)))

    def _unguided(self, states: np.ndarray, first: int, stream: Stream, draws: np.ndarray) -> Transitions:
        """Arrivals in the order of their parents, the first of which has global index `first`."""
        room = _most_arrivals(draws)
        parents, arrivals, factors = (
            np.empty(room, np.int64),
            np.empty((room, states.shape[1]), U64),
            np.empty(room),
        )
        offsets, done = stream.uniforms(Purpose.JUMP, first, len(states)), 0
        for batch in self.source(states):
            done = _spawn(
                states, *batch, self.shift, self.scale, draws, offsets, done, parents, arrivals, factors
            )
        return Transitions(parents[:done], arrivals[:done], factors[:done], math.log(self.unit))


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
def _spawn(
    states: np.ndarray,
    first: int,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    shift: float,
    scale: float,
    draws: np.ndarray,
    offsets: np.ndarray,
    done: int,
    parents: np.ndarray,
    arrivals: np.ndarray,
    factors: np.ndarray,
) -> int:
    """Appends each column's diagonal and a stratified sample of the rest. Keeps every expected element."""
    words, start = states.shape[1], U64(0)
    for column in range(len(ends)):
        parent, end = U64(first + column), U64(ends[column])
        diagonal, total, lowest_word = -shift, 0.0, states[parent, 0]
        for entry in range(start, end):
            stays = rows[entry, 0] == lowest_word
            if stays:
                for word in range(1, words):
                    stays &= rows[entry, word] == states[parent, word]
            if stays:
                diagonal += values[entry]
                values[entry] = 0.0
            total += abs(values[entry])
        parents[U64(done)], factors[U64(done)] = parent, scale * diagonal
        for word in range(words):
            arrivals[U64(done), word] = states[parent, word]
        done += diagonal != 0.0
        # An entry longer than the spacing of the teeth is taken whole.
        spacing = total / draws[parent]
        to_tooth = offsets[parent] * spacing
        for entry in range(start, end):
            size = abs(values[entry])
            to_tooth -= min(size, spacing)
            if to_tooth < 0.0:
                to_tooth += spacing
                parents[U64(done)] = parent
                factors[U64(done)] = scale * np.copysign(max(size, spacing), values[entry])
                for word in range(words):
                    arrivals[U64(done), word] = rows[entry, word]
                done += 1
        start = end
    return done
