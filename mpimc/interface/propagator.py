"""What the loop needs from an operator: a way to jump, and test functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mpimc.parallel.population import Population
from mpimc.particles.random import Stream
from mpimc.particles.rows import Particles

TILE = 16384  # rows worked on between calls from Python: they stay in the cache, and the calls are few


class Tests(Protocol):
    """The k test functions U.

    Like every function of states here, it takes C-ordered rows that begin with a state's words, and returns
    a row of values for each function. With `knows_next`, k more rows follow for AᵀU.
    """

    @property
    def knows_next(self) -> bool: ...

    def __call__(self, rows: np.ndarray) -> np.ndarray: ...


class Jump(NamedTuple):
    log_scale: float  # the arrivals' weights are too small by a factor exp(log_scale)
    chunk_ends: np.ndarray  # where the arrivals of each chunk of parents end
    # If the jump does its own measuring: 2k rows with a column for each parent, which it has left in
    # population.spare. Summed against the parents' weights they give P, and then Q over exp(log_scale).
    readings: np.ndarray | None = None
    path_means: np.ndarray | None = None  # for a response: of its O along each particle's path


class Transitions(NamedTuple):
    """Summed over one parent's arrivals, factors × exp(log_scale) estimate its column without bias."""

    parents: np.ndarray
    arrivals: np.ndarray
    factors: np.ndarray
    log_scale: float = 0.0


class Propagator(ABC):
    """Samples G A G⁻¹, where the guide gives the logarithm of the diagonal matrix G."""

    guide: Callable[[np.ndarray], np.ndarray] | None
    signs: Callable[[np.ndarray], np.ndarray] | None = None  # rows -> ±1 or phases, where G is not positive
    keeps_states_whole = False  # a heavy state stays one particle through the comb
    needs_order = True  # False if sorting the particles does nothing for it but merge equal states
    is_complex = False  # each vector is a pair of weights, as in particles/complex_weights.py
    measures = False  # its jumps have readings, so the loop does not evaluate the test functions

    @abstractmethod
    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        """Collective. Replaces the particles by their arrivals. `log_scale` is that of the last jump."""

    @abstractmethod
    def transitions(self, states: np.ndarray, stream: Stream) -> Transitions:
        """One jump from each state on its own, for the pilot and the checker."""

    def admit(self, arrivals: Particles) -> None:  # noqa: B027
        """May drop some of a rank's arrivals, once equal states have merged and weights are integers."""

    def log_guide(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros(len(rows)) if self.guide is None else self.guide(rows)[0]
