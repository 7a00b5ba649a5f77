"""A lattice operator behind the interface: a product of factors that the paper's sewing can draw too."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpimc.families.factors.family import FactorFamily
from mpimc.families.factors.lattice import blocks, checks
from mpimc.families.factors.lattice.operator import LatticeOperator
from mpimc.families.factors.lattice.propagator import LatticePropagator
from mpimc.families.factors.tuning import FactorTuning
from mpimc.interface.family import Observable, digest
from mpimc.interface.propagator import Propagator
from mpimc.parallel.team import Team
from mpimc.settings import Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class LatticeTuning(FactorTuning):
    """A run sews if it has `block_bits`, as only the paper method does."""

    block_bits: int | None = None


class LatticeFamily(FactorFamily, serves=LatticeOperator):
    operator: LatticeOperator
    tuning_type, definition, takes_block_bits = LatticeTuning, "weights", True

    def _digest(self, choices: list[np.ndarray]) -> str:
        tables = self.operator._bond, self.operator._layer, self.operator._site
        logs = (np.log(table + 1e-300).astype(np.float32) for table in tables)
        return digest([np.array([self.space.sites]), self.operator._pairs, *logs, *choices])

    def tune(self, settings: Settings, tuning: FactorTuning | None, team: Team) -> FactorTuning:
        if settings.method == "paper":
            block_bits = settings.block_bits or blocks.paper_block_bits(self.operator)
            return LatticeTuning(ready=True, block_bits=block_bits)
        return super().tune(settings, tuning, team)

    def _require_start(self) -> None:
        """A lattice has none, so it is always solved in the whole space."""

    def propagator(self, tuning: FactorTuning) -> Propagator:
        if not isinstance(tuning, LatticeTuning) or not tuning.block_bits:
            return super().propagator(tuning)
        return LatticePropagator(self.operator, blocks.cut(self.operator, tuning.block_bits))

    def _site_total(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if len(values) > 2:
            return super()._site_total(values)
        sites, words, (off, on) = self.space.sites, self.space.words, values.astype(float)

        def total(rows: np.ndarray) -> np.ndarray:
            ones = sum(np.bitwise_count(rows[None, :, word]).astype(float) for word in range(words))
            return sites * off + (on - off) * ones

        return total

    def observables(self) -> dict[str, Observable]:
        observables, values, sites = super().observables(), self.operator._values, self.space.sites
        if values is not None:
            above = values - values.min()
            step = int(np.gcd.reduce(above)) or 1
            centres = sites * values.min() + np.arange(0.0, sites * above.max() + 1, step)
            observables.setdefault("magnetisation", Observable(centres, self._site_total(above / step)))
        return observables

    def states_to_check(self, most: int) -> tuple[np.ndarray, str]:
        states, whole = checks.allowed_layers(self.operator, most)
        return (
            states,
            f"all {len(states)} allowed layers" if whole else f"{len(states)} of the allowed layers",
        )
