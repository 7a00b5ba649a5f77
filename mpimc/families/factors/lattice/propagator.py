"""Jumps for a lattice transfer matrix."""

from collections.abc import Sequence

import numpy as np

from mpimc.families.factors.lattice import sewing, tables
from mpimc.families.factors.lattice.operator import LatticeOperator
from mpimc.interface.propagator import TILE, Jump, Propagator, Transitions
from mpimc.parallel.population import Population
from mpimc.particles.bits import U64
from mpimc.particles.random import Purpose, Stream

_SCALE_LEEWAY = 60.0


class LatticePropagator(Propagator):
    guide = None

    def __init__(self, operator: LatticeOperator, blocks: Sequence[range]) -> None:
        self.operator, self.blocks = operator, blocks
        self._program = tables.compile_program(operator, blocks)
        sites = 1 if operator._space.site_bits == 1 else 8 // operator._space.site_bits
        self._layer = tables.log_layer_weights(operator, sites, sewing.UNREACHABLE).reshape(-1)
        self._lanes = sewing.new_lanes(2 * operator._space.words + 4)

    def sew(self, rows: np.ndarray, key: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        arrivals, log_weights = (
            np.empty((len(rows), self.operator._space.words), U64),
            np.empty((2, len(rows))),
        )
        sewing.sew(*self._program, rows, key, first, self._lanes, arrivals, log_weights)
        return arrivals, log_weights

    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        largest = population.team.maximum(self._jump_to_spare(population, stream, log_scale))
        if abs(largest - log_scale) > _SCALE_LEEWAY and largest > tables.FORBIDDEN / 2:
            # Weights could have left the range of a float. The same draws are weighed again.
            log_scale = float(round(largest))
            self._jump_to_spare(population, stream, log_scale)
        population.particles.swap(population.spare)
        return Jump(log_scale, population.chunk_ends())

    def _jump_to_spare(self, population: Population, stream: Stream, log_scale: float) -> float:
        particles, spare, key = population.particles, population.spare, stream.key(Purpose.JUMP)
        spare.resize(len(particles))
        layout, largest = particles.layout, tables.FORBIDDEN
        for start in range(0, len(particles), TILE):
            rows = particles.rows[start : start + TILE]
            arrivals, log_weights = self.sew(rows, key, population.first + start)
            old, new = rows.reshape(-1), arrivals.reshape(-1)
            ratios, shares = np.empty(len(rows)), np.empty((2, len(rows)))
            sewing.log_ratios(layout, old, new, self._layer, -(-self.operator._space.bits // 8), ratios)
            largest = max(largest, sewing.pair_shares(log_weights, ratios, log_scale, shares))
            sewing.carry_pairs(layout, old, new, shares, spare.rows[start:].reshape(-1))
        return largest

    def transitions(self, states: np.ndarray, stream: Stream) -> Transitions:
        arrivals, log_weights = self.sew(states, stream.key(Purpose.JUMP), 0)
        logs = log_weights.sum(axis=0)
        log_scale = max(logs.max(), tables.FORBIDDEN / 2)
        return Transitions(np.arange(len(states)), arrivals, np.exp(logs - log_scale), log_scale)
