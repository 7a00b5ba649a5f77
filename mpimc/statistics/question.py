"""What the statistics needs to know beside the series."""

from typing import NamedTuple

import numpy as np

from mpimc.interface.structure import Structure
from mpimc.interface.tuning import Tuning
from mpimc.statistics.lags import Ages, Lags


class Question(NamedTuple):
    """The paper method's tuning has no `rates`. `parts` counts the real parts of each expectation value."""

    eigenpairs: int
    which: str
    tuning: Tuning
    burn_in: int | None = None
    particles: float = np.inf
    parts: tuple[tuple[str, int], ...] = ()
    structure: Structure = Structure()
    responses: tuple[tuple[str, int], ...] = ()  # with the bits of their parts
    lags: Lags | None = None
    ages: Ages | None = None

    @property
    def carried(self) -> dict[str, int]:
        """The parts of the expectation values that have forward-walking weights."""
        remembered = set(self.ages.names[self.ages.also_carried :] if self.ages else ())
        return {name: parts for name, parts in self.parts if name not in remembered}

    @property
    def resolvable(self) -> int:
        """How many of the wanted eigenpairs the pilot found test functions for."""
        rates, basis = self.tuning.rates, self.tuning.sector_basis
        if rates is None:
            return self.eigenpairs
        return min(self.eigenpairs, len(rates) - 1 if basis is None else basis.shape[1])

    @property
    def rates(self) -> np.ndarray:
        """The pilot's ln|λ1 / λn| for the eigenpairs that are wanted."""
        return self.rates_of(self.resolvable)

    def rates_of(self, count: int) -> np.ndarray:
        """The same for the first `count` tracked levels, which may include guards."""
        rates, basis = self.tuning.rates, self.tuning.sector_basis
        if rates is None:
            return np.zeros(count)
        return (rates if basis is None else rates[abs(basis).argmax(axis=0)])[:count]

    @property
    def relaxations(self) -> np.ndarray:
        """For each eigenpair, the iterations in which its noise dies away by e."""
        return self._against(0.0)

    @property
    def trial_relaxations(self) -> np.ndarray:
        """The same for the error of a trial vector."""
        return self._against(self.tuning.trial_rate)

    def _against(self, rate: float) -> np.ndarray:
        if self.tuning.rates is None:
            return np.zeros(self.eigenpairs)
        return 1 / np.maximum(max(self.tuning.rates[-1], rate) - self.rates, 1e-9)
