"""How states are stored, and how a user's functions see them.

Inside the engine a state is a row of uint64 words, least significant first.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mpimc.states.user_code import StateFunction

MAX_WORDS = 64
UserFunction = Callable[..., Any]


class StateSpace(ABC):
    """`functions` has the user's functions of a state by name, such as "guide"."""

    def __init__(self, dimension: int, bits: int, functions: Mapping[str, Any]) -> None:
        self.dimension, self.bits, self.words, self.functions = dimension, bits, -(-bits // 64), functions
        self._compiled: dict[UserFunction, StateFunction] = {}

    @abstractmethod
    def for_user(self, states: np.ndarray) -> np.ndarray:
        """States as a user's function sees them, one along the first axis."""

    def from_user(self, states: np.ndarray) -> np.ndarray:
        """The inverse of for_user."""
        return np.ascontiguousarray(states, np.int64).view(np.uint64).reshape(len(states), self.words)

    def example(self) -> Any:
        """Has the type of a state in a user's function."""
        return self.for_user(np.zeros((1, self.words), np.uint64))[0]

    def evaluate(self, name: str, rows: np.ndarray, function: UserFunction | None = None) -> np.ndarray:
        """A user's function on rows that begin with states, as finite floats with a row for each value."""
        function = function or self.functions[name]
        if function not in self._compiled:
            self._compiled[function] = StateFunction(name, function, self.example())
        return self._compiled[function](self.for_user(rows[:, : self.words]))


class IndexSpace(StateSpace):
    """The integers below `dimension`. A user sees an int64, or beyond 64 bits an array of them."""

    def __init__(self, dimension: int, functions: Mapping[str, Any]) -> None:
        super().__init__(dimension, max(1, (dimension - 1).bit_length()), functions)
        self.last = self.pack([dimension - 1])[0]

    def pack(self, numbers: Iterable[int]) -> np.ndarray:
        raw = b"".join(number.to_bytes(8 * self.words, "little") for number in numbers)
        return np.frombuffer(raw, "<u8").astype(np.uint64).reshape(-1, self.words)

    def for_user(self, states: np.ndarray) -> np.ndarray:
        signed = np.ascontiguousarray(states).view(np.int64)
        return signed.reshape(-1) if self.words == 1 else signed

    def number(self, state: np.ndarray) -> int:
        return int.from_bytes(state.astype("<u8").tobytes(), "little")


def bits_for(site_states: int) -> int:
    """The bits of one site: 1, 2, 4 or 8, so that no site straddles two words."""
    return 1 << ((site_states - 1).bit_length() - 1).bit_length()


class SiteSpace(StateSpace):
    """Site x is the digit at bit x × site_bits. A user sees an int8 array, so a site has 2 to 128 states."""

    def __init__(self, sites: int, site_states: int | Sequence[int], functions: Mapping[str, Any]) -> None:
        self.sizes = np.full(sites, site_states)  # each site's own; `site_states` is the largest
        self.sites, self.site_states = sites, int(self.sizes.max())
        self.site_bits = bits_for(self.site_states)
        self.is_mixed = bool(self.sizes.min() < self.site_states)
        super().__init__(math.prod(self.sizes.tolist()), sites * self.site_bits, functions)

    def from_user(self, states: np.ndarray) -> np.ndarray:
        return self.pack(states)

    def pack(self, layers: np.ndarray) -> np.ndarray:
        """The inverse of for_user."""
        per_word = 64 // self.site_bits
        digits = np.zeros((len(layers), self.words * per_word), np.uint64)
        digits[:, : self.sites] = layers
        shifts = np.arange(0, 64, self.site_bits, dtype=np.uint64)
        return (digits.reshape(len(layers), self.words, per_word) << shifts).sum(axis=2, dtype=np.uint64)

    def for_user(self, states: np.ndarray) -> np.ndarray:
        per_byte = 8 // self.site_bits
        digits = np.arange(256)[:, None] >> self.site_bits * np.arange(per_byte) & 2**self.site_bits - 1
        state_bytes = np.ascontiguousarray(states, "<u8").view(np.uint8)[:, : -(-self.bits // 8)]
        unpacked = np.take(digits.astype(np.int8), state_bytes, axis=0)
        return np.ascontiguousarray(
            unpacked.reshape(len(states), state_bytes.shape[1] * per_byte)[:, : self.sites]
        )
