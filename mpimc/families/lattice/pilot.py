"""The pilot of a lattice: it fits the guide, the tilts of the draws and the test functions."""

from dataclasses import dataclass, replace

import numpy as np

from mpimc.families.lattice import blocks, coordinates, guides
from mpimc.families.lattice.operator import LatticeOperator
from mpimc.families.lattice.propagator import LatticePropagator
from mpimc.interface.propagator import Propagator, Transitions
from mpimc.interface.tuning import Tuning
from mpimc.pilot.exploration import Explorer, Fit, rates_for
from mpimc.pilot.modes import Modes, reversible_modes
from mpimc.settings import Settings
from mpimc.states.graph import FAR
from mpimc.states.polynomials import Polynomial

# Larger tables draw better, but take longer to build than a small run lasts.
_SMALL_RUN, _SMALL_TABLE_BITS, _TABLE_BITS = 30_000, 14, 18


@dataclass(frozen=True, eq=False, kw_only=True)
class LatticeTuning(Tuning):
    block_bits: int = 0
    table_bits: int = 0
    tilts: list[np.ndarray] | None = None


def outset(operator: LatticeOperator, settings: Settings) -> LatticeTuning:
    if settings.method == "paper":
        return LatticeTuning(ready=True, block_bits=settings.block_bits or blocks.paper_block_bits(operator))
    sizes = blocks.guided_sizes(
        operator, _SMALL_TABLE_BITS if (settings.particles or 0) < _SMALL_RUN else _TABLE_BITS
    )
    block_bits, table_bits = (settings.block_bits, _TABLE_BITS) if settings.block_bits else sizes
    return LatticeTuning(
        block_bits=block_bits, table_bits=table_bits, start_states=coordinates.ordered_layers(operator)
    )


class LatticeExplorer(Explorer[LatticeTuning]):
    @property
    def shortest_stage(self) -> int:
        distances = self.family.operator._graph.distances[0]
        return max(8, int(distances[distances < FAR].max()) // 3)

    def phases(self) -> np.ndarray:
        return coordinates.ordered_layers(self.family.operator)

    def with_first_guide(self, tuning: LatticeTuning) -> LatticeTuning:
        return tuning

    def with_better_guide(
        self, tuning: LatticeTuning, propagator: Propagator, states: np.ndarray, moves: Transitions
    ) -> LatticeTuning:
        assert isinstance(propagator, LatticePropagator)
        guide, tilts = guides.refit_lattice(propagator, states, moves)
        return replace(tuning, guide=guide.form, tilts=tilts)

    def fit(self, states: np.ndarray, moves: Transitions) -> Fit:
        """In the first basis whose tracked modes are nearly as slow as those of the richest."""
        operator, given, eigenpairs = self.family.operator, self.given_tests(states), self.settings.eigenpairs

        def fit(basis: Polynomial) -> tuple[Polynomial, Modes]:
            basis = basis.scaled_to(states)
            return basis, reversible_modes(basis(states), basis(moves.arrivals), moves.factors)

        *cheaper, richest = coordinates.test_bases(operator, given)
        best_basis, best = fit(richest)
        rates = rates_for(best, eigenpairs, len(states))
        k = len(rates) - 1
        tolerance = np.minimum(0.05 * rates[-1], 0.5 * (rates[-1] - rates[:-1]))
        fits = [fit(basis) for basis in cheaper]
        # Where all sites are alike, a seed that treats them alike holds no waves, which only the richest has.
        surroundings, uniform = np.sort(operator._graph.distances), fits[-1][1].rates
        no_waves = not given and len(uniform) > k and (surroundings == surroundings[0]).all()
        for basis, modes in fits:
            if len(modes.rates) >= k and (modes.rates[:k] <= rates[:k] + tolerance).all():
                return Fit(basis, modes, rates, max(uniform[k], rates[-1]) if no_waves else rates[-1])
        return Fit(best_basis, best, rates, rates[-1])
