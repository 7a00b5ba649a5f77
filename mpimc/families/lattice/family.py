"""A lattice operator behind the interface."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpimc.checking.jumps import MOST_STATES, check_jump
from mpimc.families.lattice import blocks, checks, coordinates, pilot, product
from mpimc.families.lattice.operator import LatticeOperator
from mpimc.families.lattice.pilot import LatticeTuning
from mpimc.families.lattice.propagator import LatticePropagator
from mpimc.interface.budget import Budget
from mpimc.interface.family import Check, Family, Observable, VectorSpace, digest
from mpimc.interface.propagator import Tests
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose, Stream, fill_words
from mpimc.settings import Settings
from mpimc.states.lookups import Groupings, Majority


class LatticeFamily(Family[LatticeTuning], serves=LatticeOperator):
    operator: LatticeOperator
    tuning_type, definition, symmetric, takes_block_bits = LatticeTuning, "weights", True, True

    def fingerprint(self) -> str:
        tables = self.operator._bond, self.operator._layer, self.operator._site
        logs = (np.log(table + 1e-300).astype(np.float32) for table in tables)
        return digest([np.array([self.space.sites]), self.operator._pairs, *logs])

    def tune(self, settings: Settings, tuning: LatticeTuning | None, team: Team) -> LatticeTuning:
        if tuning is None:
            return team.on_root(lambda: pilot.outset(self.operator, settings))
        return team.on_root(lambda: pilot.LatticeExplorer(self, settings).advance(tuning))

    def propagator(self, tuning: LatticeTuning) -> LatticePropagator:
        block_bits = tuning.block_bits or blocks.paper_block_bits(self.operator)
        plan = blocks.plan(self.operator, block_bits, tuning.table_bits)
        return LatticePropagator(self.operator, plan, tuning.tilts or [], self.guide(tuning))

    def groupings(self) -> Tests:
        """By default: more sites in state 0 than its fair share, or fewer."""
        if self.operator.groupings is not None:
            return super().groupings()
        if (q := self.space.site_states) == 2:
            return Majority(self.space.sites)
        return Groupings(coordinates.total_of(self.operator, q * np.eye(q)[0] - 1))

    def random_states(self, first: int, count: int, stream: Stream) -> np.ndarray:
        words = np.empty((-(-self.space.sites // 8), 2, count), np.uint64)
        for draw, (low, high) in enumerate(words):
            fill_words(stream.key(Purpose.START), first, 2 + draw, low, high)
        fractions = np.ascontiguousarray(words.reshape(-1, count).T, "<u8").view("<u2")[:, : self.space.sites]
        return self.space.pack(fractions.astype(np.uint32) * self.space.site_states >> 16)

    def observables(self) -> dict[str, Observable]:
        observables, values, sites = super().observables(), self.operator._values, self.space.sites
        if values is not None:
            above = values - values.min()
            step = int(np.gcd.reduce(above)) or 1
            centres = sites * values.min() + np.arange(0.0, sites * above.max() + 1, step)
            observables.setdefault(
                "magnetisation", Observable(centres, coordinates.total_of(self.operator, above / step))
            )
        return observables

    def vector_space(self, budget: Budget) -> VectorSpace:
        return product.lattice_space(self.operator, budget)

    def states_to_check(self, most: int) -> tuple[np.ndarray, str]:
        states, whole = checks.allowed_layers(self.operator, most)
        return (
            states,
            f"all {len(states)} allowed layers" if whole else f"{len(states)} of the allowed layers",
        )

    def checks(self, states: np.ndarray) -> Iterator[Check]:
        if self.space.dimension <= MOST_STATES:
            yield (
                "jump",
                partial(
                    check_jump, self, states, lambda j: (states, checks.column(self.operator, states, j))
                ),
            )
