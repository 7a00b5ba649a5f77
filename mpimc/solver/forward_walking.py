"""Starts the forward-walking weights: a copy of the vectors Ψ, and OΨ for each sum of terms O.

As they age, the test functions that measure them become left eigenvectors (forward walking).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpimc.compiled import kernel
from mpimc.interface.family import Family, LocalSum
from mpimc.interface.propagator import TILE, Propagator
from mpimc.parallel.population import Population
from mpimc.particles.random import Purpose, Stream
from mpimc.sampling.loop import Scheme, add_particles
from mpimc.solver.trial_vectors import WeightLayout

_WHICH_SUM, _WHICH_ENTRY = 1, 2  # draws that the start of a run does not use


def parts_of(sums: Mapping[str, LocalSum]) -> dict[str, int]:
    """A complex sum has a real and an imaginary part."""
    return {name: 1 + (one.dtype is complex) for name, one in sums.items()}


class ForwardWalking:
    def __init__(self, family: Family, layout: WeightLayout, parts: Mapping[str, int]) -> None:
        self._family, self._layout = family, layout
        self._sums = [family.expectations()[name] for name in parts]
        self._firsts = np.cumsum([1, *parts.values()])
        self._spawning = [n for n, one in enumerate(self._sums) if one.max_entries > 1]

    @property
    def spawns(self) -> bool:
        return bool(self._spawning)

    def insert(self, population: Population, higher: slice, scheme: Scheme, stream: Stream) -> None:
        """Collective. Ψ is the first vector and the `higher` ones. Keeps every expected weight.

        Diagonals are exact. Each particle also spawns along one other element of one of the sums.
        """
        particles, layout, words = population.particles, self._layout, population.particles.words
        spawned = population.spare
        spawned.resize(len(particles) if self.spawns else 0)
        for start in range(0, len(particles), TILE):
            rows, weights = particles.rows[start : start + TILE], particles.weights[start : start + TILE]
            states, first = np.ascontiguousarray(rows[:, :words]), population.first + start
            which = stream.uniforms(Purpose.START, first, len(rows), _WHICH_SUM) * len(self._spawning)
            arrivals = states.copy()
            staying, leaving = np.zeros((2, len(rows), layout.parts + 1))
            staying[:, 0] = 1
            for n, one in enumerate(self._sums):
                chosen = which.astype(int) == (self._spawning.index(n) if n in self._spawning else -1)
                elements = sampled_column(one, states, stream, first, arrivals, chosen)
                for part, column in enumerate(range(*self._firsts[n : n + 2])):
                    staying[:, column], leaving[:, column] = elements.imag if part else elements.real
            vectors = weights[:, None, np.r_[0, higher]]
            weights[:, layout.forward] = (staying[:, :, None] * vectors).reshape(len(rows), -1)
            if self.spawns:
                leaving *= (
                    len(self._spawning)
                    * change_of_basis(self._family, scheme.propagator, states, arrivals)[:, None]
                )
                tile = slice(start, start + TILE)
                spawned.states[tile], spawned.weights[tile] = arrivals, 0
                spawned.weights[tile, layout.forward] = (leaving[:, :, None] * vectors).reshape(len(rows), -1)
        if self.spawns:
            add_particles(population, scheme, stream)


def change_of_basis(
    family: Family, propagator: Propagator, states: np.ndarray, arrivals: np.ndarray
) -> np.ndarray:
    """O is in the user's basis, and the weights hold the guide and any rotation of signs."""
    factors, log_guide = family.basis_signs(arrivals) * family.basis_signs(states), propagator.log_guide
    return factors * np.exp(np.where(factors != 0, log_guide(arrivals) - log_guide(states), 0))


def sampled_column(
    one: LocalSum,
    states: np.ndarray,
    stream: Stream,
    index: int,
    arrivals: np.ndarray,
    chosen: np.ndarray | None = None,
) -> np.ndarray:
    """Each column's diagonal, and for the chosen ones a sample of the rest, whose row goes in `arrivals`.

    `index` is the global one of the first state.
    """
    chosen = np.ones(len(states), bool) if chosen is None else chosen
    offsets = stream.uniforms(Purpose.START, index, len(states), _WHICH_ENTRY)
    elements: Any = np.zeros((2, len(states)), one.dtype)
    for first, ends, rows, values in one.columns(states):
        _sample_columns(first, ends, rows, values, chosen, offsets, arrivals, elements)
    return elements


@kernel
def _sample_columns(
    first: int,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    chosen: np.ndarray,
    offsets: np.ndarray,
    arrivals: np.ndarray,
    elements: np.ndarray,
) -> None:
    for column in range(len(ends)):
        n, start, total = first + column, ends[column - 1] if column else 0, 0.0
        elements[0, n] = values[start]
        for entry in range(start + 1, ends[column] * chosen[n]):
            total += abs(values[entry])
        left = offsets[n] * total
        for entry in range(start + 1, ends[column] * chosen[n]):
            left -= abs(values[entry])
            if left < 0:
                elements[1, n] = values[entry] * (total / abs(values[entry]))
                for word in range(rows.shape[1]):
                    arrivals[n, word] = rows[entry, word]
                break
