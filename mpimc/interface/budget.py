"""How much memory the deterministic solver needs, and the refusal when there is less."""

from decimal import Decimal

from mpimc.errors import InputError
from mpimc.memory import free_memory

_WORKING_VECTORS = 4  # those of a product, beside the basis


class Budget:
    def __init__(self, eigenpairs: int, number_bytes: int, hermitian: bool) -> None:
        self.free = free_memory()
        self._block, self._number_bytes = eigenpairs, number_bytes
        self._least_basis = 4 * eigenpairs + 4
        # The results, which without symmetry are left and right vectors, and may be complex.
        self._others = _WORKING_VECTORS + eigenpairs * (1 if hermitian else 4)

    def needed(self, states: int, extra: int = 0) -> int:
        """The least that will do, in bytes, with `extra` bytes for each state."""
        return states * ((self._least_basis + self._others) * self._number_bytes + extra)

    def require(self, states: int, extra: int = 0, *, at_least: bool = False) -> None:
        if (needed := self.needed(states, extra)) > self.free:
            bound = "at least " if at_least else ""
            raise InputError(
                f"vectors of {bound}{Decimal(states):.3g} states need {bound}{_size(needed)} of memory, and"
                f" {_size(self.free)} is free; a Monte Carlo run needs no whole vector"
            )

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
