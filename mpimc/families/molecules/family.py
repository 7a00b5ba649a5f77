"""A molecule behind the interface."""

from collections.abc import Iterator

import numpy as np

from mpimc.errors import InputError
from mpimc.families.molecules.columns import MolecularColumns
from mpimc.families.molecules.determinants import unpacked
from mpimc.families.molecules.operator import MolecularOperator
from mpimc.interface.budget import Budget
from mpimc.interface.family import Check, VectorSpace, digest
from mpimc.parallel.team import Team
from mpimc.pilot.columns.tuning import SearchedTuning, Task
from mpimc.settings import Settings
from mpimc.signed.family import SignedFamily

_NOISE = 5  # repulsions of two electrons: about one for a step, which is 25 times the usual work
_CHECKED_ENTRIES = 2**18  # of the columns that `mpimc check` reads


class MolecularFamily(SignedFamily, serves=MolecularOperator):
    definition, buffers = "integrals", 7.0
    columns: MolecularColumns

    def __init__(self, operator: MolecularOperator) -> None:
        super().__init__(operator, MolecularColumns(operator._molecule, operator._space))
        self.sector_name, integrals = operator._molecule.name, operator._molecule.integrals
        # Most of the energy is that of the inner shells, which has no noise.
        energy = integrals.constant + integrals.diagonal(unpacked(self.starts[:1], integrals.orbitals))[0]
        noise = _NOISE * abs(integrals.repulsions).mean()
        self.step_noise = noise / abs(energy) if noise < abs(energy) else 1.0

    def fingerprint(self) -> str:
        """In single precision, so that another machine's rounding does not count."""
        integrals = self.columns.molecule.integrals
        arrays = integrals.one_body, *integrals.two_body[: 1 if integrals.restricted else 3]
        label = f"{self.sector_name} {integrals.constant:.9g}"
        return digest((array.astype(np.float32) + np.float32(0) for array in arrays), label)

    def tune(self, settings: Settings, tuning: SearchedTuning | None, team: Team) -> SearchedTuning:
        if settings.method == "paper":
            raise InputError("the paper method needs groupings, which a molecule does not have")
        first = SearchedTuning(
            sign=-1.0,
            initiators=True,
            task=Task.SELECT,
            core=self.starts,
            importance=np.ones(len(self.starts)),
        )
        return super().tune(settings, tuning or first, team)

    def vector_space(self, budget: Budget) -> VectorSpace:
        from mpimc.families.molecules.exact import molecular_space  # it loads SciPy, which is slow

        return molecular_space(self.columns, budget)

    def states_to_check(self, most: int) -> tuple[np.ndarray, str]:
        states = self.starts[: min(most, _CHECKED_ENTRIES // self.columns.max_entries + 1)]
        return states, f"the {len(states)} lowest determinants"

    def checks(self, states: np.ndarray) -> Iterator[Check]:
        return (check for check in super().checks(states) if check[0] != "repeatable")
