"""Carries weights from parents to the arrivals that a jump has drawn for them."""

from collections.abc import Iterator

import numpy as np

from mpimc.compiled import kernel
from mpimc.interface.propagator import TILE, Propagator, Transitions
from mpimc.parallel.population import Population
from mpimc.particles.bits import U64, as_float, as_word, exp
from mpimc.particles.complex_weights import times
from mpimc.particles.rows import Layout, cell, weight_cell


def tiles(population: Population) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """(the first row's place in the slice, rows, their states)."""
    particles = population.particles
    for start in range(0, len(particles), TILE):
        rows = particles.rows[start : start + TILE]
        yield start, rows, np.ascontiguousarray(rows[:, : particles.words])


def guided(propagator: Propagator, states: np.ndarray, moves: Transitions) -> Transitions:
    """Multiplies the factors by g(arrival) / g(parent), in place."""
    if propagator.guide is not None and len(moves.parents):
        _apply_guide(
            propagator.log_guide(states), propagator.log_guide(moves.arrivals), moves.parents, moves.factors
        )
    return moves


@kernel
def _apply_guide(log_old: np.ndarray, log_new: np.ndarray, parents: np.ndarray, factors: np.ndarray) -> None:
    for n in range(len(parents)):
        factors[n] *= exp(log_new[n] - log_old[U64(parents[n])])


@kernel
def carry(
    layout: Layout,
    flat: np.ndarray,
    parents: np.ndarray,
    arrivals: np.ndarray,
    factors: np.ndarray,
    adding: bool,
    target: np.ndarray,
) -> None:
    for n in range(len(parents)):
        for word in range(len(layout[0])):
            target[cell(layout, n, word)] = arrivals[n, word]
        for b in range(len(layout[1])):
            weight = times(factors[n], flat, weight_cell(layout, parents[n], 0), b)
            place = weight_cell(layout, n, b)
            target[place] = as_word(weight + as_float(target[place]) if adding else weight)
