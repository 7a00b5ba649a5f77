"""Lattice fermions in the eigenstates of their hopping, as a molecule with the user's sector and labels.

Unless the interaction is strong, their signs are far milder there than on the sites.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimc.families.molecules.family import MolecularFamily
from mpimc.families.molecules.integrals import Integrals
from mpimc.families.molecules.molecule import Molecule
from mpimc.families.molecules.symmetry import Charges
from mpimc.families.molecules.waves import ROUNDING, Step, Waves, waves_of
from mpimc.interface.operator import Operator
from mpimc.interface.tuning import Labels
from mpimc.sites.fermions import LatticeFermions
from mpimc.sites.labels.labelling import Labelling
from mpimc.sites.symmetry import Sector
from mpimc.states.space import IndexSpace

_MOST_ORBITALS = 64  # of one spin, whose integrals take 134 MB


@dataclass(frozen=True, eq=False, kw_only=True)
class _InBands(Molecule):
    wanted: list[tuple[Charges, int]]  # the user's symmetries, each with its number
    labelled: list[tuple[Any, Charges]]  # the user's labels
    has_spin: bool
    flips: list[str]  # labels that exchange the two spins

    def allows(self, occupations: np.ndarray) -> np.ndarray:
        fitting = [charges.sectors(occupations) == number for charges, number in self.wanted]
        return np.all([np.ones(len(occupations), bool), *fitting], axis=0)

    def labels(self, example: np.ndarray, spin: float | None) -> Labels:
        labels = {one.name: one.value(example[0] @ own.values % own.moduli) for one, own in self.labelled}
        if spin is None or not self.has_spin:
            return labels
        return {"spin": spin} | labels | dict.fromkeys(self.flips, (-1) ** int(self.electrons[0] + spin))


class _BandsOperator(Operator):
    def __init__(self, molecule: Molecule) -> None:
        super().__init__()
        self._molecule, self._space = molecule, IndexSpace(4**molecule.integrals.orbitals, vars(self))


def in_bands(fermions: LatticeFermions, labelling: Labelling) -> MolecularFamily | None:
    """None if the sites are milder, or if no orbitals were found that keep the sector and real integrals."""
    hops, sector = fermions.hopping - np.diag(fermions.hopping.diagonal()), fermions.sector
    is_chain = np.count_nonzero(hops, axis=0).max() <= 2  # whose only sign is that of a turn round the ring
    is_strong = abs(fermions.interaction).sum(axis=1).max() > np.ptp(np.linalg.eigvalsh(hops)) * (
        1 + ROUNDING
    )
    chosen = _steps([(sector, element) for element in sector.generators])
    if is_chain or is_strong or chosen is None or len(hops) > _MOST_ORBITALS * len(fermions.counts):
        return None
    named = {one: own for one in labelling.permutations if (own := _steps([(step, 1) for step in one.steps]))}
    for waves in waves_of(fermions, chosen, [step for own in named.values() for step in own]):
        if waves.have(chosen) and (integrals := _integrals(fermions, waves)):
            molecule = _molecule(fermions, waves, integrals, chosen, named, labelling.spin is not None)
            return MolecularFamily(_BandsOperator(molecule))  # type: ignore[arg-type]
    return None


def _steps(elements: list[tuple[Sector, int]]) -> list[Step] | None:
    """None if one of them exchanges particles and holes."""
    if any((group.states[element] != group.states[0]).any() for group, element in elements):
        return None
    return [Step.of(group.sites[element]) for group, element in elements]


def _integrals(fermions: LatticeFermions, waves: Waves) -> Integrals | None:
    """If they are real. Fermions that have one count are those of one spin, and the other has none."""
    spins = len(fermions.counts)
    n, sites = len(waves.levels) // spins, fermions.species.reshape(spins, -1)
    own = [waves.orbitals[sites[s], s * n : (s + 1) * n] for s in (0, spins - 1)]
    kernels = [fermions.interaction[np.ix_(sites[s], sites[t])] for s, t in ((0, 0), (0, -1), (-1, -1))]
    for like in kernels[
        ::2
    ]:  # a fermion does not meet itself, so this changes nothing but the integrals' form
        np.fill_diagonal(like, kernels[1].diagonal())
    levels = waves.levels.reshape(spins, n)[[0, -1]]
    is_restricted = all(
        abs(one - other).max() <= ROUNDING * abs(one).max()
        for one, other in (own, levels, kernels[:2], kernels[1:])
    )
    densities = [(each.conj()[:, :, None] * each[:, None]).reshape(n, -1) for each in own]
    blocks = []
    for s, t in ((0, 0), (0, 1), (1, 1))[: 1 if is_restricted else 3]:
        block = densities[s].T @ kernels[s + t] @ densities[t]
        if abs(block.imag).max() > (limit := ROUNDING * abs(block).max()):
            return None
        blocks.append(np.where(abs(block) > limit, block.real, 0.0))
    one_body, pairs = levels[:, None] * np.eye(n), np.arange(n * n).reshape(n, n)
    return Integrals(one_body, tuple(blocks * (3 // len(blocks))), pairs, fermions.constant)


def _molecule(
    fermions: LatticeFermions,
    waves: Waves,
    integrals: Integrals,
    chosen: list[Step],
    named: dict[Any, list[Step]],
    has_spin: bool,
) -> _InBands:
    species, sector, spins = fermions.species, fermions.sector, len(fermions.counts)

    def charges(steps: Sequence[Step]) -> Charges:
        numbers = np.array([waves.numbers(step) for step in steps], np.int64).reshape(-1, species.size)
        return Charges(
            np.tile(numbers.T, (2 // spins, 1)), np.array([step.period for step in steps], np.int64)
        )

    conserved = charges(waves.steps)
    if spins < len(species):  # the count of the first species is not fixed, but it is conserved
        firsts = np.tile(np.arange(species.size) < species.shape[1], 2)
        conserved = Charges(np.c_[conserved.values, firsts], np.r_[conserved.moduli, species.shape[1] + 1])
    turns = np.angle(sector.characters[list(sector.generators)]) / (-2 * np.pi)
    up, down = (*fermions.counts, 0)[:2]
    return _InBands(
        integrals,
        (up, down),
        conserved,
        wanted=[
            (charges([step]), round(turn * step.period) % step.period)
            for step, turn in zip(chosen, turns, strict=True)
        ],
        labelled=[(one, charges(own)) for one, own in named.items() if waves.have(own)],
        has_spin=has_spin and spins == 2,
        flips=[
            one.name
            for one, own in named.items()
            if up == down and one.value([0]) == 1 and np.array_equal(own[0].images[species], species[::-1])
        ],
    )
