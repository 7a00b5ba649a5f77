"""The jump of a bare sampler."""

import math
from collections.abc import Callable

import numpy as np

from mpimc.families.sampled.operator import SampledOperator
from mpimc.interface.propagator import Jump, Propagator, Transitions
from mpimc.parallel.population import Population
from mpimc.particles.random import Stream
from mpimc.sampling.arrivals import carry, guided, tiles


class SampledPropagator(Propagator):
    def __init__(
        self, operator: SampledOperator, guide: Callable[[np.ndarray], np.ndarray] | None, unit: float = 1.0
    ) -> None:
        self.operator, self.guide, self.unit = operator, guide, unit

    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        particles, spare = population.particles, population.spare
        spare.resize(len(particles))
        paired = self.operator.probability is not None and self.operator.element is not None
        for start, rows, states in tiles(population):
            own, arrivals, factors, _ = self.transitions(states, stream, population.first + start)
            old, new = rows.reshape(-1), spare.rows[start:].reshape(-1)
            if paired:
                partners = np.minimum(own ^ 1, len(own) - 1)
                own_share, partner_share = self._pair_shares(states, states[partners], arrivals)
                partner_factors = factors * partner_share
                guided(self, states, Transitions(partners, states, partner_factors))
                carry(particles.layout, old, own, arrivals, factors * own_share, False, new)
                carry(particles.layout, old, partners, arrivals, partner_factors, True, new)
            else:
                carry(particles.layout, old, own, arrivals, factors, False, new)
        particles.swap(spare)
        return Jump(math.log(self.unit), population.chunk_ends())

    def _pair_shares(self, states: np.ndarray, partners: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
        """Arnow's rule, as factors on the sampler's own: (q1, q1 A2 / A1) / (q1 + q2).

        A draw that can carry no weight does not count in q1 + q2.
        """
        a1, a2 = (self.operator._between("element", arrivals, s) for s in (states, partners))
        q1, q2 = (self.operator._between("probability", arrivals, s) for s in (states, partners))
        usable = (a1 != 0) & (q1 > 0)
        share = np.divide(q1, q1 + q2 * (a2 != 0), out=np.zeros_like(q1), where=usable)
        return np.array([share, share * np.divide(a2, a1, out=np.zeros_like(a1), where=usable)])

    def transitions(self, states: np.ndarray, stream: Stream, first: int = 0) -> Transitions:
        arrivals, factors = self.operator._draw(states, first, stream)
        moves = Transitions(np.arange(len(states)), arrivals, factors / self.unit, math.log(self.unit))
        return guided(self, states, moves)
