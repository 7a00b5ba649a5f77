"""A molecule in the sector that is wanted."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mpimc.families.molecules.integrals import Integrals
from mpimc.families.molecules.symmetry import Charges
from mpimc.interface.tuning import Labels


@dataclass(frozen=True, eq=False)
class Molecule:
    """`charges` are all that are conserved. A determinant's irrep is its sector of `named`, plus `base`."""

    integrals: Integrals
    electrons: tuple[int, int]
    charges: Charges
    named: Charges | None = None
    base: int = 1
    irrep: int | None = None
    spin: float | None = None

    @property
    def determinants(self) -> int:
        """Of all irreps."""
        return math.prod(math.comb(self.integrals.orbitals, count) for count in self.electrons)

    def allows(self, occupations: np.ndarray) -> np.ndarray:
        if self.irrep is None or self.named is None:
            return np.ones(len(occupations), bool)
        return self.named.sectors(occupations) + self.base == self.irrep

    def labels(self, example: np.ndarray, spin: float | None) -> Labels:
        """Of a level with that spin, in the sector of the one determinant in `example`."""
        irrep = None if self.named is None else int(self.named.sectors(example)[0]) + self.base
        return {name: value for name, value in (("spin", spin), ("irrep", irrep)) if value is not None}

    @property
    def name(self) -> str:
        irreps = "all irreps" if self.irrep is None else f"irrep {self.irrep}"
        spins = "all spins" if self.spin is None else f"spin {Fraction(self.spin)}"
        up, down = self.electrons
        return f"{up} + {down} electrons in {self.integrals.orbitals} orbitals, {irreps}, {spins}"
