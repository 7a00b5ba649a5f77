"""A matrix given only by a way to sample its columns."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np
from numba import types

from mpimc.errors import InputError
from mpimc.interface.operator import IndexedOperator, require_function
from mpimc.particles.random import GENERATOR_WORDS, Purpose, Stream, begin_particle
from mpimc.states.space import UserFunction
from mpimc.states.user_code import blaming, compile_function, compile_loop, first_invalid, is_real


@dataclass(kw_only=True, eq=False)
class SampledOperator(IndexedOperator):
    """sample(state, random) returns (arrival, factor), such that the mean factor sent to i is A[i, state].

    It draws its numbers with mpimc.uniform(random). A factor of 0 ends the particle.
    probability(arrival, state) is the chance of that arrival and element(arrival, state) is the matrix
    element. Given both, neighbours jump in pairs, which cancels weight without their having to meet.
    `dimension`, `start`, `guide`, `tests`, `groupings` and `histograms` are those of mpimc.SparseOperator.

    >>> import mpimc
    >>> def stay_or_go(state, random):
    ...     return (state if mpimc.uniform(random) < 0.9 else 1 - state), 1.0
    >>> coin = mpimc.SampledOperator(dimension=2, start=[0, 1], sample=stay_or_go)
    >>> mpimc.solve(coin, particles=5000, iterations=200, seed=1).eigenvalues.round(2)
    array([1. , 0.8])
    """

    sample: UserFunction
    probability: UserFunction | None = None
    element: UserFunction | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_function("sample", self.sample)
        require_function("probability", self.probability, optional=True)
        require_function("element", self.element, optional=True)
        self._pair_loops: dict[str, Callable[..., None]] = {}

    def _draw(self, states: np.ndarray, first: int, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
        """An arrival and a factor for each state, the first of which has global index `first`."""
        arrivals, factors = np.empty(states.shape, np.uint64), np.empty(len(states))
        random, key = np.empty(GENERATOR_WORDS, np.uint64), stream.key(Purpose.JUMP)
        with blaming("sample"):
            self._sample_loop(
                self._space.for_user(states), key, first, random, self._space.for_user(arrivals), factors
            )
        n = first_invalid(arrivals, factors, self._space.last)
        if n >= 0:
            state = self._space.number(states[n])
            if not np.isfinite(factors[n]):
                raise InputError(f"sample gave the factor {factors[n]} for state {state}")
            arrival = self._space.for_user(arrivals)[n]
            raise InputError(
                f"sample went from state {state} to {arrival}, outside 0 to {self.dimension - 1}"
            )
        return arrivals, factors

    def _between(self, name: str, arrivals: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The user's "probability" or "element" for each (arrival, state)."""
        if name not in self._pair_loops:
            state = self._space.example()
            function, returned = compile_function(name, getattr(self, name), arrival=state, state=state)
            if not is_real(returned):
                raise InputError(f"{name} must return a real number, not {returned}")

            def pair_loop(arrivals: np.ndarray, states: np.ndarray, values: np.ndarray) -> None:
                for n in range(len(states)):
                    values[n] = function(arrivals[n], states[n])

            self._pair_loops[name] = compile_loop(pair_loop)
        values = np.empty(len(states))
        with blaming(name):
            self._pair_loops[name](self._space.for_user(arrivals), self._space.for_user(states), values)
        if not np.isfinite(values).all():
            n = int(np.argmin(np.isfinite(values)))
            pair = f"arrival {self._space.number(arrivals[n])} and state {self._space.number(states[n])}"
            raise InputError(f"{name} returned {values[n]} for {pair}")
        return values

    @functools.cached_property
    def _sample_loop(self) -> Callable[..., None]:
        examples = {"state": self._space.example(), "random": np.empty(GENERATOR_WORDS, np.uint64)}
        sample, returned = compile_function("sample", self.sample, **examples)
        pair = list(returned) if isinstance(returned, types.BaseTuple) and len(returned) == 2 else [None] * 2
        digits = pair[0] if self._space.words == 1 else getattr(pair[0], "dtype", None)
        if not isinstance(digits, types.Integer) or not is_real(pair[1]):
            arrival = "a whole number" if self._space.words == 1 else f"an array of {self._space.words} int64"
            raise InputError(
                f"sample must return (arrival, factor), {arrival} and a real number, not {returned}"
            )

        def sample_loop(
            states: np.ndarray,
            key: np.ndarray,
            first: int,
            random: np.ndarray,
            arrivals: np.ndarray,
            factors: np.ndarray,
        ) -> None:
            for n in range(len(states)):
                begin_particle(random, key, first + n)
                arrivals[n], factors[n] = sample(states[n], random)

        return numba.njit(sample_loop)  # a wide arrival may be a new array, which this loop must free
