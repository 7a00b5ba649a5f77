"""Electrons in orbitals, given by their integrals."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from mpimc import parsing
from mpimc.errors import InputError
from mpimc.families.molecules import symmetry
from mpimc.families.molecules.determinants import lowest_determinants
from mpimc.families.molecules.integrals import Integrals, integrals_of
from mpimc.families.molecules.molecule import Molecule
from mpimc.interface.operator import Operator
from mpimc.states.space import IndexSpace


class WrongIrreps(InputError):
    """The orbitals' stated irreps are not a symmetry of the integrals."""


@dataclass(kw_only=True, eq=False)
class MolecularOperator(Operator):
    """The lowest energies of electrons in real orthonormal orbitals: full configuration interaction.

    one_body:  h[p, q], or for unrestricted orbitals one such matrix for each spin.
    two_body:  (pq|rs) in the chemists' order, whole or packed as PySCF does. If unrestricted, (αα, αβ, ββ).
    electrons: how many have each spin, or how many in all.
    constant:  added to every energy, such as the repulsion of the nuclei.
    irreps:    each orbital's, from 0 as in PySCF or from 1 as in Molpro. They only number the irreps: the
               symmetries are found from the integrals.
    irrep, spin: only the levels that have this irrep, or this total spin S.
    frozen:    so many of the lowest orbitals stay full. `electrons` counts theirs too.

    A state is a number. Its bit p is orbital p with spin up, and its bit n + p the same with spin down.

    >>> import mpimc
    >>> import numpy as np
    >>> repulsion = np.zeros((2, 2, 2, 2))
    >>> repulsion[0, 0, 0, 0] = repulsion[1, 1, 1, 1] = 3
    >>> dimer = mpimc.MolecularOperator(one_body=[[0, -1], [-1, 0]], two_body=repulsion, electrons=(1, 1))
    >>> found = mpimc.exact(dimer)
    >>> found.eigenvalues.round(6) + 0, found.labels
    (array([-1.,  0.]), ({'spin': 0}, {'spin': 1}))
    """

    one_body: Any
    two_body: Any
    electrons: int | Sequence[int]
    constant: float = 0.0
    irreps: Any = None
    irrep: int | None = None
    spin: float | None = None
    frozen: int = 0
    _space: IndexSpace = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.guide or self.tests or self.groupings:
            raise InputError(
                "a molecule takes no guide, tests or groupings: the pilot selects its determinants"
            )
        constant = parsing.parse("constant", parsing.number(), self.constant)
        integrals = integrals_of(self.one_body, self.two_body, constant)
        electrons = _electrons(self.electrons, integrals.orbitals)
        stated, base = (None, 1) if self.irreps is None else _stated_irreps(self.irreps, integrals)
        spin = None if self.spin is None else parsing.parse("spin", parsing.number(0, 1e3), self.spin)
        if spin is not None:
            electrons = _with_spin(electrons, spin, integrals)
        if count := parsing.parse("frozen", parsing.count(0, 10**6), self.frozen):
            frozen = _lowest_orbitals(integrals, electrons, count)
            integrals, electrons = integrals.without(frozen), (electrons[0] - count, electrons[1] - count)
            if stated is not None:
                left, stated = np.bitwise_xor.reduce(stated[frozen]), stated[~frozen]
                if left:
                    raise InputError(f"the {count} lowest orbitals of the two spins differ in their irreps")
        found = symmetry.found_irreps(integrals)
        symmetry.impose(integrals, found)
        charges = symmetry.parities_of(found)
        irrep = None if self.irrep is None else parsing.parse("irrep", parsing.count(0, 2**60), self.irrep)
        named = symmetry.parities_of(found if stated is None else stated)
        has_irreps = stated is not None or irrep is not None or found.any()
        self._use(Molecule(integrals, electrons, charges, named if has_irreps else None, base, irrep, spin))

    def _use(self, molecule: Molecule) -> None:
        self._molecule, self._space = molecule, IndexSpace(4**molecule.integrals.orbitals, vars(self))


def _electrons(given: Any, orbitals: int) -> tuple[int, int]:
    counts = [
        parsing.parse("electrons", parsing.count(0, 10**6), n) for n in np.ravel(np.array(given, object))
    ]
    if len(counts) not in (1, 2):
        raise InputError(f"electrons must be a count, or one for each spin, not {given!r}")
    up, down = counts if len(counts) == 2 else ((counts[0] + 1) // 2, counts[0] // 2)
    if max(up, down) > orbitals:
        raise InputError(f"{up} + {down} electrons do not fit in {orbitals} orbitals")
    return up, down


def _with_spin(electrons: tuple[int, int], spin: float, integrals: Integrals) -> tuple[int, int]:
    """Those of Sᶻ = S, which has the same levels of that spin and none of a lower one."""
    if not integrals.restricted:
        raise InputError(
            "unrestricted integrals do not say how the orbitals overlap, so there is no spin to pick"
        )
    up, down = (sum(electrons) / 2 + sign * spin for sign in (1, -1))
    if up % 1 or up < max(electrons) or down < 0 or up > integrals.orbitals:
        raise InputError(
            f"{electrons[0]} + {electrons[1]} electrons in {integrals.orbitals} orbitals cannot have the spin"
            f" {Fraction(spin) if 2 * spin % 1 == 0 else spin}"
        )
    return int(up), int(down)


def _stated_irreps(given: Any, integrals: Integrals) -> tuple[np.ndarray, int]:
    """For each spin orbital and counted from 0, and the number that the user gave the first irrep."""
    irreps, n = np.array(given), integrals.orbitals
    if irreps.dtype.kind not in "iu" or irreps.shape not in ((n,), (2, n)) or irreps.min() < 0:
        raise WrongIrreps(f"irreps must be a whole number from 0 or 1 for each of the {n} orbitals")
    irreps = np.broadcast_to(irreps, (2, n)).reshape(-1).astype(np.int64)
    # The last digit of PySCF's number for a linear molecule's irrep is that of the subgroup.
    for base, numbers in ((1, irreps - 1), (0, irreps % 10)):
        if numbers.min() >= 0 and numbers.max() < 8 and symmetry.impose(integrals, numbers):
            return numbers, base
    raise WrongIrreps("the orbitals' irreps are not a symmetry of the integrals")


def _lowest_orbitals(integrals: Integrals, electrons: tuple[int, int], count: int) -> np.ndarray:
    """By their energy in the lowest determinant, since some programs sort orbitals by irrep."""
    if count > min(electrons) or count == integrals.orbitals:
        raise InputError(
            f"cannot freeze {count} of {integrals.orbitals} orbitals with {electrons[0]} + {electrons[1]}"
            " electrons"
        )
    one_sector = symmetry.parities_of(np.zeros(2 * integrals.orbitals, np.int64))
    reference = lowest_determinants(integrals, electrons, one_sector.sectors, lambda rows: rows[:, 0] <= 1)[0]
    energies = np.where(reference, integrals.levels + integrals.repulsions @ reference, np.inf).reshape(2, -1)
    if integrals.restricted:
        energies[:] = energies.mean(axis=0)
    return (np.argsort(np.argsort(energies, kind="stable"), kind="stable") < count).reshape(-1)
