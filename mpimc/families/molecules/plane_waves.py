"""A Hubbard model in plane waves. Unless the interaction is strong, its signs are far milder there."""

from dataclasses import dataclass

import numpy as np

from mpimc.families.molecules.family import MolecularFamily
from mpimc.families.molecules.integrals import Integrals
from mpimc.families.molecules.molecule import Molecule
from mpimc.families.molecules.symmetry import Charges
from mpimc.interface.operator import Operator
from mpimc.interface.tuning import Labels
from mpimc.states.space import IndexSpace


@dataclass(frozen=True, eq=False)
class _Waves(Molecule):
    """Its charges are the wave numbers along each side."""

    def sector_labels(self, example: np.ndarray) -> Labels:
        return {"momentum": (example[0] @ self.charges.values % self.charges.moduli).tolist()}


class _WavesOperator(Operator):
    def __init__(self, molecule: Molecule) -> None:
        super().__init__()
        self._molecule, self._space = molecule, IndexSpace(4**molecule.integrals.orbitals, vars(self))


def in_plane_waves(
    hopping: np.ndarray, interaction: float, electrons: tuple[int, int], momentum: list[int] | None
) -> MolecularFamily:
    """`hopping` is the element from site 0 to each site, with an axis for each periodic side."""
    sides, n = np.array(hopping.shape), hopping.size
    waves = np.array(list(np.ndindex(*hopping.shape)))
    # The wave vector that an electron gains, for each pair of waves. Two electrons' gains add up to 0.
    gains, losses = (
        np.ravel_multi_index((sign * (waves[:, None] - waves)).reshape(n * n, -1).T, hopping.shape, "wrap")
        for sign in (1, -1)
    )
    band, repulsion = (
        np.diag(np.fft.fftn(hopping).real.reshape(-1)),
        interaction / n * (gains[:, None] == losses),
    )
    integrals = Integrals(np.array([band, band]), (repulsion,) * 3, np.arange(n * n).reshape(n, n), 0.0)
    charges = Charges(np.tile(waves, (2, 1)), sides)
    wanted = (
        None if momentum is None else int(Charges(np.array([momentum]), sides).sectors(np.ones((1, 1)))[0])
    )
    return MolecularFamily(_WavesOperator(_Waves(integrals, electrons, charges, charges, 0, wanted)))  # type: ignore[arg-type]
