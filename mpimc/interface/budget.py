"""How much memory and work the deterministic solver may use, and the refusal when it needs more."""

import math
from decimal import Decimal

import numpy as np

from mpimc.errors import InputError
from mpimc.interruption import heed
from mpimc.memory import free_memory

_WORKING_VECTORS = 4  # those of a product, beside the basis
_LEAST_PRODUCTS = 40  # for each eigenpair, even where the gaps are wide
_BASIS_WORK = 100  # for each state of each product: keeping the basis orthogonal


class TooDear(InputError):
    """A deterministic solution needs more memory or work than it may have."""


class TooLarge(TooDear):
    """Its vectors do not fit in memory, however much work it may do."""


class Budget:
    """Work is counted in multiply-adds, never by the clock. Spending it may raise Stop."""

    def __init__(
        self,
        eigenpairs: int,
        number_bytes: int,
        hermitian: bool,
        work: float = math.inf,
        most_states: float = math.inf,
    ) -> None:
        self.free, self.work = free_memory(), work
        self.most_states = min(most_states, work / (_LEAST_PRODUCTS * eigenpairs * _BASIS_WORK))
        self._block, self._number_bytes, self._hermitian = eigenpairs, number_bytes, hermitian

    @property
    def _least_basis(self) -> int:
        return 4 * self._block + 4

    @property
    def _others(self) -> int:
        """With the results, which without symmetry are left and right vectors, and may be complex."""
        return _WORKING_VECTORS + self._block * (1 if self._hermitian else 4)

    def needed(self, states: int, extra: int = 0) -> int:
        """The least that will do, in bytes, with `extra` bytes for each state."""
        basis = 1 if self._hermitian else self._least_basis  # Hermitian pairs can be found in turn
        return states * ((basis + self._others) * self._number_bytes + extra)

    def has_room_for_blocks(self, states: int) -> bool:
        return states * (self._least_basis + self._others) * self._number_bytes <= free_memory()

    def allow_for(self, *, eigenpairs: int = 0, dtype: type = float) -> None:
        """More pairs than were asked for, or the complex vectors of a real operator's sector."""
        self._block = max(self._block, eigenpairs)
        self._number_bytes = max(self._number_bytes, np.dtype(dtype).itemsize)

    def require(self, states: int, extra: int = 0, *, at_least: bool = False) -> None:
        if (needed := self.needed(states, extra)) > self.free:
            bound = "at least " if at_least else ""
            raise TooLarge(
                f"vectors of {bound}{Decimal(states):.3g} states need {bound}{_size(needed)} of memory, and"
                f" {_size(self.free)} is free; a Monte Carlo run needs no whole vector"
            )
        if states > self.most_states:
            raise TooDear("there are too many states for a direct solution")

    def spend(self, work: float) -> None:
        heed()
        self.work -= work
        if self.work < 0:
            raise TooDear("a direct solution takes too much work")

    @staticmethod
    def product_work(states: int, work: float) -> float:
        """All that a product costs, given its own `work`."""
        return work + _BASIS_WORK * states

    def spend_on_products(self, count: int, states: int, work: float) -> None:
        self.spend(count * self.product_work(states, work))

    def require_products(self, states: int, work: float) -> None:
        """Refuses at once what even a quick convergence could not pay for."""
        if _LEAST_PRODUCTS * self._block * self.product_work(states, work) > self.work:
            raise TooDear("a direct solution takes too much work")

    def capacity(self, states: int) -> int:
        """How many basis vectors to keep. More make for fewer steps, each of them dearer."""
        useful = 6 * self._block + (6 if states > 2**21 else 24 if states > 2**15 else 72)
        free = free_memory()
        return max(self._least_basis, min(useful, free // (2 * states * self._number_bytes) - self._others))


def _size(count: int) -> str:
    for power, unit in enumerate(("MB", "GB", "TB", "PB"), start=2):
        if count < 999 * 1000**power:
            return f"{count / 1000**power:.3g} {unit}"
    return f"{Decimal(count):.3g} bytes"
