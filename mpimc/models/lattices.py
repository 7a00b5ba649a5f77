"""Transfer matrices of classical lattice models."""

import numpy as np

from mpimc.compiled import inlined
from mpimc.families.lattice.operator import LatticeOperator
from mpimc.interface.family import family_of
from mpimc.interface.operator import Histogram
from mpimc.models import free_fermions

Bonds = list[tuple[int, int]]


def ising2d(size: int, coupling: float, field: float, boundary: str) -> LatticeOperator:
    ring = boundary == "ring"
    operator = _spin_model(size, _ring(size) if ring else _ring(size)[:-1], [1, -1], coupling, field=field)
    if field == 0:
        family_of(operator).closed_form = free_fermions.ising(size, coupling, ring)
    return operator


def ising3d(size: str, coupling: float, field: float) -> LatticeOperator:
    short, long = sorted(int(side) for side in size.split("x"))  # rows run the short way: bonds stay short
    along = [(row * short + x, row * short + y) for row in range(long) for x, y in _ring(short)]
    across = [(x * short + column, y * short + column) for column in range(short) for x, y in _ring(long)]
    return _spin_model(short * long, along + across, [1, -1], coupling, field=field)


def blume_capel(size: int, coupling: float, crystal_field: float) -> LatticeOperator:
    return _spin_model(size, _ring(size), [1, 0, -1], coupling, crystal_field=crystal_field)


def potts(size: int, states: int, coupling: float) -> LatticeOperator:
    return LatticeOperator(
        sites=size,
        bonds=_ring(size),
        bond_weights=np.exp(coupling * np.eye(states)),
        site_values=[1] + [0] * (states - 1),
    )


def hard_squares(size: int, fugacity: float) -> LatticeOperator:
    @inlined
    def excess(row: np.ndarray) -> int:
        """Particles on even sites less those on odd sites."""
        total = 0
        for x in range(size):
            total += row[x] * (1 - 2 * (x & 1))
        return total

    def fuller_sublattice(row: np.ndarray) -> int:
        order = excess(row)
        return 0 if order > 0 else 1 if order < 0 else -1

    def staggered_bin(row: np.ndarray) -> int:
        return excess(row) + size // 2

    return LatticeOperator(
        sites=size,
        bonds=_ring(size),
        bond_weights=[[1, 1], [1, 0]],
        site_weights=[1, fugacity],
        site_values=[0, 1],
        groupings=fuller_sublattice,
        histograms={"staggered occupation": Histogram(staggered_bin, np.arange(size + 1) - size // 2)},
    )


def _spin_model(
    sites: int, bonds: Bonds, values: list[int], coupling: float, field: float = 0, crystal_field: float = 0
) -> LatticeOperator:
    spins = np.array(values)
    return LatticeOperator(
        sites=sites,
        bonds=bonds,
        bond_weights=np.exp(coupling * np.outer(spins, spins)),
        site_weights=np.exp(field * spins - crystal_field * spins**2),
        site_values=values,
    )


def _ring(size: int) -> Bonds:
    return [(x, (x + 1) % size) for x in range(size)]
