"""Transfer matrices of classical lattice models. `choices` are momentum, flip and what to measure."""

import dataclasses
from typing import Any

import numpy as np

from mpimc.compiled import inlined
from mpimc.families.factors.lattice.operator import LatticeOperator
from mpimc.interface.family import family_of
from mpimc.interface.operator import Histogram
from mpimc.models import free_fermions, sectors
from mpimc.models.correlations import Order, usual_expectations
from mpimc.models.geometry import Geometry, lattice
from mpimc.models.responses import susceptibility
from mpimc.sites.symmetry import Symmetry


def ising2d(size: int, coupling: float, field: float, boundary: str, **choices: Any) -> LatticeOperator:
    ring = boundary == "ring"
    operator = _spin_model(lattice("chain", size, boundary), [1, -1], coupling, field=field, **choices)
    if field == 0 and not operator.symmetries:
        family_of(operator).closed_form = free_fermions.ising(size, coupling, ring)
    return operator


def ising3d(size: str, coupling: float, field: float, **choices: Any) -> LatticeOperator:
    length, width = (int(side) for side in size.split("x"))
    layer = lattice("square", sorted([length, width]))  # rows run the short way: bonds stay short
    # Checkpoints know a layer by its bonds in this order: along the rows, then column by column.
    across = layer.pairs[layer.sites :].reshape(*layer.sides[::-1], 2).swapaxes(0, 1).reshape(-1, 2)
    layer = dataclasses.replace(layer, pairs=np.r_[layer.pairs[: layer.sites], across])
    return _spin_model(layer, [1, -1], coupling, field=field, turned=length > width, **choices)


def blume_capel(size: int, coupling: float, crystal_field: float, **choices: Any) -> LatticeOperator:
    return _spin_model(lattice("chain", size), [1, 0, -1], coupling, crystal_field=crystal_field, **choices)


def potts(size: int, states: int, coupling: float, **choices: Any) -> LatticeOperator:
    alike = (states * np.eye(states) - 1) / (states - 1)
    return _on_layer(
        lattice("chain", size),
        Order("magnetisation", alike[0], pair=alike),
        bond_weights=np.exp(coupling * np.eye(states)),
        site_values=[1] + [0] * (states - 1),
        **choices,
    )


def hard_squares(size: int, fugacity: float, **choices: Any) -> LatticeOperator:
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

    return _on_layer(
        lattice("chain", size),
        Order("occupation", [0, 1], staggered=True),
        bond_weights=[[1, 1], [1, 0]],
        site_weights=[1, fugacity],
        site_values=[0, 1],
        groupings=fuller_sublattice,
        histograms={"staggered occupation": Histogram(staggered_bin, np.arange(size + 1) - size // 2)},
        **choices,
    )


def _spin_model(
    layer: Geometry,
    values: list[int],
    coupling: float,
    field: float = 0,
    crystal_field: float = 0,
    **choices: Any,
) -> LatticeOperator:
    spins = np.array(values)
    return _on_layer(
        layer,
        Order("magnetisation", values),
        bond_weights=np.exp(coupling * np.outer(spins, spins)),
        site_weights=np.exp(field * spins - crystal_field * spins**2),
        site_values=values,
        flips=field == 0,
        **choices,
    )


def _on_layer(
    layer: Geometry,
    order: Order,
    momentum: int | str | None = None,
    flip: int | None = None,
    expectations: bool = False,
    responses: bool = False,
    turned: bool = False,
    flips: bool = False,
    **keywords: Any,
) -> LatticeOperator:
    """If `turned`, the layer's sides are not in the user's order. If `flips`, a flip is a symmetry."""
    numbers = ",".join(str(momentum).split(",")[::-1]) if turned and momentum is not None else momentum
    reversed_states = range(len(keywords["bond_weights"]))[::-1]
    operator = LatticeOperator(
        sites=layer.sites,
        bonds=layer.pairs,
        symmetries=sectors.translations(layer, numbers) + sectors.spin_flip(flip, states=reversed_states),
        labels=sectors.usual_labels(
            sectors.steps(layer)[:: -1 if turned else 1], Symmetry(states=reversed_states) if flips else None
        ),
        expectations=usual_expectations(layer, order, turned) if expectations else None,
        responses=susceptibility(layer, order, of_energy=False) if responses else None,
        **keywords,
    )
    family_of(operator).sector_name = sectors.sector_name(None, momentum, flip)
    return operator
