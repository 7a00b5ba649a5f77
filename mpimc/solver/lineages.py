"""A copy of the first vector whose particles never merge, so that each can remember its ancestors."""

import itertools
import math

import numpy as np

from mpimc.interface.propagator import Propagator
from mpimc.parallel.global_comb import mix_and_comb
from mpimc.parallel.population import Population
from mpimc.parallel.sample_sort import leave_unsorted
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose, Stream
from mpimc.particles.rows import ALIGNMENT
from mpimc.sampling.loop import total_norms

_MOST_LOG_WEIGHT = 200.0
_SUM_BITS = 61


class Lineages:
    """Everything is collective. The jump must give each particle one arrival, in its place.

    A particle's `memory` is a row of words that the comb copies along with its state.
    """

    def __init__(
        self, run: Population, combination: np.ndarray, words: int, stream: Stream, team: Team, warm_up: int
    ) -> None:
        self._words, self._teeth, self._warm_up = run.particles.words, run.total, warm_up
        self._streams, self._jumping = map(stream.later, itertools.count()), Population(team, run.bits, 1)
        self._whole, self.team = Population(team, 64 * (self._words + words), 1), team
        self._whole.allot(run.total)
        particles = self._whole.particles
        particles.rows[:] = 0
        self.states[:] = run.particles.states
        for column, share in enumerate(combination):  # in a fixed order, whatever the slice
            particles.weights[:, 0] += share * run.particles.weights[:, column]
        self._comb()
        self.steps, self._log_scale, self._log_growth, self._usual_growth = 0, 0.0, 0.0, 0.0
        self._block = 0, 0.0

    @property
    def states(self) -> np.ndarray:
        return self._whole.particles.rows[:, : self._words]

    @property
    def memory(self) -> np.ndarray:
        return self._whole.particles.states[:, self._words :]

    @property
    def signs(self) -> np.ndarray:
        """The comb leaves all weights of one size."""
        return np.sign(self._whole.particles.weights[:, 0])

    def jump(self, propagator: Propagator) -> np.ndarray | None:
        """Returns the jump's `path_means`. The comb must follow."""
        jumping, weights = self._jumping, self._whole.particles.weights
        jumping.allot(self._whole.total)
        jumping.particles.states[:], jumping.particles.weights[:] = self.states, weights
        self.team.profile.enter("jump", len(weights))
        jump = propagator.jump(jumping, next(self._streams), self._log_scale)
        self.states[:], weights[:] = jumping.particles.states, jumping.particles.weights
        self._log_scale = jump.log_scale
        return jump.path_means

    def comb(self) -> None:
        self._log_growth += self._log_scale + math.log(self._comb())
        self.steps += 1
        if 2 * self.steps <= self._warm_up + 1:  # long before any reading, which it would bias
            self._usual_growth = self._log_growth / self.steps

    def _comb(self) -> float:
        norms = total_norms(self._whole)
        leave_unsorted(self._whole, norms)
        offset = next(self._streams).uniforms(Purpose.COMB, 0, 1)[0]
        mix_and_comb(self._whole, norms, 1 / norms[None], self._teeth, offset, False)
        self.team.profile.enter(None)
        return float(norms[0])

    def begin_block(self) -> float:
        """Returns ln of all that the weights have been divided by."""
        self._block = self.steps, self._log_growth
        return self._log_growth

    @property
    def weight(self) -> float:
        """Of each particle, with the population control of this block taken back."""
        steps, log_growth = self._block
        log = self._log_growth - log_growth - self._usual_growth * (self.steps - steps)
        return math.exp(min(log, _MOST_LOG_WEIGHT)) / self._teeth

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """leftᵀ right over all ranks' rows, with the same bits on any number of ranks."""
        chunks = -(-len(left) // ALIGNMENT)

        def in_chunks(table: np.ndarray) -> np.ndarray:
            padded = np.zeros((chunks * ALIGNMENT, table.shape[1]))
            padded[: len(table)] = table
            return padded.reshape(chunks, ALIGNMENT, table.shape[1])

        parts = in_chunks(left).swapaxes(1, 2) @ in_chunks(right)
        unit = self.unit_for(parts, _SUM_BITS - (self._teeth // ALIGNMENT + 1).bit_length())
        return unit * self.team.sum(np.rint(parts / unit).astype(np.int64).sum(axis=0))

    def unit_for(self, values: np.ndarray, bits: int) -> float:
        """The power of two in which all ranks' values are whole numbers of at most so many bits."""
        largest = self.team.maximum(float(abs(values).max(initial=0)))
        return math.ldexp(1, math.frexp(largest)[1] - bits)
