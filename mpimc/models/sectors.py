"""What --momentum, --flip, --sz and --start choose, as an operator's symmetries and start."""

import dataclasses
from fractions import Fraction
from typing import Any

import numpy as np

from mpimc.errors import InputError
from mpimc.families.terms.operator import TermOperator, labelling_of
from mpimc.interface.family import family_of
from mpimc.models.geometry import Geometry
from mpimc.sites.labels.permutations import permutations_of
from mpimc.sites.labels.spin import TotalSpin
from mpimc.sites.symmetry import Symmetry


@dataclasses.dataclass(frozen=True, kw_only=True)
class FlagSymmetry(Symmetry):
    title: str

    def _title(self, number: int) -> str:
        return self.title


def translations(geometry: Geometry, momentum: int | str | None, copies: int = 1) -> list[Symmetry]:
    """One for each periodic axis. The operator's sites are `copies` of the geometry's, one after another."""
    if momentum is None:
        return []
    axes = [axis for axis, wraps in enumerate(geometry.periodic) if wraps]
    if not axes:
        raise InputError(
            f"momentum needs a periodic lattice, not {'an open one' if geometry.sides else 'a graph'}"
        )
    numbers = [int(number) for number in str(momentum).split(",")]
    if len(numbers) != len(axes):
        example = ",".join("0" * len(axes))
        raise InputError(
            f"momentum needs a number for each side that is periodic, as in {example}, not {momentum}"
        )
    return [
        FlagSymmetry(
            sites=np.add.outer(np.arange(copies) * geometry.sites, geometry.translation(axis)).reshape(-1),
            eigenvalue=np.exp(-2j * np.pi * (number % geometry.sides[axis]) / geometry.sides[axis]),
            title="the translation that momentum needs",
        )
        for axis, number in zip(axes, numbers, strict=True)
    ]


def steps(geometry: Geometry, copies: int = 1) -> list[Symmetry]:
    """The translations whose label is the momentum."""
    axes = sum(geometry.periodic)
    return translations(geometry, ",".join("0" * axes), copies) if axes else []


def usual_labels(momentum: list[Symmetry], flip: Symmetry | None) -> dict[str, Any]:
    return {name: one for name, one in (("momentum", momentum), ("flip", flip)) if one}


def label(
    operator: TermOperator,
    steps: list[Symmetry],
    flip: Symmetry | None,
    rotated: np.ndarray | None,
    spins: bool,
) -> None:
    """A Hamiltonian's labels are those before its spins were `rotated`. Electrons never are."""
    family, sites = family_of(operator), operator.sites
    space, fermions = family.space, (2**sites - 1) * (rotated is None)
    pairs = [(x, sites // 2 + x) for x in range(sites // 2)]
    spin = TotalSpin(space, pairs=pairs) if fermions else TotalSpin(space, range(sites))
    family.labelling = labelling_of(
        operator,
        permutations_of(usual_labels(steps, flip), space, fermions),
        spin if spins else None,
        rotated,
    )


def spin_flip(flip: int | None, **permutations: Any) -> list[Symmetry]:
    return (
        []
        if flip is None
        else [FlagSymmetry(**permutations, eigenvalue=flip, title="the flip of every spin")]
    )


def sector_name(counts: str | None, momentum: int | str | None, flip: int | None) -> str:
    """`counts` says what the start fixes."""
    chosen = [
        f"{name} {value}" for name, value in (("momentum", momentum), ("flip", flip)) if value is not None
    ]
    return ", ".join(filter(None, [counts, *chosen])) or "the whole space"


def sz_name(sz: float) -> str:
    return f"Sz = {Fraction(sz)}"


def start_digits(start: str, sites: int, site_states: int = 2) -> np.ndarray:
    digits = np.array([int(digit) for digit in start])
    if len(digits) != sites:
        raise InputError(f"start needs a digit for each of the {sites} sites, but it has {len(digits)}")
    if digits.max() >= site_states:
        raise InputError(f"start needs digits from 0 to {site_states - 1}, not {digits.max()}")
    return digits


def down_spins(sz: float, sites: int) -> int:
    if abs(sz) > sites / 2 or (sites / 2 - sz) % 1:
        kind = "half-odd, such as 1/2" if sites % 2 else "whole"
        raise InputError(
            f"no state of {sites} spins ½ has {sz_name(sz)}: it is {kind}, and at most {sites / 2:g} in size"
        )
    return round(sites / 2 - sz)
